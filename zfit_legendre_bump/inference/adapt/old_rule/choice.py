"""Plans of versions 1 to 3, which keep their numbers. Nothing else needs this module.

Each holds a window and a series of Legendre modes for every mass. In version 1 those are options of the
paper's model. In versions 2 and 3 the modes multiply the exponential of the same series, as the data give
it, and that becomes an `AdaptedWindow` like any other. The constants here are part of those formats.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import kl_div

from ....curve.blind import RISEN, signal_peak
from ....curve.whole import Curve, trimmed
from ....errors import InputError, checked_choice, checked_count, checked_number
from ....model.adapted import AdaptedWindow, Level, OptionalTerm, Reading, Sidebands
from ....model.category import Category
from ....model.exponent import ExponentFit, exponents_at, fit_exponents, side_by_side
from ....model.plan import SOFT_MODES
from ....model.shapes.components import FoundPeak
from ....solver.legendre import fill_legendre
from ....solver.quick.scoring import Cells
from ....spectrum import Floats
from ..choices import (
    FEWEST_BINS,
    NARROW_SIZE,
    NEAR_PEAK,
    SIGNAL_WIDTH,
    VARIABLES,
    ModelChoice,
    is_at_end,
    narrow_order,
    peak_components,
    with_window,
)
from .cells import cells_of, coordinate_for
from .sidebands import NODES, BlindWindow, core_of, peak_shapes
from .widths import floor_widths, geometric_widths, without_negligible

FIRST_FIELDS = ("link", "window", "lmax", "odd_lmax", "kept", "spurious", "mended", "sigma")
LEAST_EVENTS = 0.03  # in a window, however the exponent goes on
WIDER_SIZES = (
    17.0,
    25.0,
    36.0,
    55.0,
    85.0,
    130.0,
    200.0,
)  # in σ, for a cautious window with too few bins
LOCAL = 25.0  # the size of the cautious window where events are few
RISEN_BY = 3.0  # in σ below the test mass: where the events of a threshold are counted


class Patch(NamedTuple):
    """An optional term of the envelope: the first Hermite functions about the test mass."""

    width: float  # in σ
    terms: int  # one is a Gaussian lump
    amplitude: float  # the width of their constraints, in units of the Poisson noise
    cost: float  # what it adds to the deviance, at the penalty of AIC

    def shapes(self, distances: Floats) -> Floats:
        """Its Hermite functions, (term, bin), at these distances in σ from the test mass."""
        t = distances / self.width
        norms = np.sqrt([math.factorial(order) for order in range(self.terms)])
        return (hermite_e.hermevander(t, self.terms - 1) / norms).T * np.exp(-0.5 * t**2)


@dataclass(frozen=True)
class OldChoice(ModelChoice):
    """The window and the modes that a plan of version 1, 2 or 3 holds for one mass."""

    link: str
    window: float
    lmax: int
    odd_lmax: int
    kept: int  # every submodel has the modes up to this one
    spurious: float | None  # the estimated |z| without signal; None if that could not be estimated
    mended: bool  # a stored key: False if no model could be vouched for
    sigma: float

    # From version 2 on, the window stays between these masses, and the modes are shares of a fit.
    span: tuple[float, float] | None = None
    coordinate: str = "linear"
    lumps: tuple[int, ...] = ()  # in version 2: the widths, in σ, of optional free Gaussians
    peaks: tuple[float, ...] = ()  # strong ones in the window

    # From version 3 on, the modes have constraints.
    stretches: tuple[float, ...] = ()  # the width of each peak, over the signal's
    widths: tuple[float, ...] = ()  # of the constraint on each coefficient of the exponent
    patches: tuple[Patch, ...] = ()

    @property
    def rule(self) -> int:
        if self.widths:
            return SOFT_MODES
        return 2 if self.span else 1

    @property
    def found_peaks(self) -> tuple[FoundPeak, ...]:
        """Its strong peaks. Before version 3 they all have the signal's width."""
        return tuple(map(FoundPeak, self.peaks, self.stretches or [1.0] * len(self.peaks)))

    def bins_in(self, category: Category) -> slice:
        """The bins whose centres lie in its span."""
        assert self.span
        return slice(*category.spectrum.centres.searchsorted(self.span).tolist())

    def applied(self, category: Category, curve: Curve, mass: float) -> Category:
        if category.background.shape is not None:
            raise InputError(
                "A plan of an earlier release cannot be used with shape=. Make a new one."
            )
        category = replace(category, doubtful=not self.mended)
        if not self.span:
            modes: dict[str, Any] = {
                "link": self.link,
                "lmax": self.lmax,
                "odd_lmax": self.odd_lmax,
            }
            background = replace(category.background, **modes, adapt=False)
            return replace(
                category, background=background, kept_modes=self.kept, window=self.window
            )
        if self.coordinate == "given" and not callable(category.background.coordinate):
            raise InputError(
                "The plan was made with a function as the coordinate. Give that again."
            )
        peaks = self.found_peaks
        if self.widths:
            signal = signal_peak(peaks, mass, category.signal.sigma_at(mass))
            peaks = tuple(peak for peak in peaks if peak != signal)
        components = peak_components(category, peaks, mass, NEAR_PEAK if self.widths else 0.0)
        window = _window(curve.category, self, mass)
        return replace(with_window(category, window, self.coordinate, components), window=25.0)

    def narrow(
        self, category: Category, curve: Curve, chosen: Category, sparse: bool, mass: float
    ) -> Category:
        bins = _narrow_bins(curve, mass, LOCAL if sparse else NARROW_SIZE)
        orders = np.array([narrow_order(category, bins)])
        widths = floor_widths(np.zeros(1), orders) if sparse else geometric_widths(3.0, 1.0, orders)
        beside = category.usable[bins] & ~core_of(category, bins, mass)
        kept = without_negligible(widths[0], category.spectrum.effective_counts[bins] @ beside)
        low, high = category.spectrum.edges[[bins.start, bins.stop]].tolist()
        reach = 4 * self.sigma
        peaks = [peak for peak in self.found_peaks if low - reach <= peak.mass <= high + reach]
        cautious = replace(
            self,
            window=float(np.ptp(category.positions[[bins.start, bins.stop]])),
            lmax=len(kept) - 1,
            span=(low, high),
            coordinate=coordinate_for(category, bins),
            lumps=(),
            peaks=tuple(peak.mass for peak in peaks),
            stretches=tuple(peak.stretch for peak in peaks),
            widths=tuple(kept.tolist()),
            patches=(),
        )
        return cautious.applied(category, curve, mass)

    def words(self, mass: float, blind: bool = False) -> str:
        if not self.span:
            modes = f"lmax={self.lmax} odd_lmax={self.odd_lmax} kept={self.kept}"
            return f"{self.link} window={self.window:g} {modes}"
        signal = signal_peak(self.found_peaks, mass, self.sigma)
        shown = [] if blind else [peak.mass for peak in self.found_peaks if peak != signal]
        peaks = "".join(f" and a peak at {peak:.5g}" for peak in shown)
        where = f"from {self.span[0]:.5g} to {self.span[1]:.5g} ({self.window:.0f} sigma)"
        series = "soft modes" if self.widths else f"order {self.lmax}"
        return f"exp of {series} in {VARIABLES[self.coordinate]} {where}{peaks}"

    @classmethod
    def stored(cls, choices: Mapping[float, Any]) -> dict[str, Any]:
        each = [{"mass": mass} | asdict(choice) for mass, choice in choices.items()]
        return {"version": SOFT_MODES, "choices": each}


