"""The goodness of fit of a strong peak, judged at the peak's own position and not at the test mass."""

import numpy as np
from scipy.optimize import minimize_scalar

from ...errors import FitError, InputError
from ...solver import problem as field
from ...spectrum import Columns, Floats
from ..columns import adequacy_cells
from ..joint import JointModel
from ..model_at_mass import ModelAtMass
from .raising import flag_words, gof_pvalue, is_poor, raised_flags

STRONG_Z = 4.0  # a weaker peak cannot spoil a fit by lying between two test masses
REACH = 0.55  # in σ: further away, the peak belongs to another test mass
OF_THE_FIT = ("poor_fit", "steep")


def _row_at_the_peak(local: ModelAtMass, mass: float, sigma: float) -> Floats:
    """The wide model's row with the signal where it fits best, within REACH σ of the test mass."""
    cells = adequacy_cells(local.categories)

    def row_at(offset: float) -> Floats:
        """The wide model's row with the signal so many σ above the test mass."""
        return local.profile(position=mass + offset * sigma).describe_wide(cells)

    def misfit(offset: float) -> float:
        """The χ² with the signal there, or a huge number if the fit fails."""
        return float(np.nan_to_num(row_at(offset)[field.CHI2], nan=1e300))

    # Between these positions a parabola falls by less than it varies over them.
    rough = np.array([row_at(offset) for offset in (-REACH, 0.0, REACH)])
    misfits = rough[:, field.CHI2].copy()
    rough[:, field.CHI2] = misfits.min() - np.ptp(misfits)
    if is_poor(rough).all():
        return rough[1]
    row = row_at(minimize_scalar(misfit, bounds=(-REACH, REACH), options={"xatol": 1e-4}).x)
    row[field.DEGREES] = max(row[field.DEGREES] - 1, 1)
    return row


def judged_at_the_peak(model: JointModel, columns: Columns) -> Columns:
    """The columns with the goodness of fit and its flags renewed where a strong excess fits poorly."""
    strong = np.flatnonzero(columns["significance"] > STRONG_Z)
    poor = [k for k in strong.tolist() if "poor_fit" in columns["flags"][k]]
    if not poor:
        return columns
    flags = columns["flags"].tolist()
    pvalues = columns["gof_pvalue"].copy()
    for k in poor:
        mass = columns["mass"].item(k)
        local = model.at(mass)
        try:
            rows = _row_at_the_peak(local, mass, columns["sigma"].item(k))[None]
        except (InputError, FitError):  # the test mass's own verdict stands
            continue
        raised = raised_flags(local.categories, local.windows, rows)
        if raised["poor_fit"] or np.isnan(rows[0, field.CHI2]):
            continue
        kept = dict.fromkeys(flags[k].split(), True)
        flags[k] = flag_words(kept | {name: raised[name] for name in OF_THE_FIT}).item()
        pvalues[k] = gof_pvalue(rows).item()
    return columns | {"flags": np.array(flags), "gof_pvalue": pvalues}
