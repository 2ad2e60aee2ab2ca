"""The searches that users make: BumpHunt, and CombinedHunt for several categories."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError, checked_choice, checked_number
from .fitter import Fitter
from .inference.methods import is_envelope
from .inputs import as_component, as_constraints, as_signal, as_spectrum
from .model.background import LegendreBackground
from .model.components import Component
from .model.design import Design
from .model.families import checked_method, checked_penalty
from .model.parameters import Fixed, check_fixed
from .model.plan import Plan
from .model.systematics import Systematics
from .search import Search
from .spectrum import Spectrum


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
    if method == "true" and given is not None and not isinstance(given, LegendreBackground):
        given = LegendreBackground(components=[given])
    background = LegendreBackground() if given is None else given
    if not isinstance(background, LegendreBackground):
        raise InputError(f"background must be an lb.LegendreBackground, not {background!r}.")
    if method == "true" and (not background.components or background.link == "log"):
        raise InputError("method='true' has no modes, and needs the shape: background=shape.")
    shape, adapt = background.shape, background.adapt
    if (
        shape is not None
        and (shape := as_component(Component(shape, events=1), mass, []).shape).floats
    ):
        raise InputError(
            "The shape under the modes must be fixed. Add one that floats as a component."
        )
    if isinstance(adapt, str | PathLike):
        from .io.stored import read_plan

        adapt = read_plan(adapt)
    if adapt and not (isinstance(method, str) and method != "true"):
        raise InputError(
            "adapt chooses the modes, so it cannot be used with a list of them or 'true'."
        )
    components = [as_component(component, mass, constraints) for component in background.components]
    return replace(background, components=components, shape=shape, adapt=adapt)


def _check_within_reach(design: Design) -> None:
    """A veto or a resonance that could change nothing is a mistake, most likely of units."""
    edges = design.spectrum.edges
    stray = [f"veto {a:g} to {b:g}" for a, b in design.vetoes if b <= edges[0] or a >= edges[-1]]
    for peak in design.components:
        if peak.mass is not None and not edges[0] <= peak.mass <= edges[-1]:
            share = peak.shape.fractions(edges[None], np.array([float(peak.mass)])).sum()
            stray += [f"resonance at {peak.mass:g}"] * bool(share < 1e-6)
    if stray:
        raise InputError(
            f"The {stray[0]} is outside the spectrum, {edges[0]:g} to {edges[-1]:g}. Check its units."
        )


class BumpHunt(Search):
    """A search of one spectrum for a signal shape.

    Each test mass is fitted in a window of `window` σ. `method` names the family of background
    submodels and how to choose among them, and `penalty` is what each floating parameter adds to
    the deviance. The bins in `vetoes` leave the likelihood. `constraints` are zfit constraints on
    the parameters of zfit shapes.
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
        systematics: Systematics | None = None,
        constraints: Sequence[Any] = (),
    ) -> None:
        data = as_spectrum(spectrum, lambda mass: as_signal(signal, mass))
        middle = float(data.centres[len(data.centres) // 2])
        constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
        background = _checked_background(background, method, middle, constraints)
        if not isinstance(systematics, Systematics | None):
            raise InputError(f"systematics must be an lb.Systematics, not {systematics!r}.")
        if penalty == "cv" and method in ("step", "avg", "ridge", "lasso"):
            raise InputError(f"penalty='cv' tunes an envelope, and method={method!r} has none.")
        design = Design(
            data,
            as_signal(signal, middle),
            background,
            checked_method(method, background.modes),
            0.0 if method == "step" else checked_penalty(penalty),
            checked_number("window", window, above=0.0),
            checked_choice("pvalue_from", pvalue_from, ("envelope", "wide")),
            systematics or Systematics(),
            _checked_vetoes(vetoes),
            constraints=as_constraints(constraints, background.components),
        )
        _check_within_reach(design)
        _ = design.family  # a family that cannot be built is refused here, and not at each mass
        self._fitter = Fitter((design,))

    @property
    def spectrum(self) -> Spectrum:
        return self._fitter.designs[0].spectrum

    def plan(
        self, masses: ArrayLike | None = None, *, workers: int | None = None, progress: bool = False
    ) -> Plan:
        """What adapt chooses at each mass, to be saved and frozen. It reveals no yield."""
        if not self._fitter.adapts:
            raise InputError("Only a hunt with LegendreBackground(adapt=True) has a plan.")
        checked = self.check(masses, workers=workers, progress=progress)
        made = checked["mass"][np.char.str_len(checked["background"]) > 0].tolist()
        return Plan({mass: c for mass in made for c in self._fitter.choices(mass) if c})

    def __repr__(self) -> str:
        d = self._fitter.designs[0]
        return (
            f"BumpHunt({d.spectrum!r}, {d.signal!r}, background={d.background!r}, "
            f"method={d.method!r}, penalty={d.penalty!r}, window={d.window!r})"
        )


class CombinedHunt(Search):
    """A simultaneous search of categories, each with its own shapes and its own submodel.

    They share the signal strength S, of which category k expects S × efficiencies[k] events.
    A mass is tested only if every category can test it.
    """

    def __init__(self, hunts: Sequence[BumpHunt], *, efficiencies: Sequence[Fixed]) -> None:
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
        pairs = zip(hunts, efficiencies, strict=True)
        designs = tuple(replace(hunt._fitter.designs[0], efficiency=share) for hunt, share in pairs)
        if not all(map(is_envelope, designs)) or len({d.pvalue_from for d in designs}) > 1:
            raise InputError(
                "Categories add their envelopes, so none can use step, avg, ridge, lasso or "
                "penalty='cv', and all need the same pvalue_from."
            )
        self._fitter = Fitter(designs)

    def __repr__(self) -> str:
        return f"<CombinedHunt of {len(self._fitter.designs)} categories>"
