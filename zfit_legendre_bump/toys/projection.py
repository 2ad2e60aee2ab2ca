"""Λ of many toys to first order, by matrix products: a parabola in the strength for each submodel."""

import math

import numpy as np

from ..model.arrays.channel import Channel
from ..solver import problem as field
from ..solver.problem import Data, Problems
from ..solver.query import query
from ..solver.quick.parabolas import Parabolas
from ..spectrum import Floats

NEGLIGIBLE = 1e-6  # of the largest: a smaller direction of the signal's changes gets no coordinate


def whitening(truth: Floats) -> Floats:
    """One over the error of each bin, which stays finite where the truth is 0."""
    return (truth + 1e-3 * min(truth.mean(), 1.0) + 1e-12) ** -0.5


def _linear_columns(channel: Channel, problems: Problems) -> tuple[Floats, Floats]:
    """The columns and the offset of the model. An exponent is linearised at its fit to the truth."""
    columns = problems.columns[0].copy()
    if not problems.curves.exponent:
        return columns, problems.offset[0]
    family = channel.family
    truth = Data(channel.data.counts, np.zeros((1, problems.side_rows.shape[1])))
    wide = len(family.submodels) - 1
    fit = query(problems, truth, np.array([[wide, wide + 1, 0.0, 0.0]]), fits=True)
    total = np.nan_to_num(fit.total[0, : columns.shape[1]], nan=1.0)
    columns[family.column_indices] *= total / columns[family.column_indices[0]]
    return columns, total - np.nan_to_num(fit.parameters[0]) @ columns


def _spanning(vectors: Floats) -> Floats:
    """Orthonormal rows that span these."""
    vectors = vectors[vectors.any(axis=1)]
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(vectors, full_matrices=False)
    return directions[sizes > NEGLIGIBLE * sizes[0]]


class Projector:
    """From the toys of one channel, whose own data are their truth, to the parabolas of its submodels.

    The table has the signal and the offset at each node of the nuisance parameters.
    What all the submodels share is
    projected out. A toy's coordinates lie along the optional columns, and along the rest of the table.
    """

    def __init__(self, channel: Channel, table: Floats, only_wide: bool) -> None:
        problems = channel.build(channel.nominal)
        family = channel.family
        columns, offset = _linear_columns(channel, problems)
        scales = whitening(channel.data.counts[0])
        side_terms = problems.side_terms[0]
        side_scales = np.sqrt(side_terms[:, field.WEIGHT])
        design = np.vstack([(columns * scales).T, problems.side_rows[0] * side_scales[:, None]])
        background, triangle = np.linalg.qr(design[:, :-1])
        signals, offsets = np.pad(table * scales, ((0, 0), (0, 0), (0, len(side_scales))))
        vectors = np.vstack([signals, offsets - offsets[0]])
        rests = vectors - vectors @ background @ background.T
        basis = np.vstack([background.T[family.shared :], _spanning(rests)])
        self._by_count = basis[:, : len(scales)] * scales
        self._by_pull = basis[:, len(scales) :] * (side_terms[:, field.SPREAD] * side_scales)
        self._origin = basis @ np.append(
            offset * scales, -side_terms[:, field.CENTRE] * side_scales
        )

        # Each submodel takes up a part of the optional coordinates.
        members = family.members[-1:] if only_wide else family.members[: family.competing]
        optional = triangle[family.shared :, family.shared :]
        kept = optional / np.linalg.norm(optional, axis=0) * members[:, None, family.shared :]
        gram = kept.transpose(0, 2, 1) @ kept + 1e-13 * np.eye(len(optional))
        self._projectors = kept @ np.linalg.solve(gram, kept.transpose(0, 2, 1))
        self._costs = problems.penalty[0] * (members @ family.charges)
        left = np.tile(vectors @ basis.T, (len(members), 1, 1))
        left[..., : len(optional)] -= left[..., : len(optional)] @ self._projectors
        self._signals, self._offsets = np.split(left, 2, axis=1)  # (submodel, node, coordinate)
        self._moves_background = bool(self._offsets.any())
        self.curvatures = (self._signals**2).sum(axis=2, keepdims=True)
        widest = self.curvatures[:, 0].argmin()
        self.left_by_widest = np.array([self._signals[widest], self._offsets[widest]])

        # For the skew of the Poisson distribution.
        signal = table[0, 0] * scales
        self.cubes = float(signal**3 @ scales)
        self.squares = float(signal @ signal)

    def point(self, data: Data) -> Floats:
        """(coordinate, toy)."""
        point = self._by_count @ data.counts.T - self._origin[:, None]
        if self._by_pull.size:
            point += self._by_pull @ data.pulls.T[-self._by_pull.shape[1] :]
        return point

    def asimov_point(self, point: Floats, parabolas: Parabolas) -> Floats:
        """Of each toy's fit without signal, given its own point and parabolas."""
        projectors = self._projectors[parabolas.constant[:, 0].argmin(axis=0)]
        size = projectors.shape[1]
        fitted = np.zeros(point.shape)
        fitted[:size] = np.einsum("tij,jt->it", projectors, point[:size])
        return fitted

    def parabolas(self, point: Floats) -> Parabolas:
        """The constant leaves out what is the same for all the submodels and nodes."""
        submodels, size, _ = self._projectors.shape
        optional = point[:size]
        products = (optional[:, None] * optional).reshape(size**2, point.shape[1])
        taken_up = self._projectors.reshape(submodels, size**2) @ products
        constant = (self._costs[:, None] - taken_up)[:, None]
        linear = _along(self._signals, point)
        if self._moves_background:
            constant = constant - 2 * _along(self._offsets, point)
            constant += (self._offsets**2).sum(axis=2, keepdims=True)
            linear -= (self._signals * self._offsets).sum(axis=2, keepdims=True)
        return Parabolas(constant, linear, self.curvatures, np.array([0, submodels]))


def _along(vectors: Floats, point: Floats) -> Floats:
    """vectors @ point, as one product. NumPy would make one for each submodel."""
    rows = math.prod(vectors.shape[:-1])
    return (vectors.reshape(rows, -1) @ point).reshape(*vectors.shape[:-1], -1)
