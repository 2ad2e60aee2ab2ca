"""From a wide zfit model to its family of submodels."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import zfit
from numpy.typing import ArrayLike

from ...errors import InputError
from ...spectrum import Floats, as_vector
from ..evaluation import limits
from ..loss.terms import SUMS, ZfitModel, holds_legendre
from ..pdfs.legendre_pdfs import LegendrePDF
from ..spaces import edges_of
from .minimizer import EnvelopeMinimizer


class ModelFamily:
    """The submodels of a BinnedSumPDF that holds an lb.BinnedLegendre, and their envelope.

    `submodels` lists the floating modes of each. All share the wide model's parameters.

    Parameters
    ----------
    model : zfit.pdf.BinnedSumPDF
        The signal, one BinnedLegendre, and any other terms.
    poi : zfit.Parameter, optional
        The parameter that scales the signal. By default it is that of the narrowest peak.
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
        self._model = model
        self._minimizer = EnvelopeMinimizer(poi=poi, method=method, penalty=penalty)
        self._floating = list(model.get_params())
        legendre = ZfitModel(model).legendre
        if legendre is None or legendre.pdf._chooses:
            raise InputError(
                "A ModelFamily needs a model with one lb.BinnedLegendre, and a number as its lmax."
            )
        empty = zfit.data.BinnedData.from_tensor(
            model.space, np.zeros(len(edges_of(model.space)) - 1)
        )
        translation = self._minimizer.translate(
            zfit.loss.ExtendedBinnedNLL(model, empty), self._floating
        )
        (part,) = translation.channels
        self.poi = translation.roles.poi
        assert part.legendre
        family = part.channel.family
        self._optional = set(part.legendre.free)
        self.submodels = tuple(map(part.legendre.all_modes, family.submodels[: family.competing]))

    def _reduced(self, pdf: Any, modes: tuple[int, ...]) -> list[Any]:
        """The terms of the sum, with the background's other modes left out."""
        if isinstance(pdf, LegendrePDF):
            kept = {
                m: a for m, a in pdf.coefficients.items() if m in modes or m not in self._optional
            }
            return [pdf._like(modes=kept)] if kept else []
        if not holds_legendre(pdf):
            return [pdf]
        terms = [term for inner in pdf.pdfs for term in self._reduced(inner, modes)]
        return (
            terms
            if isinstance(pdf, SUMS)
            else [t.to_binned(pdf.space) if isinstance(t, zfit.pdf.BasePDF) else t for t in terms]
        )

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
        terms = self._reduced(self._model, wanted)
        return zfit.pdf.BinnedSumPDF(terms) if len(terms) > 1 else terms[0]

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
        loss = zfit.loss.ExtendedBinnedNLL(self._model, data, constraints=list(constraints))
        envelope = self._minimizer.translate(loss, self._floating).testing(self.poi, {}).profile
        minimum = envelope.lowest(*limits(self.poi))[0]
        return envelope.values(as_vector("yields", np.atleast_1d(yields))) - minimum
