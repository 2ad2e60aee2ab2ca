"""Expected limits: the quantiles of the limit over background-only toys, each with its selection."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..execution.streams import stream
from ..inference.adapt.further_answers import convolution_share
from ..inference.few_events.experiment import Experiment
from ..inference.few_events.nuisance_nodes import variations_of
from ..inference.joint import JointModel, ModelAtMass
from ..inference.profiles.profile import Profile, Quantities
from ..model.arrays.channel import Channel
from ..model.category import Category
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats
from .calibration import SIGMAS, ToyOptions, null_limits, toy_share, uses_convolution
from .coarse import Binning, Cells, coarse, has_wide_windows, own_bins
from .drawing import BATCH, check_can_draw, succeeded
from .screen import Screen
from .stand_in import stand_in

BANDS = ("expected_m2", "expected_m1", "expected", "expected_p1", "expected_p2")
DEFAULT_TOYS = 1000
BLOCK = 64  # bins that are drawn together
REMEMBERED = 128  # blocks, of half a megabyte each
FITTED_SHARE = 0.02  # of the toys, around each quantile
FEWEST_FITTED = 16  # around each quantile, to measure their scatter
FEWEST_ORDERED = 10 * FEWEST_FITTED  # with fewer toys, half of them would be fitted anyway
MOST_PREDICTORS = 6  # whose effect on the limit is measured from the fitted toys
# Of the fitted limits about the first-order ones, over the limits' spread. More would bias a band by 3%.
MOST_SCATTER = 0.4


class ToySpectra:
    """Whole background-only spectra, drawn where they are needed. All masses see the same ones."""

    def __init__(self, nulls: Sequence[Floats], seed: int, given: bool = False) -> None:
        self.nulls = nulls
        self.given = given  # by the user, and not smoothed from the data
        self._seed = seed
        self._block = lru_cache(maxsize=REMEMBERED)(self._drawn)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.nulls, self._seed, self.given)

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
    limits = []
    for batch, data in enumerate(batches):
        chosen = toys[toys // BATCH == batch] % BATCH
        if len(chosen):
            taken = [Data(counts[chosen], pulls[chosen]) for counts, pulls in data]
            limits.append(null.many(taken, wanted.limit_only())[:, 0, field.LIMIT])
    return np.concatenate(limits)


def _signal_changes(channels: Sequence[Channel]) -> tuple[list[Floats], list[int]]:
    """How each constrained nuisance changes the signal of each channel, (nuisance, bin).

    It also returns the place of each one's measurement among the pulls of all the channels.
    """
    places: dict[Hashable, int] = {}
    each = []
    first_place = 0
    for channel in channels:
        variations = variations_of(channel)
        pairs = zip(variations, channel.nuisances, strict=False)
        measured = [variation.key for variation, nuisance in pairs if nuisance.error < np.inf]
        places |= {key: first_place + k for k, key in enumerate(measured)}
        first_place += channel.data.pulls.size
        each.append({v.key: v.signal[1] - v.signal[0] for v in variations})
    changes = []
    for channel, by_key in zip(channels, each, strict=True):
        rows = [by_key.get(key, np.zeros(len(channel.source))) for key in places]
        changes.append(np.reshape(rows, (len(places), len(channel.source))))
    return changes, list(places.values())


def _predictors(null: Profile, screen: Screen, batches: Sequence[list[Data]]) -> Floats:
    """What else may move a toy's limit, (toy, predictor), each with a variance of 1.

    The measurements of the constraints do. A nuisance that changes the signal's shape also follows the
    noise along that change, and what it gains there is of second order in the two.
    """
    pulls = np.vstack([np.hstack([data.pulls for data in batch]) for batch in batches])
    predictors = [pulls]
    if any(channel.nuisances for channel in null.channels):
        changes, places = _signal_changes(null.channels)
        each = [screen.noise_along([data.counts for data in batch], changes) for batch in batches]
        noise = np.vstack(each)
        noise[:, noise.std(axis=0) < 1e-6 * noise.std(axis=0).max(initial=0.0)] = 0.0
        predictors += [noise, noise**2, noise * pulls[:, places], pulls[:, places] ** 2]
    varying = np.hstack(predictors)
    varying = varying[:, varying.any(axis=0)]
    return varying / varying.std(axis=0)


def _effects(predictors: Floats, groups: np.ndarray, ratios: Floats) -> tuple[Floats, int]:
    """What the predictors do to the logarithm of each toy's limit, and how many of them that took.

    ratios are the logarithms of the fitted limits over the first-order ones, for the toys in groups.
    """
    x = predictors[groups] - predictors[groups].mean(axis=1, keepdims=True)
    x = x.reshape(ratios.size, predictors.shape[1])
    y = (ratios - ratios.mean(axis=1, keepdims=True)).ravel()
    strongest = np.argsort(-np.abs(y @ x))[:MOST_PREDICTORS]
    return predictors[:, strongest] @ np.linalg.lstsq(x[:, strongest], y)[0], len(strongest)


def _around_quantiles(count: int, each: int) -> np.ndarray:
    """The ranks of so many toys around each quantile of the bands, (band, toy)."""
    starts = np.clip(np.rint(ndtr(SIGMAS) * count - each / 2).astype(int), 0, count - each)
    return starts[:, None] + np.arange(each)


def _towards_a_line(means: Floats, variance: float) -> Floats:
    """A mean for each band, with as much of their deviation from a line taken out as their noise explains.

    That takes about a third off the noise of a band.
    """
    places = np.array(SIGMAS)
    line = means.mean() + places * np.sum(places * means) / np.sum(places**2)
    deviations = means - line
    noise = (len(means) - 2) * variance
    return line + deviations * (1 - noise / max(float(deviations @ deviations), noise, 1e-300))


def _near_quantiles(
    binning: Binning, spectra: ToySpectra, wanted: Quantities, count: int
) -> Floats | None:
    """The toys are put in order to first order, and only those around each quantile are fitted.

    Their scatter about that order widens the true distribution, so the bands are widened to match.
    None if it is too large for that.
    """
    null = binning.on(spectra.nulls)
    screen = Screen(binning.local, [channel.data.counts[0] for channel in null.channels])
    batches = list(spectra.batches(binning, count))
    rough = np.concatenate(
        [screen.limits([data.counts for data in batch], wanted.alpha) for batch in batches]
    )
    if not (rough > 0).all():
        return None
    each = max(round(FITTED_SHARE * count), FEWEST_FITTED)
    groups = np.argsort(rough, kind="stable")[_around_quantiles(count, each)]
    toys, places = np.unique(groups, return_inverse=True)
    ratios = np.log(_fitted(null, batches, wanted, toys) / rough[toys])
    ratios = ratios[places.reshape(groups.shape)]
    if not np.isfinite(ratios).all():
        return None
    effects, terms = _effects(_predictors(null, screen, batches), groups, ratios)
    ratios -= effects[groups]
    variance = ratios.var(axis=1, ddof=1).mean() / (1 - terms / ratios.size)
    corrections = ratios.mean(axis=1)
    if any(channel.nuisances for channel in null.channels):  # without them the noise is negligible
        corrections = _towards_a_line(corrections, variance / each)
    bands = np.quantile(np.log(rough) + effects, ndtr(SIGMAS)) + corrections
    _, lower, median, upper, _ = bands
    scatter = np.sqrt(variance) / (0.5 * (upper - lower))
    if not scatter < MOST_SCATTER:
        return None
    return np.exp(median + (bands - median) * np.hypot(1, scatter))


def _all_fitted(binning: Binning, spectra: ToySpectra, wanted: Quantities, count: int) -> Floats:
    batches = spectra.batches(binning, count)
    limits = _fitted(binning.on(spectra.nulls), batches, wanted, np.arange(count))
    return np.quantile(limits[succeeded(limits[:, None])], ndtr(SIGMAS))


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
    quick = null if local.nominal() is local else local.nominal().profile().on_spectra(nulls)
    return quick.describe_wide(0)[field.UNDER_SIGNAL]


def _by_convolution(
    model: JointModel, mass: float, spectra: ToySpectra, wanted: Quantities
) -> Floats:
    """The background is what the sidebands give: the data's, or those of a null that the user gave."""
    if not spectra.given:
        return Experiment(model.categories, model.at(mass)).bands(wanted)
    null = JointModel(tuple(map(Category.with_counts, model.categories, spectra.nulls)))
    return Experiment(null.categories, null.with_choices(model.choices(mass), mass)).bands(wanted)


