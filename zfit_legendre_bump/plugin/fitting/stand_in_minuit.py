"""What scripts ask of result.info["minuit"] and ["original"], although no Minuit has run."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from ...errors import InputError


class NotOfTheEnvelopeError(InputError, AttributeError):
    """hasattr() and pickle see a missing attribute, and a script sees the reason."""


class Quality(NamedTuple):
    """Of a fit that has converged. One that has not raises an error, and leaves no result."""

    fval: float
    errordef: float
    edm: float
    edm_goal: float
    has_posdef_covar: (
        bool  # the observed Hessian; if that is not, the errors come from Fisher's matrix
    )
    has_parameters_at_limit: bool


class _Answers:
    def __getattr__(self, name: str) -> Any:
        answered = ", ".join(sorted(each for each in dir(type(self)) if not each.startswith("_")))
        raise NotOfTheEnvelopeError(
            f"No Minuit has run in this fit, so there is no {name!r}. These are answered: {answered}. "
            "For the rest use the result's own params, hesse(), errors(), profile() and flags."
        )


def _asked(name: str) -> property:
    return property(lambda minimum: getattr(minimum._quality, name))


class FunctionMinimum(_Answers):
    """In the place of iminuit's FMin. The Hessian is computed when a question first needs it."""

    is_valid = has_valid_parameters = has_covariance = True
    hesse_failed = has_reached_call_limit = is_above_max_edm = False
    fval, errordef, edm, edm_goal, has_posdef_covar, has_parameters_at_limit = map(
        _asked, Quality._fields
    )
    has_accurate_covar = has_posdef_covar

    def __init__(self, judge: Callable[[], Quality]) -> None:
        self._judge = judge

    @cached_property
    def _quality(self) -> Quality:
        return self._judge()

    @property
    def has_made_posdef_covar(self) -> bool:
        return not self._quality.has_posdef_covar

    def __reduce__(self) -> tuple[Any, ...]:
        return FunctionMinimum, (None,), {"_quality": self._quality}

    def __repr__(self) -> str:
        return f"<The envelope's minimum: valid, {self._quality}>"


class StandInMinuit(_Answers):
    """In the place of iminuit's Minuit."""

    valid = True

    def __init__(self, minimum: FunctionMinimum) -> None:
        self._minimum = minimum

    @property
    def fmin(self) -> FunctionMinimum:
        return self._minimum

    @property
    def accurate(self) -> bool:
        return self._minimum._quality.has_posdef_covar

    @property
    def fval(self) -> float:
        return self._minimum._quality.fval

    @property
    def errordef(self) -> float:
        return self._minimum._quality.errordef

    def __repr__(self) -> str:
        return repr(self._minimum)
