"""What adapt adds to a row: the calibration of few events, and the answers of other backgrounds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...curve.strong import Significance
from ...errors import FitError, InputError
from ...solver import problem as field
from ...spectrum import Columns, Floats
from ..columns import DENSITY, SHARE
from ..few_events.experiment import Experiment
from ..flags.raising import NOTABLE_Z, with_flag
from ..joint import JointModel
from ..model_at_mass import ModelAtMass
from ..profiles.choosing import profile_of
from ..profiles.profile import Profile, Quantities
from .choices import ModelChoice

NARROW_COLUMNS: tuple[str, ...] = ("narrow_yield", "narrow_error", "narrow_significance")
RANGE_COLUMNS: tuple[str, ...] = ("significance_low", "significance_high")
SMOOTH_COLUMNS: tuple[str, ...] = ("smooth_yield", "smooth_error", "smooth_significance")
# The narrow window contradicts the curve if their yields differ by so many errors of that difference,
CONTRADICTION = 4.0
# beyond this share of a yield that both show. A peak that is 10% too wide parts them by so much.
MISSHAPEN = 0.25
LEAST_DROP = 1.0  # of |z|, for a rival to take an excess away


def blended(
    model: JointModel, mass: float, share: float, z: float, limit: float, wanted: Quantities
) -> tuple[float, float]:
    """The asymptotic significance and limit, moved by this share to the convolution's."""
    if not share:
        return z, limit
    experiment = Experiment(model.statistic(mass))
    z += share * (experiment.significance() - z)
    return z, limit + share * (experiment.limit(wanted) - limit)


def _calibrated_z(local: ModelAtMass, share: float, z: float) -> float:
    """The z of a model other than the chosen one, moved by this share to the convolution's."""
    return z + share * (Experiment(local.statistic()).significance() - z) if share else z


class Answer(NamedTuple):
    """The yield, error and z of a model other than the chosen one. They are NaN if it has failed."""

    signal_yield: float = np.nan
    error: float = np.nan  # half the 68% interval
    z: float = np.nan

    @classmethod
    def of(cls, profile: Profile) -> "Answer":
        row = profile.rows(Quantities(level=1.0))[0]
        return cls(
            row[field.YIELD], 0.5 * (row[field.HIGH] - row[field.LOW]), row[field.SIGNIFICANCE]
        )

    def contradicts(self, wider: "Answer") -> bool:
        """True if this cautious answer is too far from one that uses more bins. A signal moves both alike."""
        # The fits are nested, so the variance of their difference is the difference of their variances.
        variance = max(self.error**2 - wider.error**2, (0.5 * max(self.error, wider.error)) ** 2)
        shown = max(min(self.signal_yield, wider.signal_yield), 0.0)
        allowed = CONTRADICTION * variance**0.5 + MISSHAPEN * shown
        return bool(abs(self.signal_yield - wider.signal_yield) > allowed)


def narrow_answer(model: JointModel, mass: float, share: float) -> Answer:
    """The answer in the cautious window; NaN if that cannot be fitted. share is the convolution's."""
    try:
        local = model.narrow(mass, sparse=share > 0).assembled()
        channels = local.channels()
        answer = Answer.of(profile_of(channels).only([-1] * len(channels)))
        return answer._replace(z=_calibrated_z(local, share, answer.z))
    except (InputError, FitError):
        return Answer()


def _smooth_answer(local: ModelAtMass) -> Answer:
    """The answer without the optional terms, such as the lump; NaN if that cannot be fitted."""
    categories = tuple(
        replace(category, adapted=category.adapted and category.adapted.without_optional_terms())
        for category in local.categories
    )
    try:
        return Answer.of(ModelAtMass(categories, local.windows).assembled().profile())
    except FitError:
        return Answer()


def _rivals(model: JointModel, mass: float) -> list[tuple[ModelChoice | None, ...]]:
    """The choices that differ from those made in one category, and are nearly as good."""
    made = model.choices(mass)
    rivals = []
    for k, choice in enumerate(made):
        others = choice.rivals(model.curve(k), mass) if choice else ()
        rivals += [(*made[:k], other, *made[k + 1 :]) for other in others]
    return rivals


