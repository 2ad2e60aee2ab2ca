"""An unbinned fit with errors, a significance, a limit and sWeights."""

import numpy as np
import zfit
from hepstats.hypotests import Discovery, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray
from hepstats.splot import compute_sweights

import zfit_legendre_bump as lb

rng = np.random.default_rng(1)
masses = np.concatenate([4 + rng.exponential(1.5, 8000), rng.normal(5.0, 0.06, 200)])
obs = zfit.Space("mass", 4.0, 6.0)
data = zfit.Data(masses, obs=obs)

n_background = zfit.Parameter("n_background", 5000, 0, 1e5)
n_signal = zfit.Parameter("n_signal", 50, -500, 2000)
signal = zfit.pdf.Gauss(5.0, 0.06, obs, extended=n_signal)
background = lb.UnbinnedLegendre(obs, data=data, lmax="auto", extended=n_background)
model = zfit.pdf.SumPDF([signal, background])
loss = zfit.loss.ExtendedUnbinnedNLL(model, data)
minimizer = lb.EnvelopeMinimizer()
result = minimizer.minimize(loss)
result.hesse()
print(result)
sweights = compute_sweights(model, data)[n_signal]

calculator = AsymptoticCalculator(loss, minimizer)
calculator.bestfit = result
pvalue, significance = Discovery(calculator, POI(n_signal, 0)).result()
tested = POIarray(n_signal, np.linspace(20, 500, 20))
limit = UpperLimit(calculator, tested, POI(n_signal, 0)).upperlimit()["observed"]
print(f"z = {significance:.2f}, limit = {limit:.0f}, sum of sWeights = {sweights.sum():.0f}")
