"""Answers with the keys and conventions of hepstats, solved exactly instead of on a grid."""

from dataclasses import dataclass

from scipy.special import ndtr

from ..errors import checked_number
from ..solver import problem as field
from .columns import interval_level
from .profile import Profile, Wanted


@dataclass(frozen=True)
class HepstatsAnswers:
    _profile: Profile

    def discovery(self) -> tuple[float, float]:
        """As Discovery.result: p and z, with (0.5, 0) for a deficit. z does not saturate."""
        z = max(float(self._profile.rows(Wanted())[0, field.SIGNIFICANCE]), 0.0)
        return float(ndtr(-z)), z

    def interval(self, alpha: float = 0.32) -> dict[str, float]:
        """As ConfidenceInterval.interval."""
        level = interval_level(1 - checked_number("alpha", alpha, above=0.0, below=1.0))
        row = self._profile.rows(Wanted(level=level))[0].tolist()
        return {"observed": row[field.YIELD], "upper": row[field.HIGH], "lower": row[field.LOW]}
