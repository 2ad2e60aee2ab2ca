"""The look-elsewhere effect: a global p-value, from what the scans of background-only toys have found."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ..errors import checked_number
from ..spectrum import Floats, Immutable
from ..toys.whole_spectra import ENOUGH_CROSSINGS, LEVELS
from .text import Described, Lines, pvalue_text

NOTABLE_P = 0.05  # a flagged excess with a smaller global p-value must not go unmentioned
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

    def _position(self, digits: int) -> str:
        """The mass of the largest excess as text, with its value on the second axis of a grid."""
        return f"{self.mass:.{digits}g}" + (f", {self.axis} {self.value:g}" if self.axis else "")

    def _direct(self, z: float) -> tuple[float, float]:
        """The p-value from the count of the toys that reach z, and its error."""
        toys = len(self.highest)
        pvalue = ((self.highest >= z).sum() + 1) / (toys + 1)
        return pvalue, math.sqrt(max(pvalue * (1 - pvalue), 1 / toys) / toys)

    def _extrapolated(self, z: float, below: float) -> tuple[float, float]:
        """log p and its relative error, from the highest well-filled level under below."""
        toys = len(self.highest)
        crossings, squares = self._crossings  # summed over the toys, for each level
        usable = np.flatnonzero((crossings >= ENOUGH_CROSSINGS) & (below >= LEVELS))
        k = usable[-1] if usable.size else 0
        mean = (crossings[k] + 1) / toys
        log_count = math.log(mean) - 0.5 * (z**2 - LEVELS[k] ** 2)
        log_p = log_count if log_count < -30 else math.log(-math.expm1(-math.exp(log_count)))
        spread = math.sqrt(max(squares[k] / toys - mean**2, 1 / toys) / toys)
        return max(log_p, float(log_ndtr(-z))), spread / mean

    def _counts_directly(self, z: float) -> bool:
        """True if the p-value of z is counted among the toys, and not extrapolated."""
        return (self.highest >= z).sum() >= ENOUGH_TOYS or z < LEVELS[0] + 1

    def _log_pvalue(self, z: float) -> float:
        """The logarithm of the global p-value of the local significance z."""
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
        """The size of the look-elsewhere effect: the global p-value over the local one.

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
        """The global p-value of the largest excess."""
        return self.pvalue_at(self.local_significance)

    @property
    def significance(self) -> float:
        """The global significance: the one-sided z of the global p-value."""
        return -float(
            ndtri_exp(min(self._log_pvalue(self.local_significance), -0.5 / len(self.highest)))
        )

    @property
    def trials_factor(self) -> float:
        """The size of the look-elsewhere effect: the global p-value over the local one."""
        return self.trials_factor_at(self.local_significance)

    @property
    def method(self) -> str:
        """How the p-value was found: by counting "toys", or by extrapolating "upcrossings"."""
        return "toys" if self._counts_directly(self.local_significance) else "upcrossings"

    @property
    def error(self) -> float:
        """The statistical error of the global p-value."""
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
        """True if a flagged mass has the largest z, and would be significant if it counted."""
        larger = self.left_out > self.local_significance
        return larger and self.pvalue_at(self.left_out) < NOTABLE_P

    def _headline(self) -> str:
        """The local and the global significance in one line, for the title of a plot."""
        if self._hides_an_excess:
            return f"largest excess: local {self.left_out:.1f}σ at a flagged mass, with no global p"
        local = f"local {self.local_significance:.1f}σ at {self._position(4)}"
        return (
            f"largest excess: {local}, global {self.significance:.1f}σ ({pvalue_text(self.pvalue)})"
        )

    def _described(self) -> tuple[str, Lines]:
        z = self.local_significance
        flags = f" [FLAGGED: {' '.join(self.flags)}]" if self.flags else ""
        local = f"local z = {z:.2f} ({pvalue_text(ndtr(-z))}) at mass {self._position(5)}{flags}"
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
