"""A hepstats calculator that asks the engine directly."""

from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import zfit
from hepstats.hypotests.calculators import AsymptoticCalculator
from scipy.special import ndtr

from ..errors import InputError
from ..execution.streams import Seed, entropy, stream
from ..inference.profile import Quantities
from ..results.fit import FitResult
from ..solver import problem as field
from ..spectrum import Floats
from ..toys.drawing import checked_toys, toy_rows
from .evaluation import limits
from .minimizer import EnvelopeMinimizer, EnvelopeResult


def _share_at_least(sample: Floats, values: Any) -> Floats:
    """Never 0: the data count as one more draw. Fits are good to 1e-7, and ties count."""
    below = np.searchsorted(np.sort(sample), np.asarray(values) - 1e-6)
    return (len(sample) - below + 1) / (len(sample) + 1)


class EnvelopeCalculator(AsymptoticCalculator):
    """A calculator for hepstats' Discovery, ConfidenceInterval and UpperLimit.

    Its `poi` is the zfit parameter of the signal's yield.

    Parameters
    ----------
    input : zfit loss, or result
        The result may be a FitResult or that of an EnvelopeMinimizer.
    minimizer : EnvelopeMinimizer, optional
        Gives the method and the penalty for a loss.
    toys : int, optional
        The number of toys at each point. By default the formulae are asymptotic.
    rng : int or numpy.random.Generator, optional
        The seed of the toys. None takes a new one, or that of the checkpoint.
    """

    def __init__(
        self,
        input: Any,
        minimizer: EnvelopeMinimizer | None = None,
        *,
        toys: int | None = None,
        rng: Seed = None,
    ) -> None:
        # The base class needs a loss, only to rebuild it; here nothing is rebuilt or traced.
        if isinstance(input, EnvelopeResult):
            input, minimizer = input.loss, minimizer or input.minimizer
        self._minimizer = minimizer or EnvelopeMinimizer()
        if isinstance(input, zfit.result.FitResult) or not isinstance(
            self._minimizer, EnvelopeMinimizer
        ):
            raise InputError(
                "Only lb.EnvelopeMinimizer and its results know the envelope. Give the loss."
            )
        if isinstance(input, FitResult):
            self._loss, self._profile = None, input._profile
            self.poi = zfit.Parameter("signal_yield", input.signal_yield)
        else:
            found = self._minimizer.translate(input)
            self._loss, self._profile, self.poi = input, found.profile, found.poi
        self._toys = None if toys is None else checked_toys(toys, 1)
        self._seed, self._limits = entropy(rng), limits(self.poi)
        self._parameters = {self.poi.name: self.poi}
        self._obs_nll: dict[Any, float] = {}
        self._asimov, self._toy_rows = cache(self._profile.asimov), cache(self._draw)
        minimum, _, best, _ = self._profile.lowest(*self._limits)
        self._best = SimpleNamespace(
            params={self.poi: {"value": best}}, fmin=0.5 * minimum, valid=True
        )
        self._bestfit = None

    @property
    def bestfit(self) -> Any:
        """The poi's best value and fmin. For the other parameters, run the minimizer."""
        return self._best

    def _values(self, pois: Any) -> Floats:
        if pois.parameter is not self.poi:
            raise InputError(
                f"This calculator tests {self.poi.name!r} (its .poi), not {pois.name!r}."
            )
        return pois.values

    def obs_nll(self, pois: Any) -> Floats:
        """Half the envelope of the data.

        Parameters
        ----------
        pois : hepstats POIarray
            The values of the yield.

        Returns
        -------
        ndarray
            Λ/2 at each value.
        """
        return 0.5 * self._profile.values(self._values(pois))

    def asimov_nll(self, pois: Any, poialt: Any) -> Floats:
        """Half the envelope of an Asimov set.

        Parameters
        ----------
        pois : hepstats POIarray
            The values of the yield.
        poialt : hepstats POI
            The yield in that set.

        Returns
        -------
        ndarray
            Λ/2 at each value.
        """
        return 0.5 * self._asimov(float(self._values(poialt)[0])).values(self._values(pois))

    def qobs(self, poinull: Any, *arguments: Any, **options: Any) -> Floats:
        """The observed test statistic.

        Parameters
        ----------
        poinull : hepstats POIarray
            The tested yields.
        arguments, options : any
            As for the stock calculators.

        Returns
        -------
        ndarray
            q at each value.
        """
        self._values(poinull)
        return super().qobs(poinull, *arguments, **options)

    def _draw(self, strength: float, probes: tuple[float, ...]) -> Floats:
        rng = stream(self._seed, strength)
        return toy_rows(
            self._profile, strength, self._toys or 0, rng, Quantities(probes=np.array(probes))
        )

    def _toy_statistics(self, truth: float, tested: Floats, qtilde: bool, side: int) -> Floats:
        """q for each tested yield and toy. It is 0 where the estimate is on that side of it."""
        low, high = max(self._limits[0], 0.0) if qtilde else self._limits[0], self._limits[1]
        ends = [end for end in (low, high) if np.isfinite(end)]
        rows = self._toy_rows(truth, (*tested.tolist(), *ends))
        best, rises = rows[:, field.YIELD], rows[:, field.FIELDS :].T
        q = rises[: len(tested)]
        for end, rise in zip(ends, rises[len(tested) :], strict=True):
            q = q - np.where(best < end if end == low else best > end, rise, 0.0)
        return np.where(
            side * (np.clip(best, low, high) - tested[:, None]) > 0, 0.0, np.maximum(q, 0.0)
        )

    def _distributions(
        self, poinull: Any, poialt: Any, qtilde: bool, onesided: bool, onesideddiscovery: bool
    ) -> tuple[list[Floats], Any]:
        side, tested = -1 if onesideddiscovery else int(onesided), self._values(poinull)
        null = [self._toy_statistics(at, np.array([at]), qtilde, side)[0] for at in tested.tolist()]
        return null, poialt and self._toy_statistics(float(poialt.value), tested, qtilde, side)

    def _check_limit_in_range(self, tested: Floats) -> None:
        """A grid may pass the poi's upper limit, as long as the answer cannot lie there."""
        high = self._limits[1]
        if (
            tested.max() > high
            and self._profile.rows(Quantities(alpha=0.05))[0, field.LIMIT] > high
        ):
            raise InputError(
                f"The upper limit on {self.poi.name!r} lies beyond the end of its allowed range, "
                f"{high:g}. Widen that range."
            )

    def _pvalue_(
        self, poinull: Any, poialt: Any, qtilde: bool, onesided: bool, onesideddiscovery: bool
    ) -> tuple[Floats, Floats | None]:
        if poialt is not None:
            self._check_limit_in_range(self._values(poinull))
        sides = {"onesided": onesided, "onesideddiscovery": onesideddiscovery}
        if self._toys is None and (qtilde or not (onesided or onesideddiscovery)):
            return super()._pvalue_(poinull, poialt, qtilde, **sides)
        q = self.qobs(poinull, qtilde=qtilde, **sides)
        if self._toys is None:  # the stock formulae, without their 1 - cdf that ends at 1e-16
            shift = poialt and np.sqrt(self.qalt(poinull, poialt, **sides))
            return ndtr(-np.sqrt(q)), poialt and ndtr(shift - np.sqrt(q))
        null, alternative = self._distributions(poinull, poialt, qtilde, **sides)
        pnull = np.array(list(map(_share_at_least, null, q)))
        return pnull, poialt and np.array(list(map(_share_at_least, alternative, q)))

    def _expected_pvalue_(
        self, poinull: Any, poialt: Any, nsigma: Any, CLs: bool, **sides: bool
    ) -> list[Floats]:
        if self._toys is None:
            return super()._expected_pvalue_(poinull, poialt, nsigma, CLs, **sides)
        null, alternative = self._distributions(poinull, poialt, **sides)
        quantiles = [
            np.quantile(_share_at_least(n, a) / (_share_at_least(a, a) if CLs else 1), ndtr(nsigma))
            for n, a in zip(null, alternative, strict=True)
        ]
        return list(np.transpose(quantiles))
