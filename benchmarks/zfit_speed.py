"""The plug-in against stock zfit and Minuit: python benchmarks/zfit_speed.py"""

import time

import numpy as np
import psutil
import zfit
from hepstats.hypotests import ConfidenceInterval, Discovery, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray

import zfit_legendre_bump as lb

GRID = 30
obs = zfit.Space("m", 0.5, 1.5, binning=100)
shape = -np.diff(np.exp(-np.linspace(0.5, 1.5, 101)))
counts = np.random.default_rng(1).poisson(1e6 * shape / shape.sum())
data = zfit.data.BinnedData.from_tensor(obs, counts)
poi = zfit.Parameter("signal", 0.0, stepsize=500)
signal = zfit.pdf.Gauss(1.0, 0.04, obs.with_binning(None), extended=poi).to_binned(obs)
model = zfit.pdf.BinnedSumPDF([signal, lb.BinnedLegendre(obs, data=data)])
lb.BumpHunt(data, lb.Gaussian(0.04)).fit(1.0).profile(0)  # loading the kernels counts as an import


def analyse(make_calculator):
    start = time.perf_counter()
    calculator = make_calculator()
    Discovery(calculator, POI(poi, 0)).result(0)
    ConfidenceInterval(calculator, POIarray(poi, np.linspace(-3000, 3000, GRID))).interval(
        printlevel=0
    )
    UpperLimit(calculator, POIarray(poi, np.linspace(100, 5000, GRID)), POI(poi, 0)).upperlimit(
        printlevel=0
    )
    return time.perf_counter() - start


ours = analyse(lambda: lb.EnvelopeCalculator(zfit.loss.ExtendedBinnedNLL(model, data)))
family, minuit = lb.ModelFamily(model), zfit.minimize.Minuit()
some = [family.submodels[1]]  # the smallest that fits: larger ones take longer
stock = [
    analyse(
        lambda m=m: AsymptoticCalculator(zfit.loss.ExtendedBinnedNLL(family.pdf(m), data), minuit)
    )
    for m in some
]
looped = np.mean(stock) * len(family.submodels)
print(
    f"EnvelopeCalculator: {ours:.3f} s. Stock: {looped:.0f} s, from {len(some)} of 32 submodels. "
    f"Ratio: {looped / ours:,.0f}"
)

edges = np.linspace(0, 25, 2501)
spectrum = lb.Spectrum(np.random.default_rng(1).poisson(np.full(2500, 1e4)), edges)
space = zfit.Space("m", 0.0, 25.0)
hunt = lb.BumpHunt(spectrum, lambda mass: zfit.pdf.CrystalBall(mass, 0.04, 1.5, 5.0, space))
hunt.fit(0.9)
before, start = psutil.Process().memory_info().rss, time.perf_counter()
hunt.scan(np.linspace(1, 21, 1000))
grown = (psutil.Process().memory_info().rss - before) / 2**20
print(
    f"1,000 masses, a zfit Crystal Ball for each: {time.perf_counter() - start:.0f} s, and "
    f"{grown:.0f} MB more"
)
