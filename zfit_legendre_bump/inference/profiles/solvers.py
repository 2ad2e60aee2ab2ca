"""The one place that decides which of the two solvers fits some arrays, and the calls of both."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ...model.arrays.channel import Arrays
from ...solver import batch
from ...solver import problem as field
from ...solver.general import entries as general
from ...solver.general.arena import Part
from ...solver.general.state import WEIGHT
from ...solver.problem import Data, Integers, Request
from ...solver.query import query
from ...spectrum import Floats
from ..flags.raising import is_steep

Families = Sequence[tuple[int, int]]  # for each category, the submodels first <= m < last


def is_linear(arrays: Sequence[Arrays]) -> bool:
    """True for one category without nuisance parameters. Anything else takes the general solver."""
    return len(arrays) == 1 and not arrays[0].keys


class Answers(NamedTuple):
    """The first two axes are the data set and the mass."""

    rows: Floats
    submodels: Integers  # (category,)
    beside: Floats  # (category, 2) the best fit's background in the bins around the test mass


class Points(NamedTuple):
    """The least value in each of some ranges of the strength."""

    value: Floats
    slope: Floats
    strength: Floats
    submodels: Integers  # (range, category)
    pulls: list[Floats]  # for each category, (range, pull)


def summed_adequacy(rows: Floats) -> Floats:
    """The fields of the goodness of fit, from the rows of each category along the first axis."""
    if len(rows) == 1:
        return rows[0]
    flat = rows.reshape(-1, rows.shape[-1])
    steepest = is_steep(flat).reshape(rows.shape[:-1]).argmax(axis=0)
    row = np.take_along_axis(rows, steepest[None, ..., None], axis=0)[0]
    row[..., field.CHI2] = (rows[..., field.CHI2] * (rows[..., field.DEGREES] != 0)).sum(axis=0)
    row[..., field.DEGREES] = rows[..., field.DEGREES].sum(axis=0)
    return row


def _parts(
    arrays: Sequence[Arrays], data: Sequence[Data], families: Families
) -> tuple[list[Part], Floats]:
    """With the centres of all the pulls, (data set, pull).

    A category's data may start with the measurements of the constrained pulls that no earlier one has.
    """
    places: dict[Hashable, int] = {}
    centres: list[Floats] = []
    parts = []
    for (problems, variations, keys, _), (counts, pulls), family in zip(
        arrays, data, families, strict=True
    ):
        first_side = pulls.shape[1] - problems.side_rows.shape[1]
        measured = iter(pulls.T[:first_side])
        unmeasured = np.zeros(len(counts))
        for k, key in enumerate(keys):
            if key not in places:
                places[key] = len(places)
                constrained = variations.terms[0, k, WEIGHT]
                centres.append(next(measured, unmeasured) if constrained else unmeasured)
        its_places = np.array([places[key] for key in keys], np.int64)
        side_data = Data(counts, pulls[:, first_side:])
        parts.append(Part(problems, variations, side_data, its_places, *family))
    by_data_set = np.reshape(centres, (len(places), len(data[0].counts))).T
    return parts, np.array(by_data_set, float, order="C")


def answers(
    arrays: Sequence[Arrays], data: Sequence[Data], families: Families, request: Request
) -> Answers:
    """For every mass of the arrays and every data set."""
    if is_linear(arrays):
        rows = batch.solve(arrays[0].problems, data[0], request)[:, :, 0]
        submodels = np.fmax(rows[..., field.SUBMODEL, None], 0).astype(int)
        return Answers(rows, submodels, rows[..., None, field.BELOW : field.ABOVE + 1])
    solved = general.solve(*_parts(arrays, data, families), request)
    rows = solved.rows
    if request.cells:
        adequacy = summed_adequacy(np.moveaxis(solved.adequacy, 2, 0))
        adequacy[np.isnan(rows[..., field.UNDER_SIGNAL])] = math.nan
        rows[..., field.ADEQUACY] = adequacy[..., field.ADEQUACY]
    if len(arrays) == 1:
        rows[..., field.BELOW : field.ABOVE + 1] = solved.beside[:, :, 0]
    else:
        rows[..., field.SUBMODEL] = -1
    return Answers(rows, solved.submodels, solved.beside)


def points(
    arrays: Sequence[Arrays], data: Sequence[Data], families: Families, ranges: Floats
) -> Points:
    """For one mass and one data set. ranges are (low, high)."""
    if is_linear(arrays):
        questions = np.column_stack([np.full((len(ranges), 2), families[0]), ranges])
        minima = query(arrays[0].problems, data[0], questions, fits=False)
        submodels = np.nan_to_num(minima.submodel).astype(int)[:, None]
        return Points(
            minima.value, minima.slope, minima.strength, submodels, [np.empty((len(ranges), 0))]
        )
    parts, centres = _parts(arrays, data, families)
    minimised = general.query(parts, centres, np.array(ranges, float, order="C"))
    pulls = [minimised.pulls[:, part.pull_indices] for part in parts]
    return Points(minimised.value, minimised.slope, minimised.strength, minimised.submodels, pulls)
