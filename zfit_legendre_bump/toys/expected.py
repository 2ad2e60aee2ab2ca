"""Expected limits: the quantiles of the limit over background-only toys, each with its selection."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..execution.streams import stream
from ..inference.adapt.answers import convolution_share
from ..inference.few_events.experiment import Experiment
from ..inference.joint import JointModel, ModelAtMass
from ..inference.profile import Profile, Quantities
from ..model.category import Category
from ..model.channel import Channel
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats
from .calibration import SIGMAS, ToyOptions, null_limits, toy_share, uses_convolution
from .coarse import Coarse, coarse
from .drawing import BATCH, check_can_draw, succeeded
from .screen import Screen
from .stand_in import stand_in

BANDS = ("expected_m2", "expected_m1", "expected", "expected_p1", "expected_p2")
DEFAULT_TOYS = 1000
BLOCK = 64  # bins that are drawn together
REMEMBERED = 128  # blocks, of half a megabyte each
FITTED_SHARE = 0.02  # of the toys, around each quantile
FEWEST_FITTED = 16
MOST_PULLS = 6  # whose effect on the limit is measured from the fitted toys
MOST_SCATTER = 0.4  # of the fitted limits about the first-order ones, over the limits' spread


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
        """(bin, toy)."""
        truth = self.nulls[category][block * BLOCK : (block + 1) * BLOCK]
        return (
            stream(self._seed, -2, category, batch, block)
            .poisson(truth[:, None], (len(truth), count))
            .astype(float)
        )

    def counts(self, category: int, bins: slice, batch: int, count: int) -> Floats:
        first, last = bins.start // BLOCK, (bins.stop - 1) // BLOCK
        pieces = (
            self._block(category, batch, count, k)[
                max(bins.start - k * BLOCK, 0) : bins.stop - k * BLOCK
            ]
            for k in range(first, last + 1)
        )
        return np.vstack(list(pieces)).T

    def pulls(self, channel: Channel, batch: int, count: int) -> Floats:
        rng = stream(self._seed, -3, channel.index, batch)
        return channel.remeasured(rng.standard_normal((channel.data.pulls.size, count)).T)

    def data(self, null: Profile, batch: int, count: int, chosen: Any) -> list[Data]:
        found = []
        for own in null.channels:
            counts = self.counts(own.index, slice(own.source[0], own.source[-1] + 1), batch, count)
            pulls = self.pulls(own, batch, count)
            found.append(Data(counts[chosen][:, own.source - own.source[0]], pulls[chosen]))
        return found


def _fitted(
    null: Profile,
    spectra: ToySpectra,
    wanted: Quantities,
    count: int,
    toys: np.ndarray,
    merged: Coarse | None = None,
) -> Floats:
    """The limits of these toys, which are in order."""
    limits, fitted, factor = [], null, 1.0
    if merged:
        fitted = merged.profile(null)
        fine, rough = (own.rows(wanted.limit_only())[0, field.LIMIT] for own in (null, fitted))
        factor = fine / rough
    for batch in np.unique(toys // BATCH).tolist():
        data = spectra.data(
            null, batch, min(BATCH, count - batch * BATCH), toys[toys // BATCH == batch] % BATCH
        )
        rows = fitted.many(merged.data(data) if merged else data, wanted.limit_only())
        limits.append(factor * rows[:, 0, field.LIMIT])
    return np.concatenate(limits)


def _effects(pulls: Floats, groups: np.ndarray, ratios: Floats) -> tuple[Floats, int]:
    """What each toy's pulls do to the logarithm of its limit, and how many pulls that took."""
    x, y = (own - own.mean(axis=1, keepdims=True) for own in (pulls[groups], ratios))
    x, y = x.reshape(y.size, pulls.shape[1]), y.ravel()
    strongest = np.argsort(-np.abs(y @ x))[: min(MOST_PULLS, x.any(axis=0).sum())]
    return pulls[:, strongest] @ np.linalg.lstsq(x[:, strongest], y)[0], len(strongest)


def _near_quantiles(
    local: ModelAtMass, null: Profile, spectra: ToySpectra, wanted: Quantities, count: int
) -> Floats | None:
    """The toys are put in order to first order, and only those around each quantile are fitted.

    Their scatter about that order widens the true distribution, so the bands are widened to match.
    None if it is too large for that.
    """
    screen, each = Screen(local, spectra.nulls), max(round(FITTED_SHARE * count), FEWEST_FITTED)
    batches = [(k, min(BATCH, count - done)) for k, done in enumerate(range(0, count, BATCH))]
    rough = np.concatenate(
        [
            screen.limits(
                [spectra.counts(p.category, p.bins, *own) for p in screen.parts], wanted.alpha
            )
            for own in batches
        ]
    )
    if not (rough > 0).all():
        return None
    starts = np.clip(np.rint(ndtr(SIGMAS) * count - each / 2).astype(int), 0, count - each)
    groups = np.argsort(rough, kind="stable")[starts[:, None] + np.arange(each)]
    toys, places = np.unique(groups, return_inverse=True)
    ratios = np.log(_fitted(null, spectra, wanted, count, toys) / rough[toys])[
        places.reshape(groups.shape)
    ]
    if not np.isfinite(ratios).all():
        return None
    pulls = np.vstack(
        [np.hstack([spectra.pulls(own, *batch) for own in null.channels]) for batch in batches]
    )
    effects, terms = _effects(pulls, groups, ratios)
    ratios -= effects[groups]
    bands = np.quantile(np.log(rough) + effects, ndtr(SIGMAS)) + ratios.mean(axis=1)
    scatter = ratios.var(axis=1, ddof=1).mean() / (1 - terms / ratios.size)
    if not (share := scatter / (0.5 * (bands[3] - bands[1])) ** 2) < MOST_SCATTER**2:
        return None
    return np.exp(bands[2] + (bands - bands[2]) * np.sqrt(1 + share))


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
    check_can_draw(null := local.profile(options.seed).on_spectra(spectra.nulls))
    if toy_share(options.calculation, _under_signal(local, null, spectra.nulls)):
        light = stand_in(local, null, wanted)
        rng = stream(options.seed, local.windows[0].masses.item(), -1)
        return np.quantile(
            null_limits(light, wanted, options.calculation, count, rng), ndtr(SIGMAS)
        )
    ordered = count > 10 * FEWEST_FITTED and not (
        wanted.limit_level or local.categories[0].method.profile
    )
    if ordered and (bands := _near_quantiles(local, null, spectra, wanted, count)) is not None:
        return bands
    merged = coarse(local, null.channels) if ordered else None
    found = _fitted(null, spectra, wanted, count, np.arange(count), merged)
    return np.quantile(found[succeeded(found[:, None])], ndtr(SIGMAS))
