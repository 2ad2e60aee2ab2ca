"""Mass times decay time, with both lifetimes floating, a significance and sWeights."""

import numpy as np
import zfit
from hepstats.hypotests import Discovery
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI
from hepstats.splot import compute_sweights

import zfit_legendre_bump as lb

rng = np.random.default_rng(1)
masses = np.concatenate([4 + rng.exponential(1.5, 8000), rng.normal(5.0, 0.06, 100)])
times = np.concatenate([rng.exponential(0.6, 8000), rng.exponential(1.5, 100)])
obs, time = zfit.Space("mass", 4.0, 6.0), zfit.Space("time", 0.0, 10.0)
data = zfit.Data(np.column_stack([masses, times]), obs=obs * time)

n_background = zfit.Parameter("n_background", 5000, 0, 1e5)
n_signal = zfit.Parameter("n_signal", 50, -500, 2000)
slow = zfit.pdf.Exponential(zfit.Parameter("signal_rate", -0.7, -5, -0.1), time)
fast = zfit.pdf.Exponential(zfit.Parameter("background_rate", -1.5, -5, -0.1), time)
signal = zfit.pdf.ProductPDF([zfit.pdf.Gauss(5.0, 0.06, obs), slow], extended=n_signal)
background = lb.UnbinnedLegendre(obs, lmax="auto")
model = zfit.pdf.SumPDF([signal, zfit.pdf.ProductPDF([background, fast], extended=n_background)])
loss = zfit.loss.ExtendedUnbinnedNLL(model, data)
minimizer = lb.EnvelopeMinimizer()
result = minimizer.minimize(loss)
result.hesse()
print(result)
sweights = compute_sweights(model, data)[n_signal]

calculator = AsymptoticCalculator(result, minimizer)
pvalue, significance = Discovery(calculator, POI(n_signal, 0)).result()
print(f"z = {significance:.2f}, sum of sWeights = {sweights.sum():.0f}")
