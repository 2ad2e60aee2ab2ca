"""The constraint that a fit leaves in its loss, so that loss.value() is the function that was minimised.

zfit's losses ask a PDF for nothing but its density, so the background cannot bring the constraint itself.
hepstats hands a loss's constraints on to its Asimov sets, and with them the choice of lmax="auto".
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pydantic.v1 as pydantic
import tensorflow as tf
import zfit
from scipy.linalg import block_diag
from scipy.special import xlogy
from zfit.core.constraint import BaseConstraint, BaseConstraintRepr
from zfit.core.serialmixin import SerializableMixin
from zfit.serialization import Serializer
from zfit.serialization.serializer import to_orm_init

from ...errors import InputError
from ...spectrum import Floats
from ..pdfs.series import stacked
from .samples import Sample
from .soft_modes import SoftModes
from .terms import ZfitModel
from .translation import Translation

VERSION = 2  # of the HS3 form. In version 1 each coefficient had a constraint of its own


class Terms(NamedTuple):
    """The value is constant + ((a − centres) @ precisions @ (a − centres) + Σ charge × [a ≠ 0]) / 2."""

    constant: float
    centres: list[float]
    precisions: list[float]  # the matrix, row by row
    charges: list[float]


class Penalty(BaseConstraint, SerializableMixin):
    """It names no parameter to zfit, so a loss with another model that inherits it gains only a constant."""

    def __init__(self, coefficients: Sequence[Any], terms: Terms) -> None:
        super().__init__(params={}, name="LegendrePenalty")
        self.coefficients = list(coefficients)
        self.terms = terms
        self.choices: dict[Any, SoftModes] = {}  # by Legendre PDF
        self.home: list[Any] | None = None  # the constraints of the loss that it was made for
        # A variable, so that the graphs that zfit has traced follow the next fit.
        self._numbers = tf.Variable(np.hstack(terms), trainable=False)

    def update(self, terms: Terms) -> None:
        if terms != self.terms:
            self._numbers.assign(np.hstack(terms))
            self.terms = terms

    def _value(self) -> Any:
        values = stacked(self.coefficients)
        size = len(self.coefficients)
        centres, precisions, charges = tf.split(self._numbers[1:], [size, size * size, size])
        forces = tf.linalg.matvec(tf.reshape(precisions, (size, size)), values - centres)
        present = tf.cast(tf.not_equal(values, 0.0), tf.float64)
        return self._numbers[0] + 0.5 * tf.reduce_sum(
            (values - centres) * forces + charges * present
        )


class PenaltyRepr(BaseConstraintRepr):
    _implementation = Penalty
    hs3_type: Literal["LegendrePenalty"] = pydantic.Field("LegendrePenalty", alias="type")
    version: int = VERSION
    coefficients: "list[Serializer.types.ParamTypeDiscriminated]"
    constant: float
    centres: list[float]
    precisions: list[float]
    charges: list[float]

    @pydantic.root_validator(pre=True)
    def convert_params(cls, values: Any) -> Any:
        if not cls.orm_mode(values):
            return values
        return {"coefficients": values._obj.coefficients, **values._obj.terms._asdict()}

    @to_orm_init
    def _to_orm(self, init: dict[str, Any]) -> Penalty:
        if init["version"] > VERSION:
            raise InputError("This loss was written by a later release. Upgrade to read it.")
        if init["version"] == 1:
            init["precisions"] = np.diag(init["precisions"]).ravel().tolist()
        return Penalty(init["coefficients"], Terms(*(init[name] for name in Terms._fields)))


def users_constraints(loss: Any) -> list[Any]:
    return [constraint for constraint in loss.constraints if not isinstance(constraint, Penalty)]


def choices_in(loss: Any, models: Sequence[ZfitModel]) -> list[SoftModes | None]:
    """For each model, the choice of lmax="auto" that the loss has made or inherited."""
    choices: dict[Any, SoftModes] = {}
    for constraint in loss.constraints:
        if isinstance(constraint, Penalty):
            choices |= constraint.choices
    return [choices.get(model.legendre.pdf) if model.legendre else None for model in models]


def _stirling(counts: Floats) -> float:
    """Σ log n!, as TensorFlow's Poisson loss approximates it."""
    counts = counts[counts > 1]
    return float(np.sum(counts * np.log(counts) - counts + 0.5 * np.log(2 * math.pi * counts)))


def _offset(loss: Any, data: Any, sample: Sample) -> float:
    """Half our deviance of one data set, less zfit's negative log-likelihood. It depends on no parameter."""
    if sample.chi_square:
        return 0.0
    if isinstance(data, zfit.data.BinnedData):
        counts = sample.spectrum.counts
        return float(np.sum(xlogy(counts, counts) - counts)) - _stirling(counts)
    events = sample.histogram.counts.sum()
    if loss.is_extended:
        return math.lgamma(events + 1) - _stirling(np.array([events]))
    return math.lgamma(events + 1) + events - float(xlogy(events, events))


def _terms(loss: Any, translation: Translation) -> tuple[list[Any], Terms]:
    """The coefficients of all the backgrounds, and what errordef × Λ has that zfit's loss lacks."""
    weight = 2 * loss.errordef
    coefficients: list[Any] = []
    centres: list[float] = []
    blocks = []
    charges: list[float] = []
    constant = -translation.constraints.normalisation
    for channel, data in zip(translation.channels, loss.data, strict=True):
        constant += _offset(loss, data, channel.sample)
        constant += loss.errordef * channel.penalty * channel.sure_parameters
        if not (term := channel.legendre):
            continue
        rows, row_centres = term.soft_rows
        coefficients += term.coefficients.values()
        centres += np.linalg.lstsq(rows, row_centres)[0].tolist()
        blocks.append(weight * rows.T @ rows)
        optional = channel.optional_modes
        charges += [weight * channel.penalty * (mode in optional) for mode in term.coefficients]
    return coefficients, Terms(constant, centres, block_diag(*blocks).ravel().tolist(), charges)


def leave_penalty(loss: Any, translation: Translation) -> None:
    """Give the loss its own Penalty, in place of any that it has inherited."""
    coefficients, terms = _terms(loss, translation)
    constraints = loss.constraints
    penalty = next(
        (each for each in constraints if isinstance(each, Penalty) and each.home is constraints),
        None,
    )
    if penalty is None:
        penalty = Penalty(coefficients, terms)
        penalty.home = constraints
        constraints[:] = [*users_constraints(loss), penalty]
    penalty.update(terms)
    penalty.choices = {
        model.legendre.pdf: choice
        for model, choice in zip(translation.models, translation.choices, strict=True)
        if model.legendre and choice
    }
