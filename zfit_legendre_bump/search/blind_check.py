"""The goodness of fit of the wide model along a spectrum. No yield or position leaves this module."""

import numpy as np

from ..errors import FitError, InputError, VetoedError
from ..inference.adapt.further_answers import Answer, narrow_answer
from ..inference.columns import adequacy_cells
from ..inference.flags.raising import flag_words, gof_pvalue, raised_flags
from ..inference.joint import NOT_CONVERGED, JointModel
from ..inference.model_at_mass import ModelAtMass
from ..inference.profiles.dips import lowest_dips
from ..solver import problem as field
from ..spectrum import Columns, Floats

SIDEBAND = 2.0  # in σ: how near to the end of its window a free peak may come


def _with_free_peak(local: ModelAtMass, cells: int) -> Floats:
    """The wide model's row, with the peak wherever in the window it fits best."""

    def row_at(position: float) -> Floats:
        return local.profile(position=position).describe_wide(cells)

    def misfit(position: float) -> float:
        return float(np.nan_to_num(row_at(position)[field.CHI2], nan=1e300))

    sigma = min(float(windows.sigmas[0]) for windows in local.windows)
    pairs = zip(local.categories, local.windows, strict=True)
    ends = np.array([windows.edges(category.spectrum)[0, [0, -1]] for category, windows in pairs])
    low, high = ends[:, 0].max() + SIDEBAND * sigma, ends[:, 1].min() - SIDEBAND * sigma
    allowed = np.arange(low, high, 0.5 * sigma)
    for veto in (veto for category in local.categories for veto in category.vetoes):
        allowed = allowed[(allowed < veto[0]) | (allowed > veto[1])]
    row = row_at(lowest_dips(misfit, allowed, 0.0)[0])
    row[field.DEGREES] = np.maximum(row[field.DEGREES] - 1, 0)
    return row


def check_at(
    model: JointModel, free_position: bool, mass: float
) -> tuple[Columns, Exception | None]:
    """The row of one mass, and the error if it could not be fitted."""
    position = {
        "mass": np.array([mass]),
        "sigma": np.array([model.categories[0].signal.sigma_at(mass)]),
    }
    try:
        local = model.at(mass)
        cells = adequacy_cells(local.categories)
        rows = local.profile().describe_wide(cells)[None]
        if free_position:
            adequacy = [
                field.CHI2,
                field.DEGREES,
                field.EARLIER_GAIN,
                field.LAST_GAIN,
                field.NEXT_GAIN,
            ]
            rows[0, adequacy] = _with_free_peak(local, cells)[adequacy]
        if np.isnan(rows[0, field.CHI2]):
            raise FitError(NOT_CONVERGED.format(mass))
    except (InputError, FitError) as error:
        flag = "vetoed" if isinstance(error, VetoedError) else "failed"
        return position | {"gof_pvalue": np.array([np.nan]), "flags": np.array([flag])}, error
    raised = raised_flags(local.categories, local.windows, rows)
    if model.adapts:
        cautious = narrow_answer(model, mass, model.convolution_share(local, "auto"))
        raised["contradicted"] = cautious.contradicts(Answer.of(local.profile()))
    flags = flag_words(raised)
    return position | {"gof_pvalue": gof_pvalue(rows), "flags": flags}, None
