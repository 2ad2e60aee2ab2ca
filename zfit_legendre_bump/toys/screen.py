"""The envelope of many toys to first order, by matrix products. It says which of them need a fit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, xlogy

from ..inference.joint import ModelAtMass
from ..model.arrays.channel import Channel
from ..model.arrays.variations import nominal_signal, shape_changes
from ..solver import problem as field
from ..solver.query import query
from ..spectrum import Floats

BASE_MARGIN = 0.25  # in z
SKEW_MARGIN = 3.5  # with few events, fits exceed the first order by up to three times the skew
MOST_SKEW_MARGIN = 2.0  # in z: with it, all but the deficits are fitted anyway
CONSTRAINT_MARGIN = 1.5  # in z, for constraints whose centres each toy measures anew
TESTED_YIELDS = 11  # between which a limit is interpolated


class Parabolas(NamedTuple):
    """Λ of each submodel of one category is constant − 2 linear × S + quadratic × S²."""

    constant: Floats  # (submodel, toy)
    linear: Floats  # (submodel, toy)
    quadratic: Floats  # (submodel, 1)

    def at(self, strength: float | Floats) -> Floats:
        return self.constant - strength * (2 * self.linear - self.quadratic * strength)


def _linear_columns(channel: Channel, truth: Floats) -> tuple[Floats, Floats]:
    """The columns and the offset of the model. An exponent is linearised at its fit to the truth."""
    problems = channel.nominal_problems
    columns = problems.columns[0].copy()
    if not problems.curves.exponent:
        return columns, problems.offset[0]
    family = channel.family
    wide_without_signal = np.array(
        [[len(family.submodels) - 1, len(family.submodels), 0, 0]], float
    )
    fit = query(problems, channel.data._replace(counts=truth[None]), wide_without_signal, fits=True)
    total = np.nan_to_num(fit.total[0, : len(truth)], nan=1.0)
    columns[family.places] *= total / columns[family.places[0]]
    return columns, total - np.nan_to_num(fit.parameters[0]) @ columns


def _whitening(truth: Floats) -> Floats:
    """One over the error of each bin, which stays finite where the truth is 0."""
    return (truth + 1e-3 * min(truth.mean(), 1.0) + 1e-12) ** -0.5


class _Projection(NamedTuple):
    """From the counts of one category to the parabolas of its submodels."""

    matrix: Floats  # (coordinate, bin): what the shared columns leave of the others, orthonormal
    origin: Floats  # of those coordinates
    projectors: Floats  # (submodel, coordinate²) onto what each leaves undescribed
    signals: Floats  # (submodel, coordinate) the part of the signal that is left
    curvatures: Floats
    costs: Floats
    cubes: float  # Σ s³/b², for the skew of the Poisson distribution
    squares: float  # Σ s²/b
    common_basis: Floats  # (bin, column) of the signal and the columns that every submodel has

    @classmethod
    def of(cls, channel: Channel, truth: Floats, only_wide: bool) -> "_Projection":
        """truth is the expectation in each of the channel's bins."""
        problems = channel.nominal_problems
        family = channel.family
        columns, offset = _linear_columns(channel, truth)
        scales = _whitening(truth)
        side_scales = np.sqrt(problems.side_terms[0, :, field.WEIGHT])
        design = np.vstack([(columns * scales).T, problems.side_rows[0] * side_scales[:, None]])
        whole_basis, triangle = np.linalg.qr(design)
        basis = whole_basis[:, family.shared :]
        triangle = triangle[family.shared :, family.shared :]

        members = family.members[-1:] if only_wide else family.members[: family.competing]
        optional = triangle[:, :-1] / np.linalg.norm(triangle[:, :-1], axis=0)
        kept = optional * members[:, None, family.shared :]
        gram = kept.transpose(0, 2, 1) @ kept + 1e-13 * np.eye(kept.shape[2])
        projectors = np.eye(len(triangle)) - kept @ np.linalg.solve(gram, kept.transpose(0, 2, 1))
        signals = projectors @ triangle[:, -1]

        centres = problems.side_terms[0, :, field.CENTRE] * side_scales
        signal = columns[-1] * scales
        rest = basis @ triangle[:, -1] / np.linalg.norm(triangle[:, -1])  # of the signal
        return cls(
            matrix=np.ascontiguousarray(basis[: len(truth)].T * scales),
            origin=np.append(offset * scales, -centres) @ basis,
            projectors=projectors.reshape(len(members), -1),
            signals=signals,
            curvatures=signals @ triangle[:, -1],
            costs=problems.penalty[0] * (members @ family.charges),
            cubes=float(signal**3 @ scales),
            squares=float(signal @ signal),
            common_basis=np.column_stack([whole_basis[:, : family.shared], rest])[: len(truth)],
        )

    def parabolas(self, counts: Floats) -> Parabolas:
        """Given the counts, (toy, bin)."""
        point = self.matrix @ counts.T - self.origin[:, None]
        products = (point[:, None] * point).reshape(-1, len(counts))
        constant = self.projectors @ products + self.costs[:, None]
        return Parabolas(constant, self.signals @ point, self.curvatures[:, None])


