"""The model of one spectrum, described in pieces. assembly.py makes arrays of them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..spectrum import Floats, Spectrum
from .adapted import AdaptedWindow
from .arrays.channel import Constraints
from .arrays.chi_square import ChiSquare
from .arrays.given_modes import GivenModes
from .background import LegendreBackground
from .families import Family, Method, build_family
from .parameters import Fixed, Nuisance, at_masses
from .shapes.base import Pinned, Signal
from .shapes.components import Component
from .survey.hard_edges import Survey, positions_in_sigma, survey_of
from .survey.scatter import Scatter, scatter_of
from .systematics import EFFECTS, NuisanceParameter, Systematics, nuisance_parameters_of
from .windows import Windows, check_inside, filled_range, find_windows

NARROWEST = 6.0  # in σ: a narrower spectrum is a mistake, most likely of units
NEAR = 5.0  # in σ: a test mass this close to a veto or a known resonance is flagged


@dataclass(frozen=True, eq=False)
class Category:
    """All that defines the fit of one spectrum at any mass, be it a hunt's or a zfit loss's."""

    spectrum: Spectrum
    signal: Signal
    background: LegendreBackground
    method: Method
    penalty: float | str
    window: float  # in σ
    pvalue_from: str = "envelope"
    systematics: Systematics = Systematics()  # noqa: RUF009 (it is frozen)
    vetoes: tuple[tuple[float, float], ...] = ()
    efficiency: Fixed = 1.0
    constraints: Constraints | None = None
    # A zfit model has a parameter for each of its modes, and knows what each puts in each bin.
    coefficients: Mapping[int, Nuisance] | None = None
    given_modes: Callable[[Floats], GivenModes] | None = None  # of the shapes' parameters
    chi_square: ChiSquare | None = None  # in the place of the Poisson deviance
    pinned: bool = False  # the signal has its own yield, or there is none; its strength is 1
    # If any nuisance parameter is named or common, all are here, and systematics is empty.
    named_nuisance_parameters: tuple[NuisanceParameter, ...] = ()
    index: int = 0  # among the categories of its search
    name: str = ""
    survey: Survey | None = None
    narrow: bool = False  # the window and the modes were cut down to the spectrum
    adapted: AdaptedWindow | None = None  # in place of a window that follows the test mass
    kept_modes: int = -1  # every submodel has the modes up to this one
    doubtful: bool = False  # adapt cannot vouch that the background makes no spurious signal

    @property
    def components(self) -> Sequence[Component]:
        return self.background.components

    @cached_property
    def component_names(self) -> list[str]:
        """The name of each component: the user's, or else one with its number."""
        return [c.name or f"component{k}" for k, c in enumerate(self.components)]

    @cached_property
    def linear_names(self) -> tuple[str, ...]:
        """The names of the columns before the modes, each of which has one side row."""
        pairs = zip(self.component_names, self.components, strict=True)
        return tuple(name for name, component in pairs if component.has_column)

    @cached_property
    def nuisance_parameters(self) -> tuple[NuisanceParameter, ...]:
        """The nuisance parameters of all its systematics."""
        return (*nuisance_parameters_of(self.systematics), *self.named_nuisance_parameters)

    @cached_property
    def family(self) -> Family:
        """The submodels that its method compares, and the order of their columns."""
        listed = self.background.modes if self.coefficients is None else self.coefficients
        modes = tuple(listed) if self.method.has_modes else ()
        normalised = bool(self.components) or self.pinned
        normalised &= self.background.link == "linear"
        return build_family(
            self.method,
            modes,
            len(self.linear_names),
            normalised,
            self.kept_modes,
            self.adapted.optional if self.adapted else None,
        )

    @property
    def has_nuisances(self) -> bool:
        """True if it has any parameter beyond the modes and free yields, or a known component."""
        known = [not component.is_free for component in self.components]
        return self.floats or any(known)

    @property
    def free_parameters(self) -> int:
        """How many parameters the bins alone must determine."""
        return self.family.parameters - self.soft_terms

    @property
    def soft_terms(self) -> int:
        """How many of the terms of an adapted window have a constraint."""
        return self.adapted.constrained if self.adapted else 0

    @cached_property
    def counts(self) -> Floats:
        """The whole spectrum as one data set, in the form that the solver takes without a copy."""
        return self.spectrum.effective_counts[None].copy()

    @cached_property
    def cells(self) -> int:
        """The number of cells for the goodness of fit: about one per σ, and two or more per mode."""
        if self.adapted:
            return self.adapted.gof_cells
        return max(round(self.window), 2 * len(self.family.modes) + 2, self.family.parameters + 6)

    @cached_property
    def floats(self) -> bool:
        """True if it has systematics or floating shape parameters."""
        return bool(self.nuisance_parameters) or self.shapes_float

    @cached_property
    def shapes_float(self) -> bool:
        """True if the signal or a component has a floating parameter."""
        return self.signal.floats or any(component.shape.floats for component in self.components)

    def with_nuisance_parameters(self, parameters: Sequence[NuisanceParameter]) -> "Category":
        """The category with these named or common nuisance parameters after those that it has."""
        return replace(
            self,
            systematics=Systematics(),
            named_nuisance_parameters=(*self.nuisance_parameters, *parameters),
        )

    def effects(self, windows: Windows) -> Floats:
        """What its nuisance parameters do to the signal, (parameter, odd or even, effect, mass)."""
        given = windows.masses, windows.sigmas, self.efficiencies(windows.masses)
        effects = np.array([parameter.effects(*given) for parameter in self.nuisance_parameters])
        return effects.reshape(-1, 2, len(EFFECTS), len(windows.masses))

    def sees_signal_at(self, mass: float) -> bool:
        """True unless its efficiency is 0 at this mass."""
        efficiency = at_masses("efficiency", self.efficiency, np.array([mass]))
        return bool(efficiency.item() != 0)

    def has_data_at(self, mass: float) -> bool:
        """True if the mass lies within its spectrum, and in no gap."""
        edges = self.spectrum.edges
        return edges[0] <= mass <= edges[-1] and not any(
            low <= mass <= high for low, high in self.gaps
        )

    @cached_property
    def vetoed(self) -> np.ndarray:
        """For each bin, whether any part of it is vetoed."""
        edges = self.spectrum.edges
        vetoed = np.zeros(len(self.spectrum.counts), bool)
        slack = 1e-9 * np.diff(edges)
        for low, high in self.vetoes:
            vetoed |= (edges[1:] > low + slack) & (edges[:-1] < high - slack)
        return vetoed

    @cached_property
    def scatter(self) -> Scatter:
        """The test of its bins for more scatter than Poisson allows."""
        return scatter_of(self.spectrum)

    def efficiencies(self, masses: Floats) -> Floats:
        return at_masses("efficiency", self.efficiency, masses, above=0.0)

    def windows(self, masses: Floats) -> Windows:
        """The bins that each mass uses: those that adapt has chosen, or else a window about it."""
        check_inside(self.spectrum, masses)
        sigmas = self.signal.resolution(masses)
        if self.adapted:
            part = self.adapted.bins
            each = np.ones(len(masses), int)
            return Windows(
                masses,
                sigmas,
                part.start * each,
                (part.stop - part.start) * each,
                each * self.adapted.at_end > 0,
            )
        return find_windows(self.spectrum, masses, sigmas, self.window, self.family.parameters + 1)

    @property
    def positions(self) -> Floats:
        """The edges of the bins, counted in σ."""
        assert self.survey
        return self.survey.positions

    @property
    def most_modes(self) -> int:
        """With adapt, how many modes the user allows in a window; 0 if lmax was left as it is."""
        background = self.background
        if not background.adapt or background.lmax == LegendreBackground.lmax:
            return 0
        return len(background.modes)

    @property
    def gaps(self) -> tuple[tuple[float, float], ...]:
        """The ranges of mass that the survey has found empty; none if there was no survey."""
        return self.survey.gaps if self.survey else ()

    @cached_property
    def in_gap(self) -> np.ndarray:
        """For each bin, whether its centre lies in a gap."""
        centres = self.spectrum.centres
        return np.any(
            [centres < -np.inf, *((centres > a) & (centres < b) for a, b in self.gaps)], axis=0
        )

    @cached_property
    def usable(self) -> np.ndarray:
        """For each bin, whether it is outside every veto and every gap."""
        return ~(self.vetoed | self.in_gap)

    @property
    def filled(self) -> Floats:
        """The edges from its first filled bin to its last, but for strays in a gap."""
        return filled_range(self.spectrum, self.in_gap)

    def check_some_window(self, low: float, high: float) -> None:
        """Refuse a σ that is far below the bins all through the range, before countless masses fail."""
        spectrum = self.spectrum
        check_inside(spectrum, masses := np.linspace(low, high, 9)[[0, 8, *range(1, 8)]])
        widths = np.interp(masses, spectrum.centres, np.diff(spectrum.edges))
        if all(
            self.window * self.signal.sigma_at(m) < 4 * w
            for m, w in zip(masses.tolist(), widths, strict=True)
        ):
            self.windows(masses[5:6])

    def surveyed(self) -> "Category":
        """The category with its hard edges found, and no more modes than a narrow spectrum can bear."""
        spectrum = (self.spectrum._whole or self.spectrum)._ignoring(self.vetoed)
        background = self.background
        positions = positions_in_sigma(spectrum, self.signal.sigma_at)
        shape = None
        if all(component.mass is not None for component in self.components):
            shape = np.diff(spectrum.edges)
            if background.shape is not None and not background.shape.follows_window:
                shape = (
                    background.shape.fractions(spectrum.edges[None], spectrum.centres[:1])[0]
                    + 1e-300
                )
        survey = survey_of(spectrum, positions, self.vetoed, shape)
        surveyed = replace(self, spectrum=spectrum, survey=survey)
        given = self.window, background.lmax, background.odd_lmax, background.adapt
        is_default = given == (25, 10, None, False) and isinstance(self.method.name, str)
        lmax = math.ceil(10 * positions[-1] / 25)  # as many modes per σ as the paper has
        if not (is_default and positions[-1] > NARROWEST and lmax < 10):
            return surveyed
        background = replace(background, lmax=min(lmax, max(len(spectrum.counts) - 4, 1)))
        return replace(
            surveyed, background=background, window=min(25, 1.9 * positions[-1]), narrow=True
        )

    def with_counts(self, effective: Floats) -> "Category":
        """The same model of a toy spectrum."""
        weights = self.spectrum.weights
        variances = None if self.spectrum.variances is None else effective * weights**2
        toy = Spectrum(effective * weights, self.spectrum.edges, variances=variances)
        return replace(self, spectrum=toy._ignoring(self.spectrum._ignored))

    def nominal(self) -> "Category":
        """The category with nominal shapes and no systematics, for quick looks at the data."""
        return self._nominal

    @cached_property
    def _nominal(self) -> "Category":
        components = [
            replace(c, shape=Pinned(c.shape)) if c.shape.floats else c for c in self.components
        ]
        return replace(
            self,
            signal=Pinned(self.signal) if self.signal.floats else self.signal,
            background=replace(self.background, components=components),
            systematics=Systematics(),
            named_nuisance_parameters=(),
            constraints=None,
        )

    def nearness(self, windows: Windows) -> dict[str, np.ndarray]:
        """The flags near_veto and near_resonance, for each mass."""
        if not (self.vetoes or self.components):
            return {}
        masses = windows.masses
        reach = NEAR * windows.sigmas
        near = {
            "near_veto": np.zeros(len(masses), bool),
            "near_resonance": np.zeros(len(masses), bool),
        }
        for low, high in self.vetoes:
            near["near_veto"] |= (masses > low - reach) & (masses < high + reach)
        for peak in self.components:
            if peak.mass is not None and not peak._found:
                width = peak.shape.sigma_at(peak.mass) if isinstance(peak.shape, Signal) else 0.0
                near["near_resonance"] |= np.abs(masses - peak.mass) < np.fmax(reach, NEAR * width)
        return near
