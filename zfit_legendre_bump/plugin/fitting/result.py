"""The result of the envelope's minimizer, with all that zfit's own results have."""

import math
import re
from copy import copy
from functools import cached_property
from itertools import product
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import zfit
from numpy.typing import ArrayLike
from scipy.special import erf
from zfit.minimizers.fitresult import Approximations, ParamHolder

from ...errors import InputError, checked_choice, checked_number
from ...inference.columns import interval_level
from ...inference.profiles.profile import EVERYWHERE, Quantities
from ...solver import problem as field
from ...solver.roots import crossing
from ...spectrum import Floats, as_vector
from ..evaluation import limits
from ..loss.channels import touches_zero
from ..loss.translation import Minimum, Translation
from ..pdfs.legendre_pdfs import DEFAULT_NAME
from .covariance import Curvature
from .diagnosis import Diagnosis, diagnose
from .stand_in_minuit import FunctionMinimum, Quality, StandInMinuit


class _Wide(NamedTuple):
    value: float
    error: float
    significance: float


class _Parameters(ParamHolder):
    """legendre_a0 also finds legendre2_a0, if that is the only background with the default name."""

    def __missing__(self, name: Any) -> Any:
        plain = {
            key: re.sub(rf"^{DEFAULT_NAME}\d+_", f"{DEFAULT_NAME}_", getattr(key, "name", key))
            for key in self.data
        }
        if len(keys := [key for key, plain_name in plain.items() if plain_name == name]) != 1:
            raise KeyError(name)
        return self.data[keys[0]]


