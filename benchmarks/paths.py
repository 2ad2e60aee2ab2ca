"""The paths of a real search, each in plain rows of the same run.

python benchmarks/paths.py                 each path, on one thread
python benchmarks/paths.py shapes          each floating parameter of each shape, against a floating σ
python benchmarks/paths.py combinations    every combination of the features, against its parts
python benchmarks/paths.py scaling         ten times the masses, bins, events, toys and categories
python benchmarks/paths.py atlas FOLDER    the whole diphoton search, on every core
python benchmarks/paths.py review FOLDER   that search, and then its review
"""

import math
import resource
import sys
import time
import tracemalloc
from itertools import product
from pathlib import Path

import numpy as np
from public_spectra import ADAPT, ATLAS_SIGNAL

import zfit_legendre_bump as lb

SYSTEMATICS = lb.Systematics(efficiency=0.05, resolution=0.1, mass_scale=0.0005)
LOG = lb.LegendreBackground(link="log")
TWO_FLOATING = lb.Voigt(lb.Floating(0.035, error=0.003), lb.Floating(0.01, error=0.002))
FLOATING_SLOPE = lb.LegendreBackground(
    lmax=4, components=[lb.Exponential(lb.Floating(-1.0, limits=(-5.0, -0.2)))]
)
# The nominal value of each parameter of the built-in signals, its error, and its limits.
SIGMA = 0.04, 0.004, (0.03, 0.05)
SHIFT = 0.0, 0.01, (-0.04, 0.04)
ALPHA = 1.5, 0.2, (1.0, 2.5)
POWER = 3.0, 0.4, (2.0, 10.0)
PARAMETERS = {
    lb.Gaussian: {"sigma": SIGMA, "shift": SHIFT},
    lb.CrystalBall: {"sigma": SIGMA, "alpha": ALPHA, "n": POWER, "shift": SHIFT},
    lb.DoubleCrystalBall: {
        "sigma": SIGMA,
        "alpha_low": ALPHA,
        "n_low": POWER,
        "alpha_high": ALPHA,
        "n_high": POWER,
    },
    lb.Voigt: {"sigma": SIGMA, "gamma": (0.01, 0.002, (0.004, 0.02))},
}


def hunt(signal=None, per_bin=1e4, seed=11, bins=4100, **options):
    edges = np.linspace(0, 41, bins + 1)
    counts = np.random.default_rng(seed).poisson(per_bin * (1 + 0.5 * np.sin(edges[1:])))
    return lb.BumpHunt((counts, edges), signal or lb.Gaussian(0.04), **options)


def combined(count, common=None, **options):
    hunts = [hunt(seed=k, **options) for k in range(count)]
    return lb.CombinedHunt(hunts, efficiencies=[1 / count] * count, systematics=common)


def floating(**constraint):
    return lb.Gaussian(lb.Floating(0.04, **constraint))


def masses(count):
    return 20.0013 + 0.02 * np.arange(count)


def seconds(prepare, run):
    """The best of three, since the first may compile. Each starts anew, so nothing is remembered."""
    times = []
    for _ in range(3):
        made, start = prepare(), time.perf_counter()
        run(made)
        times.append(time.perf_counter() - start)
    return min(times)


def scanning(count, **options):
    return lambda search: search.scan(masses(count), workers=1, **options)


def toys(count):
    return lambda scan: scan.global_pvalue(toys=count, rng=1, workers=1)


def row():
    return seconds(hunt, scanning(1000)) / 1000


# The hunt, the number of masses, whether it has bands, and the target in rows if it has one.
PATHS = {
    "Voigt signal": (lambda: hunt(lb.Voigt(0.035, 0.01)), 200, False, 4),
    "three systematics": (lambda: hunt(systematics=SYSTEMATICS), 100, False, 20),
    "2 categories": (lambda: combined(2), 40, False, 12),
    "10 categories": (lambda: combined(10), 10, False, 80),
    "floating σ": (lambda: hunt(floating(error=0.004)), 3, False, 60),
    "floating σ within limits": (lambda: hunt(floating(limits=(0.03, 0.05))), 3, False, 300),
    "floating σ, efficiency": (
        lambda: hunt(floating(error=0.004), systematics=lb.Systematics(efficiency=0.05)),
        3,
        False,
        100,
    ),
    "2 categories, log link, systematics": (
        lambda: combined(2, SYSTEMATICS, background=LOG),
        3,
        False,
        200,
    ),
    "bands": (hunt, 40, True, 200),
    "bands with systematics": (lambda: hunt(systematics=SYSTEMATICS), 10, True, 1500),
    "adapt": (lambda: hunt(background=ADAPT), 100, False, 300),
    "adapt, systematics, bands": (
        lambda: hunt(background=ADAPT, systematics=SYSTEMATICS),
        10,
        True,
        1500,
    ),
    "adapt, 20 events, systematics, bands": (
        lambda: hunt(per_bin=0.14, background=ADAPT, systematics=SYSTEMATICS),
        3,
        True,
        1000,
    ),
    "adapt, 2 sparse categories": (
        lambda: combined(2, per_bin=0.14, background=ADAPT),
        1,
        False,
        2000,
    ),
    "two floating parameters": (lambda: hunt(TWO_FLOATING), 3, False, None),
    "a floating slope of a component": (lambda: hunt(background=FLOATING_SLOPE), 3, False, None),
    "20 events": (lambda: hunt(per_bin=0.14), 3, False, 3000),
}


