"""The rule of adapt: the most precise window that agrees with the narrower ones.

In each window the sidebands choose the widths of the soft modes. docs/method.md states the rule in full.
A soft mode is one whose coefficient has a Gaussian constraint, and its width is that constraint's. The core
is the bins under the signal, the flanks lie beside it, and a place is a position counted in σ. A patch is
an optional local term of the background, which the envelope may take at a cost.
"""

from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ...errors import InputError, VetoedError
from ...model.category import Category
from ...model.plan import Choice, Patch
from ...model.windows import check_inside
from ...spectrum import Floats
from .peaks import MARGINAL, STRONG, PeakFinder
from .sidebands import Sidebands, core_of, effective_modes
from .usable_bins import above_threshold, coordinate_for, places_of, segments_of, window_in
from .widths import floor_widths, geometric_widths, highest_order, without_negligible

SIZES = (17.0, 25.0, 36.0, 55.0, 85.0, 130.0, 200.0)  # of the windows, in σ
FEWEST_BINS = 5  # beside the core
FEWEST_EVENTS = 8  # beside the core: with fewer, a window cannot vouch for a wider one
# A window's price is in units of χ². It is this for each factor of e in its error,
ERROR_PRICE = 12.0
# plus the excess over this many standard deviations of its misfit, and of its tension with a narrower one.
TENSION = 3.0
# A series that has not ended well before the highest order hides more beyond it. So each mode that the data
# determine, beyond this many, has a price too.
MOST_MODES = 20
MODE_PRICE = 1.5
LEAST_SPREAD = 0.4  # of the difference of two windows' levels, in errors of the wider
# The level's relative error counts as at least 1 / √(its events + these), as more precision gains nothing.
DISCOVERY_EVENTS = 10.0
PATCHES = (
    Patch(width=6.0, terms=4, amplitude=5.0, cost=11.0),
    Patch(width=4.0, terms=1, amplitude=100.0, cost=5.0),
    Patch(width=8.0, terms=1, amplitude=100.0, cost=5.5),
)
NARROW_PATCH = Patch(width=3.0, terms=4, amplitude=5.0, cost=11.0)
# Beside an end of the data no flank vouches for the background, which may have a threshold there.
SHORT_SIDE = 4.5  # in σ
END_PATCH = Patch(width=3.0, terms=6, amplitude=100.0, cost=5.0)
# Nearer still, no patch can follow a sharp threshold. Only a background of few modes is trusted there,
# and with more the mass is flagged spurious.
BLIND_SIDE = 3.25  # in σ
SIMPLE_MODES = 6.0
# A window must be so many times as wide as a patch, or that would repeat its modes.
PATCH_ROOM = 3.0
NEAR_PRICE = 4.0  # a window that costs less than this above the best is nearly as good
NARROW_SIZE = 16.0  # of the cautious window, in σ
NARROW_ORDER = 7  # and its highest mode
SPARE_BINS = 3  # that it leaves beyond that order: for mode 0, the signal and one degree of freedom
PAPER_WINDOW = 25.0  # these two are the defaults of a hunt, and set no limit here
PAPER_LMAX = 10
LOCAL = 25.0  # the size of the cautious window where events are few


class Candidate(NamedTuple):
    price: float  # above the best window's
    choice: Choice


def _prices(
    levels: Floats, level_errors: Floats, events: Floats, misfits: Floats, modes: Floats
) -> Floats:
    """Each window's cost above the best, for imprecision, misfit, many modes and tension with narrower ones.

    The windows run from the narrowest on. levels are the logarithms of the events under the signal.
    """
    errors = np.sqrt(level_errors**2 + 1 / (events[-1] + DISCOVERY_EVENTS))
    prices = ERROR_PRICE * np.log(errors) + np.maximum(misfits, TENSION) ** 2
    prices += MODE_PRICE * np.maximum(modes - MOST_MODES, 0.0)
    for k in range(1, len(levels)):
        # The windows are nested, so the variance of a difference is the difference of the variances.
        variances = level_errors[:k] ** 2 - level_errors[k] ** 2
        variances = np.maximum(variances, (LEAST_SPREAD * level_errors[k]) ** 2)
        tension = ((levels[k] - levels[:k]) ** 2 / variances).max()
        prices[k] += max(tension - TENSION**2, 0.0)
    return prices - prices.min()


