"""What goes into the solver and what comes out: plain arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]


class Curves(NamedTuple):
    """Where the modes are among the columns of a batch of models, and whether they are in an exponent."""

    first_mode: int  # the column of the first mode; the modes run up to the signal
    degrees: Integers  # of each mode
    exponent: bool  # the first mode is then mode 0
    of_events: bool = False  # rows with counts are single events, and do not cover the range
    start: Floats = np.empty(0)  # parameters near the wide fit, if any are known


class Problems(NamedTuple):
    """A batch of Poisson models, expectation = offset + parameters @ columns, padded to one length.

    The last column is the signal. Each side row is a linear combination of the parameters with
    a Gaussian constraint and with limits.
    """

    columns: Floats  # (problem, parameter, bin)
    offset: Floats  # (problem, bin)
    lows: Floats  # (problem, bin) the edges of each bin in the coordinate of the modes, -1 to 1
    highs: Floats
    source: Integers  # (problem, bin) where its count is in the data
    bins: Integers  # (problem,)
    middle: (
        Integers  # (problem,) the test mass lies between the centres of this bin and the one before
    )
    side_rows: Floats  # (problem, row, parameter)
    side_terms: Floats  # (problem, row, term)
    penalty: Floats  # (problem,) the cost of one parameter
    members: Booleans  # (submodel, parameter - 1) the columns of each; the last has them all
    charges: Floats  # (parameter - 1,) how many parameters an optional column is charged as
    shared: int  # how many leading columns every submodel has
    curves: Curves

    def starting_at(self, parameters: Floats) -> "Problems":
        """With a start for its one problem, which saves an exponent most of its steps."""
        return self._replace(curves=self.curves._replace(start=np.array(parameters, float)))

    @property
    def inside(self) -> Booleans:
        """(problem, bin) which bins are not padding."""
        return np.arange(self.source.shape[1]) < self.bins[:, None]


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
    limit_level: float  # if not 0, the limit is instead where the envelope has risen by this
    cells: int  # how many cells the goodness of fit uses; 0 for none
    wide: bool  # also give the wide model's yield, error and significance
    probes: Floats  # yields at which to give the rise of the envelope, after the fields


# The fields of a row of answers. Those not requested are NaN, as are all of a failed fit.
YIELD, MINIMUM, SUBMODEL, SIGNIFICANCE, LOW, HIGH, LIMIT = range(7)
WIDE_YIELD, WIDE_ERROR, WIDE_SIGNIFICANCE, CHI2, DEGREES, UNDER_SIGNAL = range(7, 13)
BELOW, ABOVE = range(13, 15)  # the best fit's background in the two bins around the test mass
# What two modes gain in deviance: the last two but two, the last two, and the two that would follow.
EARLIER_GAIN, LAST_GAIN, NEXT_GAIN = range(15, 18)
FIELDS = NEXT_GAIN + 1
ADEQUACY = [CHI2, DEGREES, EARLIER_GAIN, LAST_GAIN, NEXT_GAIN]


def uniform(data: Data) -> Data:
    """The data as writable C arrays of floats, since numba compiles once more for each other form."""
    counts, pulls = data
    if counts.flags.carray and pulls.flags.carray and counts.dtype == pulls.dtype == float:
        return data
    return Data(np.array(counts, float, order="C"), np.array(pulls, float, order="C"))
