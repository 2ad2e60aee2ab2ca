"""Ridge and LASSO: the wide model, with λ Σ|α|² or λ Σ|α| added to its deviance.

α is a coefficient in units of its Poisson error on a flat background of the same N events,
√((2ℓ + 1) N) / 2. Mode 0, the components and the signal are never penalised.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ...errors import InputError
from ...solver import problem as field
from ...solver.batch import solve
from ...solver.problem import Data, Problems
from ...solver.query import query
from ...spectrum import Floats
from ..profiles.profile import EVERYWHERE, Quantities
from .derived import FOLDS, Parabola, folds_of, prediction_errors, without_a_fold

RESAMPLES = 200


def _ridge(problems: Problems, scaled: Floats, strength: float) -> Problems:
    """The problems with λ Σ|α|² added as side rows. The rows of scaled give each α."""
    terms = np.tile([0.0, strength, 0.0, -math.inf, math.inf], (1, len(scaled), 1))
    return problems._replace(
        side_rows=np.concatenate([problems.side_rows, scaled[None]], axis=1),
        side_terms=np.concatenate([problems.side_terms, terms], axis=1),
    )


def _lasso(problems: Problems, scaled: Floats, strength: float) -> Problems:
    """The problems with λ Σ|α| added as empty bins. The rows of scaled give each α.

    An empty bin adds twice its expectation to the deviance, and keeps that from being negative.
    So two of them, expecting λ (t ± α) / 4, cost λ t with t >= |α|: the solver does it exactly.
    """
    count = len(scaled)
    _, size, bins = problems.columns.shape
    columns = np.zeros((1, count + size, bins + 2 * count))
    columns[0, count:, :bins] = problems.columns[0]
    columns[0, :, bins:] = strength / 4 * np.block([[np.eye(count)] * 2, [scaled.T, -scaled.T]])
    padding = ((0, 0), (0, 2 * count))
    return problems._replace(
        columns=columns,
        offset=np.pad(problems.offset, padding),
        lows=np.pad(problems.lows, padding),
        highs=np.pad(problems.highs, padding),
        source=np.arange(bins + 2 * count)[None],
        bins=problems.bins + 2 * count,
        side_rows=np.pad(problems.side_rows, ((0, 0), (0, 0), (count, 0))),
        members=np.ones((1, count + size - 1), bool),
        charges=np.ones(count + size - 1),
        shared=count + size - 1,
    )


@dataclass(frozen=True, eq=False)
class Regularised(Parabola):
    """λ comes from cross validation, and the error from a bootstrap at that λ."""

    STRENGTHS: ClassVar[Floats]  # the values of λ to try
    _with_term: ClassVar[Callable[[Problems, Floats, float], Problems]]

    def _penalised(self, strength: float, events: float) -> Problems:
        """The wide model with the term of this λ, for a window that holds so many events."""
        problems = self.channels[0].nominal_problems
        family = self.channels[0].family
        if problems.curves.exponent:  # a saved plan may ask for it
            raise InputError("Ridge and LASSO need the linear link.")
        scaled = np.eye(family.parameters)[family.column_indices] * 2
        scaled /= np.sqrt((2 * family.modes[:, None] + 1) * (events + 1))
        return type(self)._with_term(problems, scaled[family.modes > 0], strength)

    @staticmethod
    def _padded(problems: Problems, counts: Floats) -> Data:
        """These counts as data for penalised problems, with their further bins empty."""
        extra = problems.bins[0] - counts.shape[1]
        pulls = np.zeros((len(counts), problems.side_rows.shape[1]))
        return Data(np.hstack([counts, np.zeros((len(counts), extra))]), pulls)

    @cached_property
    def strength(self) -> float:
        """The λ that predicts best in the cross validation; NaN if any of its fits fails."""
        counts = self.channels[0].data.counts[0]
        question = np.array([[0, 1, *EVERYWHERE]])
        folds = folds_of(counts, self._stream())
        errors = []
        for strength in self.STRENGTHS:
            problems = without_a_fold(self._penalised(strength, counts.sum() * (1 - 1 / FOLDS)))
            rests = (self._padded(problems, (counts - fold)[None]) for fold in folds)
            fitted = np.vstack([query(problems, rest, question, fits=True).total for rest in rests])
            errors.append(prediction_errors(fitted[:, : len(counts)], folds, counts).sum())
        return float(self.STRENGTHS[np.argmin(errors)]) if np.isfinite(errors).all() else math.nan

    def _estimate(self) -> tuple[float, float]:
        """The yield at that λ, and its standard deviation over resampled data. They may be NaN."""
        counts = self.channels[0].data.counts[0]
        if math.isnan(self.strength):
            return math.nan, math.nan
        rng = self._stream().spawn(1)[0]
        resampled = rng.poisson(counts, (RESAMPLES, len(counts)))
        problems = self._penalised(self.strength, counts.sum())
        data = self._padded(problems, np.vstack([counts, resampled]))
        channel = self.channels[0]
        pulls = channel.remeasured(rng.standard_normal((RESAMPLES, channel.data.pulls.size)))
        data.pulls[1:, : pulls.shape[1]] = pulls
        yields = solve(problems, data, Quantities().request(0, 1))[:, 0, 0, field.YIELD]
        return yields[0], float(np.std(yields[1:], ddof=1)) or math.nan

    def _estimates(self, data: Sequence[Data], wanted: Quantities) -> tuple[Floats, Floats]:
        rows = self.inner.many(data, wanted)[:, 0]
        estimates = np.array([self.on([n], [p])._estimate() for n, p in zip(*data[0], strict=True)])
        rows[:, field.YIELD] = estimates[:, 0]
        return rows, estimates[:, 1]


class Ridge(Regularised):
    """The wide model with the penalty λ Σ|α|²."""

    STRENGTHS = np.geomspace(1e-9, 10, 11)
    _with_term = _ridge


class Lasso(Regularised):
    """The wide model with the penalty λ Σ|α|."""

    STRENGTHS = np.geomspace(0.03, 10, 8)
    _with_term = _lasso
