"""Expected limits: the quantiles of the limit over background-only toys, each with its selection."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..execution.streams import stream
from ..inference.few_events.experiment import Experiment
from ..inference.flags.raising import VERY_SPARSE, blind_events
from ..inference.joint import JointModel
from ..inference.model_at_mass import ModelAtMass
from ..inference.profiles.profile import Profile, Quantities
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats
from .calibration import SIGMAS, ToyOptions, null_limits, toy_share, uses_convolution
from .coarse import Binning, Cells, coarse, is_adapted, own_bins
from .drawing import BATCH, check_can_draw, fitted_limits
from .screen import Screen
from .stand_in import stand_in
from .steady import SteadyToys

BANDS = ("expected_m2", "expected_m1", "expected", "expected_p1", "expected_p2")
DEFAULT_TOYS = 1000
BLOCK = 64  # bins that are drawn together
REMEMBERED = 128  # blocks, of half a megabyte each
FEWEST_ORDERED = 160  # with fewer toys, a third of them would be fitted anyway
FEWEST_FITTED = 10  # around each quantile, to measure their scatter
# The share of the toys that is fitted around each quantile, and the most scatter for which that is enough.
# The scatter is that of the fitted limits about the first-order ones, over the limits' spread. Within
# these it adds about as much noise as the toys have, and biases no band by 3%.
ROUNDS = ((0.01, 0.17), (0.02, 0.25), (0.05, 0.4))
PAIRS = 3  # of steady toys that are fitted at each quantile, beside one without further noise


class ToySpectra:
    """Whole background-only spectra, drawn where they are needed. All masses see the same ones."""

    def __init__(
        self, model: JointModel, nulls: Sequence[Floats], seed: int, given: bool = False
    ) -> None:
        """given says that the nulls are the user's, and not the curves of the data."""
        self._model = model
        self.nulls = nulls
        self._seed = seed
        self._given = given
        self._block = lru_cache(maxsize=REMEMBERED)(self._drawn)
        # An old plan's bands come from the model that it makes of the data.
        remade = model.adapts and (given or not model.has_old_plans)
        self._null_model = model.on_spectra(nulls) if remade else None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self.nulls, self._seed, self._given)

    def model_at(self, mass: float) -> ModelAtMass:
        """That which the toys are fitted with. With adapt it is made of the null, and has no peaks."""
        if self._null_model is None:
            return self._model.at(mass)
        choices = [choice and choice.for_bands() for choice in self._model.choices(mass)]
        return self._null_model.with_choices(choices, mass).assembled()

    def _drawn(self, category: int, batch: int, count: int, block: int) -> Floats:
        """The events of a block up to the end of each of its bins, (bin, toy), after a row of zeros."""
        truth = self.nulls[category][block * BLOCK : (block + 1) * BLOCK]
        rng = stream(self._seed, -2, category, batch, block)
        sums = np.zeros((len(truth) + 1, count))
        np.cumsum(rng.poisson(truth[:, None], (len(truth), count)), axis=0, out=sums[1:])
        return sums

    def _counts(self, cells: Cells, batch: int, count: int) -> Floats:
        """(toy, cell)."""
        borders = np.union1d(cells.starts, cells.stops)
        sums = np.empty((len(borders), count))
        before = np.zeros(count)
        for block in range(borders[0] // BLOCK, (borders[-1] - 1) // BLOCK + 1):
            drawn = self._block(cells.category, batch, count, block)
            inside = slice(*borders.searchsorted([block * BLOCK, (block + 1) * BLOCK + 1]))
            np.add(drawn[borders[inside] - block * BLOCK], before, out=sums[inside])
            before += drawn[-1]
        counts = np.diff(sums, axis=0)
        if len(counts) > len(cells.starts):  # some lie in a veto
            counts = counts[borders.searchsorted(cells.starts)]
        return counts.T

    def batches(self, binning: Binning, count: int) -> Iterator[list[Data]]:
        """So many toys, a batch at a time, with the data of each channel."""
        for batch, done in enumerate(range(0, count, BATCH)):
            size = min(BATCH, count - done)
            data = []
            for cells, channel in zip(binning.cells, binning.profile.channels, strict=True):
                rng = stream(self._seed, -3, channel.index, batch)
                pulls = rng.standard_normal((channel.data.pulls.size, size)).T
                data.append(Data(self._counts(cells, batch, size), channel.remeasured(pulls)))
            yield data


def _fitted(
    null: Profile, batches: Iterable[list[Data]], wanted: Quantities, toys: np.ndarray
) -> Floats:
    """The limits of these toys, whose numbers are in order."""
    limits = [np.empty(0)]
    for batch, data in enumerate(batches):
        chosen = toys[toys // BATCH == batch] % BATCH
        if len(chosen):
            taken = [Data(counts[chosen], pulls[chosen]) for counts, pulls in data]
            limits.append(null.many(taken, wanted.limit_only())[:, 0, field.LIMIT])
    return np.concatenate(limits)


def _around_quantiles(count: int, each: int) -> np.ndarray:
    """The ranks of so many toys around each quantile of the bands, (band, toy)."""
    starts = np.clip(np.rint(ndtr(SIGMAS) * count - each / 2).astype(int), 0, count - each)
    return starts[:, None] + np.arange(each)


def _scatter(ratios: Floats, bands: Floats) -> float:
    """That of the ratios, (band, toy), over the spread of the bands. Both are logarithms."""
    _, lower, _, upper, _ = bands
    spread = 0.5 * (upper - lower)
    return np.sqrt(ratios.var(axis=1, ddof=1).mean()) / spread if spread > 0 else np.inf


def _near_quantiles(
    binning: Binning, spectra: ToySpectra, wanted: Quantities, count: int
) -> Floats | None:
    """The toys are put in order to first order, and only those around each quantile are fitted.

    None if they scatter too much about that order.
    """
    null = binning.on(spectra.nulls)
    screen = Screen(null.channels)
    batches = list(spectra.batches(binning, count))
    rough = np.concatenate([screen.limits(data, wanted.alpha) for data in batches])
    if not (rough > 0).all():
        return None
    order = np.argsort(rough, kind="stable")
    ratios = np.full(count, np.nan)  # the logarithms of the fitted limits over the rough ones
    for share, most_scatter in ROUNDS:
        groups = order[_around_quantiles(count, max(round(share * count), FEWEST_FITTED))]
        toys = np.unique(groups[np.isnan(ratios[groups])])
        ratios[toys] = np.log(_fitted(null, batches, wanted, toys) / rough[toys])
        if not np.isfinite(ratios[groups]).all():
            return None
        # Any toy near a quantile could have strayed from its first order as one of those fitted there has.
        pairs = zip(ratios[groups], ndtr(SIGMAS), strict=True)
        bands = [np.quantile(np.add.outer(np.log(rough), near), level) for near, level in pairs]
        if _scatter(ratios[groups], np.array(bands)) < most_scatter:
            return np.exp(bands)
    return None


def _all_fitted(binning: Binning, spectra: ToySpectra, wanted: Quantities, count: int) -> Floats:
    """The five quantiles of the limit, with every toy fitted in full."""
    batches = spectra.batches(binning, count)
    limits = _fitted(binning.on(spectra.nulls), batches, wanted, np.arange(count))
    return np.quantile(fitted_limits(limits), ndtr(SIGMAS))


def _steady_bands(binning: Binning, wanted: Quantities, seed: int, count: int) -> Floats:
    """The quantiles of the first-order limits, each corrected by a few fits near it.

    The same toys are fitted at every mass. If they scatter too much about their first order, all are.
    """
    null = binning.profile.asimov(0.0)
    toys = SteadyToys(null.channels, seed, count)
    batches = np.split(toys.coordinates, range(BATCH, count, BATCH))
    if not wanted.limit_level:
        screen = Screen(null.channels)
        rough = np.concatenate([screen.limits(toys.data(batch), wanted.alpha) for batch in batches])
        near = toys.data(np.vstack(list(toys.at_excesses(SIGMAS, PAIRS))))
        fitted = null.many(near, wanted.limit_only())[:, 0, field.LIMIT]
        ratios = np.log(fitted / screen.limits(near, wanted.alpha)).reshape(len(SIGMAS), -1)
        bands = np.log(np.quantile(rough, ndtr(SIGMAS))) + np.median(ratios, axis=1)
        _, most_scatter = ROUNDS[-1]
        if _scatter(ratios, bands) < most_scatter:
            return np.exp(bands)
    limits = _fitted(null, map(toys.data, batches), wanted, np.arange(count))
    return np.quantile(fitted_limits(limits), ndtr(SIGMAS))


def _correction(fine: Binning, merged: Binning, spectra: ToySpectra, wanted: Quantities) -> float:
    """From a limit in merged bins to that in the window's own, by the ratio for the noise-free null."""
    if merged is fine:
        return 1.0
    exact, rough = (
        binning.on(spectra.nulls).rows(wanted.limit_only())[0, field.LIMIT]
        for binning in (fine, merged)
    )
    return float(exact / rough)


def _under_signal(local: ModelAtMass, null: Profile, nulls: Sequence[Floats]) -> float:
    """The background events under the signal, in the null spectrum."""
    quick = null if local.nominal() is local else local.nominal().profile().on_spectra(nulls)
    return quick.describe_wide(0)[field.UNDER_SIGNAL]


def expected_limits(
    model: JointModel,
    mass: float,
    spectra: ToySpectra,
    wanted: Quantities,
    options: ToyOptions,
    count: int,
) -> Floats:
    """The five quantiles of the limit without signal."""
    local = spectra.model_at(mass)
    share = model.convolution_share(local, options.calculation)
    bands = np.zeros(len(BANDS))
    if share:
        bands_of = Experiment.smooth_bands if model.is_on_curves else Experiment.bands
        bands += share * bands_of(Experiment(local.statistic()), wanted)
    if share < 1:
        if uses_convolution(model, options.calculation):
            options = options._replace(calculation="asymptotic")
        bands += (1 - share) * _by_toys(local, spectra, wanted, options, count)
    return bands


def _can_be_steady(local: ModelAtMass) -> bool:
    """True for a model of curves with enough events, unless its method needs whole counts."""
    measured = all(category.adapted and category.adapted.measured for category in local.categories)
    is_rich = blind_events(local.categories) > VERY_SPARSE
    return measured and is_rich and not local.categories[0].method.profile


def _by_toys(
    local: ModelAtMass, spectra: ToySpectra, wanted: Quantities, options: ToyOptions, count: int
) -> Floats:
    """The five quantiles of the limit, from so many background-only toys."""
    profile = local.profile(options.seed)
    null = profile.on_spectra(spectra.nulls)
    check_can_draw(null)
    if options.calculation != "asymptotic" and toy_share(
        options.calculation, _under_signal(local, null, spectra.nulls)
    ):
        light = stand_in(local, null, wanted)
        rng = stream(options.seed, local.windows[0].masses.item(), -1)
        return np.quantile(
            null_limits(light, wanted, options.calculation, count, rng), ndtr(SIGMAS)
        )
    fine = own_bins(local, profile)
    if _can_be_steady(local):
        binning = coarse(fine)
        steady = _steady_bands(binning, wanted, options.seed, count)
        return steady * _correction(fine, binning, spectra, wanted)
    if count <= FEWEST_ORDERED or wanted.limit_level or local.categories[0].method.profile:
        return _all_fitted(fine, spectra, wanted, count)
    binning = coarse(fine) if is_adapted(local) else fine
    bands = _near_quantiles(binning, spectra, wanted, count)
    if bands is None:
        binning = coarse(fine)
        bands = _all_fitted(binning, spectra, wanted, count)
    return bands * _correction(fine, binning, spectra, wanted)
