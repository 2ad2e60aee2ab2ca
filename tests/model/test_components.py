"""Components, floating shapes and categories, against brute force."""

from itertools import product

import numpy as np
import pytest
from iminuit import Minuit
from matplotlib.figure import Figure
from samples import EDGES, SIGMA, falling, gaussian, long_spectrum, toy_counts
from scipy.optimize import minimize_scalar
from slow_reference import Exhaustive, aic_o_family, check, deviance, mode_integrals

import zfit_legendre_bump as lb


def minuit_envelope(counts, family, shapes, start, limits, constraint=lambda extra: 0.0):
    """Λ(S) by Minuit over every parameter; shapes(S, extra) is all but the modes."""

    def one(modes, strength):
        columns = mode_integrals(EDGES, modes) if modes else np.zeros((100, 0))

        def cost(point):
            extra = point[len(modes) + 1 :]
            expected = columns @ point[1 : len(modes) + 1] + shapes(point[0], extra)
            return deviance(counts, np.maximum(expected, 1e-3)) + constraint(extra)

        first = np.linalg.lstsq(columns, counts - shapes(strength or 0.0, start))[0]
        minuit = Minuit(cost, [1000.0 if strength is None else strength, *first, *start])
        minuit.errors[: len(modes) + 1] = 100
        minuit.limits[len(modes) + 1 :] = limits
        minuit.fixed[0], minuit.tol = strength is not None, 1e-3
        return minuit.migrad().migrad().fval + 2 * len(modes)

    return lambda strength=None: min(one(modes, strength) for modes in family)


def hunt(counts, signal=None, lmax=4, components=()):
    background = lb.LegendreBackground(lmax=lmax, components=components)
    return lb.BumpHunt((counts, EDGES), signal or lb.Gaussian(SIGMA), background=background)


@pytest.mark.parametrize(
    ("events", "limits", "error"),
    [
        (None, (None, None), np.inf),
        (lb.Floating(2500, error=200), (None, None), 200),
        (lb.Floating(0, limits=(0, 1000)), (0, 1000), np.inf),
    ],
)
def test_known_resonance(events, limits, error):
    peak = gaussian(EDGES, 1.12, 0.05)
    counts = toy_counts(strength=5) + np.rint(3000 * peak)
    fit = hunt(counts, components=[lb.Component(lb.Gaussian(0.05), mass=1.12, events=events)]).fit(
        1.0
    )
    envelope = minuit_envelope(
        counts,
        aic_o_family(4),
        lambda strength, extra: strength * gaussian(EDGES) + extra[0] * peak,
        [900.0],
        [limits],
        lambda extra: ((extra[0] - 2500) / error) ** 2,
    )
    check(fit, envelope, tolerance=0.01)


def test_floating_position_and_constrained_width():
    counts = toy_counts() + np.rint(4000 * gaussian(EDGES, 1.015, 0.045))
    signal = lb.Gaussian(
        lb.Floating(SIGMA, error=0.004), shift=lb.Floating(0, limits=(-0.04, 0.04))
    )
    envelope = minuit_envelope(
        counts,
        aic_o_family(4),
        lambda strength, extra: strength * gaussian(EDGES, 1 + extra[0], extra[1]),
        [0.01, SIGMA],
        [(-0.04, 0.04), (0.01, 0.1)],
        lambda extra: ((extra[1] - SIGMA) / 0.004) ** 2,
    )
    check(hunt(counts, signal).fit(1.0), envelope, tolerance=0.01)


def test_floating_exponential_makes_mode_0_optional():
    def exponential(slope):
        shape = np.diff(np.exp(slope * EDGES))
        return shape / shape.sum()

    counts = np.random.default_rng(1).poisson(1e5 * exponential(-6.0) + 300 * gaussian(EDGES)) * 1.0
    fit = hunt(counts, lmax=2, components=[lb.Exponential(lb.Floating(-5, limits=(-10, -2)))]).fit(
        1.0
    )
    envelope = minuit_envelope(
        counts,
        aic_o_family(2, need_constant=False),
        lambda strength, extra: strength * gaussian(EDGES) + extra[0] * exponential(extra[1]),
        [1e5, -6.0],
        [(None, None), (-10, -2)],
    )
    check(fit, envelope, tolerance=0.01)
    assert len(fit.submodels()["modes"]) == 4


