"""A peak beside a kinematic endpoint, whose background is an ARGUS function."""

from typing import ClassVar

import numpy as np
import zfit
import zfit.z.numpy as znp

import zfit_legendre_bump as lb

ENDPOINT = 5.29


class Argus(zfit.pdf.ZPDF):
    _N_OBS = 1
    _PARAMS: ClassVar = ["curvature"]

    def _unnormalized_pdf(self, x):
        mass = x.unstack_x()
        t = znp.maximum(1 - (mass / ENDPOINT) ** 2, 1e-12)
        return mass * znp.sqrt(t) * znp.exp(self.params["curvature"] * t)


rng = np.random.default_rng(1)
masses = ENDPOINT * np.sqrt(1 - rng.gamma(1.5, 1 / 20, 20_000))
masses = np.concatenate([masses, rng.normal(5.2795, 0.0027, 300)])
obs = zfit.Space("mass", 5.2, ENDPOINT)
data = zfit.Data(masses, obs=obs)

n_background = zfit.Parameter("n_background", 5000, 0, 1e5)
n_signal = zfit.Parameter("n_signal", 200, -500, 2000)
curvature = zfit.Parameter("curvature", -10, -100, 0)
signal = zfit.pdf.Gauss(5.2795, 0.0027, obs, extended=n_signal)
background = lb.UnbinnedLegendre(
    obs, lmax="auto", shape=Argus(obs=obs, curvature=curvature), extended=n_background
)
loss = zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.SumPDF([signal, background]), data)
minimizer = lb.EnvelopeMinimizer()
result = minimizer.minimize(loss)
result.hesse()
print(result)
