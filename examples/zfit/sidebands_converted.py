"""Weighted events in two sidebands, and the background that they predict in the blinded gap."""

import numpy as np
import zfit

import zfit_legendre_bump as lb

rng = np.random.default_rng(1)
masses = 4 + rng.exponential(1.5, 8000)
masses = masses[np.abs(masses - 5) > 0.15]
obs = zfit.Space("mass", 4.0, 6.0)
data = zfit.Data(masses, obs=obs, weights=rng.uniform(1.5, 2.5, len(masses)))

n_background = zfit.Parameter("n_background", 10_000, 0, 1e5)
background = lb.UnbinnedLegendre(obs, data=data, lmax="auto", extended=n_background)
sidebands = [zfit.Space("mass", 4.0, 4.85), zfit.Space("mass", 5.15, 6.0)]
loss = zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.TruncatedPDF(background, sidebands), data)
minimizer = lb.EnvelopeMinimizer()
result = minimizer.minimize(loss)
result.hesse()
print(result)

in_gap = background.ext_integrate(zfit.Space("mass", 4.85, 5.15)).numpy().item()
print(f"{in_gap:.0f} events are expected in the gap")