def _narrow_bins(curve: Curve, mass: float, least: float) -> slice:
    """The first window from this size on that has enough bins beside the signal."""
    category = curve.category
    segment = curve.segment_at(mass).bins
    edges = category.spectrum.edges[segment.start + 1 : segment.stop + 1]
    events = np.cumsum(category.spectrum.effective_counts[segment] * category.usable[segment])
    first = segment.start
    if (events[edges < mass - RISEN_BY * category.signal.sigma_at(mass)] >= RISEN).any():
        first += int(events.searchsorted(0.5))
    positions = category.positions[first : segment.stop + 1]
    position = np.interp(mass, category.spectrum.edges, category.positions)
    for size in (least, *(wider for wider in WIDER_SIZES if wider > least)):
        low = max(min(position - size / 2, positions[-1] - size), positions[0])
        start, stop = (
            (0.5 * (positions[1:] + positions[:-1])).searchsorted([low, low + size]).tolist()
        )
        if bins := trimmed(category, first + start, first + stop):
            core = core_of(category, bins, mass)
            if core.any() and (category.usable[bins] & ~core).sum() >= FEWEST_BINS:
                return bins
    raise InputError(f"No narrow window at mass {mass:g} has enough bins.")


def _by_bin(category: Category, choice: OldChoice, peaks: list[Floats], following: bool) -> Cells:
    """The window of a choice, with a cell for each bin."""
    bins = choice.bins_in(category)
    each = np.arange(bins.stop - bins.start)
    return side_by_side([cells_of(category, bins, choice.coordinate, each, peaks, following)])


