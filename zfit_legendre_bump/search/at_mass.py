"""The fit of one mass, and the calculations that its result may ask for later."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..errors import FitError, checked_choice, checked_number
from ..execution.streams import Seed, entropy
from ..inference.adapt.further_answers import blended, with_adapt_answers
from ..inference.columns import (
    DENSITY,
    OBSERVED,
    SHARE,
    UNDER_SIGNAL,
    answers_in,
    limit_quantities,
    without_observed,
)
from ..inference.flags.ghosts import ghosts_in
from ..inference.flags.peak_position import judged_at_the_peak
from ..inference.flags.raising import events_under_signal, with_flag
from ..inference.joint import NOT_CONVERGED, JointModel
from ..inference.methods.catalogue import TOYS, require
from ..inference.model_at_mass import ModelAtMass
from ..inference.profiles.profile import Profile, Quantities
from ..results.fit import FitResult
from ..results.impacts import Impacts
from ..solver import problem as field
from ..spectrum import Columns, Floats
from ..toys.calibration import (
    CALCULATIONS,
    ToyOptions,
    asimov_bands,
    calculation_word,
    calibrated,
    toy_share,
    uses_convolution,
)
from ..toys.drawing import checked_toys
from ..toys.expected import ToySpectra, expected_limits
from ..toys.null_spectrum import null_spectra
from .nuisance_impacts import impacts_at
from .projection import warn_of_light_weights
from .pyhf_export import workspace

USUAL_LIMIT = limit_quantities(0.95, True)


def with_peak_flags(model: JointModel, columns: Columns) -> Columns:
    """With the flags that take further fits: each strong peak is judged at its own position, and ghosts."""
    columns = judged_at_the_peak(model, columns)
    return columns | {"flags": with_flag(columns["flags"], "ghost", ghosts_in(model, columns))}


@dataclass(frozen=True, eq=False)
class AtMass:
    """The calculations of a FitResult."""

    model: JointModel
    local: ModelAtMass
    mass: float
    options: ToyOptions
    share: float  # of the toys or the convolution in the p-value and the limit

    def __getstate__(self) -> dict[str, Any]:
        """Without the profile, which holds closures."""
        return {name: value for name, value in vars(self).items() if name != "profile"}

    @cached_property
    def profile(self) -> Profile:
        return self.local.profile(self.options.seed)

    def columns(self, rows: Floats, answers: Mapping[str, Any]) -> Columns:
        """The row of a scan, from the solver's. The calibrated answers take the place of its own."""
        columns = self.local.columns(self.profile, rows)
        del columns[UNDER_SIGNAL]
        columns |= {name: np.array([answer]) for name, answer in answers.items()}
        columns = with_peak_flags(self.model, columns)
        columns[DENSITY] = columns.pop(DENSITY)  # newer columns come last
        calculation = self.options.calculation
        columns = with_adapt_answers(self.model, columns, USUAL_LIMIT, calculation, calibrate=False)
        if len(self.model.categories) > 1 or self.model.categories[0].efficiency != 1:
            columns[SHARE] = self.model.shares(columns["mass"])
        return without_observed(columns) if self.model.is_projected else columns

    def upper_limit(self, wanted: Quantities) -> float:
        """The observed limit, by the same calculation as the fit's p-value."""
        if not uses_convolution(self.model, self.options.calculation):
            return calibrated(self.local, self.profile, wanted, self.share, self.options.seed)[1]
        z, limit = self.profile.rows(wanted)[0, [field.SIGNIFICANCE, field.LIMIT]].tolist()
        if not math.isfinite(z + limit):
            raise FitError(f"The profile at mass {self.mass:g} could not be followed that far.")
        return blended(self.model, self.mass, self.share, z, limit, wanted)[1]

    def expected_limits(
        self, columns: Columns, wanted: Quantities, toys: int, rng: Seed, null: Any
    ) -> Floats:
        """The five quantiles of the limit without signal, from toys."""
        require(self.model.method, TOYS)
        warn_of_light_weights(self.model.categories, stacklevel=3)
        options = self.options._replace(seed=entropy(rng))
        nulls = null_spectra(self.model, columns, null)
        spectra = ToySpectra(self.model, nulls, options.seed, given=null is not None)
        return expected_limits(self.model, self.mass, spectra, wanted, options, checked_toys(toys))

    def asimov_limits(self, wanted: Quantities) -> Floats:
        return asimov_bands(self.profile, wanted)

    def impacts(self) -> Impacts:
        return impacts_at(self.local)

    def workspace(self, modes: Any, unit: float, name: str | None, limit: float) -> dict[str, Any]:
        return workspace(self.local, modes, unit, name, limit)


def fit_with(model: JointModel, mass: float, calculation: str, rng: Seed) -> FitResult:
    """The whole result of the fit at one mass."""
    options = ToyOptions(checked_choice("calculation", calculation, CALCULATIONS), entropy(rng))
    mass = checked_number("mass", mass)
    local = model.at(mass)

    # Solve.
    profile = None
    if model.batched:
        local = local.assembled()
        rows = local.solved(local.complete(USUAL_LIMIT)).rows[0]
    else:
        profile = local.profile(options.seed)
        rows = profile.rows(local.complete(USUAL_LIMIT))
    answers: dict[str, Any] = answers_in(rows[0].tolist())
    if not math.isfinite(sum(answers.values())):
        raise FitError(NOT_CONVERGED.format(mass))
    del answers["yield_low"], answers["yield_high"]
    share = toy_share(calculation, events_under_signal(local.categories, rows).item())
    calculations = AtMass(model, local, mass, options, share)
    if profile:
        vars(calculations)["profile"] = profile  # it remembers its fits

    # Calibrate, where events are few.
    limit = answers.pop("upper_limit")
    convolved = uses_convolution(model, calculation)
    if convolved:
        z = answers["significance"]
        answers["significance"], limit = blended(model, mass, share, z, limit, USUAL_LIMIT)
    pvalue = float(ndtr(-answers["significance"]))
    if share and not convolved:
        pvalue, limit = calibrated(local, calculations.profile, USUAL_LIMIT, share, options.seed)

    sigma = min(windows.sigmas.item() for windows in local.windows)
    word = calculation_word(share, convolved)
    answers["pvalue"] = pvalue
    if model.is_projected:
        answers |= {name: math.nan for name in answers if name in OBSERVED}
    return FitResult(mass, sigma, word, limit, rows, calculations, **answers)
