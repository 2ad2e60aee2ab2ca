"""adapt: at each mass, the most precise window in which the data show the series of modes to end.

The modes are in the exponent, in m or in log m. The signal floats in every fit, so the choice is
blind to it. docs/method.md states the rule in full.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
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
SPARE = 4  # orders that the model keeps beyond the end. They must be there to see; up to 25σ, all but one
# The share of the error that is given up for safety: to keep still more orders, and for each order
# by which a window's series ends sooner than another's. A long series hides more beyond its end.
SLACK = 0.02
DISAGREEMENT = 3.0  # in standard deviations, between the yields of a wider and a narrower window
LUMPS = (4, 8)  # in σ
NARROW = 16.0, 7  # the size and the order of the cautious window
FEWEST_EVENTS = 10  # in a window; with fewer the exponent has nothing to go by
# On each side of the test mass a window has this share of its length, or so many σ, unless the data end.
SIDEBAND, WIDEST_SIDEBAND = 0.3, 6.0
NEAR_END = 3.0  # in σ: a mass so near to an end of the data is flagged


class Verdicts(NamedTuple):
    """What one tile offers to each of some masses."""

    tile: Tile
    series: Series
    signals: Floats  # (mass, cell) in units of the noise
    rank: Floats  # the lower the better; infinite unless the series ends, and describes the tile
    order: np.ndarray
    estimate: Floats
    error: Floats


class Candidate(NamedTuple):
    rank: float
    tile: Tile
    order: int
    estimate: float
    error: float
    weights: Floats  # of each cell's noise in the estimate

    @classmethod
    def of(cls, found: Verdicts, k: int) -> "Candidate":
        order, error = found.order.item(k), found.error.item(k)
        basis = found.series.basis[:, : found.series.basis.shape[1] - found.tile.order + order]
        weights = (found.signals[k] - basis @ (found.signals[k] @ basis)) * error**2
        return cls(found.rank.item(k), found.tile, order, found.estimate.item(k), error, weights)


@cache
def _quantiles(count: int) -> Floats:
    """Of χ² with count, count - 1, ..., 0 degrees of freedom."""
    return np.append(chdtri(np.arange(count, 0, -1), LEAST_P), np.inf)


def _information(signals: Floats, along: Floats, top: int) -> Floats:
    """1 / variance of each yield, beside the modes up to each order."""
    lost = (along**2).cumsum(axis=1)[:, -top - 1 :]
    return np.maximum((signals**2).sum(axis=1, keepdims=True) - lost, 1e-100)


def verdicts_of(
    tile: Tile, series: Series, shapes: Floats, spare: int, lmax: int, margin: int = SPARE
) -> Verdicts:
    top, orders, each = tile.order, np.arange(tile.order + 1), np.arange(len(shapes))
    signals = shapes * series.scale
    along = signals @ series.basis
    norms = blind = _information(signals, along, top)
    taken = (along * series.parts).cumsum(axis=1)[:, -top - 1 :]
    yields = ((signals @ series.data)[:, None] - taken) / norms
    gains = np.zeros_like(yields)  # of the next order
    gains[:, :-1] = series.parts[-top:] ** 2 + np.diff(yields**2 * norms)
    rest = gains[:, ::-1].cumsum(axis=1)[:, ::-1]
    last = ((gains > SIGNIFICANT) * (orders + 1)).max(axis=1, keepdims=True)
    end = ((orders >= last) & (rest < _quantiles(top))).argmax(axis=1)
    usable = end + spare <= top
    if series.degrees > 2:
        left = (
            series.data
            - series.basis @ series.parts
            - yields[:, -1:] * (signals - along @ series.basis.T)
        )
        usable &= chdtrc(series.degrees - 1, left**2 @ series.filled) >= LEAST_P
    if series.without_peak:
        scale, basis = series.without_peak
        blind = _information(shapes * scale, shapes * scale @ basis, top)
    order = np.minimum(end + margin, top)
    cheap = blind * (1 + SLACK) ** 2 > blind[each, order, None]
    order = np.minimum(np.where(shapes.any(axis=1), cheap.sum(axis=1) - 1, order), lmax)
    rank = np.where(usable, blind[each, order] ** -0.5 * (1 + SLACK * end), np.inf)
    return Verdicts(
        tile, series, signals, rank, order, yields[each, order], norms[each, order] ** -0.5
    )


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
        self._prepared: dict[float, Candidate | None] = {}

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

    def _tiles(
        self, segment: tuple[int, int], places: Floats, size: float
    ) -> Iterator[tuple[Tile, np.ndarray]]:
        """Those of one size that can be fitted, each with which of these places it serves."""
        tiling, ranges = self.tiling, np.array(self.tiling.ranges(segment, size)).reshape(-1, 2)
        # The exponent is free to dive at a window's end, and a signal would take its place.
        lows, highs = (
            tiling.places[ranges]
            + (ranges != segment) * min(SIDEBAND * size, WIDEST_SIDEBAND) * [1, -1]
        ).T
        served = (lows[:, None] <= places) & (places <= highs[:, None])
        for k in np.flatnonzero(served.any(axis=1)):
            start, stop = ranges[k].tolist()
            live, span = tiling.live[start:stop], tiling.span(start, stop)
            order = min(round(min(size, 1.1 * span) / 2 + 4), self._highest, int(live.sum()) - 3)
            if order >= SPARE and tiling.counts[start:stop] @ live >= FEWEST_EVENTS:
                for coordinate in self._coordinates(start):
                    yield Tile(start, stop, coordinate, order), np.flatnonzero(served[k])

    def _others(self, mass: float) -> tuple[tuple[float, ...], float | None]:
        """The strong peaks elsewhere, and the position of one that is the signal at this mass."""
        distances = np.abs(self.tiling.place(self.peaks) - self.tiling.place(mass)).tolist()
        near = [peak for peak, far in zip(self.peaks, distances, strict=True) if far < APART]
        return tuple(sorted(peak for peak in self.peaks if peak not in near)), next(
            iter(near), None
        )

    def _best(
        self, masses: Sequence[float], others: Sequence[float], own: float | None
    ) -> list[Candidate | None]:
        """For masses in one segment."""
        tiling, segment = self.tiling, self._segment(masses[0])
        shapes, places = np.array(list(map(tiling.signal, masses))), tiling.place(masses)
        kept: list[list[Candidate]] = [[] for _ in masses]
        whole = np.ptp(tiling.places[list(segment)])
        for size in self._sizes[: np.searchsorted(self._sizes, whole) + 1]:
            served = dict(self._tiles(segment, places, size))
            ranks, found = np.full((len(masses), len(served) + 1), np.inf), []
            for (tile, rows), series in zip(
                served.items(), tiling.series(list(served), others, own), strict=True
            ):
                cells = shapes[rows, tile.start : tile.stop]
                found.append(
                    (verdicts_of(tile, series, cells, SPARE - (size <= 25), self._lmax), rows)
                )
                ranks[rows, len(found) - 1] = found[-1][0].rank
            for k, narrower in enumerate(kept):
                for place in ranks[k].argsort(kind="stable")[: (ranks[k] < np.inf).sum()]:
                    verdicts, rows = found[place]
                    candidate = Candidate.of(verdicts, rows.searchsorted(k))
                    if not any(_disagree(candidate, other) for other in narrower):
                        narrower.append(candidate)
                        break
        return [min(own, key=lambda c: c.rank, default=None) for own in kept]

    def prepare(self, masses: Iterable[float]) -> None:
        """Judge the tiles for many masses at once, which is far quicker than for each alone."""
        groups = defaultdict(list)
        for mass in masses:
            with suppress(InputError):  # choose() will raise it
                segment, (others, own) = self._segment(mass), self._others(mass)
                if own is None:
                    self.tiling.signal(mass)
                    groups[segment, others].append(mass)
        for (_, others), group in groups.items():
            self._prepared.update(zip(group, self._best(group, others, None), strict=True))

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
        best = self._prepared.pop(mass, None)
        if not best and (
            own is None or abs(own - mass) < 0.5 * self.category.signal.sigma_at(mass)
        ):
            (best,) = self._best([mass], others, None if own is None else mass)
        if not best and own is not None:
            (best,) = self._best([own], others, own)
        if best:
            # Lumps that are as wide as the window would only repeat its modes.
            choice = self._choice(
                best.tile.start, best.tile.stop, best.tile.coordinate, best.order, mass
            )
            return choice._replace(
                lumps=tuple(w for w in LUMPS if w * best.order < 2 * choice.window)
            )
        here = self._segment(mass), self.tiling.place([mass])
        if any(
            tile for size in (self._sizes[0], self._sizes[-1]) for tile in self._tiles(*here, size)
        ):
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
