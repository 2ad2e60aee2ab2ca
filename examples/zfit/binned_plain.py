"""A binned zfit fit with a hepstats significance and limit."""

import numpy as np
import zfit
from hepstats.hypotests import Discovery, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray

rng = np.random.default_rng(1)
masses = np.concatenate([0.5 + rng.exponential(1.0, 150_000), rng.normal(1.0, 0.04, 800)])
obs = zfit.Space("mass", 0.5, 1.5)
binned = obs.with_binning(100)
data = zfit.Data(masses, obs=obs).to_binned(binned)

n_signal = zfit.Parameter("n_signal", 100, stepsize=100)
signal = zfit.pdf.Gauss(1.0, 0.04, obs, extended=n_signal).to_binned(binned)
background = zfit.pdf.Exponential(
    zfit.Parameter("slope", -1.0),
    obs,
    extended=zfit.Parameter("n_background", 95_000, stepsize=300),
).to_binned(binned)

loss = zfit.loss.ExtendedBinnedNLL(zfit.pdf.BinnedSumPDF([signal, background]), data)
minimizer = zfit.minimize.Minuit()

calculator = AsymptoticCalculator(loss, minimizer)
pvalue, significance = Discovery(calculator, POI(n_signal, 0)).result()
tested = POIarray(n_signal, np.linspace(50, 2000, 25))
limit = UpperLimit(calculator, tested, POI(n_signal, 0)).upperlimit()["observed"]
print(f"z = {significance:.2f}, p = {pvalue:.3g}, 95% limit = {limit:.0f} events")
