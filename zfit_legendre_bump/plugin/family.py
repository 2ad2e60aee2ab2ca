"""From a wide zfit model to its family of submodels."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import zfit
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.families import checked_penalty
from ..spectrum import Floats, as_vector
from .evaluation import ZfitConstraints, limits
from .pdfs import BinnedLegendre
from .terms import split_model
from .translation import Category, find_poi, translate


class ModelFamily:
    """The submodels of a BinnedSumPDF that holds an lb.BinnedLegendre, and their envelope.

    `submodels` lists the floating modes of each. All share the wide model's parameters.
    """

    def __init__(
        self,
        model: Any,
        *,
        poi: Any = None,
        method: str | Sequence[Sequence[int]] = "aic-o",
        penalty: float | str = 2.0,
    ) -> None:
        self._model, self._method, self._penalty = model, method, checked_penalty(penalty)
        self.poi = find_poi([model], poi)
        self._floating = {parameter.name for parameter in model.get_params()}
        family = Category(model, self.poi, self._floating, ZfitConstraints([])).family(method)
        self.submodels = family.submodels[: family.competing]

    def pdf(self, modes: Iterable[int]) -> Any:
        """One submodel, for zfit's own losses and minimizers."""
        wanted = tuple(sorted(modes))
        if wanted not in self.submodels:
            raise InputError(f"The family has no submodel with the modes {wanted}; see .submodels.")
        wide, terms = split_model(self._model)
        kept = {
            m: p
            for m, p in wide.coefficients.items()
            if m in wanted or p.name not in self._floating
        }
        terms += (
            [
                BinnedLegendre(
                    wide.space, modes=kept, link=wide.link, shape=wide._shape, name=wide.name
                )
            ]
            if kept
            else []
        )
        return zfit.pdf.BinnedSumPDF(terms)

    def profile(self, data: Any, yields: ArrayLike, *, constraints: Sequence[Any] = ()) -> Floats:
        """ΔΛ, the rise of the penalised envelope above its minimum, at each value of the poi."""
        given = [self._model], [data], constraints, self._floating, self.poi
        envelope = translate(*given, self._method, self._penalty).profile
        minimum = envelope.lowest(*limits(self.poi))[0]
        return envelope.values(as_vector("yields", np.atleast_1d(yields))) - minimum