@pytest.mark.parametrize("events", [1e4, 1e9])
def test_components_that_the_modes_can_mimic(events):
    counts = toy_counts(events, strength=3)
    slopes = [lb.Exponential(slope) for slope in (-1.0, -1.001, -3.0, 0.0)]
    fit, plain = hunt(counts, lmax=10, components=slopes).fit(1.0), hunt(counts, lmax=10).fit(1.0)
    # They add to the wide model nothing but odd mode 11, which is orthogonal to the signal.
    assert fit.wide_yield == pytest.approx(plain.wide_yield, abs=0.3 * plain.wide_error)
    assert fit.wide_error == pytest.approx(plain.wide_error, rel=0.02)
    assert fit.interval()[0] < fit.signal_yield < fit.interval()[1] < fit.upper_limit()
    assert fit.background.sum() + fit.windows[0].signal.sum() == pytest.approx(
        counts.sum(), rel=1e-6
    )


def test_a_resonance_changes_only_the_windows_that_it_reaches():
    spectrum = long_spectrum()
    background = lb.LegendreBackground(components=[lb.Component(lb.Gaussian(SIGMA), mass=3.0)])
    found = lb.BumpHunt(spectrum, lb.Gaussian(SIGMA), background=background).scan([1.0, 2.9])
    plain = lb.BumpHunt(spectrum, lb.Gaussian(SIGMA)).scan([1.0, 2.9])
    for name in ("upper_limit", "gof_pvalue"):
        assert found[name][0] == pytest.approx(plain[name][0], rel=1e-4)
    assert found["wide_error"][1] > 1.1 * plain["wide_error"][1]


@pytest.mark.parametrize(("seed", "events"), [(1, 1e6), (2, 1e6), (3, 200)])
def test_two_categories_match_the_product_of_their_families(seed, events):
    counts = [toy_counts(events, strength=s, seed=seed + 10 * s) for s in (4, 1)]
    sigmas, shares, family = (SIGMA, 0.0402), (0.7, 0.3), aic_o_family(4)
    hunts = [hunt(n, lb.Gaussian(sigma)) for n, sigma in zip(counts, sigmas, strict=True)]
    fit = lb.CombinedHunt(hunts, efficiencies=shares).fit(1.0, calculation="asymptotic")
    signals = [
        share * gaussian(EDGES, 1.0, sigma) for share, sigma in zip(shares, sigmas, strict=True)
    ]
    slow = [Exhaustive(n, EDGES, signal, family) for n, signal in zip(counts, signals, strict=True)]

    def envelope(strength=None):
        if strength is not None:
            return np.add.outer(*(own.table(strength)[0] for own in slow)).min()
        pairs = [
            [
                Exhaustive(n, EDGES, s, [modes])
                for n, s, modes in zip(counts, signals, pair, strict=True)
            ]
            for pair in product(family, repeat=2)
        ]
        bracket = (0, fit.wide_error)
        costs = [lambda s, pair=pair: sum(own.envelope(s) for own in pair) for pair in pairs]
        return min(minimize_scalar(cost, bracket, tol=1e-4).fun for cost in costs)

    check(fit, envelope, tolerance=0.01)
    assert len(fit.plot(figure=Figure()).axes) == 5


def test_halving_a_spectrum_into_categories_loses_nothing():
    half = lb.BumpHunt(
        (falling(EDGES, 1e6) + 500 * gaussian(EDGES), EDGES), lb.Gaussian(SIGMA), method="wide"
    )
    whole = lb.BumpHunt((2 * half.spectrum.counts, EDGES), lb.Gaussian(SIGMA), method="wide").scan()
    both = lb.CombinedHunt([half, half], efficiencies=[0.5, lambda mass: mass / 2]).scan()
    for name in (
        "signal_yield",
        "yield_low",
        "yield_high",
        "significance",
        "upper_limit",
        "wide_error",
    ):
        assert both[name] == pytest.approx(whole[name], rel=1e-3)


def test_a_fixed_component_is_subtracted():
    peak, shape = 3000 * gaussian(EDGES, 1.05, 0.06), lb.Gaussian(0.06)
    counts = falling(EDGES, 1e6) + peak + 700 * gaussian(EDGES)
    fit = hunt(counts, lmax=10, components=[lb.Component(shape, mass=1.05, events=3000)]).fit(1.0)
    assert fit.wide_yield == pytest.approx(700, abs=0.1)
