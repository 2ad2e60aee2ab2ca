"""zfit's χ² losses, with the variances that their options give each bin."""

import math
import warnings
from functools import cache
from typing import Any

import numpy as np
import zfit

from ...errors import InputError
from ...model.arrays.chi_square import ChiSquare
from ...spectrum import Floats, Spectrum
from ..evaluation import eagerly

CHI_SQUARES = (zfit.loss.ExtendedBinnedChi2, zfit.loss.BinnedChi2)


@cache
def _power_of_expected() -> float:
    """zfit 0.28 takes the root of the expectation as the variance of errors="expected". So zfit is asked."""
    space = zfit.Space("probe", 0.0, 2.0, binning=2)
    with eagerly(), warnings.catch_warnings(action="ignore"):
        model = zfit.pdf.HistogramPDF(
            zfit.data.BinnedData.from_tensor(space, [16.0] * 2), extended=32.0
        )
        data = zfit.data.BinnedData.from_tensor(space, [17.0] * 2, [17.0] * 2)
        loss = zfit.loss.ExtendedBinnedChi2(model, data, options={"errors": "expected"})
        return round(-math.log(float(loss.value(full=True)) / 2, 16), 6)


def chi_square_of(loss: Any, values: Floats, variances: Floats | None, rows: Spectrum) -> ChiSquare:
    """For one data set of the loss, given what zfit has in each of its rows."""
    if values.min() < 0:
        raise InputError(f"A bin of the data has {values.min():g} events. Use wider bins.")
    errors = loss._options["errors"]
    if errors == "expected":
        power = _power_of_expected()
        return ChiSquare(rows.weights ** (2 - power), power)
    if errors != "data":
        raise InputError(f"A χ² takes its errors from 'data' or 'expected', not from {errors!r}.")
    if variances is None:
        raise InputError("A χ² with errors='data' needs data with variances. Give them some.")
    if not (variances > 0).all() and loss._options["empty"] != "ignore":
        raise InputError(
            "Some bins have no variance, so their χ² is infinite. Use options={'empty': 'ignore'}, "
            "wider bins, or a binned likelihood."
        )
    precisions = np.divide(rows.weights**2, variances, out=0 * values, where=variances > 0)
    return ChiSquare(precisions, 0.0)


def inflation(chi_square: ChiSquare | None, rows: Spectrum) -> float:
    """The χ² of a typical bin, over what its Poisson noise should give. It is near 1 for proper variances."""
    if chi_square is None or not rows.counts.any():
        return 1.0
    filled = rows.counts > 0
    ratios = chi_square.precisions * (rows.effective_counts + ~filled) ** (1 - chi_square.power)
    return float(np.median(ratios[filled])) or 1.0
