"""What the data show before any fit: how wide they are in σ, and where they have hard edges.

A cut leaves a gap or a step, which no smooth model can follow and which then passes for a signal.
`gaps.py` and `steps.py` find those. A bin that a cut has left part filled counts as a gap too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...spectrum import Floats, Spectrum
from .gaps import in_gaps
from .steps import steps_in

SIGMA_POINTS = 17  # σ is interpolated between so many masses, since it may be slow to evaluate
NOTHING = 1e-3  # events: the far tail of a noise-free signal does not fill a bin
ENOUGH = 25.0  # events in each of three bins, for them to show a trend
Range = tuple[float, float]


class Survey(NamedTuple):
    """The positions of a spectrum's bins in σ, and its gaps and steps in mass."""

    positions: Floats  # of the edges of the bins, in σ
    gaps: tuple[Range, ...] = ()
    steps: tuple[float, ...] = ()

    @property
    def edges(self) -> list[Range]:
        """The gaps and the steps as sorted ranges of mass, where a step has no length."""
        return sorted([*self.gaps, *((step, step) for step in self.steps)])

    def reached(self, low: Floats, high: Floats) -> np.ndarray:
        """Which of these ranges hold a part of a gap, or a step."""
        steps = np.array(self.steps)
        in_gap = [(low < stop) & (high > start) for start, stop in self.gaps]
        return np.any(
            [*in_gap, steps.searchsorted(high) > steps.searchsorted(low, "right")], axis=0
        )


def positions_in_sigma(spectrum: Spectrum, sigma_at: Callable[[float], float]) -> Floats:
    """How many σ each edge of the bins lies above the first."""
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


def _is_part_filled(densities: Floats, counts: Floats) -> bool:
    """True if the first of four bins, at an end of the data, is far below the trend of the others."""
    if len(counts) < 4 or counts[1:].min() < ENOUGH:
        return False
    levels = np.log(np.maximum(densities, 1e-3 * densities[1]))
    first, second, third, _ = levels
    shortfall = min(second, 2 * second - third) - first
    noise = 6 / counts[1] ** 0.5
    bend = 5 * np.abs(np.diff(levels[1:], 2)[0])
    return bool(shortfall > max(0.05, noise, bend, abs(third - second)))


def survey_of(
    spectrum: Spectrum, positions: Floats, vetoed: np.ndarray, shape: Floats | None
) -> Survey:
    """A spectrum's gaps and steps. shape is the background's known part; None if that may have steps."""
    edges = spectrum.edges
    counts = spectrum.effective_counts * (spectrum.effective_counts > NOTHING)
    empty = in_gaps(counts, np.diff(positions), vetoed)
    steps = []
    if shape is not None:
        exposure = shape / spectrum.weights
        for start, stop in runs_of(~vetoed & ~empty):
            part = slice(start, stop)
            above_steps = steps_in(counts[part], exposure[part], positions[start : stop + 1])
            steps += [edges[start + k] for k in above_steps]
            for end in (np.arange(start, stop)[:4], np.arange(start, stop)[:-5:-1]):
                empty[end[0]] |= _is_part_filled(counts[end] / exposure[end], counts[end])
    gaps = tuple((edges.item(start), edges.item(stop)) for start, stop in runs_of(empty))
    return Survey(positions, gaps, tuple(sorted(map(float, steps))))
