"""What adapt achieves on steep spectra: python benchmarks/steep_spectra.py

The plan is made from one noisy spectrum, and then judged on the noise-free one and on toys.
"""

import sys

import numpy as np
from scipy.special import ndtr

import zfit_legendre_bump as lb
from zfit_legendre_bump.inference.profile import Quantities
from zfit_legendre_bump.solver import problem as field
from zfit_legendre_bump.solver.problem import Data
from zfit_legendre_bump.studies.ensembles import expected_spectrum
from zfit_legendre_bump.toys.drawing import draw_around

EDGES = np.arange(10, 300.1, 0.25)
SIGNAL = lb.Gaussian(lambda m: 0.045 * m)
SHAPES = {
    "turn-on": lambda m: ndtr(np.log(m / 48) / 0.16) * (1 + m / 250) ** -14,
    "dijet": lambda m: (1 - m / 600) ** 9 * m ** (-2.5 - 0.1 * np.log(m)),
    "gamma": lambda m: m**7 * np.exp(-m / 11),
    "threshold": lambda m: np.maximum(m - 15, 0) ** 2.5 * np.exp(-((m / 40) ** 1.2)),
}
CASES = [("turn-on", 7e7), ("turn-on", 2e9), *((name, n) for name in SHAPES for n in (1e5, 1e10))]
TOYS = 1000


def judge(name, events, rng, toys=TOYS, every=1):
    truth = expected_spectrum(SHAPES[name], EDGES, events)

    def hunt(counts, adapt):
        return lb.BumpHunt((counts, EDGES), SIGNAL, background=lb.LegendreBackground(adapt=adapt))

    observed = hunt(rng.poisson(truth.counts), True)
    masses = observed.masses(40, 175)[::every]
    flags = observed.scan(masses, calculation="asymptotic")["flags"]
    frozen, plain = hunt(truth.counts, observed.plan(masses)), masses[flags == ""]
    spurious, coverage, bias = [], [], []
    for mass in plain.tolist():
        profile = frozen._model.at(mass).profile()
        (channel,), exact = profile.channels, profile.rows(Quantities(level=1.0))[0]
        error = 0.5 * (exact[field.HIGH] - exact[field.LOW])
        rows = profile.many(draw_around([channel.data], toys, rng), Quantities(level=3.8415))[:, 0]
        peak = 5 * error * channel.nominal_problems.columns[0, -1]
        injected = draw_around([Data(channel.data.counts + peak, channel.data.pulls)], toys, rng)
        spurious.append(abs(exact[field.SIGNIFICANCE]))
        coverage.append(np.mean((rows[:, field.LOW] <= 0) & (rows[:, field.HIGH] >= 0)))
        bias.append(abs(profile.many(injected, Quantities())[:, 0, field.YIELD].mean() / error - 5))
    return len(plain) / len(masses), max(spurious), min(coverage), max(bias), flags


def toy_lengths(rng, toys=300):
    """The median interval on the paper's toy, with adapt over without."""
    edges = np.linspace(0.5, 1.5, 101)
    spectra = rng.poisson(expected_spectrum(lb.Exponential(-1.0), edges, 1e6).counts, (toys, 100))
    medians = []
    for background in (lb.LegendreBackground(adapt=True), None):
        hunts = (lb.BumpHunt((n, edges), lb.Gaussian(0.04), background=background) for n in spectra)
        medians.append(np.median([np.diff(hunt.fit(1.0).interval()) for hunt in hunts]))
    return medians[0] / medians[1]


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    print("| shape | events | unflagged | largest noise-free z | least coverage | largest bias |")
    for name, events in CASES:
        *found, flags = judge(name, events, rng, *map(int, sys.argv[1:]))
        text = "{:.0%} | {:.2f} | {:.1%} | {:.2f}".format(*found)
        print(f"| {name} | {events:.0e} | {text} |", sorted(set(flags.tolist()) - {""}), flush=True)
    print(f"Median length on the paper's toy, adapt over default: {toy_lengths(rng):.3f}")
