"""The searches that users make: BumpHunt, and CombinedHunt for several categories."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from ..errors import InputError, checked_choice, checked_number
from ..inference.adapt.plans import read_plan
from ..inference.joint import JointModel
from ..inference.methods.catalogue import CATEGORIES, check_supported, checked_method, require
from ..io.counting import unit_of
from ..model.background import LegendreBackground
from ..model.category import Category
from ..model.families import checked_penalty
from ..model.parameters import Fixed, check_fixed
from ..model.plan import stored_versions
from ..model.shapes.components import Component
from ..model.systematics import Systematics, checked_systematics, nuisance_parameters_of
from ..model.tables import check_units
from ..results.background_fit import BackgroundFit
from ..spectrum import Spectrum
from .inputs import as_component, as_constraints, as_signal, as_spectrum, fixed_shape
from .projection import check_alike, projected
from .search import Search


def _checked_vetoes(vetoes: Any) -> tuple[tuple[float, float], ...]:
    try:
        ranges = tuple((float(low), float(high)) for low, high in vetoes)
    except (TypeError, ValueError):
        raise InputError(f"vetoes must be a list of (low, high) ranges, not {vetoes!r}.") from None
    for low, high in ranges:
        if not low < high:
            raise InputError(f"The veto {low:g} to {high:g} is backwards or empty.")
    return ranges


def _checked_background(
    given: Any, method: Any, mass: float, constraints: list[Any]
) -> LegendreBackground:
    """The wide model, with its shapes converted and any plan read. Functions are tried at mass."""
    if method == "true" and given is not None and not isinstance(given, LegendreBackground):
        given = LegendreBackground(components=[given])
    background = LegendreBackground() if given is None else given
    if not isinstance(background, LegendreBackground):
        raise InputError(f"background must be an lb.LegendreBackground, not {background!r}.")
    if method == "true" and not background.components:
        raise InputError("method='true' has no modes, and needs the shape: background=shape.")
    shape = fixed_shape(background.shape, mass)
    adapt = background.adapt
    if isinstance(adapt, str | PathLike):
        adapt = replace(read_plan(adapt), _versions=stored_versions(adapt))
    components = [as_component(component, mass, constraints) for component in background.components]
    return replace(background, components=components, shape=shape, adapt=adapt)


def _with_shapes(given: Any, mass: float) -> tuple[Systematics, list[Systematics]]:
    """The systematics without a name and the others, with their shapes at ±1σ made signals."""
    unnamed, named = checked_systematics(given)
    converted = []
    for systematics in (unnamed, *named):
        if systematics.shapes:
            down, up = (as_signal(shape, mass) for shape in systematics.shapes)
            if down.floats or up.floats:
                raise InputError("The shapes of a Systematics must be fixed. Give them numbers.")
            systematics = replace(systematics, shapes=(down, up))
        converted.append(systematics)
    return converted[0], converted[1:]


def veto_reaches(veto: Sequence[float], spectrum: Spectrum) -> bool:
    """True if the veto overlaps the spectrum."""
    return bool(veto[1] > spectrum.edges[0] and veto[0] < spectrum.edges[-1])


def peak_reaches(peak: Component, spectrum: Spectrum) -> bool:
    """False for a resonance that lies outside the spectrum and puts next to nothing in it."""
    edges = spectrum.edges
    if peak.mass is None or edges[0] <= peak.mass <= edges[-1]:
        return True
    return bool(peak.shape.fractions(edges[None], np.array([float(peak.mass)])).sum() >= 1e-6)


def _check_within_reach(category: Category) -> None:
    """A veto or a resonance that could change nothing is a mistake, most likely of units."""
    spectrum = category.spectrum
    edges = category.spectrum.edges
    stray = [
        f"veto {a:g} to {b:g}" for a, b in category.vetoes if not veto_reaches((a, b), spectrum)
    ]
    stray += [
        f"resonance at {c.mass:g}" for c in category.components if not peak_reaches(c, spectrum)
    ]
    if stray:
        raise InputError(
            f"The {stray[0]} is outside the spectrum, {edges[0]:g} to {edges[-1]:g}. Check its units."
        )


def _check_units(category: Category) -> None:
    settings = [
        category.signal,
        category.components,
        category.systematics,
        category.named_nuisance_parameters,
    ]
    check_units([*settings, category.efficiency], unit_of(category.spectrum.label))


def _check_overlap(categories: Sequence[Category]) -> None:
    """Ranges that share no mass are most likely in different units."""
    spans = sorted((*category.spectrum.edges[[0, -1]], category.name) for category in categories)
    _, reached, _ = spans[0]
    for low, high, name in spans[1:]:
        if low > reached:
            raise InputError(
                f"The categories do not overlap: {name} starts at {low:g}, and those below end at "
                f"{reached:g}. Check their units, or search each range by itself."
            )
        reached = max(reached, high)


class BumpHunt(Search):
    """A search of one spectrum for a narrow peak.

    Parameters
    ----------
    spectrum : Spectrum, UHI histogram, (counts, edges) or zfit data
        The data.
    signal : signal shape or zfit PDF
        The peak, such as `Gaussian`, or a function of the test mass that returns one.
    background : LegendreBackground, optional
        The wide model. With method="true" it is the known shape of the background.
    method : str or list of lists of int
        The name of a method, such as "aic-o", "aic", "wide" or "full", or the modes of each
        submodel.
    penalty : float or str
        What each floating parameter adds to the deviance: a number, where 2 is AIC; "bic"; or "cv"
        for cross validation.
    window : float
        The length of the fit window, in σ.
    pvalue_from : {"envelope", "wide"}
        Which fit gives z and p. Selection can inflate z, and the wide model has none.
    vetoes : list of (low, high)
        Ranges of mass whose bins leave the likelihood.
    systematics : Systematics or list, optional
        The uncertainties of the signal: one without a name, and any number with one.
    constraints : list of zfit constraints
        Constraints on the parameters of zfit shapes.

    Examples
    --------
    >>> import numpy as np, zfit_legendre_bump as lb
    >>> edges = np.linspace(0, 100, 401)
    >>> peak = np.exp(-0.5 * (edges[1:] - 50.125) ** 2)
    >>> counts = np.rint(1e4 * np.exp(-edges[1:] / 60) + 400 * peak)
    >>> hunt = lb.BumpHunt((counts, edges), lb.Gaussian(1.0))
    >>> fit = hunt.fit(50.0)
    >>> round(fit.signal_yield, -2), fit.significance > 5
    (4000.0, True)
    """

    def __init__(
        self,
        spectrum: Any,
        signal: Any,
        *,
        background: Any = None,
        method: str | Sequence[Sequence[int]] = "aic-o",
        penalty: float | str = 2.0,
        window: float = 25.0,
        pvalue_from: str = "envelope",
        vetoes: Sequence[tuple[float, float]] = (),
        systematics: Systematics | Sequence[Systematics] | None = None,
        constraints: Sequence[Any] = (),
    ) -> None:
        data = as_spectrum(spectrum, lambda mass: as_signal(signal, mass))
        middle = float(data.centres[len(data.centres) // 2])
        constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
        background = _checked_background(background, method, middle, constraints)
        unnamed, named = _with_shapes(systematics, middle)
        penalty = checked_penalty(penalty)
        chosen = checked_method(method, penalty)
        category = Category(
            data,
            as_signal(signal, middle),
            background,
            chosen,
            penalty if chosen.has_penalty else 0.0,
            checked_number("window", window, above=0.0),
            checked_choice("pvalue_from", pvalue_from, ("envelope", "wide")),
            unnamed,
            _checked_vetoes(vetoes) + data._vetoes,
            constraints=as_constraints(constraints, background.components),
        )
        if named:
            category = category.with_nuisance_parameters(
                [pull for source in named for pull in nuisance_parameters_of(source)]
            )
        _check_units(category)
        _check_within_reach(category)
        category = projected(category) if data._is_projected else category.surveyed()
        check_supported(category)
        self._model = JointModel((category,))

    @property
    def spectrum(self) -> Spectrum:
        """The data, with the counts of any vetoed bins."""
        spectrum = self._model.categories[0].spectrum
        return spectrum._whole or spectrum

    def fit_background(self) -> BackgroundFit:
        """Fit one smooth curve through the whole spectrum. This shows any excess, so it is not blind.

        With adapt it is the background of the search. Otherwise it is the truth of its toys.

        Returns
        -------
        BackgroundFit
            The expectation in each bin with its error, the residuals, and any strong peaks.

        Examples
        --------
        >>> import numpy as np, zfit_legendre_bump as lb
        >>> edges = np.linspace(0, 100, 401)
        >>> peak = np.exp(-0.5 * (edges[1:] - 50.125) ** 2)
        >>> counts = np.rint(1e4 * np.exp(-edges[1:] / 60) + 400 * peak)
        >>> curve = lb.BumpHunt((counts, edges), lb.Gaussian(1.0)).fit_background()
        >>> [round(peak.mass) for peak in curve.peaks]
        [50]
        """
        return BackgroundFit.of(self._model.categories[0], self._model.curve(0))

    def __repr__(self) -> str:
        category = self._model.categories[0]
        return (
            f"BumpHunt({category.spectrum!r}, {category.signal!r}, background={category.background!r}, "
            f"method={category.method!r}, penalty={category.penalty!r}, window={category.window!r})"
        )


class CombinedHunt(Search):
    """A simultaneous search of categories, each with its own shapes and its own submodel.

    They share the signal strength S, of which category k expects S × efficiencies[k] events. They
    may cover different ranges, and each enters at the masses where it has data.

    Parameters
    ----------
    hunts : list of BumpHunt
        One for each category.
    efficiencies : list of float or function
        The share of the signal in each category. A function takes the test mass, and where it is 0
        the category is absent.
    systematics : Systematics or list, optional
        Uncertainties that are common to all the categories; a spurious signal is in units of S. Those
        of each hunt are independent, unless they have the same name.
    names : list of str, optional
        Of the categories, for tables and plots.

    Examples
    --------
    >>> import numpy as np, zfit_legendre_bump as lb
    >>> year = lb.BumpHunt((np.full(100, 1000), np.linspace(0, 25, 101)), lb.Gaussian(1.0))
    >>> luminosity = lb.Systematics(efficiency=0.02)
    >>> both = lb.CombinedHunt([year, year], efficiencies=[0.5, 0.5], systematics=luminosity)
    >>> both.fit(12.5).impacts()["name"].tolist()
    ['common efficiency']
    """

    def __init__(
        self,
        hunts: Sequence[BumpHunt],
        *,
        efficiencies: Sequence[Fixed],
        systematics: Systematics | Sequence[Systematics] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if not (
            isinstance(hunts, Sequence) and hunts and all(isinstance(h, BumpHunt) for h in hunts)
        ):
            raise InputError("CombinedHunt takes a list of BumpHunts, one for each category.")
        if not hasattr(efficiencies, "__len__") or len(efficiencies) != len(hunts):
            raise InputError(
                f"{len(hunts)} categories need as many efficiencies: {efficiencies!r}."
            )
        for efficiency in efficiencies:
            check_fixed("An efficiency", efficiency, above=0.0)
        names = (
            [f"category {k + 1}" for k in range(len(hunts))]
            if names is None
            else list(map(str, names))
        )
        if len(set(names)) != len(hunts) or len(names) != len(hunts):
            raise InputError(f"{len(hunts)} categories need as many different names: {names!r}.")
        first = hunts[0]._model.categories[0]
        unnamed, named = _with_shapes(systematics, float(np.median(first.spectrum.centres)))
        common = [
            pull
            for source in (unnamed, *named)
            for pull in nuisance_parameters_of(source, common=True)
        ]
        has_shapes = any(pull.systematics.shapes for pull in common)
        if has_shapes and any(hunt._model.categories[0].signal != first.signal for hunt in hunts):
            raise InputError(
                "The categories have different signals, so they cannot have common shapes at ±1σ. "
                "Give each hunt a Systematics with its own shapes, under the same name."
            )
        own_names = {
            pull.name
            for hunt in hunts
            for pull in hunt._model.categories[0].named_nuisance_parameters
        }
        if both := own_names & {pull.name for pull in common}:
            raise InputError(
                f"{min(both)!r} is common and also in a category, where it would count twice."
            )
        categories = tuple(
            replace(hunt._model.categories[0], efficiency=share, index=k, name=name)
            for k, (hunt, share, name) in enumerate(zip(hunts, efficiencies, names, strict=True))
        )
        if common or own_names:
            categories = tuple(category.with_nuisance_parameters(common) for category in categories)
        _check_overlap(categories)
        check_alike(categories)
        for category in categories:
            require(category.method, CATEGORIES)
            _check_units(category)
        if len({category.pvalue_from for category in categories}) > 1:
            raise InputError("All the categories need the same pvalue_from.")
        self._model = JointModel(categories)

    def fit_background(self) -> tuple[BackgroundFit, ...]:
        """Fit one smooth curve through each category. This shows any excess, so it is not blind.

        Returns
        -------
        tuple of BackgroundFit
            One for each category, in their order.
        """
        model = self._model
        return tuple(BackgroundFit.of(c, model.curve(c.index)) for c in model.categories)

    def __repr__(self) -> str:
        return f"<CombinedHunt of {len(self._model.categories)} categories>"
