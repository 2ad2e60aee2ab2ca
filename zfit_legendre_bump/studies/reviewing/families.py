"""The conventional families of background functions, each with its order from an F-test.

They are fitted to the curve and not to the data, which could hold a signal. The deviance from the curve is
what a fit to the data would have beyond its noise.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.special import chdtri, comb, kl_div

from ...curve.truth import SmoothBackground
from ...model.category import Category
from ...spectrum import Floats

NEXT_ORDER = 0.05  # the p-value below which one more term is taken
FITS = 0.01  # the least p-value that a family would have in the data
LEAST_EXPECTED = 5.0  # events in one degree of freedom
MOST_TERMS = 4  # in a sum of exponentials or of power laws
LAURENT_POWERS = (-4, -5, -3, -6, -2, -7, -1, -8)
HIGHEST_BERNSTEIN = 8
MOST_DIJET = 6  # parameters
WEIGHTINGS = 15  # rounds of weighted least squares


class Target(NamedTuple):
    """The usable bins of the smooth background."""

    masses: Floats
    exposure: Floats  # the effective events that a density of 1 gives
    events: Floats
    energy: float  # of the collisions, for the dijet function

    def residuals(self, expected: Floats) -> Floats:
        """Their squares add up to the deviance."""
        expected = np.nan_to_num(expected, nan=1e100).clip(1e-100, 1e100)
        roots = np.sqrt(2 * kl_div(self.events, expected).clip(0.0))
        return np.copysign(roots, expected - self.events)

    def deviance(self, expected: Floats) -> float:
        return float(np.sum(self.residuals(expected) ** 2))


Orders = Iterator[tuple[int, Floats]]  # for each order: its parameters, and its best fit


def _positive_sum(target: Target, densities: Floats) -> Floats:
    """The best sum of these densities, (term, bin), with no negative coefficient."""
    columns = densities * target.exposure
    expected = target.events
    for _ in range(WEIGHTINGS):
        weights = (0.5 * (expected + target.events) + 1e-3) ** -0.5
        scaled = columns * weights
        norms = np.linalg.norm(scaled, axis=1) + 1e-300
        coefficients = nnls((scaled.T / norms), target.events * weights, maxiter=1000)[0] / norms
        expected = coefficients @ columns
    return expected


def _dijet(target: Target) -> Orders:
    """p₀ (1 − x)^p₁ x^(p₂ + p₃ ln x + ...), where x is the mass over the energy."""
    x = target.masses / target.energy
    terms = np.array([np.ones(len(x)), np.log1p(-x), *(np.log(x) ** k for k in range(1, 5))])
    roots = np.sqrt(target.events + 1e-3)
    logarithms = np.log((target.events + 1e-30) / target.exposure)
    for count in range(3, MOST_DIJET + 1):
        basis = np.linalg.qr((terms[:count] * roots).T)[0] / roots[:, None]

        def expected(values: Floats, basis: Floats = basis) -> Floats:
            return target.exposure * np.exp((basis @ values).clip(-200.0, 200.0))

        start = basis.T @ (logarithms * roots**2)
        yield count, expected(least_squares(lambda v: target.residuals(expected(v)), start).x)


def _sums_of_exponentials(target: Target, x: Floats) -> Orders:
    """Σ aₖ exp(bₖ x). Each order starts from the last, with the new term at several slopes."""
    x = (x - x[0]) / (x[-1] - x[0])
    roots = np.sqrt(target.events)
    logarithms = np.log((target.events + 1e-30) / target.exposure)
    slope, level = np.polyfit(x, logarithms, 1, w=roots + 1e-3)

    def expected(values: Floats) -> Floats:
        levels, slopes = values.reshape(-1, 2).T
        return target.exposure * np.exp((levels + x[:, None] * slopes).clip(-200, 200)).sum(axis=1)

    def fitted(start: Floats) -> Floats:
        return least_squares(lambda v: target.residuals(expected(v)), start, max_nfev=60).x

    best = fitted(np.array([level, slope]))
    yield 2, expected(best)
    for count in range(2, MOST_TERMS + 1):
        slopes = best[1::2]
        # A steeper term that matters at the low end, and a flatter one that matters at the high end.
        steeper = logarithms[0] - 1, min(2 * slopes.min(), slopes.min() - 3)
        flatter_slope = max(slopes.max() / 2, slopes.max() + 1)
        flatter = logarithms[-1] - 1 - flatter_slope, flatter_slope
        tried = (fitted(np.append(best, term)) for term in (steeper, flatter))
        best = min(tried, key=lambda values: target.deviance(expected(values)))
        yield 2 * count, expected(best)


def _laurent(target: Target) -> Orders:
    """The number of parameters and the fit of each Laurent series, from two terms up."""
    densities = (target.masses / target.masses[0]) ** np.array(LAURENT_POWERS, float)[:, None]
    for count in range(2, len(LAURENT_POWERS) + 1):
        yield count, _positive_sum(target, densities[:count])


def _bernstein(target: Target) -> Orders:
    """The number of parameters and the fit of each Bernstein polynomial, from degree 1 up."""
    x = (target.masses - target.masses[0]) / np.ptp(target.masses)
    for degree in range(1, HIGHEST_BERNSTEIN + 1):
        k = np.arange(degree + 1)[:, None]
        yield degree + 1, _positive_sum(target, comb(degree, k) * x**k * (1 - x) ** (degree - k))


class Family(NamedTuple):
    orders: Callable[[Target], Orders]
    needs_positive_masses: bool


FAMILIES = {
    "dijet function": Family(_dijet, True),
    "exponentials": Family(lambda target: _sums_of_exponentials(target, target.masses), False),
    "power laws": Family(lambda target: _sums_of_exponentials(target, np.log(target.masses)), True),
    "Laurent": Family(_laurent, True),
    "Bernstein": Family(_bernstein, False),
}


class FamilyFit(NamedTuple):
    """Of one family to one category."""

    parameters: int
    deviance: float  # from the curve
    truth: Floats | None  # the effective events in every bin; None if the family cannot fit
    note: str = ""  # why it cannot


def fit_family(
    family: Family, category: Category, background: SmoothBackground, energy: float
) -> FamilyFit:
    """The declared components are added to the function, and bins that are not fitted keep the curve."""
    spectrum = category.spectrum
    usable = category.usable
    target = Target(
        spectrum.centres[usable],
        (np.diff(spectrum.edges) / spectrum.weights)[usable],
        (background.total - background.declared).clip(0.0)[usable],
        energy,
    )
    if family.needs_positive_masses and not target.masses[0] > 0:
        return FamilyFit(0, math.nan, None, "it needs masses above 0")

    # The χ² of the data has this many degrees of freedom, in cells of one σ or more.
    sizes = np.minimum(np.diff(category.positions)[usable], target.events / LEAST_EXPECTED)
    degrees = max(np.minimum(sizes, 1.0).sum(), 1.0)
    allowed = chdtri(degrees, FITS) - degrees
    best = FamilyFit(0, math.inf, None)
    for parameters, expected in family.orders(target):
        deviance = target.deviance(expected)
        is_needed = best.deviance - deviance > chdtri(parameters - best.parameters, NEXT_ORDER)
        if best.deviance < allowed and not is_needed:
            break
        if deviance < best.deviance:
            best = FamilyFit(parameters, deviance, expected)
    if best.truth is None or best.deviance > allowed:
        return best._replace(truth=None, note="no order describes the spectrum")
    truth = background.total.copy()
    truth[usable] = best.truth + background.declared[usable]
    return best._replace(truth=truth)
