"""adapt: at each mass, the most precise window in which the data show the series of modes to end.

The modes are in the exponent, in m or in log m. The signal floats in every fit, so the choice is
blind to it. docs/wide-model.md states the rule in full.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from ..errors import InputError, VetoedError
from ..model.category import Category, Stretch
from ..model.components import Component
from ..model.plan import Choice
from ..model.shapes import Pinned
from ..model.windows import check_inside
from ..spectrum import Floats
from .exponent import Windowed, fit_exponent
from .peaks import APART, strong_peaks
from .tiles import MERGED, Series, Tile, Tiling, known_terms, stretch_of_cells

SIZES = (12.0, 17.0, 25.0, 35.0, 50.0, 70.0, 100.0, 140.0, 200.0)  # of the windows, in σ
HIGHEST_ORDER = 16
SIGNIFICANT = 7.0  # the series ends at the last order that gains more in deviance,
LEAST_P = 0.003  # or later, until the rest together have this p-value, as the whole fit must
SPARE = 4  # orders that must be seen to follow the end; one fewer up to 25σ
MARGIN = 3  # of those, how many the model keeps
# The share of the error that is given up for safety: to keep still more orders, and for each order
# by which a window's series ends sooner than another's. A long series hides more beyond its end.
SLACK = 0.02
DISAGREEMENT = 3.0  # in standard deviations, between the yields of a wider and a narrower window
LUMPS = (4, 8)  # in σ
NARROW = 16.0, 7  # the size and the order of the cautious window
FEWEST_EVENTS = 10  # in a window; with fewer the exponent has nothing to go by
NEAR_END = 3.0  # in σ


class Candidate(NamedTuple):
    error: float
    estimate: float
    tile: Tile
    order: int
    end: int  # of the series
    weights: Floats  # of each cell's noise in the estimate

    def rank(self) -> float:
        return self.error * (1 + SLACK * self.end)


@cache
def _quantiles(count: int) -> Floats:
    """Of χ² with count, count - 1, ..., 0 degrees of freedom."""
    return np.append(chdtri(np.arange(count, 0, -1), LEAST_P), np.inf)


def _candidate(
    tile: Tile, series: Series, signal: Floats, spare: int, lmax: int
) -> Candidate | None:
    """None unless the series ends in this tile, and describes it."""
    signal, count = signal[tile.start : tile.stop] * series.scale, tile.order + 1
    along = signal @ series.basis
    norms = np.maximum(signal @ signal - np.cumsum(along**2)[-count:], 1e-100)
    yields = (signal @ series.data - np.cumsum(along * series.parts)[-count:]) / norms
    gains = series.parts[-tile.order :] ** 2 + np.diff(yields**2 * norms)
    rest = np.append(np.cumsum(gains[::-1])[::-1], 0.0)
    end = int(np.flatnonzero(gains > SIGNIFICANT).max(initial=-1)) + 1
    end += int(np.argmax(rest[end:] < _quantiles(tile.order - end)))
    if end + spare > tile.order:
        return None
    left = series.data - yields[-1] * signal - series.basis @ (series.parts - yields[-1] * along)
    if series.degrees > 2 and chdtrc(series.degrees - 1, series.filled @ left**2) < LEAST_P:
        return None
    order = end + MARGIN
    order = min(order + int(np.sum(norms[order + 1 :] * (1 + SLACK) ** 2 > norms[order])), lmax)
    used = len(along) - tile.order + order
    weights = (signal - series.basis[:, :used] @ along[:used]) / norms[order]
    return Candidate(norms[order] ** -0.5, yields[order], tile, order, end, weights)


def _disagree(wide: Candidate, narrow: Candidate) -> bool:
    """The difference of their yields does not depend on the signal."""
    start, stop = max(wide.tile.start, narrow.tile.start), min(wide.tile.stop, narrow.tile.stop)
    one, other = (c.weights[start - c.tile.start : stop - c.tile.start] for c in (wide, narrow))
    variance: Any = max(wide.error**2 + narrow.error**2 - 2 * one @ other, (0.15 * wide.error) ** 2)
    return (wide.estimate - narrow.estimate) ** 2 > DISAGREEMENT**2 * variance


class Chooser:
    """The choices for one category, which share their fits."""

    def __init__(self, category: Category) -> None:
        self.category, background = category, category.background
        self.tiling = Tiling(category.nominal())
        widest = SIZES[-1] if category.window == 25 else category.window
        self._sizes = [*(size for size in SIZES if size < widest), widest]
        given = max(background.lmax, background.odd_lmax or 0)
        self._lmax = max(given, HIGHEST_ORDER if background.lmax == 10 else 0)
        self._highest = max(self._lmax + 2 * (background.lmax != 10), SPARE)

    def _coordinates(self, start: int) -> list[str]:
        if given := self.category.background.coordinate:
            return ["given" if callable(given) else given]
        return ["log", "linear"] if self.tiling.edges[start] > 0 else ["linear"]

    @cached_property
    def peaks(self) -> list[float]:
        def coordinate(start: int) -> str:
            return self._coordinates(start)[
                0
                if self.tiling.place(2 * self.tiling.edges[start]) > self.tiling.places[start] + 5
                else -1
            ]

        return strong_peaks(self.tiling, coordinate)

    def _segment(self, mass: float) -> tuple[int, int]:
        check_inside(self.category.spectrum, np.array([mass]))
        self.category.signal.resolution(np.array([mass]))  # says what is wrong with σ, if anything
        for start, stop in self.tiling.segments:
            if self.tiling.edges[start] <= mass <= self.tiling.edges[stop]:
                return start, stop
        raise VetoedError(f"Mass {mass:g} lies in a veto or a gap, or on a step.")

    def _tiles(self, mass: float, size: float) -> list[Tile]:
        tiling, segment, found = self.tiling, self._segment(mass), []
        place = tiling.place(mass)
        for start, stop in tiling.ranges(segment, size):
            if not tiling.places[start] <= place <= tiling.places[stop]:
                continue
            order = min(
                round(min(size, 1.1 * tiling.span(start, stop)) / 2 + 4),
                self._highest,
                int(tiling.live[start:stop].sum()) - 3,
            )
            if (
                order >= SPARE
                and tiling.counts[start:stop] @ tiling.live[start:stop] >= FEWEST_EVENTS
            ):
                found += [Tile(start, stop, own, order) for own in self._coordinates(start)]
        return found

    def _others(self, mass: float) -> tuple[tuple[float, ...], float | None]:
        """The strong peaks elsewhere, and the position of one that is the signal at this mass."""
        distances = np.abs(self.tiling.place(self.peaks) - self.tiling.place(mass)).tolist()
        near = [peak for peak, far in zip(self.peaks, distances, strict=True) if far < APART]
        return tuple(sorted(peak for peak in self.peaks if peak not in near)), next(
            iter(near), None
        )

    def _best(self, mass: float, others: Sequence[float], own: float | None) -> Candidate | None:
        signal, best = self.tiling.signal(mass), list[Candidate]()
        whole = np.ptp(self.tiling.places[list(self._segment(mass))])
        for size in self._sizes[: np.searchsorted(self._sizes, whole) + 1]:
            tiles, spare = self._tiles(mass, size), SPARE - (size <= 25)
            pairs = zip(tiles, self.tiling.series(tiles, others, own), strict=True)
            found = sorted(
                filter(None, (_candidate(*pair, signal, spare, self._lmax) for pair in pairs)),
                key=Candidate.rank,
            )
            best += islice(
                (c for c in found if not any(_disagree(c, narrow) for narrow in best)), 1
            )
        return min(best, key=Candidate.rank, default=None)

    def _choice(self, start: int, stop: int, coordinate: str, order: int, mass: float) -> Choice:
        edges, places, (others, _) = self.tiling.edges, self.tiling.places, self._others(mass)
        peaks = tuple(
            p for p in others if places[start] - 4 < self.tiling.place(p) < places[stop] + 4
        )
        size, span = float(places[stop] - places[start]), (edges.item(start), edges.item(stop))
        sigma = self.category.signal.sigma_at(mass)
        return Choice(
            "log", size, order, order, order, None, True, sigma, span, coordinate, (), peaks
        )

    def narrow(self, mass: float) -> Choice:
        """The cautious window, which assumes little and does not depend on the data."""
        tiling, (first, last), (size, order) = self.tiling, self._segment(mass), NARROW
        low = max(
            min(tiling.place(mass) - size / 2, tiling.places[last] - size), tiling.places[first]
        )
        start, stop = np.clip(
            tiling.places.searchsorted([low - MERGED / 2, low + size - MERGED / 2]), first, last
        ).tolist()
        order = min(
            order,
            round(order * tiling.span(start, stop) / size),
            int(tiling.live[start:stop].sum()) - 3,
        )
        return self._choice(start, stop, self._coordinates(start)[0], max(order, 1), mass)

    def choose(self, mass: float) -> Choice:
        others, own = self._others(mass)
        # On the flank of a strong peak, the choice is that at its top.
        best = (
            self._best(mass, others, None if own is None else mass)
            if own is None or abs(own - mass) < 0.5 * self.category.signal.sigma_at(mass)
            else None
        )
        if not best and own is not None:
            best = self._best(own, others, own)
        if best:
            # Lumps that are as wide as the window would only repeat its modes.
            choice = self._choice(
                best.tile.start, best.tile.stop, best.tile.coordinate, best.order, mass
            )
            return choice._replace(
                lumps=tuple(w for w in LUMPS if w * best.order < 2 * choice.window)
            )
        if self._tiles(mass, self._sizes[-1]) or self._tiles(mass, self._sizes[0]):
            return self.narrow(mass)._replace(mended=False)
        # So few events cannot bias the paper's model.
        background = self.category.background
        modes = background.lmax, background.odd_lmax or background.lmax
        return Choice(
            "linear",
            self.category.window,
            *modes,
            -1,
            None,
            True,
            self.category.signal.sigma_at(mass),
        )


def _stretch(category: Category, choice: Choice, mass: float) -> Stretch:
    """The window of the choice, with the exponent fitted to these data and the signal floating."""
    assert choice.span
    spectrum, nominal = category.spectrum, category.nominal()
    part = slice(*spectrum.centres.searchsorted(choice.span).tolist())
    live, weights = ~category.vetoed[part], spectrum.weights[part]
    if live.sum() < choice.lmax + len(choice.lumps) + 3:
        raise InputError(
            f"The window at mass {mass:g} holds {live.sum()} bins, too few for its model. Check σ."
        )
    edges = spectrum.edges[part.start : part.stop + 1]
    offset, shapes = known_terms(nominal, edges)
    shapes.append(nominal.signal.fractions(edges[None], np.array([mass]))[0])
    lows, highs, exposure = stretch_of_cells(category, edges, "given", live, weights)
    table = lows, highs, exposure, spectrum.effective_counts[part], offset / weights
    extras = (np.array(shapes) / weights).T
    fit = fit_exponent(Windowed._make(own[None] for own in (*table, extras)), choice.lmax)
    # No data show that a tail falls below a fraction of an event, however the exponent goes on.
    background = (fit.smooth[0] + 0.15 * (highs - lows)) * weights
    sigma = category.signal.sigma_at(mass)
    ends = [
        *spectrum.edges[[0, -1]],
        *(end for edge in (category.survey.edges if category.survey else ()) for end in edge),
    ]
    return Stretch(
        part,
        choice.window,
        background,
        choice.lumps,
        min(abs(end - mass) for end in ends) < NEAR_END * sigma,
    )


def chosen(category: Category, choice: Choice, mass: float) -> Category:
    """The category with the choice made. A choice without a span is one of a plan of version 1."""
    settings: dict[str, Any] = {
        "link": choice.link,
        "lmax": choice.lmax,
        "odd_lmax": choice.odd_lmax,
    }
    background = replace(category.background, **settings, adapt=False)
    made = replace(
        category, background=background, kept_modes=choice.kept, doubtful=not choice.mended
    )
    if not choice.span:
        return replace(made, window=choice.window)
    if choice.coordinate == "given" and not callable(background.coordinate):
        raise InputError("The plan was made with a function as the coordinate. Give that again.")
    peaks = [
        Component(Pinned(category.signal), mass=p, name=f"peak at {p:.5g}", _found=True)
        for p in choice.peaks
    ]
    background = replace(
        background,
        link="linear",
        coordinate=background.coordinate if choice.coordinate == "given" else choice.coordinate,
        components=[*background.components, *peaks],
    )
    gaps = tuple(
        gap for gap in category.gaps if gap[0] < choice.span[1] and gap[1] > choice.span[0]
    )
    made = replace(made, background=background, vetoes=category.vetoes + gaps, window=25.0)
    return replace(made, stretch=_stretch(made, choice, mass))
