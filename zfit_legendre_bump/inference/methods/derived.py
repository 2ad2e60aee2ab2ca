"""The methods that do not take the envelope: stepwise selection, averaging and cross validation.

Each wraps the profile of one channel, and for any data set stands for a simpler profile.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ...errors import FitError, InputError
from ...execution.streams import stream
from ...model.arrays.channel import Channel
from ...solver import problem as field
from ...solver.problem import FIELDS, Data, Problems
from ...solver.query import query
from ...spectrum import Floats
from ..profiles.profile import EVERYWHERE, EnvelopeProfile, Lowest, Profile, Quantities, Solution

FOLDS = 10
LEAST_GAIN = 1.0  # in deviance, for the stepwise method to add a mode
WIDE_FIELDS = slice(field.WIDE_YIELD, FIELDS)


@dataclass(frozen=True, eq=False)
class DerivedProfile(Profile):
    """A profile that a method derives from the envelope."""

    inner: Profile
    seed: int

    @property
    @abstractmethod
    def resolved(self) -> Profile:
        """The profile that it stands for on its own data."""

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.inner.channels

    @property
    def scale(self) -> float:
        return self.inner.scale

    def lowest(self, low: float, high: float) -> Lowest:
        return self.resolved.lowest(low, high)

    def values(self, yields: Floats) -> Floats:
        return self.resolved.values(yields)

    def solutions(self, low: float, high: float) -> list[Solution]:
        return self.resolved.solutions(low, high)

    def asimov(self, strength: float) -> Profile:
        return self.resolved.asimov(strength)

    def only(self, submodels: Sequence[int]) -> Profile:
        return self.inner.only(submodels)

    def on(self, counts: Sequence[Floats], pulls: Sequence[Floats]) -> Self:
        return replace(self, inner=self.inner.on(counts, pulls))

    def describe_wide(self, cells: int) -> Floats:
        return self.inner.describe_wide(cells)

    def rows(self, wanted: Quantities) -> Floats:
        return self.resolved.rows(wanted)

    def _stream(self) -> np.random.Generator:
        """A generator of random numbers that differs between data sets, and repeats for the same one."""
        counts = self.channels[0].data.counts[0]
        return stream(self.seed, counts.sum(), (counts * np.arange(len(counts))).sum())


@dataclass(frozen=True, eq=False)
class BatchedProfile(DerivedProfile):
    """A derived profile that can answer for many data sets at once."""

    @abstractmethod
    def _answers(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        """The row of answers for each data set."""

    def many(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        return (
            self.inner.many(data, wanted) if wanted.each else self._answers(data, wanted)[:, None]
        )

    def rows(self, wanted: Quantities) -> Floats:
        return self.many([channel.data for channel in self.channels], wanted)[0]


class WideSignificance(BatchedProfile):
    """The p-value is the wide model's, and all else the inner profile's."""

    @property
    def resolved(self) -> Profile:
        return self.inner

    def _answers(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        rows = self.inner.many(data, wanted._replace(wide=True))[:, 0]
        rows[:, field.SIGNIFICANCE] = rows[:, field.WIDE_SIGNIFICANCE]
        return rows


class Stepwise(BatchedProfile):
    """From mode 0, add the next mode while the deviance falls by more than 1. It has no penalty."""

    @cached_property
    def resolved(self) -> Profile:
        chosen = self.rows(Quantities())[0, field.SUBMODEL]
        if math.isnan(chosen):
            raise FitError("The fit did not converge.")
        return self.inner.only([int(chosen)])

    def _answers(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        each = self.inner.many(data, wanted._replace(each=True))
        gains = -np.diff(each[:, :, field.MINIMUM], append=math.inf)
        rows = each[np.arange(len(each)), np.argmin(gains > LEAST_GAIN, axis=1)]
        rows[:, WIDE_FIELDS] = each[:, 0, WIDE_FIELDS]
        return rows


@dataclass(frozen=True, eq=False)
class Parabola(BatchedProfile):
    """A method that gives only an estimate and an error, from which all else follows as Gaussian."""

    known: tuple[float, float] | None = None  # an Asimov set has its estimate and error given

    @abstractmethod
    def _estimates(self, data: Sequence[Data], wanted: Quantities) -> tuple[Floats, Floats]:
        """Rows with the yield, the submodel to show and the wide fields set; and the errors."""

    @property
    def resolved(self) -> Profile:
        return self.inner

    @cached_property
    def _estimate_and_error(self) -> tuple[float, float]:
        """The yield and its error on its own data, or those that an Asimov set was given."""
        if self.known:
            return self.known
        rows, errors = self._estimates([self.channels[0].data], Quantities())
        return rows[0, field.YIELD], errors[0]

    def lowest(self, low: float, high: float) -> Lowest:
        best, error = self._estimate_and_error
        at = min(max(best, low), high)
        return ((at - best) / error) ** 2, 2 * (at - best) / error**2, at, -1

    def values(self, yields: Floats) -> Floats:
        best, error = self._estimate_and_error
        return ((yields - best) / error) ** 2

    def solutions(self, low: float, high: float) -> list[Solution]:
        _, _, at, _ = self.lowest(low, high)
        return self.inner.solutions(at, at)

    def asimov(self, strength: float) -> Profile:
        _, error = self._estimate_and_error
        return replace(self, known=(strength, error))

    def _answers(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        if self.known:
            rows = np.full((1, FIELDS), self.known[0])
            error = np.array(self.known[1:])
        else:
            rows, error = self._estimates(data, Quantities(cells=wanted.cells, wide=wanted.wide))
        best = rows[:, field.YIELD]
        rows[:, field.MINIMUM] = 0.0
        rows[:, field.SIGNIFICANCE] = best / error
        rows[:, field.LOW], rows[:, field.HIGH] = (
            best + np.outer([-1, 1], error) * wanted.level**0.5
        )
        rows[:, field.LIMIT] = best + error * wanted.limit_level**0.5
        if wanted.alpha and not wanted.limit_level:  # CLs = Φ((Ŝ - S) / σ) / Φ(Ŝ / σ)
            rows[:, field.LIMIT] -= error * ndtri_exp(
                math.log(wanted.alpha) + log_ndtr(best / error)
            )
        return np.hstack([rows, ((wanted.probes - best[:, None]) / error[:, None]) ** 2])


class Average(Parabola):
    """The submodels' yields, weighted by exp(-Λ/2), with their spread added to their variance."""

    def _estimates(self, data: Sequence[Data], wanted: Quantities) -> tuple[Floats, Floats]:
        each = self.inner.many(data, wanted._replace(each=True, level=1.0))
        values = each[:, :, field.MINIMUM]
        rows = each[:, 0]
        weights = np.exp(-0.5 * (values - values.min(axis=1, keepdims=True)))
        weights /= weights.sum(axis=1, keepdims=True)
        yields = np.where(weights > 0, each[:, :, field.YIELD], 0.0)
        errors = np.where(weights > 0, each[:, :, field.HIGH] - each[:, :, field.LOW], 0.0) / 2
        best = (weights * yields).sum(axis=1)
        variance = (weights * ((yields - best[:, None]) ** 2 + errors**2)).sum(axis=1)
        rows[:, field.YIELD] = best
        rows[:, field.SUBMODEL] = values.argmin(axis=1)
        return rows, np.sqrt(variance)


