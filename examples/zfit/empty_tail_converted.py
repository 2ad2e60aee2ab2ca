"""A limit from a few hundred events, with a yield that may be a little negative."""

import numpy as np
import zfit
from hepstats.hypotests import UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray

import zfit_legendre_bump as lb

rng = np.random.default_rng(0)
masses = np.concatenate([rng.exponential(0.5, 300), rng.normal(1.2, 0.1, 10)])
obs = zfit.Space("mass", 0.1, 3.0)
data = zfit.Data(masses, obs=obs)

n_signal = zfit.Parameter("n_signal", 1, -20, 300)
n_background = zfit.Parameter("n_background", 250, 0, 500)
signal = zfit.pdf.Gauss(1.2, 0.1, obs).create_extended(n_signal)
background = lb.UnbinnedLegendre(obs, data=data, lmax="auto")
model = zfit.pdf.SumPDF([signal, background.create_extended(n_background)])
loss = zfit.loss.ExtendedUnbinnedNLL(model, data)
minimizer = lb.EnvelopeMinimizer()
result = minimizer.minimize(loss)
result.hesse()
print(result)

calculator = AsymptoticCalculator(loss, minimizer)
calculator.bestfit = result
tested = POIarray(n_signal, np.linspace(0, 50, 20))
limit = UpperLimit(calculator, tested, POI(n_signal, 0)).upperlimit()["observed"]
print(f"limit = {limit:.1f}")