class _SoftFit(Sidebands, Level):
    """The fit of a choice of version 3 to its sidebands."""

    def __init__(self, category: Category, choice: OldChoice, mass: float) -> None:
        self._bins = bins = choice.bins_in(category)
        self._widths = np.array([choice.widths])
        self._window = BlindWindow(category, mass, [(bins, choice.coordinate)], choice.found_peaks)
        self._fit = self._window.fit(self._widths)
        self._covariance = self._window.covariances(self._fit, self._widths)[0]
        self.coefficients = self._fit.coefficients[0]

        cells = _by_bin(
            category, choice, peak_shapes(category, bins, choice.found_peaks, mass), True
        )
        exponent = exponents_at(cells, self._fit.coefficients, NODES)
        self._counts = category.spectrum.effective_counts[bins]
        self._slopes = exponent.slopes[0]
        self._shapes = cells.shapes[0].copy()
        self._shapes[:, -1] = 0.0  # the signal's
        least = LEAST_EVENTS * (cells.highs - cells.lows)[0] / 2
        self.smooth = exponent.smooth[0] + least
        self.background = self.smooth + cells.offset[0] + self._shapes @ self._fit.yields[0]
        in_core = core_of(category, bins, mass)
        self.core = 1.0 * (in_core & cells.fitted[0])
        self.floor = self.core @ least

        without_signal = (
            self._fit.total - self._fit.yields[:, -1:] * self._window.cells.shapes[..., -1]
        )
        core_size = np.diff(category.positions[bins.start : bins.stop + 1]) @ in_core
        self.under_signal = (
            max(without_signal[self._window.core].sum(), 1e-9) * SIGNAL_WIDTH / core_size
        )

    def level(self) -> Level:
        return self

    def _gradient(self, weights: Floats) -> Floats:
        """The slopes of weights @ background in the coefficients and then in the yields."""
        return np.append(weights @ self._slopes, weights @ self._shapes)

    def error(self, weights: Floats) -> float:
        gradient = self._gradient(weights)
        return float(np.sqrt(abs(gradient @ self._covariance @ gradient))) + 1e-100

    def shift(self, weights: Floats) -> Reading:
        cells = self._window.cells
        design = np.hstack([self._fit.slopes[0], cells.shapes[0]])
        by_cell = (
            design
            @ self._covariance
            @ self._gradient(weights)
            * cells.fitted[0]
            / self._fit.total[0]
        )
        starts = self._window.starts[0]
        borders = np.append(self._bins.start + starts, self._bins.stop)
        return Reading.of(borders, by_cell[None], np.add.reduceat(self._counts, starts))

    def raised(self, events: Floats) -> tuple[Floats, Floats]:
        fit = self._fit
        given = self._window.cells
        shapes = given.shapes.copy()
        signal = fit.yields[:, -1:] * shapes[..., -1]
        shapes[..., -1] = 0.0
        core = self._window.core & given.fitted
        shares = (fit.total - signal + 1e-100) * core
        cells = given._replace(shapes=shapes, offset=given.offset + signal * ~core)
        cells = Cells._make(np.repeat(values, len(events), axis=0) for values in cells)
        counts = np.where(core, events[:, None] * shares / shares.sum(), cells.counts)
        cells = cells._replace(counts=counts)
        start = ExponentFit(*(np.repeat(values, len(events), axis=0) for values in fit))
        pulled = fit_exponents(cells, np.repeat(self._widths, len(events), axis=0), NODES, start)
        deviances = 2 * kl_div(cells.counts, pulled.total) @ (given.fitted & ~core)[0]
        constraints = ((pulled.coefficients / self._widths) ** 2).sum(axis=1)
        return pulled.total @ core[0], deviances + constraints


def _free_background(category: Category, choice: OldChoice, mass: float) -> Floats:
    """The effective background events in each bin, from the fit that version 2 makes."""
    bins = choice.bins_in(category)
    edges = category.spectrum.edges[bins.start : bins.stop + 1]
    peaks = [FoundPeak(at, 1.0).fractions(category.signal, edges) for at in (*choice.peaks, mass)]
    cells = _by_bin(category, choice, peaks, following=False)
    widths = np.array([[1e3, 30.0, 30.0, *[3.0] * choice.lmax][: choice.lmax + 1]])
    fit = fit_exponents(cells, widths, nodes=2)
    return fit.smooth[0] * cells.fitted[0] + 0.15 * (cells.highs - cells.lows)[0]