class EnvelopeResult(zfit.result.FitResult):
    """A zfit result whose errors include the choice of submodel.

    fmin is Λ/2: the negative log-likelihood up to a constant of the data, plus half the penalty of the
    modes and of their constraints. For a χ² it is Λ. It is what loss.value() gives at the fit.
    `modes` has the submodel of each model of the loss.
    """

    def __init__(
        self, loss: Any, parameters: Any, minimizer: Any, translation: Translation, minimum: Minimum
    ) -> None:
        # The base class would compute fmin from the loss: seconds of tracing, and no penalty.
        fmin = loss.errordef * minimum.value
        values = {p: minimum.values[p] for p in parameters}
        stand_in = SimpleNamespace(value=lambda full: fmin)
        criterion = SimpleNamespace(name="exact")
        super().__init__(stand_in, values, minimizer, True, 0.0, fmin, criterion)
        self._loss = loss
        self._errordef: float = loss.errordef
        self._translation = translation
        self._minimum = minimum
        original = FunctionMinimum(self._quality)
        self._info |= {"original": original, "minuit": StandInMinuit(original)}
        self._params: ParamHolder = _Parameters(self._params.data)
        self.modes: tuple[tuple[int, ...], ...] = tuple(
            part.legendre.all_modes(part.channel.family.submodels[fit.submodel])
            if part.legendre
            else ()
            for part, fit in zip(translation.channels, minimum.fits, strict=True)
        )

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return diagnose(self._translation, self._minimum, lambda: self._curvature)

    def _quality(self) -> Quality:
        gradient = self._residual_gradient()
        return Quality(
            fval=self.fmin,
            errordef=self._errordef,
            edm=float(self._errordef * gradient @ self._curvature.covariance() @ gradient),
            edm_goal=self.minimizer.tol,
            has_posdef_covar=self._curvature.is_positive,
            has_parameters_at_limit=self.params_at_limit,
        )

    def _residual_gradient(self) -> Floats:
        """Of Λ/2. Where a fit touches zero, the boundary balances what is left."""
        return self._curvature.residual_gradient() * (
            not any(map(touches_zero, self._minimum.fits))
        )

    @property
    def flags(self) -> tuple[str, ...]:
        """As those of a hunt."""
        return self._diagnosis.flags

    @property
    def gof_pvalue(self) -> float:
        """The goodness of fit of the wide model."""
        return self._diagnosis.gof_pvalue

    @cached_property
    def effective_parameters(self) -> float:
        """How many parameters the fit has used, for the degrees of freedom of a χ².

        A dropped mode does not count, and a soft mode counts as far as the data determine it.
        """
        floating = {parameter.name for parameter in self.params}
        count = float(len(floating))
        for channel, modes in zip(self._translation.channels, self.modes, strict=True):
            if not (term := channel.legendre):
                continue
            free = {mode for mode, a in term.coefficients.items() if a.name in floating}
            used = free.intersection(modes) - (set() if term.counts_events else {0})
            count += len(used) - len(free)
            if term.choice and len(used - {0}) == term.choice.lmax:
                count -= term.choice.lmax + 1 - term.choice.prior.in_effect
        return count

    @property
    def approx(self) -> Any:
        """The gradient and the inverse Hessian, from which zfit's EDM criterion is computed."""
        if self._is_frozen:
            return super().approx
        weight = 2 * self._errordef
        gradient = weight * self._residual_gradient()
        covariance = self._curvature.covariance() / weight
        return Approximations(list(self.params), gradient=gradient, inv_hessian=covariance)

    @cached_property
    def _wide(self) -> _Wide:
        if (poi := self._translation.roles.poi) is None:
            return _Wide(math.nan, math.nan, math.nan)
        profile = self._translation.testing(poi, self._minimum.values).profile
        row = profile.only([-1] * len(profile.channels)).rows(Quantities(level=1.0))[0]
        z = row[field.SIGNIFICANCE] if math.isfinite(row[field.SIGNIFICANCE]) else math.nan
        return _Wide(row[field.YIELD], 0.5 * (row[field.HIGH] - row[field.LOW]), z)

    @property
    def wide_yield(self) -> float:
        """The poi in the wide model, which has no selection. It is NaN if there is no signal."""
        return self._wide.value

    @property
    def wide_error(self) -> float:
        """The error of the poi in the wide model."""
        return self._wide.error

    @property
    def wide_significance(self) -> float:
        """The z of the poi in the wide model."""
        return self._wide.significance

    def _floating(self, parameter: Any) -> Any:
        name = parameter if isinstance(parameter, str) else getattr(parameter, "name", None)
        if not (matching := [p for p in self.params if p.name == name]):
            raise InputError(
                f"{name!r} did not float in this fit. These did: {[p.name for p in self.params]}."
            )
        return matching[0]

    def profile(self, values: ArrayLike, param: Any = None) -> Floats:
        """ΔΛ, the rise of the envelope above the fit. It is quicker than a scan of fits.

        Parameters
        ----------
        values : array_like
            The values of the parameter.
        param : zfit.Parameter, optional
            By default it is the poi.

        Returns
        -------
        ndarray
            ΔΛ at each value, with all the other parameters and the submodel fitted anew.
        """
        parameter = self._floating(self._translation.roles.poi if param is None else param)
        translation = self._translation.testing(parameter, self._minimum.values)
        rises = (
            translation.profile.values(as_vector("values", np.atleast_1d(values)))
            + translation.constant
            - self._minimum.value
        )
        return np.maximum(rises, 0.0)

    def _input_check_params(self, params: Any) -> list[Any]:
        return list(map(self._floating, super()._input_check_params(params)))

    def _check_get_uncached_params(self, params: Any, **_: Any) -> Any:
        return params  # zfit would refuse a second level under the same name

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self._translation, self._minimum, list(self.params), True)

    def _covariance(self, method: Any, *, weightcorr: Any = None) -> dict[Any, float]:
        checked_choice("method", method, self._hesse_methods)  # they differ only in their means
        raw = self.loss.is_weighted and weightcorr == type(weightcorr).FALSE
        matrix = (
            Curvature(self._translation, self._minimum, list(self.params), False)
            if raw
            else self._curvature
        ).covariance()
        return dict(zip(product(self.params, self.params), matrix.ravel().tolist(), strict=True))

    def errors(
        self,
        params: Any = None,
        method: Any = None,
        name: str | None = None,
        cl: float | None = None,
        *,
        sigma: float | None = None,
        error_name: str | None = None,
    ) -> tuple[dict[Any, Any], None]:
        """The envelope's intervals in the form of MINOS errors, with zfit's arguments."""
        if sigma is not None and cl is None:
            cl = erf(checked_number("sigma", sigma, above=0.0) / math.sqrt(2))
            sigma = None
        return super().errors(params, method, error_name or name, cl, sigma=sigma)

    def _error(self, params: Any, method: Any, cl: float) -> tuple[dict[Any, Any], None]:
        checked_choice("method", method, self._error_methods)
        errors = {}
        for parameter in params:
            best = self.params[parameter]["value"]
            low, high = limits(parameter)
            ends = np.clip(self._interval(parameter, interval_level(cl)), low, high).tolist()
            lower, upper = ends
            tolerance = {"rel_tol": 1e-6, "abs_tol": 1e-6 * abs(best)}
            errors[parameter] = {
                "lower": lower - best,
                "upper": upper - best,
                "lower_valid": math.isfinite(lower),
                "upper_valid": math.isfinite(upper),
                "is_valid": math.isfinite(upper - lower),
                "at_lower_limit": math.isclose(lower, low, **tolerance),
                "at_upper_limit": math.isclose(upper, high, **tolerance),
            }
        return errors, None

    def _has_profile(self, parameter: Any) -> bool:
        """The coefficients are too many for one each. The engine cannot hold the yield of a log link."""
        for term in filter(None, (channel.legendre for channel in self._translation.channels)):
            without = list(term.coefficients.values())
            if term.exponent and not term.choice:
                without += term.term.factors
            if any(parameter is other for other in without):
                return False
        return parameter.name in self._translation.roles.uses

    def _interval(self, parameter: Any, level: float) -> list[float]:
        best = self.params[parameter]["value"]
        if parameter is self._translation.roles.strength:
            translation = self._translation
            step = self._translation.profile.scale * math.sqrt(level)
        else:
            place = [p.name for p in self.params].index(parameter.name)
            rough = self._curvature.interval(level)[:, place]
            if not self._has_profile(parameter):
                return rough.tolist()
            translation = self._translation.testing(parameter, self._minimum.values)
            step = min(np.ptp(rough) / 2, np.ptp(limits(parameter)))
        # The fit may lie above this profile's minimum, at a limit.
        least, _, centre, _ = translation.profile.lowest(*EVERYWHERE)
        level += self._minimum.value - translation.constant - least
        if not level > 0:
            return [best, best]
        ends = [best]
        for side in (-1, 1):
            end = crossing(translation.profile, centre, least, level, centre + side * step)
            ends.append(side * math.inf if math.isnan(end) else end)
        return [min(ends), max(ends)]

    def freeze(self) -> None:
        if not self._is_frozen:
            _ = self._diagnosis, self._wide, self.effective_parameters
            original = self.info["original"]
            self._info["original"] = copy(original)
            super().freeze()
            self._info["minuit"] = StandInMinuit(self._info["original"])
            for name in ("_translation", "_minimum", "_curvature"):
                self.__dict__.pop(name, None)

    def __str__(self) -> str:
        modes = " | ".join(" ".join(map(str, submodel)) or "none" for submodel in self.modes)
        lines = [f"selected modes: {modes}", f"goodness of fit: p = {self.gof_pvalue:.3g}"]
        return "\n".join(
            [super().__str__(), "", *lines, f"flags: {' '.join(self.flags) or 'none'}"]
        )
