"""Does adapt cover? Every toy is a whole spectrum that makes its own choice.

python benchmarks/adapt.py coverage [TOYS] [WORD...]   the shapes whose name has a word
python benchmarks/adapt.py global [SPECTRA]
python benchmarks/adapt.py bias | bands | smoothness
python benchmarks/adapt.py tails [TOYS]
"""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, voigt_profile

import zfit_legendre_bump as lb

ADAPT = lb.LegendreBackground(adapt=True)


class Shape(NamedTuple):
    density: object
    low: float
    high: float
    resolution: float  # σ / m
    events: float
    masses: tuple

    def signal(self):
        return lb.Gaussian(lambda m: self.resolution * m)

    def spectrum(self):
        """The expected counts and the edges, in bins of about σ/4."""
        edges = np.geomspace(
            self.low, self.high, round(4 * np.log(self.high / self.low) / self.resolution)
        )
        nodes, weights = np.polynomial.legendre.leggauss(4)
        counts = (
            self.density(edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2) @ weights
        )
        counts *= np.diff(edges)
        return self.events * counts / counts.sum(), edges


def turn_on(m):
    return ndtr(np.log(m / 48) / 0.16) * (1 + m / 250) ** -14


def dijet(m):
    return (1 - m / 13000) ** 8 * (m / 13000) ** (-5.2 - 0.03 * np.log(m / 13000))


def diphoton(m):
    return (1 - (m / 13000) ** (1 / 3)) ** 9 * m**-2.6


SHAPES = {
    "turn-on": Shape(turn_on, 32, 260, 0.045, 7e7, (60, 90)),
    "turn-on, 1e10": Shape(turn_on, 32, 260, 0.045, 1e10, (60,)),
    "dijet": Shape(dijet, 1100, 8000, 0.03, 3e7, (2000,)),
    "diphoton": Shape(diphoton, 150, 1200, 0.009, 4e5, (400,)),
    "kink": Shape(lambda m: m**-2 * (1 + 0.6 * ndtr((m - 20) / 1.5)), 11, 70, 0.01, 3e6, (22,)),
    "shoulder": Shape(
        lambda m: np.exp(-m / 30) * (1 + 0.05 * np.exp(-((m - 50) ** 2) / 8)),
        20,
        120,
        0.01,
        1e6,
        (50,),
    ),
    "threshold": Shape(
        lambda m: np.sqrt(1 - (350 / m) ** 2) * m**-4, 352, 2000, 0.015, 2e6, (400,)
    ),
    "tail of the Z": Shape(
        lambda m: voigt_profile(m - 91.2, 2, 1.25) + 3 / m**2, 100, 180, 0.012, 3e6, (110,)
    ),
    "two slopes": Shape(
        lambda m: np.exp(-m / 2) + 0.003 * np.exp(-m / 15), 2, 60, 0.02, 1e7, (14,)
    ),
    "waves": Shape(lambda m: (1 + 0.1 * np.sin(m / 4)) / m, 30, 130, 0.008, 5e6, (70,)),
    "Compton edge": Shape(
        lambda m: 0.3 + ndtr((480 - m) / 20) * (1 + m / 900), 200, 900, 0.01, 2e6, (490,)
    ),
    "Landau hill": Shape(
        lambda m: np.exp(-0.5 * ((m - 70) / 14 + np.exp(-(m - 70) / 14))), 40, 300, 0.02, 4e6, (66,)
    ),
    "ARGUS": Shape(
        lambda m: m * np.sqrt(1 - (m / 5.29) ** 2) * np.exp(-20 * (1 - (m / 5.29) ** 2)),
        5.2,
        5.288,
        0.0004,
        2e5,
        (5.272,),
    ),
    "two triggers": Shape(
        lambda m: m**-3 * (0.4 + 0.6 / (1 + np.exp(-(m - 45) / 2.5))), 20, 150, 0.015, 5e5, (48,)
    ),
    "interference dip": Shape(
        lambda m: m**-2.5 * (1 - 0.15 * (m - 500) * 40 / ((m - 500) ** 2 + 40**2)),
        300,
        1200,
        0.012,
        8e5,
        (520,),
    ),
    "phase space": Shape(lambda m: np.sqrt((m - 1) * (3 - m)) * m, 1.02, 2.98, 0.006, 3e4, (2.7,)),
    "Bernstein": Shape(
        lambda m: np.polyval([9.0, -14.0, 8.5, -4.0, 1.3], (m - 100) / 80),
        100,
        180,
        0.011,
        2e5,
        (150,),
    ),
    # The numbers of the rule were tuned on the shapes above, and on none of those below.
    "log-normal hill": Shape(
        lambda m: np.exp(-0.5 * (np.log(m / 90) / 0.3) ** 2) / m, 40, 300, 0.025, 2e7, (85,)
    ),
    "top edge": Shape(
        lambda m: m * ndtr((153 - m) / 9) + 25 * np.exp(-m / 200), 60, 260, 0.015, 6e5, (150,)
    ),
    "cascade": Shape(
        lambda m: np.exp(-m / 8) + 0.05 * np.exp(-m / 25) + 1e-3, 10, 200, 0.02, 3e8, (35,)
    ),
    "reflection": Shape(
        lambda m: np.exp(-m / 1.5) * (1 + 0.3 / (1 + ((m - 5.1) / 0.12) ** 2)),
        4.5,
        6.2,
        0.003,
        4e5,
        (5.2,),
    ),
    "D* threshold": Shape(
        lambda m: (1 - np.exp(-(m - 139.57) / 2.2)) * (m / 139.57) ** 2,
        139.8,
        165,
        0.002,
        1e6,
        (143,),
    ),
    "acceptance ripple": Shape(
        lambda m: m**-1.5 * (1 + 0.02 * np.cos(np.log(m) / 0.06)), 20, 100, 0.008, 2e6, (45,)
    ),
}


