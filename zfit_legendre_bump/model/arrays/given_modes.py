"""The modes of a zfit background, which knows what each puts in each bin and how they are constrained."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...solver.problem import Problems
from ...spectrum import Floats
from ..families import Family


class UnitConstraints(NamedTuple):
    """Each row says that Σ factor × coefficient was measured as its centre, with an error of 1."""

    factors: Mapping[int, Floats]  # by mode; one that is not a column is in the centres already
    centres: Floats


class GivenModes(NamedTuple):
    """What each mode of a zfit background puts in each bin, and any constraints on the modes."""

    columns: Mapping[int, Floats]  # under the linear link; an exponential multiplies that of mode 0
    spans: Floats | None = None  # (2, bin) the ends of each bin from -1 to 1, unless its edges say
    constraints: UnitConstraints | None = None
    of_events: bool = False  # see Curves

    def written_into(self, problems: Problems, family: Family) -> Problems:
        """The problems of one window, with these columns, and with these constraints as first side rows."""
        column_of = dict(zip(family.modes.tolist(), family.column_indices.tolist(), strict=True))
        for mode, column in self.columns.items():
            problems.columns[0, column_of[mode]] = column
        if self.spans is not None:
            problems = problems._replace(lows=self.spans[:1].copy(), highs=self.spans[1:].copy())
        problems = problems._replace(curves=problems.curves._replace(of_events=self.of_events))
        if self.constraints is None:
            return problems
        factors, centres = self.constraints
        rows = np.zeros((1, len(centres), family.parameters))
        for mode, column in factors.items():
            rows[0, :, column_of[mode]] = column
        terms = np.tile([0.0, 1.0, 1.0, -math.inf, math.inf], (1, len(centres), 1))
        terms[0, :, 0] = centres
        return problems._replace(
            side_rows=np.concatenate([rows, problems.side_rows], axis=1),
            side_terms=np.concatenate([terms, problems.side_terms], axis=1),
        )
