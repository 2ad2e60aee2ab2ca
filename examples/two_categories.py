"""Two categories that share a signal strength: from a zfit loss, and as a hunt."""

import numpy as np
import zfit

import zfit_legendre_bump as lb

rng = np.random.default_rng(1)
strength = zfit.Parameter("strength", 1.0)
models, datasets, hunts, efficiencies = [], [], [], [0.6, 0.4]

for name, sigma, efficiency in zip(("barrel", "endcap"), (0.02, 0.04), efficiencies, strict=True):
    obs = zfit.Space("mass", 1 - 12.5 * sigma, 1 + 12.5 * sigma)
    binned = obs.with_binning(100)
    masses = np.concatenate(
        [rng.exponential(1.0, 500_000), rng.normal(1.0, sigma, int(2500 * efficiency))]
    )
    data = zfit.Data(masses, obs=obs).to_binned(binned)
    events = zfit.ComposedParameter(f"n_{name}", lambda s, e=efficiency: e * s, params=[strength])
    signal = zfit.pdf.Gauss(1.0, sigma, obs, extended=events)
    models.append(
        zfit.pdf.BinnedSumPDF([signal.to_binned(binned), lb.BinnedLegendre(binned, name=name)])
    )
    datasets.append(data)
    hunts.append(lb.BumpHunt(data, signal))

result = lb.EnvelopeMinimizer().minimize(zfit.loss.ExtendedBinnedNLL(models, datasets))
errors = result.errors()[0][strength]
print(f"strength = {strength.numpy():.0f} {errors['upper']:+.0f} {errors['lower']:+.0f}")
print("modes:", result.modes)

fit = lb.CombinedHunt(hunts, efficiencies=efficiencies).fit(1.0)
print(fit)