def _patches(flank_misfit: float) -> tuple[Patch, ...]:
    """The patches to offer, given the flanks' misfit in standard deviations.

    The narrow one can absorb a fifth of a signal's z, so its amplitude grows from 0 as that exceeds 1.
    """
    amplitude = min(round(3 * (flank_misfit - 1)), NARROW_PATCH.amplitude)
    if amplitude < 1:
        return PATCHES
    return (NARROW_PATCH._replace(amplitude=float(amplitude)), *PATCHES)


class Chooser:
    """The choices for one category."""

    def __init__(self, category: Category) -> None:
        self.category = category.nominal()
        self._segments = segments_of(category)
        self._finder = PeakFinder(self.category)
        # A window or an lmax other than the paper's is the user's upper limit.
        widest = SIZES[-1] if category.window == PAPER_WINDOW else category.window
        self._sizes = [*(size for size in SIZES if size < widest), widest]
        background = category.background
        self._lmax = max(background.lmax, background.odd_lmax or 0)
        if background.lmax == PAPER_LMAX:
            self._lmax = max(self._lmax, highest_order(widest))

    def _segment(self, mass: float) -> slice:
        check_inside(self.category.spectrum, np.array([mass]))
        self.category.signal.resolution(np.array([mass]))  # says what is wrong with σ, if anything
        edges = self.category.spectrum.edges
        for segment in self._segments:
            if edges[segment.start] <= mass <= edges[segment.stop]:
                return segment
        raise VetoedError(f"Mass {mass:g} lies in a veto or a gap, or on a step.")

    def _windows(self, mass: float, sizes: list[float]) -> Iterator[slice]:
        """The different ones of these sizes that have enough bins beside the signal."""
        category = self.category
        segment = above_threshold(category, self._segment(mass), mass)
        place = np.interp(mass, category.spectrum.edges, places_of(category))
        windows: list[slice] = []
        for size in sizes:
            bins = window_in(category, segment, float(place), size)
            if bins is None or bins in windows:
                continue
            core = core_of(category, bins, mass)
            beside = category.usable[bins] & ~core
            if core.any() and beside.sum() >= FEWEST_BINS:
                windows.append(bins)
                yield bins
        if windows:
            return
        if not category.usable[segment][core_of(category, segment, mass)].any():
            raise VetoedError(f"Too much of the window or the signal at mass {mass:g} is vetoed.")
        raise InputError(
            f"With sigma={category.signal.sigma_at(mass):g}, the window at mass {mass:g} holds fewer "
            f"than {FEWEST_BINS} bins beside the signal. Use finer bins, or check the units of sigma."
        )

    def _events_beside(self, mass: float, bins: slice) -> float:
        beside = self.category.usable[bins] & ~core_of(self.category, bins, mass)
        return float(self.category.spectrum.effective_counts[bins] @ beside)

    def _choice(
        self,
        mass: float,
        bins: slice,
        widths: Floats,
        patches: Sequence[Patch],
        least_z: float = STRONG,
    ) -> Choice:
        category = self.category
        size = float(np.ptp(places_of(category)[[bins.start, bins.stop]]))
        widths = without_negligible(widths, self._events_beside(mass, bins))
        order = len(widths) - 1
        peaks = self._finder.within(self._segment(mass), bins, least_z)
        return Choice(
            link="log",
            window=size,
            lmax=order,
            odd_lmax=order,
            kept=order,
            spurious=None,
            mended=True,
            sigma=category.signal.sigma_at(mass),
            span=(
                category.spectrum.edges.item(bins.start),
                category.spectrum.edges.item(bins.stop),
            ),
            coordinate=coordinate_for(category, bins),
            peaks=tuple(peak.mass for peak in peaks),
            stretches=tuple(peak.stretch for peak in peaks),
            widths=tuple(widths.tolist()),
            patches=tuple(patch for patch in patches if PATCH_ROOM * patch.width < size),
        )

    def candidates(self, mass: float, least_z: float = STRONG) -> Iterator[Candidate]:
        """A choice for each window, the best first. Peaks above least_z get yields of their own."""
        category = self.category
        windows = list(self._windows(mass, self._sizes))
        filled = [bins for bins in windows if self._events_beside(mass, bins) >= FEWEST_EVENTS]
        windows = filled or windows[-1:]
        places = places_of(category)
        sizes = [places[bins.stop] - places[bins.start] for bins in windows]
        orders = np.minimum(list(map(highest_order, sizes)), self._lmax)
        sidebands = Sidebands(
            category,
            mass,
            [(bins, coordinate_for(category, bins)) for bins in windows],
            self._finder.within(self._segment(mass), windows[-1], least_z),
        )
        widths, fit = sidebands.chosen_widths(orders)
        events = sidebands.under_signal(fit)
        place = np.interp(mass, category.spectrum.edges, places)
        shorter_side = np.abs(places[[windows[-1].start, windows[-1].stop]] - place).min()
        covariances = sidebands.covariances(fit, widths)
        errors = sidebands.level_errors(fit, covariances)
        misfits, flank_misfits = sidebands.misfits(fit, covariances)
        modes = effective_modes(covariances, widths)
        prices = _prices(np.log(events), errors, events, misfits, modes)
        for k in np.argsort(prices, kind="stable"):
            patches = (END_PATCH,) if shorter_side < SHORT_SIDE else _patches(flank_misfits[k])
            choice = self._choice(mass, windows[k], widths[k], patches, least_z)
            if shorter_side < BLIND_SIDE and modes[k] > SIMPLE_MODES:
                choice = choice._replace(mended=False)
            yield Candidate(prices[k], choice)

    def choose(self, mass: float) -> Choice:
        return next(self.candidates(mass)).choice

    def nearly_equal(self, mass: float) -> list[Choice]:
        """The windows that are nearly as good as the best, also with a marginal peak more or less."""
        segment = self._segment(mass)
        *_, widest = self._windows(mass, self._sizes)
        # One threshold for each distinct set of peaks. The usual one is last, so that it is kept.
        thresholds = (STRONG - MARGINAL, STRONG + MARGINAL, STRONG)
        distinct = {tuple(self._finder.within(segment, widest, z)): z for z in thresholds}
        choices = []
        for least_z in distinct.values():
            near = takewhile(lambda each: each.price < NEAR_PRICE, self.candidates(mass, least_z))
            choices += [candidate.choice for candidate in near]
        return list(dict.fromkeys(choices))

    def narrow(self, mass: float, sparse: bool) -> Choice:
        """The cautious window, which assumes little and whose modes do not depend on the data.

        Where events are few, free modes could not be fitted. The local sidebands then give a level, a
        slope and a curvature, and the other modes have the floor of the widths.
        """
        least = LOCAL if sparse else NARROW_SIZE
        bins = next(self._windows(mass, [least, *(wider for wider in SIZES if wider > least)]))
        usable = self.category.usable[bins]
        span = np.diff(places_of(self.category)[bins.start : bins.stop + 1]) @ usable
        order = min(
            NARROW_ORDER, round(NARROW_ORDER * span / NARROW_SIZE), usable.sum() - SPARE_BINS
        )
        orders = np.array([max(order, 1)])
        if sparse:
            widths = floor_widths(np.zeros(1), orders)
        else:  # as good as free
            widths = geometric_widths(height=3.0, decay=1.0, orders=orders)
        return self._choice(mass, bins, widths[0], patches=())
