"""A peak with five floating parameters, and an interval on its mass."""

import numpy as np
import zfit
from hepstats.hypotests import ConfidenceInterval
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POIarray

import zfit_legendre_bump as lb

rng = np.random.default_rng(1)
masses = np.concatenate(
    [
        4 + rng.exponential(1.5, 8000),
        rng.normal(5.0, 0.06, 3000),
        5 - rng.exponential(0.15, 500),
        5 + rng.exponential(0.1, 300),
    ]
)
obs = zfit.Space("mass", 4.0, 6.0)
data = zfit.Data(masses, obs=obs)

n_background = zfit.Parameter("n_background", 5000, 0, 1e5)
n_signal = zfit.Parameter("n_signal", 2000, 0, 1e5)
mass, sigma = zfit.Parameter("mu", 5.02, 4.8, 5.2), zfit.Parameter("sigma", 0.05, 0.02, 0.2)
left, right = zfit.Parameter("left", 1.5, 0.5, 4), zfit.Parameter("right", 1.5, 0.5, 4)
power = zfit.Parameter("power", 5, 1.5, 50)
signal = zfit.pdf.DoubleCB(mass, sigma, left, power, right, power, obs, extended=n_signal)
background = lb.UnbinnedLegendre(obs, data=data, lmax="auto", extended=n_background)
loss = zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.SumPDF([signal, background]), data)
minimizer = lb.EnvelopeMinimizer()
result = minimizer.minimize(loss)
result.hesse()
print(result)

best, error = result.params[mass]["value"], result.params[mass]["hesse"]["error"]
tested = POIarray(mass, np.linspace(best - 2 * error, best + 2 * error, 10))
interval = ConfidenceInterval(AsymptoticCalculator(result, minimizer), tested).interval()
print(interval)