def folds_of(counts: Floats, rng: np.random.Generator) -> Floats:
    """The counts of each fold, (fold, bin). Events go at random, so the folds are Poisson samples."""
    if (counts != np.rint(counts)).any():
        raise InputError(
            "Cross validation splits the events, so it needs whole, unweighted counts."
        )
    return rng.multinomial(counts.astype(np.int64), np.full(FOLDS, 1 / FOLDS)).T.astype(float)


def without_a_fold(problems: Problems) -> Problems:
    """The problems for the events of all folds but one. What adapt knows shrinks with them."""
    share = 1 - 1 / FOLDS
    terms = problems.side_terms.copy()
    terms[..., field.CENTRE] *= share
    return problems._replace(offset=share * problems.offset, side_terms=terms)


def prediction_errors(predicted: Floats, held_out: Floats, counts: Floats) -> Floats:
    """The squared error of fits to the other folds, with each bin in units of its own variance."""
    return ((predicted / (FOLDS - 1) - held_out) ** 2 / (counts + 1)).sum(axis=-1)


class CrossValidated(DerivedProfile):
    """The envelope, with the penalty under which it selects the submodel that predicts best.

    A range of penalties selects each submodel; this takes its middle, between 0 and BIC.
    """

    @cached_property
    def penalty(self) -> float:
        """The penalty for each parameter that the cross validation chooses on these data."""
        inner = cast(EnvelopeProfile, self.inner)
        (channel,) = inner.channels
        counts = channel.data.counts[0]
        sizes = channel.family.members[slice(*inner.families[0])] @ channel.family.charges + 1
        deviances = inner.each_minimum() - channel.nominal_problems.penalty * sizes
        grid = np.linspace(0, math.log(len(counts)), 101)
        selected = (deviances + grid[:, None] * sizes).argmin(axis=1)
        rivals = np.unique(selected)
        questions = np.array([[m, m + 1, *EVERYWHERE] for m in rivals], dtype=float)
        errors = np.zeros(len(rivals))
        for fold in folds_of(counts, self._stream()):
            rest = channel.data._replace(counts=(counts - fold)[None])
            fitted = query(
                without_a_fold(channel.nominal_problems), rest, questions, fits=True
            ).total[:, : len(counts)]
            errors += prediction_errors(fitted, fold, counts)
        if np.isnan(errors).any():
            raise FitError("A fit of the cross validation did not converge.")
        return float(grid[selected == rivals[errors.argmin()]].mean())

    @cached_property
    def resolved(self) -> Profile:
        inner = cast(EnvelopeProfile, self.inner)
        (channel,) = inner.channels
        chosen = channel.nominal_problems._replace(penalty=np.array([self.penalty]))
        return replace(inner, parts=(channel.with_problems(chosen),))
