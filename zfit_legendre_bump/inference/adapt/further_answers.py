"""What adapt adds to a row: the calibration of few events, the cautious answer, and near ties."""

import numpy as np
from scipy.special import ndtr

from ...errors import FitError, InputError
from ...model.plan import Choice
from ...solver import problem as field
from ...spectrum import Columns, Floats
from ..columns import DENSITY, SHARE
from ..few_events.experiment import Experiment
from ..flags.raising import NOTABLE_Z, with_flag
from ..joint import JointModel, ModelAtMass
from ..profiles.descent_profile import profile_of
from ..profiles.profile import Quantities

NARROW_COLUMNS = ("narrow_yield", "narrow_error", "narrow_significance")
RANGE_COLUMNS = ("significance_low", "significance_high")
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


def _calibrated_z(model: JointModel, local: ModelAtMass, share: float, z: float) -> float:
    """For a model other than the chosen one."""
    return z + share * (Experiment(model.statistic_in(local)).significance() - z) if share else z


def _narrow_answer(model: JointModel, mass: float, share: float) -> Floats:
    """The yield, the error and z in the cautious window; NaN if that cannot be fitted."""
    try:
        choices = [
            choice and model.chooser(k).narrow(mass, sparse=share > 0)
            for k, choice in enumerate(model.choices(mass))
        ]
        local = model.with_choices(choices, mass).assembled()
        channels = local.channels()
        wide = profile_of(channels).only([-1] * len(channels)).rows(Quantities(level=1.0))[0]
        error = 0.5 * (wide[field.HIGH] - wide[field.LOW])
        answer = np.array([wide[field.YIELD], error, wide[field.SIGNIFICANCE]])
        answer[2] = _calibrated_z(model, local, share, answer[2])
    except (InputError, FitError):
        return np.full(len(NARROW_COLUMNS), np.nan)
    return answer


def _rivals(model: JointModel, mass: float) -> list[tuple[Choice | None, ...]]:
    """The choices that differ from those made in one category, and are nearly as good."""
    made = model.choices(mass)
    rivals = []
    for k, choice in enumerate(made):
        if choice and choice.widths:
            others = [other for other in model.chooser(k).nearly_equal(mass) if other != choice]
            rivals += [(*made[:k], other, *made[k + 1 :]) for other in others]
    return rivals


def _range_of_z(model: JointModel, mass: float, z: float, calculation: str) -> tuple[float, float]:
    """Over the nearly equal models that can be fitted."""
    values = [z]
    for choices in _rivals(model, mass):
        try:
            local = model.with_choices(choices, mass).assembled()
            asymptotic = local.profile().rows(Quantities())[0, field.SIGNIFICANCE]
            share = model.convolution_share(local, calculation)
            values.append(_calibrated_z(model, local, share, asymptotic))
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
    """calibrate=False is for rows whose significance and limit have the convolution already."""
    if not model.adapts:
        return columns
    z = columns["significance"].copy()
    limits = columns["upper_limit"].copy()
    pvalues = columns["pvalue"].copy()
    narrow = np.full((len(NARROW_COLUMNS), len(z)), np.nan)
    ranges = np.full((len(RANGE_COLUMNS), len(z)), np.nan)
    for k in np.flatnonzero(np.isfinite(z)).tolist():
        mass = columns["mass"].item(k)
        local = model.at(mass)
        share = model.convolution_share(local, calculation)
        if share and calibrate:
            z[k], limits[k] = blended(model, mass, share, z[k], limits[k], wanted)
            pvalues[k] = ndtr(-z[k])
        narrow[:, k] = _narrow_answer(model, mass, share)
        if abs(z[k]) > NOTABLE_Z and model.has_soft_modes:
            ranges[:, k] = _range_of_z(model, mass, z[k], calculation)

    columns = model.with_backgrounds(columns)
    columns |= {"significance": z, "pvalue": pvalues, "upper_limit": limits}
    columns["flags"] = with_flag(columns["flags"], "near_tie", _is_near_tie(z, ranges))
    # Each release's columns come after those of the last.
    columns |= zip(NARROW_COLUMNS, narrow, strict=True)
    columns |= {name: columns.pop(name) for name in (DENSITY, SHARE) if name in columns}
    return columns | dict(zip(RANGE_COLUMNS, ranges, strict=True))
