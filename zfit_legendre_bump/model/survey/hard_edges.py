"""What the data show before any fit: how wide they are in σ, and where they have hard edges.

A cut leaves a gap or a step, which no smooth model can follow and which then passes for a signal.
Quick counts find the candidates, and a fit then tells each from a thin tail or from some peaks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...spectrum import Floats, Spectrum
from .edge_test import EdgeTest, is_real

SIGMA_POINTS = 17  # σ is interpolated between so many masses, since it may be slow to evaluate
NOTHING = 1e-3  # events: the far tail of a noise-free signal does not fill a bin
CELL = 4.0  # in σ: the level beside an empty stretch is measured in three such cells
MISSING = 12.0  # events that an empty stretch must lack, to be a gap
FASTEST = 0.7  # per σ: after a faster fall, emptiness is no surprise
STRAYS = 6  # filled bins that end a gap, if they come close together
STEP_CELLS = (1.0, 2.0, 4.0, 8.0)  # in σ
STEP = 8.0  # the significance of a step. A weaker one cannot fake a z of 3
# A false gap in a tail would veto the very masses where a discovery is easiest, so it must gain much.
GAP_TEST = EdgeTest(least_gain=32.0, reach=24.0, side_order=2, whole_order=2)
# A step competes with a smooth curve that has as many parameters as its two sides.
STEP_TEST = EdgeTest(least_gain=10.0, reach=12.0, side_order=3, whole_order=7)
SHEER = 50.0  # events in the last quarter of a σ before a gap: no peak and no tail ends so
Range = tuple[float, float]


class Survey(NamedTuple):
    places: Floats  # of the edges of the bins, in σ
    gaps: tuple[Range, ...] = ()
    steps: tuple[float, ...] = ()

    @property
    def edges(self) -> list[Range]:
        return sorted([*self.gaps, *((step, step) for step in self.steps)])

    def reached(self, low: Floats, high: Floats) -> np.ndarray:
        """Which of these ranges hold a part of a gap, or a step."""
        steps = np.array(self.steps)
        in_gap = [(low < stop) & (high > start) for start, stop in self.gaps]
        return np.any(
            [*in_gap, steps.searchsorted(high) > steps.searchsorted(low, "right")], axis=0
        )


def places_in_sigma(spectrum: Spectrum, sigma_at: Callable[[float], float]) -> Floats:
    filled = np.flatnonzero(np.abs(spectrum.counts) > NOTHING * spectrum.weights)
    widths = np.diff(spectrum.edges)
    ends = filled[[0, -1]] if len(filled) > 1 else (0, len(widths) - 1)
    masses = spectrum.centres[np.unique(np.linspace(ends[0], ends[1], SIGMA_POINTS).astype(int))]
    sigmas = np.array(list(map(sigma_at, masses.tolist())))
    if not (usable := sigmas > 0).any():
        return np.arange(len(widths) + 1, dtype=float)
    return np.append(
        0.0, np.cumsum(widths / np.interp(spectrum.centres, masses[usable], sigmas[usable]))
    )


def runs_of(mask: np.ndarray) -> list[list[int]]:
    """The start and the stop of each stretch in which it is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def _gaps_to_the_right(counts: Floats, widths: Floats) -> np.ndarray:
    """The bins of the empty stretches that start abruptly on their left. widths are in σ."""
    events, places = (np.append(0.0, np.cumsum(values)) for values in (counts, widths))
    starts = np.flatnonzero((counts[1:] == 0) & (counts[:-1] > 0) & (places[1:-1] > 1.5 * CELL)) + 1
    cell = np.minimum(CELL, places[starts] / 3)
    cells = -np.diff(
        np.interp(places[starts] - cell * np.arange(4)[:, None], places, events), axis=0
    )
    last_few = places[starts] - np.interp(events[starts] - MISSING, events, places)
    # The fastest fall that the data show on the way there: a tail or a peak's flank lacks nothing.
    falls = [(cells[k + 1] + 1) / (cells[k] + 1 + 2 * np.sqrt(np.abs(cells[k]))) for k in range(2)]
    falls += [
        np.sqrt((cells[2] + 1) / (cells[0] + 1)),
        (0.6 * cells[0] / cell * last_few / MISSING) ** 2,
    ]
    decay = np.maximum(np.log(np.max(falls, axis=0)) / cell, 1e-6)
    levels = np.minimum(
        cells.min(axis=0) / cell * np.exp(-0.5 * decay * cell), 1.2 * MISSING / last_few
    )
    levels *= decay < FASTEST
    # A threshold rises faster than that, but it is too high just beside the emptiness to be a tail.
    last = events[starts] - np.interp(places[starts] - [[1.0], [0.25]], places, events)
    at_threshold = last[0] > 2 * MISSING
    # Unlike a peak's flank, it goes on near that height.
    at_threshold &= (np.abs(np.log((cells + 1) / (cell * last[0] + 1))) < 2).all(axis=0)
    levels[at_threshold] = np.maximum(levels, last[0])[at_threshold]
    decay[at_threshold] = np.minimum(decay[at_threshold], FASTEST)
    empty = np.zeros(len(counts), bool)
    filled = np.append(np.flatnonzero(counts), len(counts))
    # Even with a stray or two, a gap is empty for long enough to lack some events.
    beyond = places[filled[np.minimum(filled.searchsorted(starts) + 2, len(filled) - 1)]]
    for k in np.flatnonzero(levels * np.minimum(beyond - places[starts], 3 * CELL) > MISSING):
        if empty[start := starts[k]]:
            continue
        distances = places[start:] - places[start]
        expected = -np.diff(np.exp(-decay[k] * distances)) * levels[k] / decay[k]
        score = np.cumsum(np.where(counts[start:] == 0, 0.3 * np.minimum(expected, 1) + 1e-9, -1.0))
        fallen = np.flatnonzero(score < np.maximum.accumulate(score) - STRAYS + 0.5)
        length = int(score[: fallen[0]].argmax()) + 1 if len(fallen) else len(score)
        near = slice(min(length, int(distances.searchsorted(3 * CELL))))
        lacking = np.cumsum(expected[near] - 4 * np.minimum(counts[start:][near], 2))
        if lacking.max() <= MISSING:
            continue
        certain = at_threshold[k] or last[1, k] > SHEER
        if certain or is_real(counts, widths, places, (start, start + length), GAP_TEST):
            empty[start : start + length] = True
            # The cut may lie within the last filled bin.
            empty[start - 1] |= (
                counts[start - 1] + 2 * counts[start - 1] ** 0.5
                < cells[0, k] / cell[k] * widths[start - 1]
            )
    return empty