def paths(*words):
    for name, (make, count, bands, target) in PATHS.items():
        if not words or any(word in name for word in words):
            taken = seconds(make, scanning(count, expected=bands)) / count
            print(
                f"{name}: {taken * 1e3:.2f} ms, {taken / row():,.0f} rows, target {target}",
                flush=True,
            )
    if not words:
        one, two = (
            seconds(lambda make=make: make().scan(masses(100)), toys(2000))
            for make in (hunt, lambda: combined(2))
        )
        print(f"a global toy of 2 categories: {two / one:.1f} toys of one, target 3")


def shapes():
    """Each is timed just after a Gaussian whose σ floats in the same way. The target is 3."""
    for kind, parameters in PARAMETERS.items():
        nominal = {name: value for name, (value, _, _) in parameters.items()}
        for name, (value, error, limits) in parameters.items():
            ratios = []
            for way, given, of_sigma in (("error", error, SIGMA[1]), ("limits", limits, SIGMA[2])):
                signal = kind(**nominal | {name: lb.Floating(value, **{way: given})})
                width, other = (
                    seconds(lambda each=each: hunt(each), scanning(20))
                    for each in (floating(**{way: of_sigma}), signal)
                )
                ratios.append(f"{other / width:.1f} with {way}")
            print(f"{kind.__name__}, {name}: {', '.join(ratios)}", flush=True)


def with_features(features):
    background = lb.LegendreBackground(
        link="log" if "log link" in features else "linear", adapt="adapt" in features
    )
    signal = floating(error=0.004) if "floating σ" in features else None
    systematics = SYSTEMATICS if "systematics" in features else None
    if "2 categories" in features:
        return combined(2, systematics, signal=signal, background=background)
    return hunt(signal, background=background, systematics=systematics)


def combinations():
    """The parts suggest their summed costs, times the factors of the link and of a second category."""
    added, factors = ("systematics", "floating σ", "adapt"), ("log link", "2 categories")
    plain = row()
    rows = {}
    for chosen in product((False, True), repeat=5):
        features = tuple(name for name, on in zip(added + factors, chosen, strict=True) if on)
        count = 8 if "adapt" in features else 40
        taken = seconds(lambda features=features: with_features(features), scanning(count))
        rows[features] = taken / count / plain
    for features, cost in rows.items():
        suggested = sum(rows[name,] for name in features if name in added) or rows[()]
        suggested *= math.prod(rows[name,] / rows[()] for name in features if name in factors)
        print(
            f"{', '.join(features) or 'plain'}: {cost:,.0f} rows, {cost / suggested:.1f} of its parts"
        )


def scaling():
    cases = {
        "masses": lambda n: (lambda: hunt(systematics=SYSTEMATICS), scanning(100 * n)),
        "bins": lambda n: (lambda: hunt(bins=4100 * n), scanning(1000)),
        "events": lambda n: (lambda: hunt(per_bin=1e4 * n), scanning(1000)),
        "toys": lambda n: (lambda: hunt().scan(masses(100)), toys(1000 * n)),
        "categories": lambda n: (lambda: combined(2 * n), scanning(40)),
        "categories with systematics": lambda n: (
            lambda: combined(2 * n, SYSTEMATICS),
            scanning(10),
        ),
    }
    for name, case in cases.items():
        costs = []
        for prepare, run in map(case, (1, 10)):
            taken, made = seconds(prepare, run), prepare()
            tracemalloc.start()
            run(made)
            costs.append(np.array([taken, tracemalloc.get_traced_memory()[1]]))
            tracemalloc.stop()
        print(
            "10 times the {}: {:.1f} times the time, {:.1f} times the memory".format(
                name, *costs[1] / costs[0]
            )
        )


def atlas_search(folder):
    return lb.BumpHunt(
        lb.read(Path(folder) / "atlas_diphoton.yaml"),
        ATLAS_SIGNAL,
        background=ADAPT,
        systematics=lb.Systematics(efficiency=0.03, resolution=0.15, mass_scale=0.004),
    )


def atlas(folder):
    start = time.perf_counter()
    search = atlas_search(folder)
    scan = search.scan(search.masses(160, 2000), expected=True)
    print(f"{len(scan)} masses with bands: {time.perf_counter() - start:.0f} s", flush=True)
    print(scan.including(look_elsewhere=scan.global_pvalue(toys=10_000, rng=1)))
    taken, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"In all {taken:.0f} s and {peak / 1024:.0f} MB: {taken / row():.2g} rows, target 8e5")
    return taken


def review(folder):
    searched = atlas(folder)
    start = time.perf_counter()
    masses = np.geomspace(160, 2000, 20)
    print(lb.review(atlas_search(folder), masses, toys=400, energy=13000.0, rng=1))
    taken = time.perf_counter() - start
    print(f"The review took {taken:.0f} s: {taken / searched:.1f} searches, target 5")


if __name__ == "__main__":
    name, *arguments = sys.argv[1:] or ["paths"]
    parts = {"paths": paths, "shapes": shapes, "combinations": combinations, "scaling": scaling}
    (parts | {"atlas": atlas, "review": review})[name](*arguments)
