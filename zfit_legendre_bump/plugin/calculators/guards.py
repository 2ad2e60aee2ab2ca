"""A check around hepstats' stock calculators, for fits with a Legendre background.

A calculator subtracts the minimum of its best fit from those that its minimizer finds, and shows neither
to the other. If only one of them is the envelope's, the difference is a plausible wrong number. So
`pvalue` and `qobs` are wrapped, and two more methods for χ² losses. Calculators of other models behave
as they did.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.calculators.basecalculator import BaseCalculator

from ...errors import InputError
from ..evaluation import number
from ..loss.chi_squares import CHI_SQUARES
from ..loss.samples import is_weighted
from ..loss.terms import holds_legendre


def check_same_scale(result: Any, minimizer: Any) -> None:
    of_result = getattr(getattr(result, "minimizer", None), "_selection", None)
    if of_result != getattr(minimizer, "_selection", None):
        raise InputError(
            "The calculator's best fit and its minimizer must both be the envelope's, with the same method "
            "and penalty, or their minima cannot be compared. Give it the loss and lb.EnvelopeMinimizer."
        )


def _check_weights_are_corrected(calculator: Any) -> None:
    """With one floating parameter, hepstats takes loss.value() and calls no minimizer."""
    loss = calculator.loss
    asks_the_loss = type(calculator).obs_nll is BaseCalculator.obs_nll
    is_ours = hasattr(calculator.minimizer, "_selection")
    if (
        asks_the_loss
        and is_ours
        and len(loss.get_params()) == 1
        and any(map(is_weighted, loss.data))
    ):
        raise InputError(
            "With one floating parameter hepstats reads loss.value(), which is not corrected for "
            "the weights of the events. Use lb.EnvelopeCalculator."
        )


def _is_ours(calculator: Any) -> bool:
    return calculator.loss is not None and any(map(holds_legendre, calculator.loss.model))


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def guarded(calculator: Any, *arguments: Any, **options: Any) -> Any:
        if not _is_ours(calculator):
            return method(calculator, *arguments, **options)
        before = [(p, number(p)) for p in calculator.loss.get_params()]
        try:
            check_same_scale(calculator.bestfit, calculator.minimizer)
            _check_weights_are_corrected(calculator)
            return method(calculator, *arguments, **options)
        except BaseException:  # hepstats would leave the tested parameter fixed
            for parameter, value in before:
                parameter.assign(value)
                parameter.floating = True
            raise

    return guarded


def _in_units_of_errordef(method: Callable[..., Any]) -> Callable[..., Any]:
    """hepstats doubles a difference of any loss, so that of a χ² would give a z too large by √2."""

    @wraps(method)
    def scaled(calculator: Any, *arguments: Any, **options: Any) -> Any:
        q = method(calculator, *arguments, **options)
        return q * 0.5 / calculator.loss.errordef if _is_ours(calculator) else q

    return scaled


def _refusing_chi_squares(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def asimov_dataset(calculator: Any, *arguments: Any, **options: Any) -> Any:
        if _is_ours(calculator) and isinstance(calculator.loss, CHI_SQUARES):
            raise InputError(
                "hepstats cannot make the Asimov set of a χ². Use lb.EnvelopeCalculator(loss)."
            )
        return method(calculator, *arguments, **options)

    return asimov_dataset


def install() -> None:
    for kind, name, wrap in (
        (BaseCalculator, "q", _in_units_of_errordef),
        (AsymptoticCalculator, "asimov_dataset", _refusing_chi_squares),
    ):
        setattr(kind, name, wrap(getattr(kind, name)))
    for name in ("qobs", "pvalue"):
        setattr(BaseCalculator, name, _guarded(getattr(BaseCalculator, name)))
