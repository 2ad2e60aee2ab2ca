"""What lmax="auto" has chosen for one background and one data set."""

from dataclasses import dataclass, replace
from typing import Any

from ...curve.polynomial import PolynomialPrior
from ...curve.summary import Peak
from ...spectrum import Floats


@dataclass(frozen=True, eq=False)
class SoftModes:
    """The constraints on the coefficients, and what they were chosen for. The further modes are 0."""

    prior: PolynomialPrior
    free: int  # how many of the first modes are as good as free
    fits: bool  # do the modes describe the sidebands?
    missing_peaks: tuple[Peak, ...]
    data: Any  # the key of the sample
    events: float
    shapes: tuple[tuple[str, float], ...]  # the parameters of the shapes, by name
    floating: frozenset[str]  # the names of all the parameters that floated
    centres: Floats | None = None  # of the constraints for an Asimov set; otherwise they are 0

    @property
    def lmax(self) -> int:
        return len(self.prior.coefficients) - 1

    @property
    def is_soft(self) -> bool:
        """True if it has any mode beyond those that are free."""
        return self.lmax >= self.free

    def scaled(self, factor: float) -> "SoftModes":
        """With the constraints of the soft modes wider by this factor, and centred on 0."""
        rows = self.prior.rows.copy()
        rows[:, self.free :] /= factor
        prior = self.prior._replace(rows=rows)
        return replace(self, prior=prior, centres=None)