def toy_fits(truth, edges, signal, mass, toys, rng):
    """By toy: the yield, z, half the 68% interval, and the ends of the 95% one."""
    rows = []
    for counts in rng.poisson(truth, (toys, len(truth))):
        fit = lb.BumpHunt((counts, edges), signal, background=ADAPT).fit(
            mass, calculation="asymptotic"
        )
        rows.append(
            [fit.signal_yield, fit.significance, np.ptp(fit.interval()) / 2, *fit.interval(cl=0.95)]
        )
    return np.transpose(rows)


def coverage_row(task):
    name, mass, toys = task
    (truth, edges), signal = SHAPES[name].spectrum(), SHAPES[name].signal()
    peak = np.diff(ndtr((edges - mass) / signal.sigma(mass)))
    rng = np.random.default_rng(1)
    _, z, errors, low, high = toy_fits(truth, edges, signal, mass, toys, rng)
    error = np.median(errors)
    *_, lower, upper = toy_fits(truth + 3 * error * peak, edges, signal, mass, toys, rng)
    found = toy_fits(truth + 5 * error * peak, edges, signal, mass, toys // 3, rng)[0]
    return (
        f"| {name} | {mass} | {error * np.sum(peak**2 / truth) ** 0.5:.2f} "
        f"| {np.mean((low < 0) & (high > 0)):.1%} | {np.mean((lower < 3 * error) & (upper > 3 * error)):.1%} "
        f"| {np.mean(z > 3):.1%} | {found.mean() / error - 5:+.2f} |"
    )


def coverage(toys=1000, *words):
    print("| shape | mass | cost | covered, no signal | covered, 3σ | z > 3 | bias at 5σ |")
    names = [name for name in SHAPES if not words or any(word in name for word in words)]
    tasks = [(name, mass, int(toys)) for name in names for mass in SHAPES[name].masses]
    with ProcessPoolExecutor() as pool:
        for row in pool.map(coverage_row, tasks):
            print(row, flush=True)


def hunt_of(counts, edges, signal, adapt=True):
    return lb.BumpHunt((counts, edges), signal, background=lb.LegendreBackground(adapt=adapt))


def bias():
    """z in the noise-free spectrum with the choices of noisy ones, at the masses that are not spurious."""
    for name, shape in SHAPES.items():
        truth, edges = shape.spectrum()
        masses = np.outer(shape.masses, np.exp(shape.resolution * np.arange(-7, 8))).ravel()
        z = []
        for counts in np.random.default_rng(1).poisson(truth, (5, len(truth))):
            plan = hunt_of(counts, edges, shape.signal()).plan(masses)
            scan = hunt_of(truth, edges, shape.signal(), plan).scan(masses)
            z += list(scan["significance"][["spurious" not in flags for flags in scan["flags"]]])
        print(
            f"| {name} | {np.mean(np.square(z)) ** 0.5:.2f} | {np.abs(z).max():.1f} |", flush=True
        )


TAILS = {
    "dijet": Shape(lambda m: (1 - m / 13000) ** 8 * m**-5.2, 1500, 9000, 0.04, 3e5, (7000,)),
    "power law": Shape(lambda m: m**-5.0, 250, 6000, 0.015, 3e5, (4500,)),
    "two power laws": Shape(lambda m: m**-7.0 + 3e-10 * m**-4.0, 250, 6000, 0.02, 1e5, (3500,)),
    "60 events": Shape(lambda m: np.exp(-m / 60), 20, 140, 0.015, 60, (80,)),
    "flat floor": Shape(lambda m: np.exp(-m / 150) + 2e-6, 250, 6000, 0.02, 1e5, (3000,)),
}


def tails_row(task):
    name, toys = task
    shape, rng = TAILS[name], np.random.default_rng(1)
    (truth, edges), mass = shape.spectrum(), shape.masses[0]
    peak = np.diff(ndtr((edges - mass) / (shape.resolution * mass)))

    def fits(events):
        spectra = rng.poisson(truth + events * peak, (toys, len(truth)))
        return [hunt_of(counts, edges, shape.signal()).fit(mass) for counts in spectra]

    z = np.array([fit.significance for fit in fits(0)])
    covered = np.mean([fit.upper_limit() > 7 for fit in fits(7)])
    return f"| {name} | {np.mean(z > 2):.1%} | {np.mean(z > 3):.1%} | {covered:.1%} |"


def tails(toys=1000):
    print("| tail | z > 2 | z > 3 | the limit covers 7 events |")
    with ProcessPoolExecutor() as pool:
        for row in pool.map(tails_row, [(name, int(toys)) for name in TAILS]):
            print(row, flush=True)


def bands():
    """How often the ±1σ band holds the observed limit, at masses 3σ apart in null spectra."""
    shapes = {name: SHAPES[name] for name in ("dijet", "diphoton", "two slopes")}
    shapes["600 events"] = TAILS["60 events"]._replace(events=600)
    for name, shape in shapes.items():
        (truth, edges), held, rng = shape.spectrum(), [], np.random.default_rng(1)
        while len(held) < 400:
            hunt = hunt_of(rng.poisson(truth), edges, shape.signal())
            scan = hunt.scan(hunt.masses()[::6], expected=True, toys=300)
            limits = scan["upper_limit"]
            held += list((scan["expected_m1"] <= limits) & (limits <= scan["expected_p1"]))
        print(f"{name}: {np.mean(held):.0%} of {len(held)}", flush=True)


def null_pvalue(seed):
    shape = SHAPES[("dijet", "turn-on", "kink")[seed % 3]]
    truth, edges = shape.spectrum()
    hunt = lb.BumpHunt(
        (np.random.default_rng(seed).poisson(truth), edges), shape.signal(), background=ADAPT
    )
    scan = hunt.scan(hunt.masses(0.75 * shape.masses[0], 1.5 * shape.masses[0]), workers=1)
    return scan.global_pvalue(toys=200, rng=seed, workers=1).pvalue


def global_pvalues(spectra=300):
    with ProcessPoolExecutor() as pool:
        pvalues = np.array(list(pool.map(null_pvalue, range(int(spectra)))))
    print(
        ", ".join(
            f"p < {level}: {np.mean(pvalues < level):.1%}" for level in (0.01, 0.05, 0.2, 0.5)
        )
    )


def smoothness():
    """The share of steps of σ/2 in which the expected limit changes by under 10% beyond its trend."""
    for name, shape in SHAPES.items():
        truth, edges = shape.spectrum()
        hunt = lb.BumpHunt(
            (np.random.default_rng(1).poisson(truth), edges), shape.signal(), background=ADAPT
        )
        limits = hunt.scan(expected=True, toys=500, calculation="asymptotic")["expected"]
        steps = np.diff(np.log(limits))
        trend = np.median(
            np.lib.stride_tricks.sliding_window_view(np.pad(steps, 7, "reflect"), 15), axis=1
        )
        print(
            f"{name}: {np.mean(np.abs(steps - trend) < 0.1):.1%} of {len(steps)} steps", flush=True
        )


if __name__ == "__main__":
    parts = {"coverage": coverage, "global": global_pvalues, "smoothness": smoothness}
    parts |= {"bias": bias, "bands": bands, "tails": tails}
    parts[sys.argv[1]](*sys.argv[2:])
