"""A signal fraction, from a loss that is not extended."""

import numpy as np
import zfit
from hepstats.hypotests import Discovery
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI

import zfit_legendre_bump as lb

rng = np.random.default_rng(1)
masses = np.concatenate([4 + rng.exponential(1.5, 8000), rng.normal(5.0, 0.06, 200)])
obs = zfit.Space("mass", 4.0, 6.0)
data = zfit.Data(masses, obs=obs)

fraction = zfit.Parameter("fraction", 0.1, 0.0, 1.0)
signal = zfit.pdf.Gauss(5.0, 0.06, obs)
background = lb.UnbinnedLegendre(obs, data=data, lmax="auto", extended=False)
loss = zfit.loss.UnbinnedNLL(zfit.pdf.SumPDF([signal, background], fracs=fraction), data)
minimizer = lb.EnvelopeMinimizer()
result = minimizer.minimize(loss)
result.hesse()
print(result)

calculator = AsymptoticCalculator(result, minimizer)
pvalue, significance = Discovery(calculator, POI(fraction, 0)).result()
print(f"z = {significance:.2f}")
