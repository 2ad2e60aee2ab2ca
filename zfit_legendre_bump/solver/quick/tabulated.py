"""The least of a tabulated function plus a Gaussian constraint, for many toys."""

import math

from ..compiler import entry
from ..problem import Floats

LEAST_CURVATURE = 1e-3  # that of the constraint alone is 1


@entry
def set_constrained_minima(values: Floats, reach: float, centres: Floats, minima: Floats) -> None:
    """The least of value(x) + (x − centre)², for each question and toy.

    values are (node, question, toy), at three or more evenly spaced nodes from −reach to reach.
    """
    last = len(values) - 1
    step = 2 * reach / last
    for k in range(len(minima)):
        for toy in range(len(centres)):
            first_distance = -reach - centres[toy]
            least = math.inf
            best = 0
            for node in range(last + 1):
                value = values[node, k, toy] + (first_distance + node * step) ** 2
                if value < least:
                    least = value
                    best = node

            # The parabola through that node and its two nearest.
            middle = min(max(best, 1), last - 1)
            distance = first_distance + middle * step
            below = values[middle - 1, k, toy]
            here = values[middle, k, toy]
            above = values[middle + 1, k, toy]
            slope = (above - below) / (2 * step) + 2 * distance
            curvature = (above + below - 2 * here) / (2 * step**2) + 1
            move = -slope / (2 * max(curvature, LEAST_CURVATURE))
            move = min(max(move, -step), step)
            minima[k, toy] = min(least, here + distance**2 + move * (slope + curvature * move))