def _window(category: Category, choice: OldChoice, mass: float) -> AdaptedWindow:
    """The arrays of a choice of version 2 or 3.

    A coefficient of half the background's events is a share of 1.
    """
    bins = choice.bins_in(category)
    usable = category.usable[bins].sum()
    if usable < (4 if choice.widths else choice.lmax + len(choice.lumps) + 3):
        raise InputError(
            f"The window at mass {mass:g} holds {usable} bins, too few for its model. Check σ."
        )
    soft = _SoftFit(category, choice, mass) if choice.widths else None
    events = soft.smooth if soft else _free_background(category, choice, mass)
    background = events * category.spectrum.weights[bins]
    unit = background.sum() / 2

    cells = _by_bin(category, choice, [], following=False)
    modes = np.empty((1, choice.lmax + 1, len(events)))
    fill_legendre(np.append(cells.lows, 1.0)[None], np.arange(choice.lmax + 1), modes)
    shares = [modes[0] / (cells.highs - cells.lows)]
    widths = [math.inf, *choice.widths[1:]] if soft else [math.inf] * (choice.lmax + 1)
    patches = (*choice.patches, *(Patch(width, 1, math.inf, 4.0) for width in choice.lumps))
    distances = (category.spectrum.centres[bins] - mass) / category.signal.sigma_at(mass)
    for patch in patches:
        shares.append(patch.shapes(distances))
        noise = ((shares[-1] ** 2 @ events).mean() + 1) ** -0.5
        widths += [min(patch.amplitude * noise, 1.0) if soft else math.inf] * patch.terms
    centres = np.zeros(len(widths))
    if soft:  # a constraint is centred where the exponent's coefficient would be 0
        centres[: choice.lmax + 1] = -soft.coefficients

    optional = tuple(
        OptionalTerm(f"{'lump' if p.terms == 1 else 'patch'}{p.width:g}", p.terms, p.cost)
        for p in patches
    )
    least_cells = 12 if soft else max(2 * len(widths) + 2, len(widths) + len(choice.peaks) + 7)
    return AdaptedWindow(
        mass,
        bins,
        np.zeros(len(events)),
        np.vstack(shares) * background / unit,
        unit * centres,
        unit * np.array(widths),
        optional,
        max(round(choice.window), least_cells),
        is_at_end(category, mass),
        float(soft.under_signal) if soft else math.nan,
        soft,
    )


def _with_soft_modes(choice: OldChoice, stored: dict[str, Any]) -> OldChoice:
    """The choice with the stored fields that version 3 has added, checked."""

    def positive(name: str, values: Any) -> tuple[float, ...]:
        return tuple(checked_number(name, value, above=0.0) for value in values)

    patches = tuple(
        Patch(
            checked_number("A patch's width", width, above=0.0),
            checked_count("A patch's terms", terms, least=1, most=8),
            checked_number("A patch's amplitude", amplitude, above=0.0),
            checked_number("A patch's cost", cost, above=0.0),
        )
        for width, terms, amplitude, cost in stored["patches"]
    )
    choice = replace(
        choice,
        stretches=positive("A peak's width", stored["stretches"]),
        widths=positive("A mode's width", stored["widths"]),
        patches=patches,
    )
    if not choice.span or len(choice.widths) != choice.lmax + 1:
        raise ValueError("it needs a span, and a width for each mode")
    if len(choice.stretches) != len(choice.peaks):
        raise ValueError("it needs a width for each peak")
    return choice


def _with_fixed_window(choice: OldChoice, stored: dict[str, Any]) -> OldChoice:
    """The choice with the stored fields that version 2 has added, checked."""
    low, high = (checked_number("An end of a window", end) for end in stored["span"])
    lumps = {checked_count("A lump", width, least=1, most=100) for width in stored["lumps"]}
    return replace(
        choice,
        span=(low, high),
        coordinate=checked_choice("coordinate", stored["coordinate"], VARIABLES),
        lumps=tuple(sorted(lumps)),
        peaks=tuple(checked_number("A peak", peak) for peak in stored["peaks"]),
    )


def _choice(stored: dict[str, Any], version: int) -> OldChoice:
    """The checked choice of one mass, with the fields that this version of the format has."""
    choice = OldChoice(*(stored[name] for name in FIRST_FIELDS))
    if version > 1 and stored["span"]:
        choice = _with_fixed_window(choice, stored)
    if version >= SOFT_MODES and stored["widths"]:
        choice = _with_soft_modes(choice, stored)
    checked_choice("link", choice.link, ("linear", "log"))
    checked_number("window", choice.window, above=0.0)
    checked_number("sigma", choice.sigma, above=0.0)
    for name in ("lmax", "odd_lmax", "kept"):
        checked_count(name, stored[name], least=-1, most=100)
    return choice


def read_choices(document: dict[str, Any]) -> dict[float, ModelChoice]:
    """The choice at each mass of a stored plan of version 1, 2 or 3."""
    return {
        checked_number("mass", stored["mass"]): _choice(stored, document["version"])
        for stored in document["choices"]
    }