def _steps(counts: Floats, exposure: Floats, places: Floats) -> list[int]:
    """The edges at which the density jumps, with three smooth cells on each side."""
    events, room = (np.append(0.0, np.cumsum(values)) for values in (counts, exposure))
    tried = np.unique(
        places.searchsorted(np.arange(places[0], places[-1], max(0.25, np.ptp(places) / 2e5)))
    )
    candidates: list[tuple[float, int, float]] = []
    for cell in STEP_CELLS:
        ends = places.searchsorted(places[tried] + cell * np.arange(-3, 4)[:, None] - 1e-9)
        whole = (places[tried] - 3 * cell > places[0] - 1e-9) & (ends[-1] < len(places))
        ends = ends[:, (np.diff(ends, axis=0) > 0).all(axis=0) & whole]
        n = np.maximum(np.diff(events[ends], axis=0), 0.0) + 0.5
        y = np.log(n / np.maximum(np.diff(room[ends], axis=0), 1e-300))
        x = (places[ends][1:] + places[ends][:-1]) / 2
        plateau = y[2:4].max(axis=0)
        slope = np.median((np.diff(y, axis=0) / np.diff(x, axis=0))[[0, 1, 3, 4]], axis=0)
        y -= slope * (x - x[2])
        jump = np.abs(y[3] - y[2])
        most = np.maximum(n[2], n[3])
        z = -np.expm1(-jump) * np.sqrt(most / (1 + np.exp(-jump)))
        # Most of the jump must happen within one σ on each side, as it does not beside a peak.
        near = np.clip(
            places.searchsorted(places[ends[3]] + [[-1.0], [0.0], [1.0]]), 0, len(counts)
        )
        near[0] = np.minimum(near[0], near[1] - 1)
        sides = np.log(
            (np.abs(np.diff(events[near], axis=0)) + 0.5) / (np.diff(room[near], axis=0) + 1e-300)
        )
        abrupt = (sides[1] - sides[0] - slope * np.ptp(places[near], axis=0) / 2) / (
            y[3] - y[2] + 1e-300
        )
        z *= (abrupt > 0.5) & (sides.max(axis=0) > plateau - 1.2) & (np.abs(slope) < FASTEST)
        for side in (slice(3), slice(3, 6)):
            noise = np.where(n[side].max(axis=0) < 25, 3 / np.sqrt(n[side].max(axis=0)), 0.0)
            z *= np.ptp(y[side], axis=0) < np.minimum(0.2 * jump, 0.4) + noise
        candidates += [(z[k], int(ends[3, k]), cell) for k in np.flatnonzero(z > STEP)]
    kept = []
    taken = np.zeros(len(places), bool)
    for _, edge, cell in sorted(candidates, reverse=True):
        if not taken[edge]:
            test = STEP_TEST._replace(reach=max(STEP_TEST.reach, 3 * cell))
            if is_real(counts, exposure, places, (edge, edge), test):
                kept.append(edge)
            start = places.searchsorted(places[edge] - CELL)
            taken[start : places.searchsorted(places[edge] + CELL, "right")] = True
    return kept