def _envelope(categories: Sequence[Parabolas], strength: float | Floats) -> Floats:
    return np.sum([parabolas.at(strength).min(axis=0) for parabolas in categories], axis=0)


def _least_from(categories: Sequence[Parabolas], choices: Sequence[int]) -> Floats:
    """The value and the strength of each toy, after two rounds of choosing from these submodels."""
    toys = np.arange(categories[0].constant.shape[1])
    pairs = list(zip(categories, choices, strict=True))
    strength = sum(p.linear[m] for p, m in pairs) / sum(p.quadratic[m, 0] for p, m in pairs)
    for _ in range(2):
        chosen = [(p, p.at(strength).argmin(axis=0)) for p in categories]
        terms = [(p.constant[m, toys], p.linear[m, toys], p.quadratic[m, 0]) for p, m in chosen]
        constant, linear, quadratic = np.sum(terms, axis=0)
        strength = linear / quadratic
    return np.array([constant - linear * strength, strength])


def _minima(categories: Sequence[Parabolas]) -> tuple[Floats, Floats]:
    """The values and the strengths of some minima of each toy, (minimum, toy). The least is among them."""
    if len(categories) == 1:
        constant, linear, quadratic = categories[0]
        strengths = linear / quadratic
        return constant - linear * strengths, strengths
    from_widest = _least_from(categories, [int(p.quadratic.argmin()) for p in categories])
    from_smallest = _least_from(categories, [int(p.quadratic.argmax()) for p in categories])
    values, strengths = np.stack([from_widest, from_smallest], axis=1)
    return values, strengths


def allowance(local: ModelAtMass, error: float) -> tuple[float, float]:
    """By how much the other systematics may raise z, and the error of the peak's position in σ.

    error is that of the strength. Each pull is allowed 3σ, at half of which it pays for itself.
    """
    each = []
    for category, windows in zip(local.categories, local.windows, strict=True):
        # The larger of the changes at -1σ and +1σ.
        sizes = np.abs(category.effects(windows)[..., 0]).sum(axis=1)
        gain, stretch, shift, spurious = np.linalg.norm(sizes, axis=0)
        edges = windows.edges(category.spectrum)
        for change in shape_changes(category, edges, windows.masses).values():
            signal = nominal_signal(category).fractions(edges, windows.masses)
            stretch += 2 * np.linalg.norm(np.abs(change).sum(axis=1)) / np.linalg.norm(signal)
        rise = 1.5 * (gain + stretch) + 3 * min(spurious / error, 1.0)
        each.append((rise, shift / windows.sigmas.item()))
    rise, shift = np.max(each, axis=0).tolist()
    return rise, shift


def _has_remeasured_rows(channel: Channel) -> bool:
    return bool(channel.remeasured(channel.nominal_problems.side_terms[0, :, field.SPREAD]).any())


