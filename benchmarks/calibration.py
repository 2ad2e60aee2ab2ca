"""Do the limits and p-values mean what they say? python benchmarks/calibration.py [PART ...]"""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
from scipy.special import ndtr

import zfit_legendre_bump as lb

SIGNAL = lb.Gaussian(0.04)
EDGES = np.linspace(0.5, 1.5, 101)
PEAK = np.diff(ndtr((EDGES - 1) / 0.04))


def falling(edges, events):
    shape = -np.diff(np.exp(-edges))
    return events * shape / shape.sum()


def each(function, items):
    with ThreadPoolExecutor(2) as pool:
        return np.array(list(pool.map(function, items)))


@cache
def fitted(counts, calculation):
    return lb.BumpHunt((counts, EDGES), SIGNAL).fit(
        1.0, calculation=calculation, rng=hash(counts) % 2**32
    )


def few_events(toys=1000):
    """Toys only ever make an answer more cautious, so most spectra need none."""
    rng = np.random.default_rng(1)

    def alarm(counts):
        return (
            fitted(counts, "asymptotic").pvalue < 0.0228 and fitted(counts, "auto").pvalue < 0.0228
        )

    print("| background events | p < 0.0228 | signal: coverage of the 95% limit |")
    cases = [(f"{n:,}", falling(EDGES, n)) for n in (0, 3, 30, 300, 3000)]
    for name, background in [*cases, ("3,000, flat", np.full(100, 30.0))]:
        events = background.sum()
        count = toys if events < 100 else 8 * toys
        alarms = each(alarm, map(tuple, rng.poisson(background, (2 * count, 100)).tolist())).mean()
        cells = []
        for signal in np.array([2, 3.5, 8, 20]) + np.array([1, 2.5, 5, 10]) * np.sqrt(
            0.15 * events
        ):

            def covers(counts, signal=signal):
                limit = fitted(counts, "asymptotic").upper_limit()
                return limit >= signal or fitted(counts, "auto").upper_limit() >= signal

            spectra = rng.poisson(background + signal * PEAK, (count, 100)).tolist()
            cells.append(f"{signal:.1f}: {each(covers, map(tuple, spectra)).mean():.1%}")
        print(f"| {name} | {alarms:.1%} | {', '.join(cells)} | ({count} toys)", flush=True)


def global_pvalues(spectra=500):
    """Each spectrum makes its own null. The background has a turn-on, so that it is no exponential."""
    edges, rng = np.linspace(0, 2.2, 221), np.random.default_rng(1)
    truth = falling(edges, 4e6) * ndtr((edges[1:] + 0.3) / 0.5)

    def analysed(counts, toys=250):
        scan = lb.BumpHunt((counts, edges), SIGNAL).scan(workers=1)
        return scan.global_pvalue(toys=toys, rng=int(counts.sum()), workers=1)

    pvalues = each(
        lambda counts: analysed(counts).pvalue, rng.poisson(truth, (spectra, len(truth)))
    )
    print(
        f"Of {spectra} null spectra, p < 0.05: {np.mean(pvalues < 0.05):.1%}; p < 0.5: "
        f"{np.mean(pvalues < 0.5):.1%}"
    )
    counts = rng.poisson(truth)
    error = lb.BumpHunt((counts, edges), SIGNAL).fit(1.1).wide_error
    plain = analysed(counts, 40_000)
    found = analysed(counts + np.rint(6 * error * np.diff(ndtr((edges - 1.1) / 0.04))), 40_000)
    z = found.local_significance
    print(
        f"Trials factor at z = {z:.1f}: {plain.trials_factor_at(z):.0f} without the signal, "
        f"{found.trials_factor:.0f} with it"
    )
    print("At z = {:.2f}, upcrossings over direct toys: {:.2f} ± {:.2f}".format(*plain.check))


def weighted(toys=2000):
    rng = np.random.default_rng(1)
    print("| events | weights | 68% coverage | 95% coverage |")
    for events in (3000, 100_000):
        for name, draw in (
            ("exponential", rng.exponential),
            ("log-normal, 0.5", lambda size: rng.lognormal(-0.125, 0.5, size)),
        ):
            signal, covered = 2 * np.sqrt(events), []
            for counts in rng.poisson(falling(EDGES, events) + signal * PEAK, (toys, 100)):
                bins = np.repeat(np.arange(100), counts)
                weights = draw(size=len(bins))
                sums, squares = (np.bincount(bins, w, 100) for w in (weights, weights**2))
                fit = lb.BumpHunt(lb.Spectrum(sums, EDGES, variances=squares), SIGNAL).fit(1.0)
                covered.append(
                    [low <= signal <= high for low, high in (fit.interval(), fit.interval(cl=0.95))]
                )
            print(
                "| {:,} | {} | {:.1%} | {:.1%} |".format(events, name, *np.mean(covered, axis=0)),
                flush=True,
            )


def noise_free_hunt():
    return lb.BumpHunt((np.rint(falling(EDGES, 1e6)), EDGES), SIGNAL)


def worst_case():
    penalties = (0, 0.5, 1, 2, np.log(len(PEAK)))  # the last is BIC
    print(lb.validate(noise_free_hunt(), [1.0], penalties=penalties, toys=4000, rng=1).trade())
    edges = np.geomspace(100, 1000, 921)
    shape = -np.diff(edges**-3.0)
    data = np.random.default_rng(1).poisson(1e7 * shape / shape.sum()), edges
    signal, background = lb.Gaussian(lambda m: 0.01 * m), lb.LegendreBackground(adapt=True)
    hunt = lb.BumpHunt(data, signal, background=background)
    print(
        "With adapt:", lb.validate(hunt, [200.0, 300.0, 500.0], toys=4000, rng=1).trade(), sep="\n"
    )


def bands():
    fit, root_b = noise_free_hunt().fit(1.0), np.sqrt(falling(EDGES, 1e6)[42:58].sum())
    found = {"toys": fit.expected_limits(toys=5000), "Asimov formula": fit.asimov_limits()}
    for name, limits in found.items():
        print(name, np.round([*limits.values()] / root_b, 2))


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (worst_case, bands, global_pvalues, weighted, few_events)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
