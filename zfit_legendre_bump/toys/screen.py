"""z and the limit of many toys to first order, with their systematics. It says which of them need a fit."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.special import log_ndtr, xlogy

from ..model.arrays.channel import Channel
from ..solver.compiler import WIDTH
from ..solver.problem import Data
from ..solver.quick.parabolas import BEST, LEAST, Parabolas
from ..spectrum import Floats
from .nuisance_axes import REACH, NuisanceAxes, relative
from .projection import Projector, whitening

# By how much a fit's z may exceed ours. benchmarks/screen.py counts the maxima that these let slip.
BASE_MARGIN = 0.25
SKEW_MARGIN = 3.5  # times the skew of the Poisson noise along the signal
SOFT_SKEW_MARGIN = 1.75  # constrained modes follow less of that noise, and a fit strays half as far
MOST_SKEW_MARGIN = 2.0  # with it, all but the deficits are fitted anyway
# Times the products of two nuisance parameters' effects, which the sum of their gains leaves out.
COUPLING_MARGIN = 1.25
FARTHEST = REACH - 0.5  # a parameter that was measured further out may end beyond its table
# In errors: the strengths from which several categories seek their best one.
STARTS = np.array([-4.0, -1.5, 1.5, 3.0, 6.0])
TESTED_YIELDS = 11  # between which a limit is interpolated
SMALL_RISE = (
    1.0  # in Λ: below this the gains of the nuisance parameters are added, and not multiplied
)
MOST_NUMBERS = 2**17  # in an array of parabolas, so that it stays in the cache


def _outermost_limits(tested: Floats, log_cls: Floats, alpha: float) -> Floats:
    """Given log CLs at the tested yields, (yield, toy). Its root is nearly linear in the yield."""
    gaps = np.sqrt(np.abs(log_cls)) - math.sqrt(-math.log(alpha))
    last_allowed = np.where(gaps < 0, np.arange(len(tested))[:, None], 0).max(axis=0)
    below = np.minimum(last_allowed, len(tested) - 2)
    toys = np.arange(len(below))
    rise = np.maximum(gaps[below + 1, toys] - gaps[below, toys], 0.02)
    limits = tested[below] - gaps[below, toys] / rise * np.diff(tested)[below]
    return np.maximum(limits, 0.5 * tested[0])


class Screen:
    """For one mass. The data of the channels are the truth of the toys."""

    def __init__(self, channels: Sequence[Channel], only_wide: bool = False) -> None:
        self._axes = NuisanceAxes(
            channels, [whitening(channel.data.counts[0]) for channel in channels]
        )
        pairs = zip(channels, self._axes.tables, strict=True)
        self._parts = [Projector(channel, table, only_wide) for channel, table in pairs]
        cubes = sum(part.cubes for part in self._parts)
        self._skew = cubes / sum(part.squares for part in self._parts) ** 1.5
        self._error = sum(part.curvatures[:, 0].max() for part in self._parts) ** -0.5
        factor = SOFT_SKEW_MARGIN if all(c.adapted for c in channels) else SKEW_MARGIN
        self._base_margin = BASE_MARGIN + min(factor * self._skew, MOST_SKEW_MARGIN)
        signals, offsets = np.dstack([part.left_by_widest for part in self._parts])
        self._sizes = self._axes.sizes(relative(signals, offsets))

    def _in_batches(self, answer: Callable[[list[Data]], Floats], data: Sequence[Data]) -> Floats:
        """Each batch is filled up to whole blocks of lanes."""
        size = WIDTH * math.ceil(MOST_NUMBERS / WIDTH / sum(p.curvatures.size for p in self._parts))
        count = len(data[0].counts)
        answers = []
        for start in range(0, count, size):
            toys: slice | np.ndarray = slice(start, start + size)
            if start + size > count and count % WIDTH:
                toys = np.arange(start, count + -count % WIDTH).clip(max=count - 1)
            answers.append(answer([Data(counts[toys], pulls[toys]) for counts, pulls in data]))
        return np.concatenate(answers)[:count]

    def _least(self, values: Floats, centres: Floats) -> Floats:
        """From (node, question, toy) to the least over the nuisance parameters, whose gains are added."""
        return values[0] + (self._axes.minima(values, centres) - values[0]).sum(axis=0)

    def _least_rise(self, rises: Floats, centres: Floats) -> Floats:
        """Likewise for a rise above the best fit. Each parameter takes a share, so that some is left."""
        nominal = np.maximum(rises[0], 0.0) + SMALL_RISE
        shares = (np.maximum(self._axes.minima(rises, centres), 0.0) + SMALL_RISE) / nominal
        return np.maximum(nominal * shares.prod(axis=0) - SMALL_RISE, 0.0)

    def _margins(self, centres: Floats) -> Floats:
        """A fit moves each nuisance parameter by about one error from its measurement."""
        effects = self._sizes[:, None] * np.hypot(1.0, centres)
        coupling = (effects.sum(axis=0) ** 2 - (effects**2).sum(axis=0)) / 2
        margins = np.hypot(self._base_margin, COUPLING_MARGIN * coupling)
        is_tabulated = self._axes.is_complete & (np.abs(centres) < FARTHEST).all(axis=0)
        return np.where(is_tabulated, margins, math.inf)

    def significances(self, data: Sequence[Data]) -> Floats:
        """(toy, 2): z, and by how much a fit's may exceed it.

        Where a peak is within that margin of beating a dip, z is that of the peak.
        """
        return self._in_batches(self._significances, data)

    def _significances(self, data: Sequence[Data]) -> Floats:
        """The approximate z of each toy and its margin of error, as two columns."""
        centres = self._axes.centres(data)
        margins = self._margins(centres)
        pairs = zip(self._parts, data, strict=True)
        parabolas = Parabolas.joined([part.parabolas(part.point(toys)) for part, toys in pairs])
        minima = parabolas.minima(STARTS * self._error)
        null, *others = self._least(minima[:, :BEST], centres)
        z, peak_z = np.sqrt(np.maximum(null - others, 0.0))

        # From Pearson's χ to the root of the deviance, as in a counting experiment.
        excess = peak_z * self._skew
        corrected = np.sqrt(2 * np.abs(xlogy(1 + excess, 1 + excess) - excess)) / self._skew
        is_peak = peak_z > np.maximum(z - margins, 0.0)
        z = np.where(is_peak, np.where(excess > 1e-4, corrected, peak_z), -z)
        return np.column_stack([z, margins])

    def limits(self, data: Sequence[Data], alpha: float) -> Floats:
        """CLs limits that are good enough to put the toys in order."""
        return self._in_batches(partial(self._limits, alpha=alpha), data)

    def _limits(self, data: Sequence[Data], alpha: float) -> Floats:
        """The approximate upper limit of each toy."""
        observed = []
        noiseless = []
        for part, its_data in zip(self._parts, data, strict=True):
            point = part.point(its_data)
            observed.append(part.parabolas(point))
            noiseless.append(part.parabolas(part.asimov_point(point, observed[-1])))
        parabolas = Parabolas.joined(observed)
        asimov = Parabolas.joined(noiseless)
        centres = self._axes.centres(data)
        minima = parabolas.minima(STARTS * self._error)
        least = self._least(minima[:, [LEAST]], centres)

        widest_error = sum(part.curvatures[:, 0].min() for part in self._parts) ** -0.5
        tested = np.geomspace(
            0.5 * self._error, 3 * self._error + 4.5 * widest_error, TESTED_YIELDS
        )
        root = np.sqrt(self._least_rise(parabolas.envelopes(tested) - least, centres))
        root *= np.sign(tested[:, None] - minima[0, BEST])
        asimov_rises = asimov.envelopes(tested) - asimov.envelopes(np.zeros(1))[0]
        shift = np.sqrt(self._least_rise(asimov_rises, self._axes.centres(data, asimov=True)))
        return _outermost_limits(tested, log_ndtr(-root) - log_ndtr(shift - root), alpha)
