"""From a wide zfit model to its family of submodels."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import zfit
from numpy.typing import ArrayLike

from ..errors import InputError
from ..spectrum import Floats, Spectrum, as_vector
from .evaluation import ZfitConstraints, limits
from .pdfs import BinnedLegendre, edges_of
from .terms import split_model
from .translation import ZfitModel, find_poi, method_for_loss, translate


class ModelFamily:
    """The submodels of a BinnedSumPDF that holds an lb.BinnedLegendre, and their envelope.

    `submodels` lists the floating modes of each. All share the wide model's parameters.

    Parameters
    ----------
    model : zfit.pdf.BinnedSumPDF
        The signal, one BinnedLegendre, and any other terms.
    poi : zfit.Parameter, optional
        The parameter that scales the signal. It is needed only if the model has further terms.
    method : str or list of lists of int
        The name of a method, such as "aic-o", "aic", "wide" or "full", or the modes of each
        submodel.
    penalty : float or str
        What each floating parameter adds to the deviance: a number, where 2 is AIC, or "bic".
    """

    def __init__(
        self,
        model: Any,
        *,
        poi: Any = None,
        method: str | Sequence[Sequence[int]] = "aic-o",
        penalty: float | str = 2.0,
    ) -> None:
        self._model, self._settings = model, method_for_loss(method, penalty)
        self.poi = find_poi([model], poi)
        self._floating = {parameter.name for parameter in model.get_params()}
        terms, edges = (
            ZfitModel(model, self.poi, self._floating, ZfitConstraints([])),
            edges_of(model.space),
        )
        family = terms.category(Spectrum(0 * edges[1:], edges), *self._settings).family
        self.submodels = family.submodels[: family.competing]

    def pdf(self, modes: Iterable[int]) -> Any:
        """One submodel, for zfit's own losses and minimizers.

        Parameters
        ----------
        modes : list of int
            One of `submodels`.

        Returns
        -------
        zfit.pdf.BinnedSumPDF
            It shares the parameters of the wide model.
        """
        wanted = tuple(sorted(modes))
        if wanted not in self.submodels:
            raise InputError(f"The family has no submodel with the modes {wanted}; see .submodels.")
        wide, terms = split_model(self._model)
        kept = {
            m: p
            for m, p in wide.coefficients.items()
            if m in wanted or p.name not in self._floating
        }
        options = {"link": wide.link, "shape": wide._shape, "name": wide.name}
        options["coordinate"] = wide._background.coordinate
        terms += [BinnedLegendre(wide.space, modes=kept, **options)] if kept else []
        return zfit.pdf.BinnedSumPDF(terms)

    def profile(self, data: Any, yields: ArrayLike, *, constraints: Sequence[Any] = ()) -> Floats:
        """ΔΛ, the rise of the penalised envelope above its minimum, at each value of the poi.

        Parameters
        ----------
        data : zfit.data.BinnedData
            The data.
        yields : array_like
            The values of the poi.
        constraints : list of zfit constraints
            Those of the loss.

        Returns
        -------
        ndarray
            ΔΛ at each value.
        """
        given = [self._model], [data], constraints, self._floating, self.poi
        envelope = translate(*given, *self._settings).profile
        minimum = envelope.lowest(*limits(self.poi))[0]
        return envelope.values(as_vector("yields", np.atleast_1d(yields))) - minimum
