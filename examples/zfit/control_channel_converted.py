"""A branching fraction, with constraints and a control channel that gives the shape."""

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

n_background = zfit.Parameter("n_background", 5000, 0, 1e5)
mass, sigma = zfit.Parameter("mu", 5.01, 4.9, 5.1), zfit.Parameter("sigma", 0.05, 0.02, 0.2)
branching = zfit.Parameter("branching", 1e-6, -1e-5, 1e-4, stepsize=1e-7)
efficiency = zfit.Parameter("efficiency", 0.5, 0.1, 1.0)
n_signal = zfit.ComposedParameter(
    "n_signal", lambda b, e: 2e8 * b * e, params=[branching, efficiency]
)
signal = zfit.pdf.Gauss(mass, sigma, obs, extended=n_signal)
background = lb.UnbinnedLegendre(obs, data=data, lmax="auto", extended=n_background)
control = zfit.pdf.Gauss(mass, sigma, obs, extended=zfit.Parameter("n_control", 900, 0, 1e4))
loss = zfit.loss.ExtendedUnbinnedNLL(
    [zfit.pdf.SumPDF([signal, background]), control],
    [data, zfit.Data(rng.normal(5.0, 0.06, 1000), obs=obs)],
    constraints=[
        zfit.constraint.GaussianConstraint(efficiency, 0.5, sigma=0.05),
        zfit.constraint.GaussianConstraint(n_background, 5900.0, sigma=60.0),
    ],
)
minimizer = lb.EnvelopeMinimizer()
result = minimizer.minimize(loss)
result.hesse()
print(result)

calculator = AsymptoticCalculator(result, minimizer)
pvalue, significance = Discovery(calculator, POI(branching, 0)).result()
print(f"z = {significance:.2f}")