class Screen:
    """For one mass, without the systematics. truths has the expectation in the bins of each channel."""

    def __init__(
        self, local: ModelAtMass, truths: Sequence[Floats], only_wide: bool = False
    ) -> None:
        channels = local.nominal().channels()
        self._truths = truths
        self._parts = [
            _Projection.of(channel, truth, only_wide)
            for channel, truth in zip(channels, truths, strict=True)
        ]
        cubes = sum(part.cubes for part in self._parts)
        self._skew = cubes / sum(part.squares for part in self._parts) ** 1.5
        self.error = sum(part.curvatures.max() for part in self._parts) ** -0.5
        rise, self.shift = allowance(local, self.error)
        # By how much a fit's z may exceed ours, if its peak stays in place.
        self.margin = BASE_MARGIN + min(SKEW_MARGIN * self._skew, MOST_SKEW_MARGIN) + rise
        if any(map(_has_remeasured_rows, channels)):
            self.margin += CONSTRAINT_MARGIN

    def _parabolas(self, counts: Sequence[Floats]) -> list[Parabolas]:
        return [part.parabolas(toys) for part, toys in zip(self._parts, counts, strict=True)]

    def significances(self, counts: Sequence[Floats]) -> Floats:
        """z of each toy. Where a peak is within the margin of beating a dip, it is that of the peak.

        An excess is corrected as Pearson's χ of a counting experiment would be, to the root of its deviance.
        """
        parabolas = self._parabolas(counts)
        values, strengths = _minima(parabolas)
        null = _envelope(parabolas, 0.0)
        z = np.sqrt(np.maximum(null - values.min(axis=0), 0.0))
        best_peak = values.min(axis=0, where=strengths > 0, initial=math.inf)
        peak_z = np.sqrt(np.maximum(null - best_peak, 0.0))
        excess = peak_z * self._skew
        corrected = np.sqrt(2 * np.abs(xlogy(1 + excess, 1 + excess) - excess)) / self._skew
        is_peak = peak_z > np.maximum(z - self.margin, 0.0)
        return np.where(is_peak, np.where(excess > 1e-4, corrected, peak_z), -z)

    def noise_along(self, counts: Sequence[Floats], changes: Sequence[Floats]) -> Floats:
        """How far each toy has fluctuated along some changes of the expectation, (toy, change).

        changes are (change, bin) for each channel. What the background or the yield would take up
        does not count.
        """
        total = np.zeros((len(counts[0]), len(changes[0])))
        for part, truth, toys, change in zip(
            self._parts, self._truths, counts, changes, strict=True
        ):
            scales = _whitening(truth)
            basis = part.common_basis
            left = change * scales - (change * scales) @ basis @ basis.T
            total += (toys - truth) @ (left * scales).T
        return total

    def limits(self, counts: Sequence[Floats], alpha: float) -> Floats:
        """CLs limits that are good enough to put the toys in order."""
        parabolas = self._parabolas(counts)
        truth = self._parabolas([expected[None] for expected in self._truths])
        values, strengths = _minima(parabolas)
        toys = np.arange(values.shape[1])
        least = values.min(axis=0)
        best = strengths[values.argmin(axis=0), toys]
        # A toy's Asimov set has the modes that it selects without signal.
        asimov_curvature = sum(p.quadratic[p.constant.argmin(axis=0), 0] for p in parabolas)
        widest_error = sum(p.quadratic.min() for p in parabolas) ** -0.5
        tested = np.geomspace(0.5 * self.error, 3 * self.error + 4.5 * widest_error, TESTED_YIELDS)
        # The root of -log CLs is nearly linear in the yield.
        gaps = np.empty((len(tested), len(best)))
        for k, at in enumerate(tested.tolist()):
            root = np.sqrt(np.maximum(_envelope(parabolas, at) - least, 0.0)) * np.sign(at - best)
            truth_rise = np.maximum(_envelope(truth, at) - _envelope(truth, 0.0), 0.0)
            shift = np.sqrt(np.minimum(asimov_curvature * at**2, truth_rise))
            log_cls = log_ndtr(-root) - log_ndtr(shift - root)
            gaps[k] = np.sqrt(np.abs(log_cls)) - math.sqrt(-math.log(alpha))
        last_allowed = np.where(gaps < 0, np.arange(len(tested))[:, None], 0).max(axis=0)
        below = np.minimum(last_allowed, len(tested) - 2)
        rise = np.maximum(gaps[below + 1, toys] - gaps[below, toys], 0.02)
        return tested[below] - gaps[below, toys] / rise * np.diff(tested)[below]
