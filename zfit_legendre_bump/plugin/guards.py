"""Checks around the tests of hepstats' stock calculators, for fits with a Legendre background.

A calculator shows its minimizer neither the best fit that it was given nor that a parameter is fixed
only for a test. It subtracts the minima of any two fits, and leaves the parameter fixed if a fit raises
an error. So its public methods are wrapped. Calculators of other models behave as they did.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from hepstats.hypotests.calculators.basecalculator import BaseCalculator

from ..errors import InputError
from .evaluation import number
from .terms import holds_legendre


def check_same_scale(result: Any, minimizer: Any) -> None:
    selections = [
        getattr(own, "_selection", None) for own in (getattr(result, "minimizer", None), minimizer)
    ]
    if selections[0] != selections[1]:
        raise InputError(
            "The calculator's best fit and its minimizer must both be the envelope's, with the same method "
            "and penalty, or their minima cannot be compared. Give it the loss and lb.EnvelopeMinimizer."
        )


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def guarded(calculator: Any, *arguments: Any, **options: Any) -> Any:
        if calculator.loss is None or not any(map(holds_legendre, calculator.loss.model)):
            return method(calculator, *arguments, **options)
        if calculator._bestfit is not None:
            check_same_scale(calculator._bestfit, calculator.minimizer)
        before = [(p, number(p), p.floating) for p in calculator.loss.get_params()]
        try:
            return method(calculator, *arguments, **options)
        except BaseException:
            for parameter, value, floating in before:
                parameter.assign(value)
                parameter.floating = floating
            raise

    return guarded


def install() -> None:
    for name in ("qobs", "pvalue", "expected_pvalue", "obs_nll"):
        setattr(BaseCalculator, name, _guarded(getattr(BaseCalculator, name)))
