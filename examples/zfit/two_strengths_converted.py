"""Two peaks with their own yields, and a profile of the second that is scanned by hand."""

import numpy as np
import zfit

import zfit_legendre_bump as lb

rng = np.random.default_rng(1)
masses = np.concatenate(
    [4 + rng.exponential(1.5, 8000), rng.normal(5.0, 0.06, 300), rng.normal(5.4, 0.06, 150)]
)
obs = zfit.Space("mass", 4.0, 6.0)
data = zfit.Data(masses, obs=obs)

n_background = zfit.Parameter("n_background", 5000, 0, 1e5)
n_first, n_second = zfit.Parameter("n_first", 100.0), zfit.Parameter("n_second", 100.0)
peaks = [
    zfit.pdf.Gauss(5.0, 0.06, obs, extended=n_first),
    zfit.pdf.Gauss(5.4, 0.06, obs, extended=n_second),
]
background = lb.UnbinnedLegendre(obs, data=data, lmax="auto", extended=n_background)
loss = zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.SumPDF([*peaks, background]), data)
minimizer = lb.EnvelopeMinimizer()
result = minimizer.minimize(loss)
result.hesse()
print(result)
print(result.errors([n_first, n_second])[0])

n_second.floating, rises = False, []
for value in np.linspace(0, 300, 7):
    n_second.set_value(value)
    rises.append(2 * (minimizer.minimize(loss).fmin - result.fmin))
n_second.floating = True
print(np.round(rises, 2))
