"""The map between a window of masses and [-1, 1], for zfit's objects."""

from typing import Any

import numpy as np
import zfit
import zfit.z.numpy as znp
from zfit.models.binned_functor import BaseBinnedFunctorPDF

from ...errors import InputError, checked_number
from ...model.windows import check_inside, find_windows, to_unit_interval
from ...spectrum import Floats, Spectrum
from ..spaces import edges_of, limits_of


def binned_space(name: str, edges: Floats) -> Any:
    return zfit.Space(name, binning=zfit.binned.VariableBinning(edges, name=name))


def _share_of_yield(pdf: Any, share: Any) -> Any:
    """The PDF's yield times share(), which may depend on its shape parameters."""
    if not pdf.is_extended:
        return None
    params = [pdf.get_yield(), *pdf.get_params(floating=None, is_yield=False)]
    return zfit.ComposedParameter(
        f"{pdf.get_yield().name}_in_window",
        lambda _: pdf.get_yield() * znp.reshape(share(), ()),
        params={f"p{k}": parameter for k, parameter in enumerate(params)},
        unpack_params=False,
    )


class MappedPDF(zfit.pdf.BaseFunctor):
    """The part of a PDF on a stretch of its observable, stretched onto another space."""

    def __init__(self, pdf: Any, stretch: tuple[float, float], obs: Any) -> None:
        self._start = stretch[0]
        self._origin = limits_of(obs)[0]
        self._scale = (stretch[1] - stretch[0]) / (limits_of(obs)[1] - self._origin)
        events = pdf.get_yield() if pdf.is_extended else None
        if not np.allclose(stretch, limits_of(pdf.norm), rtol=1e-12):
            events = _share_of_yield(pdf, lambda: pdf.integrate(zfit.Space(pdf.obs, *stretch)))
        super().__init__(pdfs=pdf, obs=obs, extended=events, name=f"Mapped{pdf.name}")

    def _source(self, x: Any) -> Any:
        return self._start + self._scale * (x - self._origin)

    def _unnormalized_pdf(self, x: Any) -> Any:
        return self._scale * self.pdfs[0].pdf(self._source(x.value()), norm=False)

    @zfit.supports()
    def _integrate(self, limits: Any, norm: Any, options: Any) -> Any:
        low, high = (self._source(znp.reshape(end, (1, 1))) for end in limits.v1.limits)
        return self.pdfs[0].integrate(zfit.Space(self.pdfs[0].obs, limits=(low, high)), norm=False)


class MappedBinnedPDF(BaseBinnedFunctorPDF):
    """Some bins of a binned PDF, under the edges of another space."""

    def __init__(self, pdf: Any, bins: slice, obs: Any) -> None:
        self.bins = bins
        self.whole = bins.stop - bins.start == len(edges_of(pdf.space)) - 1
        events = pdf.get_yield() if pdf.is_extended else None
        if not self.whole:
            events = _share_of_yield(pdf, lambda: znp.sum(pdf.rel_counts(pdf.space)[bins]))
        super().__init__(models=pdf, obs=obs, params={}, extended=events, name=f"Mapped{pdf.name}")

    @zfit.supports(norm="space")
    def _counts(self, x: Any, norm: Any) -> Any:
        return self.pdfs[0].counts(self.pdfs[0].space)[self.bins]

    @zfit.supports(norm="space")
    def _rel_counts(self, x: Any, norm: Any) -> Any:
        shares = self.pdfs[0].rel_counts(self.pdfs[0].space)[self.bins]
        return shares if self.whole else shares / znp.sum(shares)


class WindowTransform:
    """Carries masses, spaces, data and PDFs between one window and [-1, 1], bin for bin.

    The window is that of BumpHunt in the binned space obs. `space` is the window in mass, and
    `unit_space` its image. An extended PDF keeps its expected count in every bin.

    Parameters
    ----------
    obs : zfit.Space
        The binned space of the whole spectrum.
    mass : float
        The test mass.
    sigma : float
        The resolution at the test mass.
    window : float
        The length of the fit window, in σ.
    """

    def __init__(self, obs: Any, *, mass: float, sigma: float, window: float = 25.0) -> None:
        edges = edges_of(obs)
        frame = Spectrum(np.zeros(len(edges) - 1), edges)
        masses = np.array([checked_number("mass", mass)])
        sigmas = np.array([checked_number("sigma", sigma, above=0.0)])
        check_inside(frame, masses)
        windows = find_windows(
            frame, masses, sigmas, checked_number("window", window, above=0.0), 1
        )
        self._edges = windows.edges(frame)[0]
        self._unit_edges = np.append(to_unit_interval(self._edges)[:-1], 1.0)
        self.space = binned_space(obs.obs[0], self._edges)
        self.unit_space = binned_space(obs.obs[0], self._unit_edges)

    def cut(self, thing: Any) -> Any:
        """The part of data or of a PDF that lies in the window, still in mass.

        Parameters
        ----------
        thing : zfit Space, data or PDF, or array of masses
            What to carry over.

        Returns
        -------
        object
            Of the same kind.
        """
        return _carry(thing, self._edges, self._edges, self.space)

    def to_unit(self, thing: Any) -> Any:
        """Carry the part that lies in the window onto [-1, 1].

        Parameters
        ----------
        thing : zfit Space, data or PDF, or array of masses
            What to carry over.

        Returns
        -------
        object
            Of the same kind.
        """
        return _carry(thing, self._edges, self._unit_edges, self.unit_space)

    def from_unit(self, thing: Any) -> Any:
        """Carry back from [-1, 1] to the window.

        Parameters
        ----------
        thing : zfit Space, data or PDF, or array of masses
            What to carry over.

        Returns
        -------
        object
            Of the same kind.
        """
        return _carry(thing, self._unit_edges, self._edges, self.space)


def _bins_of(space: Any, edges: Floats) -> slice:
    all_edges = edges_of(space)
    start = int(np.abs(all_edges - edges[0]).argmin())
    matching = all_edges[start : start + len(edges)]
    if (
        matching.shape != edges.shape
        or np.abs(matching - edges).max() > 1e-6 * np.diff(edges).min()
    ):
        raise InputError(f"The bins of {space!r} are not those of the window.")
    return slice(start, start + len(edges) - 1)


def _carry(thing: Any, source: Floats, target: Floats, space: Any) -> Any:
    def moved(x: Any) -> Any:
        return target[0] + (x - source[0]) * ((target[-1] - target[0]) / (source[-1] - source[0]))

    unbinned = space.with_binning(None)
    if isinstance(thing, zfit.Space):
        if thing.is_binned:
            _bins_of(thing, source)
            return space
        return zfit.Space(thing.obs, *map(moved, limits_of(thing)))
    if isinstance(thing, zfit.data.BinnedData):
        bins = _bins_of(thing.space, source)
        variances = thing.variances()
        variances = None if variances is None else variances[bins]
        return zfit.data.BinnedData.from_tensor(space, thing.values()[bins], variances)
    if isinstance(thing, zfit.Data):
        return zfit.Data(moved(np.asarray(thing.value())), obs=unbinned, weights=thing.weights)
    if isinstance(thing, zfit.pdf.BaseBinnedPDF):
        return MappedBinnedPDF(thing, _bins_of(thing.space, source), space)
    if isinstance(thing, zfit.pdf.BasePDF):
        return MappedPDF(thing, (source[0], source[-1]), unbinned)
    return moved(np.asarray(thing, dtype=float))
