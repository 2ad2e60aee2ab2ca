"""The constrained nuisance parameters of one mass, along the principal axes of their effects on the signal.

Their constraints are the same along any axes. Along these their effects are orthogonal, so what a fit
gains from all of them is nearly the sum of its gains from each. The signal is tabulated along each alone.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays.channel import Channel
from ..solver.problem import Data
from ..solver.quick.tabulated import set_constrained_minima
from ..spectrum import Floats

REACH = 4.0  # in errors, of the outermost nodes
# The nodes are doubled until the signal's second difference is less than this share of its norm, as it is
# for shifts of 0.6σ, and until the background changes by less than so many errors from one to the next.
LARGEST_BEND = 0.3
LARGEST_CHANGE = 1.5
DOUBLINGS = range(1, 5)
SMALL_STEP = 0.01  # in errors, for a derivative
TYPICAL_Z = 3.0  # of the signal with whose changes those of the background are compared


class _Measurement(NamedTuple):
    column: int  # of its measurement among the pulls of all the channels
    error: float


def _constrained(channels: Sequence[Channel]) -> dict[Hashable, _Measurement]:
    """The constrained nuisance parameters. A shared one has its constraint in the first channel alone."""
    constrained = {}
    first_index = 0
    for channel in channels:
        pairs = zip(channel.keys, channel.nuisances, strict=True)
        measured = [(key, nuisance.error) for key, nuisance in pairs if nuisance.error < math.inf]
        for index, (key, error) in enumerate(measured, first_index):
            constrained[key] = _Measurement(index, error)
        first_index += channel.data.pulls.shape[1]
    return constrained


def _varied(channel: Channel, constrained: dict[Hashable, _Measurement], points: Floats) -> Floats:
    """(signal or offset, point, bin), given each nuisance parameter's pull at each point."""
    units = [
        [measurement.error * (key == channel_key) for channel_key in channel.keys]
        for key, measurement in constrained.items()
    ]
    moves = np.reshape(units, (len(constrained), len(channel.keys)))
    return channel.signals(channel.within_limits(channel.nominal + points @ moves))


def relative(signals: Floats, offsets: Floats) -> Floats:
    """From whitened tables, (node, bin), to the expectation with a typical signal, in units of it."""
    return signals / np.linalg.norm(signals[0]) + offsets / TYPICAL_Z


def _nodes_along(direction: Floats, whitened: Callable[[Floats], Floats]) -> tuple[Floats, bool]:
    """The pulls at the fewest even steps that follow the signal, and False if even the most do not."""
    for doublings in DOUBLINGS:
        half = 2**doublings
        line = np.outer(np.arange(-half, half + 1) * REACH / half, direction)
        signals, offsets = whitened(line)
        bend = np.linalg.norm(np.diff(signals, 2, axis=0), axis=1).max()
        change = np.linalg.norm(np.diff(offsets, axis=0), axis=1).max()
        if bend < LARGEST_BEND * np.linalg.norm(signals[half]) and change < LARGEST_CHANGE:
            return line, True
    return line, False


class NuisanceAxes:
    """scales are one over the error of each bin, for each channel. Node 0 is the nominal model."""

    def __init__(self, channels: Sequence[Channel], scales: Sequence[Floats]) -> None:
        constrained = _constrained(channels)
        self._indices = [each.column for each in constrained.values()]
        nominal = np.zeros((1, len(constrained)))

        def whitened(points: Floats) -> Floats:
            pairs = zip(channels, scales, strict=True)
            return np.dstack(
                [_varied(channel, constrained, points) * scale for channel, scale in pairs]
            )

        signals, offsets = whitened(np.vstack([nominal, SMALL_STEP * np.eye(len(constrained))]))
        self._moves_background = (offsets[1:] != offsets[0]).any(axis=1)
        expectations = relative(signals, offsets)
        slopes = expectations[1:] - expectations[0]
        self._directions = np.linalg.eigh(slopes @ slopes.T).eigenvectors

        # False if a parameter has no constraint, or changes the signal faster than the nodes follow.
        self.is_complete = all(key in constrained for channel in channels for key in channel.keys)
        points = [nominal]
        self._nodes = []  # of each axis, in order
        for direction in self._directions.T:
            line, is_fine = _nodes_along(direction, whitened)
            self.is_complete &= is_fine
            half = len(line) // 2
            self._nodes.append(np.insert(sum(map(len, points)) + np.arange(2 * half), half, 0))
            points.append(np.delete(line, half, axis=0))
        self.tables = [_varied(channel, constrained, np.vstack(points)) for channel in channels]

    def sizes(self, expectations: Floats) -> Floats:
        """The norm of the slope of some vectors, (node, coordinate), along each axis."""
        sizes = []
        for nodes in self._nodes:
            half = len(nodes) // 2
            changes = expectations[nodes[[half - 1, half + 1]]] - expectations[0]
            sizes.append(np.linalg.norm(changes, axis=1).max() * half / REACH)
        return np.array(sizes)

    def centres(self, data: Sequence[Data], asimov: bool = False) -> Floats:
        """The measurement along each axis, (axis, toy).

        An Asimov set has the background that its pulls give. That of the screen has them at 0.
        """
        measured = np.hstack([each.pulls for each in data])[:, self._indices]
        if asimov:
            measured[:, self._moves_background] = 0.0
        return self._directions.T @ measured.T

    def minima(self, values: Floats, centres: Floats) -> Floats:
        """The least of some values plus the constraint, along each axis alone.

        values are (node, question, toy), and the minima (axis, question, toy).
        """
        minima = np.empty((len(self._nodes), *values.shape[1:]))
        for nodes, centre, least in zip(self._nodes, centres, minima, strict=True):
            set_constrained_minima(values[nodes], REACH, centre.copy(), least)
        return minima
