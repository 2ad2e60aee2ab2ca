"""A zfit loss as a profile of the engine."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import zfit

from ...errors import InputError
from ...inference.methods.catalogue import MINIMIZER, checked_method, require
from ...inference.profiles.choosing import profile_of
from ...inference.profiles.profile import EVERYWHERE, Profile, Solution
from ...model.families import Method, checked_penalty
from ..evaluation import Values, ZfitConstraints, limits
from .channels import ZfitChannel
from .chi_squares import CHI_SQUARES
from .parameter_roles import Roles
from .samples import Sample
from .soft_modes import SoftModes
from .terms import ZfitModel

LOSSES = (
    zfit.loss.ExtendedUnbinnedNLL,
    zfit.loss.UnbinnedNLL,
    zfit.loss.ExtendedBinnedNLL,
    zfit.loss.BinnedNLL,
    *CHI_SQUARES,
)


class Selection(NamedTuple):
    method: Method
    penalty: float | str

    @classmethod
    def checked(cls, method: Any, penalty: Any) -> "Selection":
        chosen = checked_method(method, penalty := checked_penalty(penalty))
        require(chosen, MINIMIZER)
        return cls(chosen, penalty)


class Minimum(NamedTuple):
    value: float  # Λ
    values: dict[Any, float]  # of the floating parameters
    fits: list[Solution]


def check_loss(loss: Any) -> None:
    if type(loss) not in LOSSES:
        names = ", ".join(kind.__name__ for kind in LOSSES)
        raise InputError(
            f"The envelope needs one of zfit's own losses ({names}), not a {type(loss).__name__}. Give "
            "any further term as a constraint, such as zfit.constraint.SimpleConstraint."
        )
    if any(fit_range is not None for fit_range in loss.fit_range or ()):
        raise InputError(
            "The envelope takes no fit_range. Give the models and the data that range."
        )


@dataclass(frozen=True, eq=False)
class Translation:
    """It holds all that it needs, so zfit's parameters may change afterwards."""

    models: Sequence[ZfitModel]
    samples: Sequence[Sample]
    constraints: ZfitConstraints
    values: Values  # of every parameter
    floating: Mapping[str, Any]
    given_poi: Any
    selection: Selection
    tested: str | None = None  # the profile is in this parameter, and not in the signal's strength
    soft_modes: Sequence[SoftModes | None] = ()  # for each model, once lmax="auto" has chosen
    roams: bool = False  # whether to look for minima far from the start

    @property
    def choices(self) -> Sequence[SoftModes | None]:
        return self.soft_modes or [None] * len(self.models)

    def _chosen_coefficients(self) -> Iterator[tuple[Any, int, SoftModes]]:
        """Each coefficient of a background that has a choice, with its mode and that choice."""
        for model, choice in zip(self.models, self.choices, strict=True):
            if model.legendre and choice:
                for mode, coefficient in model.legendre.pdf.coefficients.items():
                    if isinstance(coefficient, zfit.Parameter):
                        yield coefficient, mode, choice

    def with_choices(self, choices: Sequence[SoftModes | None]) -> "Translation":
        """The floating coefficients then start from the sidebands' fit, whatever they were."""
        chosen = replace(self, soft_modes=tuple(choices))
        starts = {
            coefficient: choice.prior.coefficients.item(mode) if mode <= choice.lmax else 0.0
            for coefficient, mode, choice in chosen._chosen_coefficients()
            if coefficient.name in self.floating
        }
        return chosen.starting_at(starts)

    @cached_property
    def roles(self) -> Roles:
        grids = [
            sample.binned(model).grid
            for model, sample in zip(self.models, self.samples, strict=True)
        ]
        return Roles(
            self.models,
            grids,
            self.constraints,
            self.values,
            self.floating,
            self.given_poi,
            self.tested,
        )

    @cached_property
    def channels(self) -> list[ZfitChannel]:
        pieces = zip(self.models, self.samples, self.roles.signals, self.choices, strict=True)
        channels = [
            ZfitChannel(*piece, self.roles, self.values, first=index == 0, roams=self.roams)
            for index, piece in enumerate(pieces)
        ]
        for channel in channels:
            channel.describe(*self.selection)
        return channels

    @cached_property
    def profile(self) -> Profile:
        return profile_of([part.channel for part in self.channels], self.tested)

    @cached_property
    def _unfitted(self) -> dict[Any, float]:
        """The floating parameters that only a Gaussian constraint has, at their best."""
        centres = {
            self.floating[n]: centre_and_error[0]
            for n, centre_and_error in self.constraints.gaussian.items()
            if n in self.floating and n not in self.roles.uses
        }
        return {p: float(np.clip(centre, *limits(p))) for p, centre in centres.items()}

    @cached_property
    def constant(self) -> float:
        """From the profile's values to Λ. The constraints of fixed parameters are in it."""
        fixed = {name: value for name, value in self.values.items() if name not in self.floating}
        total = self.constraints.gaussian_terms(
            fixed | {p.name: v for p, v in self._unfitted.items()}
        )
        if not self.channels[0].channel.other_constraints:
            total += self.constraints.other_terms(self.values)
        return total + sum(part.constant for part in self.channels)

    def strengths(self, values: Values) -> tuple[float, float]:
        """The range of the profile in which the minimum lies."""
        if (strength := self.roles.strength) is None:
            return EVERYWHERE
        return limits(strength) if strength.name in self.floating else (values[strength.name],) * 2

    def minimum(self, strengths: tuple[float, float]) -> Minimum:
        fits = self.profile.solutions(*strengths)
        fitted = {
            parameter: self.values[name] for name, parameter in self.floating.items()
        } | self._unfitted
        for channel, fit in zip(self.channels, fits, strict=True):
            fitted |= channel.fitted(fit)
        return Minimum(sum(fit.value for fit in fits) + self.constant, fitted, fits)

    def starting_at(self, values: Mapping[Any, float]) -> "Translation":
        return replace(
            self, values={**self.values, **{p.name: value for p, value in values.items()}}
        )

    def binned(self) -> "Translation":
        """With the histogram of the mass in the place of each data set."""
        return replace(self, samples=list(map(Sample.binned, self.samples, self.models)))

    def for_toys(self) -> "Translation":
        """Itself, unless a product's events must be put in bins to make toys or an Asimov set."""
        samples = list(map(Sample.for_toys, self.samples, self.models))
        is_same = all(new is old for new, old in zip(samples, self.samples, strict=True))
        return self if is_same else replace(self, samples=samples)

    def testing(self, parameter: Any, starts: Mapping[Any, float]) -> "Translation":
        """With this parameter floating, and the profile a function of it."""
        if parameter is self.roles.strength:
            return self
        if not isinstance(parameter, zfit.Parameter) or parameter.name not in self.roles.uses:
            raise InputError(
                f"Only a zfit.Parameter of the models can be tested, not {parameter!r}."
            )
        floating = {**self.floating, parameter.name: parameter}
        return replace(self.starting_at(starts), floating=floating, tested=parameter.name)
