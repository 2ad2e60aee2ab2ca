"""The searches that users make: BumpHunt, and CombinedHunt for several categories."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .errors import InputError, checked_number
from .inputs import as_component, as_constraints, as_signal, as_spectrum
from .model.background import LegendreBackground
from .model.design import Design
from .model.families import checked_method, checked_penalty
from .model.parameters import Fixed, check_fixed
from .search import Search
from .spectrum import Spectrum


class BumpHunt(Search):
    """A search of one spectrum for a signal shape.

    Each test mass is fitted in a window of `window` σ. `method` names the family of background
    submodels, and `penalty` is what each floating parameter adds to the deviance.
    `constraints` are zfit constraints on the parameters of zfit shapes.
    """

    def __init__(
        self,
        spectrum: Any,
        signal: Any,
        *,
        background: LegendreBackground | None = None,
        method: str | Sequence[Sequence[int]] = "aic-o",
        penalty: float | str = 2.0,
        window: float = 25.0,
        constraints: Sequence[Any] = (),
    ) -> None:
        background = LegendreBackground() if background is None else background
        if not isinstance(background, LegendreBackground):
            raise InputError(f"background must be an lb.LegendreBackground, not {background!r}.")
        data = as_spectrum(spectrum, lambda mass: as_signal(signal, mass))
        middle = float(data.centres[len(data.centres) // 2])
        constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
        components = [as_component(c, middle, constraints) for c in background.components]
        self._design = Design(
            data,
            as_signal(signal, middle),
            replace(background, components=components),
            checked_method(method, background.modes),
            checked_penalty(penalty),
            checked_number("window", window, above=0.0),
            constraints=as_constraints(constraints, components),
        )
        _ = self._design.family  # a family that cannot be built is refused here, not at each mass

    @property
    def _designs(self) -> tuple[Design, ...]:
        return (self._design,)

    @property
    def spectrum(self) -> Spectrum:
        return self._design.spectrum

    def __repr__(self) -> str:
        d = self._design
        return (
            f"BumpHunt({d.spectrum!r}, {d.signal!r}, background={d.background!r}, "
            f"method={d.method!r}, penalty={d.penalty!r}, window={d.window!r})"
        )


class CombinedHunt(Search):
    """A simultaneous search of categories, each with its own shapes and its own submodel.

    They share the signal strength S, of which category k expects S × efficiencies[k] events.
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
        self._categories = tuple(replace(hunt._design, efficiency=share) for hunt, share in pairs)

    @property
    def _designs(self) -> tuple[Design, ...]:
        return self._categories

    def __repr__(self) -> str:
        return f"<CombinedHunt of {len(self._categories)} categories>"
