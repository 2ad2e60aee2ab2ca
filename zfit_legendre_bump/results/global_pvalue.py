"""The look-elsewhere effect: from the scans of background-only toys to a global p-value."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ..errors import InputError, checked_number
from ..execution.runner import Runner
from ..inference.columns import joined
from ..inference.flags import SKIPPED, UNTESTED, has_flag, with_role
from ..inference.joint import JointModel
from ..inference.methods import FRACTIONS, TOYS, require
from ..spectrum import Columns, Floats, Immutable
from ..toys.drawing import check_losses
from ..toys.null_spectrum import common_nulls
from ..toys.runs import identity, origin_of
from ..toys.whole_spectra import ENOUGH_CROSSINGS, LEVELS, SPECTRA_PER_PIECE, Line, SpectrumToys
from .text import Described, Lines, pvalue_text

NOTABLE_P = 0.05
ENOUGH_TOYS = 10  # above the observed z, for their count to be the answer


@dataclass(frozen=True, eq=False, repr=False)
class GlobalPValue(Immutable, Described):
    """The chance that background alone gives so large an excess anywhere in the scan.

    `method` is "toys" for a direct count and "upcrossings" for the Gross-Vitells extrapolation.
    `error` is statistical. `highest` holds each toy's largest z.
    """

    mass: float
    local_significance: float
    flags: tuple[str, ...]  # of the scan at that mass
    left_out: float  # the largest z among the masses that do not count, or -inf
    spurious: float  # the largest |z| that the scan finds in the noise-free null spectrum
    seed: int
    tested: int  # how many masses count
    highest: Floats
    _crossings: Floats = field(repr=False)
    axis: str = ""  # the second axis of a grid,
    value: float | None = None  # and where on it the largest excess lies

    def _place(self, digits: int) -> str:
        return f"{self.mass:.{digits}g}" + (f", {self.axis} {self.value:g}" if self.axis else "")

    def _direct(self, z: float) -> tuple[float, float]:
        toys = len(self.highest)
        pvalue = ((self.highest >= z).sum() + 1) / (toys + 1)
        return pvalue, math.sqrt(max(pvalue * (1 - pvalue), 1 / toys) / toys)

    def _extrapolated(self, z: float, below: float) -> tuple[float, float]:
        """log p and its relative error, from the highest well-filled level under below."""
        toys, (first, second) = len(self.highest), self._crossings
        usable = np.flatnonzero((first >= ENOUGH_CROSSINGS) & (below >= LEVELS))
        k = usable[-1] if usable.size else 0
        mean = (first[k] + 1) / toys
        log_count = math.log(mean) - 0.5 * (z**2 - LEVELS[k] ** 2)
        log_p = log_count if log_count < -30 else math.log(-math.expm1(-math.exp(log_count)))
        spread = math.sqrt(max(second[k] / toys - mean**2, 1 / toys) / toys)
        return max(log_p, float(log_ndtr(-z))), spread / mean

    def _counts_directly(self, z: float) -> bool:
        return (self.highest >= z).sum() >= ENOUGH_TOYS or z < LEVELS[0] + 1

    def _log_pvalue(self, z: float) -> float:
        if self._counts_directly(z):
            return math.log(self._direct(z)[0])
        # No higher than where the counting ended, so that p never rises with z.
        # Nor above the sum of the local p-values, which upcrossings exceed for masses far apart.
        bounds = (
            math.log(ENOUGH_TOYS / len(self.highest)),
            math.log(self.tested) + float(log_ndtr(-z)),
        )
        return min(self._extrapolated(z, z)[0], *bounds)

    def pvalue_at(self, z: float) -> float:
        """The global p-value of any local significance. It is never 0.

        Parameters
        ----------
        z : float
            A local significance.

        Returns
        -------
        float
            The global p-value.
        """
        return max(math.exp(self._log_pvalue(checked_number("z", z))), math.ulp(0.0))

    def trials_factor_at(self, z: float) -> float:
        """The global p-value over the local one.

        Parameters
        ----------
        z : float
            A local significance.

        Returns
        -------
        float
            The trials factor.
        """
        return math.exp(self._log_pvalue(checked_number("z", z)) - log_ndtr(-z))

    @property
    def pvalue(self) -> float:
        return self.pvalue_at(self.local_significance)

    @property
    def significance(self) -> float:
        return -float(
            ndtri_exp(min(self._log_pvalue(self.local_significance), -0.5 / len(self.highest)))
        )

    @property
    def trials_factor(self) -> float:
        return self.trials_factor_at(self.local_significance)

    @property
    def method(self) -> str:
        return "toys" if self._counts_directly(self.local_significance) else "upcrossings"

    @property
    def error(self) -> float:
        z = self.local_significance
        counted = self.method == "toys"
        return self._direct(z)[1] if counted else self.pvalue * self._extrapolated(z, z)[1]

    @property
    def check(self) -> tuple[float, float, float]:
        """A z that both methods reach, the extrapolated p over the counted one there, and its error."""
        z = float(np.sort(self.highest)[-min(6 * ENOUGH_TOYS, len(self.highest) // 2 + 1)])
        direct, error = self._direct(z)
        log_p, spread = self._extrapolated(max(z, 1.0), z - 0.75)
        ratio = math.exp(log_p) / direct
        return z, ratio, ratio * math.hypot(error / direct, spread)

    @property
    def _hides_an_excess(self) -> bool:
        """Would a flagged mass be significant, if it counted?"""
        larger = self.left_out > self.local_significance
        return larger and self.pvalue_at(self.left_out) < NOTABLE_P

    def _headline(self) -> str:
        if self._hides_an_excess:
            return f"largest excess: local {self.left_out:.1f}σ at a flagged mass, with no global p"
        local = f"local {self.local_significance:.1f}σ at {self._place(4)}"
        return (
            f"largest excess: {local}, global {self.significance:.1f}σ ({pvalue_text(self.pvalue)})"
        )

    def _described(self) -> tuple[str, Lines]:
        z = self.local_significance
        flags = f" [FLAGGED: {' '.join(self.flags)}]" if self.flags else ""
        local = f"local z = {z:.2f} ({pvalue_text(ndtr(-z))}) at mass {self._place(5)}{flags}"
        whole = f"{pvalue_text(self.pvalue)} ± {self.error:.2g}, z = {self.significance:.2f}"
        if self._hides_an_excess:
            whole = (
                f"NONE for the largest excess, z = {self.left_out:.2f}, which is flagged. "
                f"For the other masses alone, {whole}"
            )
        lines = [("largest excess", local), ("global", whole)]
        lines.append(("trials factor", f"{self.trials_factor:.3g}"))
        if self.method == "upcrossings":
            text = "by upcrossings; at z = {:.2f} they give {:.2f} ± {:.2f} of the direct count"
            lines.append(("extrapolated", text.format(*self.check)))
        if self.left_out > z and not self._hides_an_excess:
            lines.append(("not counted", f"a flagged mass has local z = {self.left_out:.2f}"))
        if self.spurious > 1:
            text = f"the background model finds |z| = {self.spurious:.1f} in the smooth null"
            lines.append(("warning", text))
        return f"Global significance from {len(self.highest):,} toys (seed {self.seed})", lines


def global_pvalue(
    scans: Sequence[tuple[JointModel, Columns]],
    axis: str,
    calculation: str,
    toys: int,
    seed: int,
    null: Any,
    runner: Runner,
) -> GlobalPValue:
    """The statistic is the largest z among the masses that count, in data and toys alike.

    Masses with a flag that no toy can imitate never count; a poor fit does not, where it occurs.
    """
    scans = [
        (
            model,
            {name: column[np.argsort(own["mass"], kind="stable")] for name, column in own.items()},
        )
        for model, own in scans
    ]
    for model, _ in scans:
        require(model.method, TOYS)
    columns, ends = (
        joined([own for _, own in scans]),
        np.cumsum([len(own["mass"]) for _, own in scans])[:-1],
    )
    tested, z = ~with_role(columns["flags"], UNTESTED), columns["significance"]
    counted = tested & ~with_role(columns["flags"], SKIPPED)
    if not counted.any():
        raise InputError("Every mass is flagged, so there is no excess whose significance to find.")
    nulls, places = common_nulls(scans, null)

    def work_at(where: np.ndarray) -> SpectrumToys:
        pieces = zip(scans, np.split(where, ends), places, strict=True)
        return SpectrumToys(
            [Line(model, own["mass"][kept], at, calculation) for (model, own), kept, at in pieces],
            nulls,
            seed,
            toys,
        )

    work, biases = work_at(tested), np.zeros(len(z))
    if all(FRACTIONS in model.method.supports for model, _ in scans):
        biases[tested] = np.abs(np.nan_to_num(work.without_noise(), neginf=0.0))
    # Where the modes run out in the null spectrum too, every toy would have a false signal.
    if (biased := has_flag(columns["flags"], "steep") & (biases > 1)).any():
        work = work_at(tested := tested & ~biased)
    tasks = [
        (k, min(SPECTRA_PER_PIECE, toys - done))
        for k, done in enumerate(range(0, toys, SPECTRA_PER_PIECE))
    ]
    fewer = biased.any() or has_flag(columns["flags"], "hard_edge").any()
    settings = toys, *nulls, *[columns["mass"][tested]] * bool(fewer)
    identities = chain(*(identity(*own) for own in scans), settings)
    pieces = runner.resumable(
        "Global toys", work, tasks, seed, identities, origin_of([model for model, _ in scans])
    )
    check_losses(int(sum(piece["lost"] for piece in pieces)), toys * int(tested.sum()))
    top = np.flatnonzero(counted)[z[counted].argmax()]
    found = GlobalPValue(
        mass=float(columns["mass"][top]),
        local_significance=float(z[top]),
        flags=tuple(columns["flags"][top].split()),
        left_out=float(np.fmax.reduce(z[~counted], initial=-np.inf)),
        spurious=float(biases[counted].max(initial=0.0)),
        seed=seed,
        tested=int(tested.sum()),
        highest=np.concatenate([piece["highest"] for piece in pieces]),
        _crossings=np.sum([piece["crossings"] for piece in pieces], axis=0),
        axis=axis,
        value=float(columns[axis][top]) if axis else None,
    )
    if found._hides_an_excess:
        warnings.warn(
            f"The largest excess, with local z = {found.left_out:.2f}, is at a flagged mass, and the "
            "global p-value is not about it. Mend the cause of that flag, and scan again.",
            stacklevel=3,
        )
    return found