def _range_of_z(model: JointModel, mass: float, z: float, calculation: str) -> tuple[float, float]:
    """The least and the largest z over the nearly equal models that can be fitted."""
    values = [z]
    pairs = enumerate(model.choices(mass))
    each = [choice.z_against_roughness(model.curve(k), mass) for k, choice in pairs if choice]
    combined = Significance(*np.linalg.norm(each, axis=0).tolist())
    if z > 0 and combined.could_be_roughness:
        values.append(z * combined.if_rougher / combined.as_chosen)
    for choices in _rivals(model, mass):
        try:
            local = model.with_choices(choices, mass).assembled()
            asymptotic = local.profile().rows(Quantities())[0, field.SIGNIFICANCE]
            share = model.convolution_share(local, calculation)
            values.append(_calibrated_z(local, share, asymptotic))
        except (InputError, FitError):
            continue
    return float(np.nanmin(values)), float(np.nanmax(values))


def _is_near_tie(z: Floats, ranges: Floats) -> np.ndarray:
    """True where a rival takes an excess or a deficit to below NOTABLE_Z, or to below half of it."""
    size = np.abs(z)
    least = np.where(z > 0, ranges[0], -ranges[1])
    return (least < size - LEAST_DROP) & (least < np.maximum(NOTABLE_Z, size / 2))


def with_adapt_answers(
    model: JointModel,
    columns: Columns,
    wanted: Quantities,
    calculation: str,
    calibrate: bool = True,
) -> Columns:
    """The columns calibrated for few events, and with the further columns and flags of adapt.

    calibrate=False is for rows whose significance and limit have the convolution already.
    """
    if not model.adapts:
        return columns
    z = columns["significance"].copy()
    limits = columns["upper_limit"].copy()
    pvalues = columns["pvalue"].copy()
    narrow, smooth = np.full((2, len(Answer._fields), len(z)), np.nan)
    ranges = np.full((len(RANGE_COLUMNS), len(z)), np.nan)
    contradicted = np.zeros(len(z), bool)
    errors = 0.5 * (columns["yield_high"] - columns["yield_low"])
    for k in np.flatnonzero(np.isfinite(z)).tolist():
        mass = columns["mass"].item(k)
        local = model.at(mass)
        share = model.convolution_share(local, calculation)
        if share and calibrate:
            z[k], limits[k] = blended(model, mass, share, z[k], limits[k], wanted)
            pvalues[k] = ndtr(-z[k])
        without_lump = _smooth_answer(local)
        if share:  # the convolution has no lump
            counted = Experiment(model.statistic(mass)).significance() if share < 1 else z[k]
            without_lump = without_lump._replace(
                z=without_lump.z + share * (counted - without_lump.z)
            )
        smooth[:, k] = without_lump
        narrow[:, k] = cautious = narrow_answer(model, mass, share)
        contradicted[k] = cautious.contradicts(Answer(columns["signal_yield"][k], errors[k]))
        if abs(z[k]) > NOTABLE_Z:
            ranges[:, k] = _range_of_z(model, mass, z[k], calculation)

    columns = model.with_backgrounds(columns)
    columns |= {"significance": z, "pvalue": pvalues, "upper_limit": limits}
    columns["flags"] = with_flag(columns["flags"], "near_tie", _is_near_tie(z, ranges))
    columns["flags"] = with_flag(columns["flags"], "contradicted", contradicted)
    # Each release's columns come after those of the last.
    columns |= zip(NARROW_COLUMNS, narrow, strict=True)
    columns |= {name: columns.pop(name) for name in (DENSITY, SHARE) if name in columns}
    columns |= zip(RANGE_COLUMNS, ranges, strict=True)
    return columns | dict(zip(SMOOTH_COLUMNS, smooth, strict=True))
