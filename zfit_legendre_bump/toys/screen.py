"""The envelope of many toys to first order, by matrix products. It says which of them need a fit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, xlogy

from ..inference.joint import ModelAtMass
from ..model.channel import Channel
from ..model.variations import nominal_signal, shape_changes
from ..solver import problem as field
from ..solver.query import query
from ..spectrum import Floats

BASE_MARGIN = 0.25  # in z
SKEW_MARGIN = 3.5  # with few events, fits exceed the first order by up to three times the skew


class _Projection(NamedTuple):
    """One category. Each submodel's Λ is a − 2 b S + c S², where a and b depend on the toy."""

    category: int
    bins: slice
    matrix: Floats  # (coordinate, bin): what the shared columns leave of the others, orthonormal
    origin: Floats  # of those coordinates
    projectors: Floats  # (submodel, coordinate²) onto what each leaves undescribed
    signals: Floats  # (submodel, coordinate) the part of the signal that is left
    curvatures: Floats
    costs: Floats
    cubes: float  # Σ s³/b², for the skew of the Poisson distribution
    squares: float

    @classmethod
    def of(cls, channel: Channel, null: Floats, only_wide: bool) -> "_Projection":
        problems, family, truth = channel.nominal_problems, channel.family, null[channel.source]
        columns, base = problems.columns[0].copy(), problems.offset[0]
        if problems.curves.exponent:
            wide = np.array([[len(family.submodels) - 1, len(family.submodels), 0, 0]], float)
            fit = query(problems, channel.data._replace(counts=truth[None]), wide, fits=True)
            total = np.nan_to_num(fit.total[0, : len(truth)], nan=1.0)
            columns[family.places] *= total / columns[family.places[0]]
            base = total - np.nan_to_num(fit.parameters[0]) @ columns
        scales = (truth + 1e-3 * min(truth.mean(), 1.0) + 1e-12) ** -0.5
        sides = problems.side_rows[0] * np.sqrt(problems.side_terms[0, :, field.WEIGHT, None])
        basis, factor = np.linalg.qr(np.vstack([(columns * scales).T, sides]))
        basis, factor = basis[:, family.shared :], factor[family.shared :, family.shared :]
        centres = problems.side_terms[0, :, field.CENTRE] * np.sqrt(
            problems.side_terms[0, :, field.WEIGHT]
        )
        bins = slice(channel.source[0], channel.source[-1] + 1)
        matrix = np.zeros((basis.shape[1], bins.stop - bins.start))
        matrix[:, channel.source - bins.start] = basis[: len(truth)].T * scales
        members = family.members[-1:] if only_wide else family.members[: family.competing]
        kept = (
            factor[:, :-1]
            / np.linalg.norm(factor[:, :-1], axis=0)
            * members[:, None, family.shared :]
        )
        gram = kept.transpose(0, 2, 1) @ kept + 1e-13 * np.eye(kept.shape[2])
        projectors = np.eye(len(factor)) - kept @ np.linalg.solve(gram, kept.transpose(0, 2, 1))
        signals, signal = projectors @ factor[:, -1], columns[-1] * scales
        return cls(
            channel.index,
            bins,
            matrix,
            np.append(base * scales, -centres) @ basis,
            projectors.reshape(len(members), -1),
            signals,
            signals @ factor[:, -1],
            problems.penalty[0] * (members @ family.charges),
            float(signal**3 @ scales),
            float(signal @ signal),
        )

    def parabolas(self, counts: Floats) -> tuple[Floats, Floats, Floats]:
        """a, b and c, (submodel, toy), given the counts (toy, bin) of its bins."""
        point = self.matrix @ counts.T - self.origin[:, None]
        squares = (point[:, None] * point).reshape(-1, len(counts))
        return (
            self.projectors @ squares + self.costs[:, None],
            self.signals @ point,
            self.curvatures[:, None],
        )


Parabolas = list[tuple[Floats, Floats, Floats]]


def _at(parabolas: Parabolas, strength: float) -> Floats:
    return np.sum(
        [(a - 2 * strength * b + c * strength**2).min(axis=0) for a, b, c in parabolas], axis=0
    )


def _least(parabolas: Parabolas) -> tuple[Floats, Floats]:
    """The minimum of each toy, and its strength."""
    toys = np.arange(parabolas[0][0].shape[1])
    if len(parabolas) == 1:
        ((a, b, c),) = parabolas
        best = (minima := a - b**2 / c).argmin(axis=0)
        return minima[best, toys], b[best, toys] / c[best, 0]
    found = []
    for start in (np.argmin, np.argmax):  # from the widest submodels, and from the smallest
        strength = sum(b[start(c)] for _, b, c in parabolas) / sum(
            c[start(c), 0] for _, _, c in parabolas
        )
        for _ in range(2):
            chosen = [
                (a - strength * (2 * b - c * strength)).argmin(axis=0) for a, b, c in parabolas
            ]
            value, slope, bend = np.sum(
                [
                    (a[m, toys], b[m, toys], c[m, 0])
                    for m, (a, b, c) in zip(chosen, parabolas, strict=True)
                ],
                axis=0,
            )
            strength = slope / bend
        found.append((value - slope * strength, strength))
    both = np.where(found[0][0] < found[1][0], found[0], found[1])
    return both[0], both[1]


