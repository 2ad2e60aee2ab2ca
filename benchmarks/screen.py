"""What the screen of toys costs in accuracy: each shortcut against fitting every toy.

python benchmarks/screen.py [TOYS]
"""

import sys
from dataclasses import replace

import numpy as np

import zfit_legendre_bump as lb
from zfit_legendre_bump.inference.columns import limit_quantities
from zfit_legendre_bump.toys import coarse, expected
from zfit_legendre_bump.toys.whole_spectra import Line, SpectrumToys

EDGES = np.linspace(40, 160, 481)  # σ is 1
MASSES = np.arange(85, 115.1, 0.5)
SYSTEMATICS = lb.Systematics(efficiency=0.03, resolution=0.15, mass_scale=0.005)
ADAPT = lb.LegendreBackground(adapt=True)
WANTED = limit_quantities(0.95, True)


def hunt(truth, seed=1, sigma=1.0, **options):
    counts = np.random.default_rng(seed).poisson(truth)
    return lb.BumpHunt((counts, EDGES), lb.Gaussian(sigma), **options)


def searches(truth):
    yield "plain", hunt(truth)
    yield "systematics", hunt(truth, systematics=SYSTEMATICS)
    yield "adapt, systematics", hunt(truth, background=ADAPT, systematics=SYSTEMATICS)
    pair = [hunt(truth), hunt(truth, seed=2, sigma=1.5)]
    yield "2 categories", lb.CombinedHunt(pair, efficiencies=[0.6, 0.4])


def missed_maxima(model, truths, toys):
    """By how much the screen lowers each toy's largest z."""
    work = SpectrumToys([Line(model, MASSES, range(len(truths)))], truths, seed=1, toys=10_000)
    quick, plain = (each((0, toys))["highest"] for each in (work, replace(work, screened=False)))
    return plain - quick


def band_errors(model, truths):
    """The logarithms of the bands over those with every toy fitted, for 20 sets of toys."""
    local = model.at(100.0)
    binning = coarse.own_bins(local, local.profile())
    errors = []
    for seed in range(20):
        spectra = expected.ToySpectra(model, truths, seed)
        bands = expected._near_quantiles(binning, spectra, WANTED, 1000)
        if bands is not None:
            errors.append(np.log(bands / expected._all_fitted(binning, spectra, WANTED, 1000)))
    return np.reshape(errors, (-1, 5))


def main(toys=1000):
    for under_signal in (1e5, 100):
        truth = under_signal / 14 * np.exp(-(EDGES[1:] - 100) / 40)
        for name, search in searches(truth):
            truths = [truth] * len(search._model.categories)
            missed = missed_maxima(search._model, truths, int(toys))
            errors = band_errors(search._model, truths)
            bands = "all are fitted"
            if len(errors) > 1:
                bands = (
                    f"bias {100 * errors.mean(0).round(3)}%, noise {100 * errors.std(0).round(3)}%"
                )
            print(
                f"{under_signal:g} events, {name}: {np.sum(missed > 0.002)} of {toys} maxima missed, "
                f"by up to {missed.max():.2f}; bands: {bands}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
