"""What goes into the solver and what comes out: plain arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]


class Problems(NamedTuple):
    """A batch of Poisson models, expectation = offset + parameters @ columns, padded to one length.

    The last column is the signal. Each side row is a linear combination of the parameters with
    a Gaussian constraint and with limits.
    """

    columns: Floats  # (problem, parameter, bin)
    offset: Floats  # (problem, bin)
    edges: Floats  # (problem, bin + 1), from -1 to 1
    first_bin: Integers  # (problem,) where its counts start in a spectrum
    bins: Integers  # (problem,)
    side_rows: Floats  # (problem, row, parameter)
    side_terms: Floats  # (problem, row, term)
    penalty: Floats  # (problem,) the cost of one parameter
    members: Booleans  # (submodel, parameter - 1) the columns of each; the last has them all
    shared: int  # how many leading columns every submodel has


# The terms of a side row. WEIGHT is 1 / variance. SPREAD is the error of the measurement behind
# the constraint, and 0 if there is none and the weight only keeps the parameter finite.
CENTRE, WEIGHT, SPREAD, LOWER, UPPER = range(5)


class Data(NamedTuple):
    """What was measured, one row per data set."""

    counts: Floats  # (data set, bin)
    pulls: Floats  # (data set, side row) moves each centre, in units of its spread


class Request(NamedTuple):
    """Which answers to compute."""

    first: int  # the envelope spans submodels first <= m < last
    last: int
    each: bool  # answer for each of them alone, instead of their envelope
    level: float  # the rise of the envelope at the ends of the interval; 0 for no interval
    alpha: float  # the CLs at the upper limit; 0 for no limit
    cells: int  # how many cells the goodness of fit uses; 0 for neither it nor the wide answer
    probes: Floats  # yields at which to give the rise of the envelope, after the fields


# The fields of a row of answers. Those not requested are NaN, as are all of a failed fit.
(
    YIELD,
    MINIMUM,
    SUBMODEL,
    SIGNIFICANCE,
    LOW,
    HIGH,
    LIMIT,
    WIDE_YIELD,
    WIDE_ERROR,
    WIDE_SIGNIFICANCE,
    CHI2,
    DEGREES,
    UNDER_SIGNAL,
    ON_BOUNDARY,
) = range(14)
FIELDS = ON_BOUNDARY + 1


def uniform(data: Data) -> Data:
    """numba compiles once more for each layout, and for writable arrays, so data take one form."""
    views = [np.ascontiguousarray(values, dtype=float).view() for values in data]
    for view in views:
        view.setflags(write=False)
    return Data(*views)