def expected_limits(
    model: JointModel,
    mass: float,
    spectra: ToySpectra,
    wanted: Quantities,
    options: ToyOptions,
    count: int,
) -> Floats:
    """The five quantiles of the limit without signal."""
    local = model.at(mass)
    if uses_convolution(model, options.calculation):
        share = convolution_share(model, local, options.calculation)
        bands = (
            share * _by_convolution(model, mass, spectra, wanted) if share else np.zeros(len(BANDS))
        )
        if share < 1:
            asymptotic = options._replace(calculation="asymptotic")
            bands += (1 - share) * _by_toys(local, spectra, wanted, asymptotic, count)
        return bands
    return _by_toys(local, spectra, wanted, options, count)


def _by_toys(
    local: ModelAtMass, spectra: ToySpectra, wanted: Quantities, options: ToyOptions, count: int
) -> Floats:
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
    if count <= FEWEST_ORDERED or wanted.limit_level or local.categories[0].method.profile:
        return _all_fitted(fine, spectra, wanted, count)
    binning = coarse(fine) if has_wide_windows(local) else fine
    bands = _near_quantiles(binning, spectra, wanted, count)
    if bands is None:
        binning = coarse(fine)
        bands = _all_fitted(binning, spectra, wanted, count)
    return bands * _correction(fine, binning, spectra, wanted)
