"""A warning when a model is sampled before its Legendre background has been fitted.

The old background's slope went with it, so such toys would silently be flat. A sum of PDFs never tells its
terms that it is being sampled, so zfit's own methods are wrapped. Other models behave as they did.
"""

import threading
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import zfit
from zfit.core.basemodel import BaseModel

_SAMPLING = threading.local()


def _flat_background(pdf: Any) -> Any:
    if getattr(pdf, "_is_flat_and_unfitted", False):
        return pdf
    return next(filter(None, map(_flat_background, getattr(pdf, "pdfs", ()))), None)


def warn_if_flat(model: Any) -> None:
    if background := _flat_background(model):
        warnings.warn(
            f"The background {background.name!r} has never been fitted, so it is flat, and so are these "
            "toys. Fit it first, give it data=, or sample the old background and fit the new one.",
            stacklevel=3,
        )


def _warning(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def sample(model: Any, *arguments: Any, **options: Any) -> Any:
        if getattr(_SAMPLING, "is_inside", False):  # a sum samples its terms
            return method(model, *arguments, **options)
        if not options.get("params"):
            warn_if_flat(model)
        _SAMPLING.is_inside = True
        try:
            return method(model, *arguments, **options)
        finally:
            _SAMPLING.is_inside = False

    return sample


def install() -> None:
    for kind in (BaseModel, zfit.pdf.BaseBinnedPDF):
        for name in ("sample", "create_sampler"):
            setattr(kind, name, _warning(getattr(kind, name)))
