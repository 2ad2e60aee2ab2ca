"""The speed targets, as ratios to the iminuit baseline in the same run: python benchmarks/speed.py

Every case is timed in turn, several times over, and its best time is kept: that is what least
depends on whatever else the machine is doing.
"""

import contextlib
import io
import resource
import subprocess
import sys
import time

import baseline
import numpy as np

import zfit_legendre_bump as lb

SIGMA, WINDOW_EVENTS = 0.04, 1e6
ROUNDS, TOYS = 20, 4000  # with fewer toys, the one fit of their null spectrum shows
RNG = np.random.default_rng(1)


def spectrum(masses, events=WINDOW_EVENTS, bins=100):
    """Room for so many masses σ/2 apart, each with the paper's slope or less, and about so many events."""
    length = 1 + np.ceil(masses * SIGMA / 2)
    edges = np.linspace(0, length, round(length * bins) + 1)
    x = 0.5 * (edges[1:] + edges[:-1])
    shape = np.exp(np.sin(2 * x) / 2)
    return lb.Spectrum(RNG.poisson(events / bins * shape / shape.mean()), edges)


def hunt(masses, events=WINDOW_EVENTS, bins=100, **options):
    made = lb.BumpHunt(spectrum(masses, events, bins), lb.Gaussian(SIGMA), **options)
    return made, made.masses()[:masses]


def scanning(masses, workers=1, **options):
    made, tested = hunt(masses, **options)
    return lambda: made.scan(tested, workers=workers, calculation="asymptotic"), masses


def toys(masses, count, workers=1):
    made, tested = hunt(masses)
    scan = made.scan(tested)
    given = {"toys": count, "rng": 1, "workers": workers}
    return lambda: scan.global_pvalue(**given), masses * count


def fitting(**options):
    made, tested = hunt(50, **options)
    return lambda: [made.fit(mass).interval() for mass in tested.tolist()], len(tested)


def with_iminuit():
    made, tested = hunt(500)
    fits = [made.fit(mass) for mass in tested[::50].tolist()]
    windows = [
        (baseline.design_matrix(f.windows[0].edges, f.mass, SIGMA), f.windows[0].counts)
        for f in fits
    ]
    for fit, window in zip(fits, windows, strict=True):  # it must be doing the same job
        best, z, *ends = baseline.row(*window)
        assert abs(z - fit.significance) < 0.03
        assert np.allclose(
            [best, *ends], [fit.signal_yield, *fit.interval(), *fit.interval(cl=0.95)], 0, 30
        )
    return lambda: [baseline.row(*window) for window in windows], len(windows)


def timed(cases, rounds):
    best = dict.fromkeys(cases, np.inf)
    for _ in range(rounds):
        for name, (run, units) in cases.items():
            start = time.perf_counter()
            run()
            best[name] = min(best[name], (time.perf_counter() - start) / units)
    return best


def targets():
    helping = [sys.executable, "-m", "zfit_legendre_bump", "--help"]
    t = timed(
        {
            "iminuit baseline": with_iminuit(),
            "row": scanning(4096),
            "row, two threads": scanning(4096, workers=2),
            "toy": toys(100, TOYS),
            "toy, two threads": toys(100, TOYS, workers=2),
            "row, 300 events (5% of bins empty)": scanning(256, events=300),
            "row, 100 events (37% empty)": scanning(256, events=100),
            "row, 10 events (90% empty)": scanning(128, events=10),
            "row, log link": scanning(1024, background=lb.LegendreBackground(link="log")),
            "row, three systematics": scanning(
                32, systematics=lb.Systematics(efficiency=0.05, resolution=0.05, mass_scale=0.002)
            ),
            "hunt.fit": fitting(),
            "hunt.fit, method full": fitting(method="full"),
            "--help": (lambda: subprocess.run(helping, capture_output=True, check=True), 1),
        },
        rounds=ROUNDS,
    )
    print("| case | time | baseline / time | time / row |")
    for name, own in t.items():
        print(
            f"| {name} | {own * 1e6:,.1f} µs | {t['iminuit baseline'] / own:,.0f} | {own / t['row']:.2f} |"
        )


def global_search():
    reference = timed({"": with_iminuit()}, rounds=5)[""]
    own = timed({"": toys(500, 10_000, workers=2)}, rounds=1)[""]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"10,000 toys over 500 masses: {own * 5e6:.0f} s on two cores and {peak:.0f} MB,")
    print(f"{reference / (2 * own):,.0f} times less per window and core than the baseline")


def pybumphunter():
    """For orientation only: it is given the background, and fits nothing."""
    try:
        from pyBumpHunter import BumpHunter1D
    except ImportError:
        print("pyBumpHunter is not installed")
        return
    made, tested = hunt(500)
    data, edges = made.spectrum.counts, made.spectrum.edges
    shape = np.exp(np.sin(2 * made.spectrum.centres) / 2)
    other = BumpHunter1D(
        width_min=8,
        width_max=16,
        width_step=4,
        scan_step=2,
        npe=1000,
        bins=edges,
        nworker=1,
        seed=1,
    )
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        other.bump_scan(data, shape * WINDOW_EVENTS / 100 / shape.mean(), is_hist=True)
    middle = time.perf_counter()
    ours = made.scan(tested, workers=1).global_pvalue(toys=1000, rng=1, workers=1)
    print(
        f"1,000 toys, one thread. pyBumpHunter: p = {other.global_Pval:.2f} in {middle - start:.1f} s."
    )
    print(f"Ours: p = {ours.pvalue:.2f} in {time.perf_counter() - middle:.1f} s.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (targets, global_search, pybumphunter)}
    for name in sys.argv[1:] or parts:
        parts[name]()
