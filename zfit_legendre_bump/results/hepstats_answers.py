"""A fit's answers in the form that hepstats gives them."""

from dataclasses import dataclass
from typing import Any

from scipy.special import ndtr, ndtri

from ..errors import checked_number
from ..execution.streams import Seed


@dataclass(frozen=True)
class HepstatsAnswers:
    """Answers with the keys and conventions of hepstats, solved exactly instead of on a grid."""

    _fit: Any  # a FitResult

    def discovery(self) -> tuple[float, float]:
        """As Discovery.result.

        Returns
        -------
        (float, float)
            The local p-value and z, which are (0.5, 0) for a deficit. z does not saturate.
        """
        if self._fit.pvalue != ndtr(-self._fit.significance):  # toys leave z asymptotic
            return min(self._fit.pvalue, 0.5), max(-float(ndtri(self._fit.pvalue)), 0.0)
        z = max(self._fit.significance, 0.0)
        return float(ndtr(-z)), z

    def interval(self, alpha: float = 0.32) -> dict[str, float]:
        """As ConfidenceInterval.interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        dict
            The keys are observed, lower and upper.
        """
        low, high = self._fit.interval(cl=1 - checked_number("alpha", alpha, above=0.0, below=1.0))
        return {"observed": self._fit.signal_yield, "upper": high, "lower": low}

    def upperlimit(
        self, alpha: float = 0.05, CLs: bool = True, *, asimov: bool = False, rng: Seed = 0
    ) -> dict[str, float]:
        """As UpperLimit.upperlimit.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        CLs : bool
            True gives the CLs limit, and False the CLs+b one.
        asimov : bool
            Whether the expected limits come from the Asimov formula, and not from toys.
        rng : int or numpy.random.Generator, optional
            The seed of the toys. None takes a new one.

        Returns
        -------
        dict
            The observed limit and the five expected ones.
        """
        cl = 1 - checked_number("alpha", alpha, above=0.0, below=0.5)
        fit = self._fit
        bands = (
            fit.asimov_limits(cl=cl, cls=CLs)
            if asimov
            else fit.expected_limits(cl=cl, cls=CLs, rng=rng)
        )
        return {"observed": fit.upper_limit(cl=cl, cls=CLs), **bands}