def _is_part_filled(density: Floats, counts: Floats) -> bool:
    """True if the first of these bins, at an end of the data, is far below the trend of the others."""
    if len(counts) < 4 or counts[1:4].min() < 25:
        return False
    y = np.log(np.maximum(density[:4], 1e-3 * density[1]))
    trend = min(y[1], 2 * y[1] - y[2])
    return bool(
        trend - y[0]
        > max(0.05, 6 / counts[1] ** 0.5, 5 * np.abs(np.diff(y[1:], 2)[0]), abs(y[2] - y[1]))
    )


def _in_gaps(counts: Floats, widths: Floats, vetoed: np.ndarray) -> np.ndarray:
    """For each bin, whether it lies in a gap. widths are in σ."""
    empty = np.zeros(len(counts), bool)
    if counts.all():
        return empty
    for _ in range(3):  # one gap may hide another
        live = np.flatnonzero(~vetoed & ~empty)
        gap_bins = np.concatenate(
            [bins[_gaps_to_the_right(counts[bins], widths[bins])] for bins in (live, live[::-1])]
        )
        if not len(gap_bins):
            break
        empty[gap_bins] = True
    return empty


def survey_of(
    spectrum: Spectrum, places: Floats, vetoed: np.ndarray, shape: Floats | None
) -> Survey:
    """shape is the known part of the background in each bin; None if it may have steps of its own."""
    edges = spectrum.edges
    counts = spectrum.effective_counts * (spectrum.effective_counts > NOTHING)
    empty = _in_gaps(counts, np.diff(places), vetoed)
    steps = []
    if shape is not None:
        exposure = shape / spectrum.weights
        for start, stop in runs_of(~vetoed & ~empty):
            part = slice(start, stop)
            above_steps = _steps(counts[part], exposure[part], places[start : stop + 1])
            steps += [edges[start + k] for k in above_steps]
            for end in (np.arange(start, stop)[:4], np.arange(start, stop)[:-5:-1]):
                empty[end[0]] |= _is_part_filled(counts[end] / exposure[end], counts[end])
    gaps = tuple((edges.item(start), edges.item(stop)) for start, stop in runs_of(empty))
    return Survey(places, gaps, tuple(sorted(map(float, steps))))
