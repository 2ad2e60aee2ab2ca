"""A hepstats calculator that asks the engine directly."""

from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import zfit
from hepstats.hypotests.calculators import AsymptoticCalculator, FrequentistCalculator
from hepstats.hypotests.parameters import POI
from hepstats.hypotests.toyutils import ToyResult
from hepstats.utils import base_sample, base_sampler
from scipy.special import ndtr

from ...errors import InputError
from ...execution.streams import Seed, entropy, stream
from ...inference.profiles.profile import Profile, Quantities
from ...results.fit import FitResult
from ...solver import problem as field
from ...spectrum import Floats
from ...toys.drawing import checked_toys, toy_rows
from ..evaluation import limits
from ..fitting.minimizer import EnvelopeMinimizer
from ..fitting.result import EnvelopeResult
from ..loss.terms import holds_legendre
from .guards import check_same_scale
from .sampler import BinnedSampler

STOCK_TOYS = 100  # hepstats' default


def _share_at_least(sample: Floats, values: Any) -> Floats:
    """The share of a sample that reaches each value, with the data as one more draw, so never 0."""
    below = np.searchsorted(np.sort(sample), np.asarray(values) - 1e-6)  # ties count
    return (len(sample) - below + 1) / (len(sample) + 1)


class EnvelopeCalculator(AsymptoticCalculator, FrequentistCalculator):
    """A calculator for hepstats' Discovery, ConfidenceInterval and UpperLimit.

    It has the interface of both stock calculators, and can test any parameter. Its `poi` is the zfit
    parameter of the signal's yield.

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
    asimov_bins : int or list, optional
        The bins of the zfit data that `asimov_dataset` returns. The tests need none.
    ntoysnull, ntoysalt : int, optional
        The number of toys for each hypothesis, in place of toys.
    """

    def __init__(
        self,
        input: Any,
        minimizer: EnvelopeMinimizer | None = None,
        *,
        toys: int | None = None,
        rng: Seed = None,
        asimov_bins: Any = None,
        ntoysnull: int | None = None,
        ntoysalt: int | None = None,
    ) -> None:
        given = input if isinstance(input, EnvelopeResult) else None
        if given:
            input = given.loss
            minimizer = minimizer or given.minimizer
        minimizer = minimizer or EnvelopeMinimizer()
        if isinstance(input, zfit.result.FitResult) or not isinstance(minimizer, EnvelopeMinimizer):
            raise InputError(
                "Only lb.EnvelopeMinimizer and its results know the envelope. Give the loss."
            )
        self._profiles: dict[str, tuple[Profile, float]] = {}  # each with its constant
        if isinstance(input, FitResult):
            self._of_hunt(input, minimizer)
        else:
            super().__init__(input, minimizer, asimov_bins)
            self._of_loss(input, minimizer)
        self._uses_toys = any(count is not None for count in (toys, ntoysnull, ntoysalt))
        counts = (
            next(n for n in (given, toys, STOCK_TOYS) if n is not None)
            for given in (ntoysnull, ntoysalt)
        )
        self._ntoysnull, self._ntoysalt = (checked_toys(count, 1) for count in counts)
        self._seed = entropy(rng)
        self._asimov = cache(lambda parameter, value: self._toy_profile(parameter).asimov(value))
        self._toy_profile = cache(self._for_toys)

    def _of_hunt(self, fit: FitResult, minimizer: EnvelopeMinimizer) -> None:
        """There is no loss, which the base classes would need."""
        self.poi = zfit.Parameter("signal_yield", fit.signal_yield)
        self._loss = None
        self._minimizer = minimizer
        self._parameters = {self.poi.name: self.poi}
        self._profiles[self.poi.name] = fit._profile, 0.0
        self.__dict__.update(_obs_nll={}, _toys={})
        minimum, _, best, _ = fit._profile.lowest(-np.inf, np.inf)
        self._bestfit = SimpleNamespace(
            params={self.poi: {"value": best}}, fmin=0.5 * minimum, valid=True
        )

    def _of_loss(self, loss: Any, minimizer: EnvelopeMinimizer) -> None:
        if not any(map(holds_legendre, loss.model)):
            raise InputError(
                "The loss has no Legendre background. Use one of hepstats' own calculators."
            )
        self.poi = minimizer.translate(loss).roles.poi
        floating = list(loss.get_params())
        if self.poi is not None and not self.poi.floating:
            floating.append(self.poi)
        self._own_fit = self._bestfit = minimizer._minimize(loss, floating, None)
        self._sampler = BinnedSampler() if loss.model[0].space.is_binned else base_sampler
        self._sample = base_sample

    @property
    def bestfit(self) -> Any:
        """The result of the free fit. Another of the same loss and settings may be assigned."""
        return self._bestfit

    @bestfit.setter
    def bestfit(self, result: Any) -> None:
        check_same_scale(result, self.minimizer)
        if abs(result.fmin - self._bestfit.fmin) > 1e-3:
            raise InputError(
                f"That result has fmin={result.fmin:.3f}, and the fit of this calculator's loss "
                f"{self._bestfit.fmin:.3f}. It is of another loss, or other parameters floated."
            )
        self._bestfit = result

    def _profile(self, parameter: Any) -> Profile:
        if parameter.name not in self._profiles:
            if self.loss is None or parameter not in self._own_fit.params:
                names = [floated.name for floated in self._bestfit.params]
                raise InputError(
                    f"This calculator tests {names} (such as its .poi), not {parameter.name!r}."
                )
            translation = self._own_fit._translation.testing(
                parameter, self._own_fit._minimum.values
            )
            self._profiles[parameter.name] = translation.profile, translation.constant
        profile, _ = self._profiles[parameter.name]
        return profile

    def _for_toys(self, parameter: Any) -> Profile:
        """The profile from which toys and Asimov sets are made."""
        profile = self._profile(parameter)
        if self.loss is None:
            return profile
        translation = self._own_fit._translation
        binned = translation.for_toys()
        if binned is translation:
            return profile
        starts = self._own_fit._minimum.values
        return binned.starting_at(starts).testing(parameter, starts).profile

    @property
    def _errordef(self) -> float:
        return 0.5 if self.loss is None else self.loss.errordef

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
        values = self._profile(pois.parameter).values(pois.values)
        _, constant = self._profiles[pois.name]
        return self._errordef * (values + constant)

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
        asimov = self._asimov(poialt.parameter, float(poialt.values[0]))
        return self._errordef * asimov.values(pois.values)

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
        self._profile(poinull.parameter)
        return super().qobs(poinull, *arguments, **options)

    def qalt(self, *arguments: Any, **options: Any) -> Any:
        """The test statistic under the alternative: in its toys if there are toys, else in its Asimov set.

        Parameters
        ----------
        arguments, options : any
            As for the stock calculators.

        Returns
        -------
        dict or ndarray
            q at each tested value.
        """
        stock: Any = FrequentistCalculator if self._uses_toys else AsymptoticCalculator
        return stock.qalt(self, *arguments, **options)

    def generate_and_fit_toys(self, ntoys: int, poigen: Any, poieval: Any) -> None:
        """Draw toys from the fit at one value, and keep their profiles.

        Parameters
        ----------
        ntoys : int
            How many to add.
        poigen : hepstats POI
            The true value.
        poieval : hepstats POIarray
            The values at which to fit each toy.
        """
        low, high = limits(poigen.parameter)
        truth = float(poigen.value)
        done = self.ntoys(poigen, poieval)
        if not done:
            self.add_toyresult(ToyResult(poigen, poieval))
        stored = self.get_toyresult(poigen, poieval)
        ends = [end for end in (low, high) if np.isfinite(end)]
        rng = stream(self._seed, truth, done) if done else stream(self._seed, truth)
        wanted = Quantities(probes=np.append(stored.poieval.values, ends))
        rows = toy_rows(self._toy_profile(poigen.parameter), truth, ntoys, rng, wanted)
        best = rows[:, field.YIELD]
        halves = self._errordef * rows[:, field.FIELDS :].T
        least = np.zeros(len(rows))
        for end, rise in zip(ends, halves[len(stored.poieval) :], strict=True):
            least += np.where(best < end if end == low else best > end, rise, 0.0)
        stored.add_entries(
            np.clip(best, low, high), least, dict(zip(stored.poieval, halves, strict=False))
        )

    def _distributions(
        self, poinull: Any, poialt: Any, **options: bool
    ) -> tuple[list[Floats], Any]:
        null = [self.qnull(POI(poinull.parameter, at), **options) for at in poinull.values.tolist()]
        alternative = poialt and self.qalt(poinull, poialt, **options)
        return [next(iter(statistics.values())) for statistics in null], poialt and [
            alternative[tested] for tested in poinull
        ]

    def _check_limit_in_range(self, tested: Any) -> None:
        """A grid may pass the parameter's upper limit, as long as the answer cannot lie there."""
        high = limits(tested.parameter)[1]
        profile = self._profile(tested.parameter)
        if not tested.values.max() > high:
            return
        limit = profile.rows(Quantities(alpha=0.05))[0, field.LIMIT]
        if limit > high - 1e-4 * abs(high):
            raise InputError(
                f"The upper limit on {tested.name!r} lies beyond the end of its allowed range, "
                f"{high:g}. Widen that range."
            )

    def _pvalue_(
        self, poinull: Any, poialt: Any, qtilde: bool, onesided: bool, onesideddiscovery: bool
    ) -> tuple[Floats, Floats | None]:
        if poialt is not None:
            self._check_limit_in_range(poinull)
        sides = {"onesided": onesided, "onesideddiscovery": onesideddiscovery}
        if not self._uses_toys and (qtilde or not (onesided or onesideddiscovery)):
            return super()._pvalue_(poinull, poialt, qtilde, **sides)
        q = self.qobs(poinull, qtilde=qtilde, **sides)
        if not self._uses_toys:  # the stock formulae, without their 1 - cdf that ends at 1e-16
            shift = poialt and np.sqrt(self.qalt(poinull, poialt, **sides))
            return ndtr(-np.sqrt(q)), poialt and ndtr(shift - np.sqrt(q))
        null, alternative = self._distributions(poinull, poialt, qtilde=qtilde, **sides)
        pnull = np.array(list(map(_share_at_least, null, q)))
        return pnull, poialt and np.array(list(map(_share_at_least, alternative, q)))

    def _expected_pvalue_(
        self, poinull: Any, poialt: Any, nsigma: Any, CLs: bool, **sides: bool
    ) -> list[Floats]:
        if not self._uses_toys:
            return super()._expected_pvalue_(poinull, poialt, nsigma, CLs, **sides)
        null, alternative = self._distributions(poinull, poialt, **sides)
        quantiles = [
            np.quantile(_share_at_least(n, a) / (_share_at_least(a, a) if CLs else 1), ndtr(nsigma))
            for n, a in zip(null, alternative, strict=True)
        ]
        return list(np.transpose(quantiles))

    @classmethod
    def from_yaml(
        cls, filename: str, input: Any, minimizer: Any = None, **options: Any
    ) -> "EnvelopeCalculator":
        """A calculator with the toys that `to_yaml` wrote.

        Parameters
        ----------
        filename : str
            That file.
        input, minimizer, options : any
            As for the constructor.

        Returns
        -------
        EnvelopeCalculator
            It draws more toys only where those are too few.
        """
        calculator = cls(input, minimizer, **{"toys": STOCK_TOYS} | options)
        for toys in calculator.toysresults_from_yaml(filename):
            calculator.add_toyresult(toys)
        return calculator
