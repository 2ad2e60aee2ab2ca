"""What the nuisance parameters of one category do to its signal and to its known background."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...model.arrays.channel import Channel
from ...model.parameters import Nuisance
from ...solver.problem import SPREAD
from ...spectrum import Floats


class Variation(NamedTuple):
    """One parameter at the outer two of three Gauss nodes. Arrays are (node, bin)."""

    key: Hashable  # the same in each category that shares the parameter
    probability: float  # of each of the two nodes
    signal: Floats  # the change of the signal of unit strength
    background: Floats


def _outer_nodes(nuisance: Nuisance) -> tuple[Floats, float]:
    """A parameter's values at its outer two Gauss nodes, and the probability of each.

    They are for its Gaussian constraint, or else for an even spread between its limits.
    """
    limits = np.array([nuisance.low, nuisance.high])
    if nuisance.error < math.inf:
        return np.clip(
            nuisance.value + math.sqrt(3) * nuisance.error * np.array([-1, 1]), *limits
        ), 1 / 6
    distances = np.where(np.isfinite(limits), limits - nuisance.value, 0.0)
    return nuisance.value + math.sqrt(0.6) * distances, 5 / 18


def variations_of(channel: Channel) -> list[Variation]:
    """One variation for each nuisance parameter of the channel, and for each constrained yield."""
    points = np.tile(
        channel.nominal, (1 + 2 * len(channel.nuisances), 1)
    )  # the first stays nominal
    probabilities = []
    for k, nuisance in enumerate(channel.nuisances):
        points[1 + 2 * k : 3 + 2 * k, k], probability = _outer_nodes(nuisance)
        probabilities.append(probability)
    varied = channel.signals(points)
    signals, backgrounds = (varied[:, 1:] - varied[:, :1]).reshape(2, -1, 2, varied.shape[2])
    variations = list(map(Variation, channel.keys, probabilities, signals, backgrounds))
    nominal = channel.build(channel.nominal)
    first_row = nominal.side_terms.shape[1] - len(channel.linear_names)
    for k, name in enumerate(channel.linear_names):
        if error := nominal.side_terms[0, first_row + k, SPREAD]:
            change = math.sqrt(3) * error * np.outer([-1, 1], nominal.columns[0, k])
            variations.append(Variation((channel.index, name), 1 / 6, 0 * change, change))
    return variations