def allowance(local: ModelAtMass, error: float) -> tuple[float, float]:
    """By how much the other systematics may raise z, and the error of the peak's position in σ."""
    found = []
    for category, windows in zip(local.categories, local.windows, strict=True):
        # The larger of the changes at -1σ and +1σ.
        sizes = np.abs(category.effects(windows)[..., 0]).sum(axis=1)
        gain, stretch, shift, spurious = np.linalg.norm(sizes, axis=0)
        edges = windows.edges(category.spectrum)
        for change in shape_changes(category, edges, windows.masses).values():
            signal = nominal_signal(category).fractions(edges, windows.masses)
            stretch += 2 * np.linalg.norm(np.abs(change).sum(axis=1)) / np.linalg.norm(signal)
        rise = 1.5 * (gain + stretch) + 3 * min(spurious / error, 1.0)
        found.append((rise, shift / windows.sigmas.item()))
    rise, shift = np.max(found, axis=0).tolist()
    return rise, shift


class Screen:
    """For one mass, without the systematics. nulls has the truth of each category."""

    def __init__(
        self, local: ModelAtMass, nulls: Sequence[Floats], only_wide: bool = False
    ) -> None:
        channels = local.nominal().channels()
        self.parts = [_Projection.of(own, nulls[own.index], only_wide) for own in channels]
        self._nulls = [nulls[own.category][own.bins][None] for own in self.parts]
        self._skew = (
            sum(own.cubes for own in self.parts) / sum(own.squares for own in self.parts) ** 1.5
        )
        self.error = sum(own.curvatures.max() for own in self.parts) ** -0.5
        rise, self.shift = allowance(local, self.error)
        # By how much a fit's z may exceed ours, if its peak stays in place.
        self.margin = BASE_MARGIN + min(SKEW_MARGIN * self._skew, 2.0) + rise
        spreads = (
            c.remeasured(c.nominal_problems.side_terms[0, :, field.SPREAD]) for c in channels
        )
        self.margin += 1.5 * any(spread.any() for spread in spreads)

    def _parabolas(self, counts: Sequence[Floats]) -> Parabolas:
        return [own.parabolas(values) for own, values in zip(self.parts, counts, strict=True)]

    def significances(self, counts: Sequence[Floats]) -> Floats:
        """Corrected as Pearson's χ of a counting experiment would be, to the root of its deviance."""
        parabolas = self._parabolas(counts)
        least, strengths = _least(parabolas)
        z = np.sqrt(np.maximum(_at(parabolas, 0.0) - least, 0.0))
        excess = z * self._skew
        corrected = np.sqrt(2 * np.abs(xlogy(1 + excess, 1 + excess) - excess)) / self._skew
        return np.where(strengths > 0, np.where(excess > 1e-4, corrected, z), -z)

    def limits(self, counts: Sequence[Floats], alpha: float) -> Floats:
        """CLs limits that are good enough to put the toys in order."""
        parabolas, truth = self._parabolas(counts), self._parabolas(self._nulls)
        (least, best), null = _least(parabolas), _at(truth, 0.0)
        # A toy's Asimov set has the modes that it selects without signal.
        own = sum(c[a.argmin(axis=0), 0] for a, _, c in parabolas)
        widest = sum(c.min() for _, _, c in parabolas) ** -0.5
        grid, gaps = np.geomspace(0.5 * self.error, 3 * self.error + 4.5 * widest, 11), []
        for at in grid.tolist():
            root = np.sqrt(np.maximum(_at(parabolas, at) - least, 0.0)) * np.sign(at - best)
            shift = np.sqrt(np.minimum(own * at**2, np.maximum(_at(truth, at) - null, 0.0)))
            gaps.append(
                np.sqrt(np.abs(log_ndtr(-root) - log_ndtr(shift - root)))
                - math.sqrt(-math.log(alpha))
            )
        table, toys = np.array(gaps), np.arange(len(best))
        k = np.minimum(
            np.where(table < 0, np.arange(len(grid))[:, None], 0).max(axis=0), len(grid) - 2
        )
        return (
            grid[k]
            - table[k, toys]
            / np.maximum(table[k + 1, toys] - table[k, toys], 0.02)
            * np.diff(grid)[k]
        )
