"""What published tables do to counts: they divide them by a width, and leave out bins."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...spectrum import Floats, Spectrum
from ..binning import GAPS_HINT, last_digit

NOT_MEASURED = "-"  # in place of a value, as HEPData writes it
GAPS = ("empty", "veto")
MOST_MISSING = 1_000_000  # bins in all the gaps
SLACK = 0.05  # in events: rounded edges and widths move a count by so much
PER_HINT = "If they are events per W units of mass, say so: --per W, or per=W."


class Published(NamedTuple):
    """What the user has said of a table."""

    per: float | None = None
    gaps: str | None = None


class Filled(NamedTuple):
    """The bins of a table with those that it leaves out."""

    bounds: Floats  # one row of points, or the rows of the low and the high edges
    listed: NDArray[np.bool_]  # which of the bins the table has

    def spread(self, values: Floats) -> Floats:
        """The values of the listed bins, with 0 in the other bins."""
        whole = np.zeros(len(self.listed))
        whole[self.listed] = values
        return whole


def _listed_indices(missing: Floats) -> NDArray[np.int64]:
    """The index of each listed bin among all, given how many are missing after each."""
    if not missing.sum() < MOST_MISSING:
        raise InputError(f"The gaps would hold over {MOST_MISSING:,} bins. Check the masses.")
    return np.append(0, np.cumsum(missing + 1)).astype(int)


def with_gaps_filled(bounds: Floats, gaps: str | None) -> Filled:
    """The bins with each gap filled by bins as wide as its neighbours, unless gaps is None.

    Rows that are out of order are left for others to refuse.
    """
    steps = np.diff(bounds[0])
    if gaps is None or not steps.size or not (steps > 0).all():
        return Filled(bounds, np.ones(bounds.shape[1], bool))
    if len(bounds) == 1:
        step = steps[steps < 1.5 * steps.min()].mean()
        indices = _listed_indices(np.rint(steps / step) - 1)
        whole = np.interp(np.arange(indices[-1] + 1), indices, bounds[0])[None]
    else:
        low, high = bounds
        widths = np.abs(high - low) + 1e-300
        sizes = (low[1:] - high[:-1]) / (0.5 * (widths[1:] + widths[:-1]))
        indices = _listed_indices(np.where(sizes > 1e-3, np.maximum(np.rint(sizes), 1), 0))
        ends = np.column_stack([indices, indices + 1]).ravel()
        edges = np.interp(np.arange(indices[-1] + 2), ends, bounds.T.ravel())
        whole = np.array([edges[:-1], edges[1:]])
        whole[:, indices] = bounds
    return Filled(whole, np.isin(np.arange(whole.shape[1]), indices))


def with_gaps_told(
    spectrum: Spectrum, filled: Filled, dashed: NDArray[np.bool_], gaps: str | None
) -> Spectrum:
    """The spectrum with a note on the bins that the table lacks, and with their vetoes if asked.

    dashed says which of the table's own bins have no value.
    """
    missing = ~filled.listed
    missing[filled.listed] = dashed
    if not missing.any():
        return spectrum
    if gaps is None:
        first = spectrum.edges[missing.argmax()]
        raise InputError(f"The bin from {first:g} has {NOT_MEASURED!r} for its value. {GAPS_HINT}")
    fate = "vetoed" if gaps == "veto" else "empty"
    told = spectrum._with_notes(f"{missing.sum():,} bins that the table lacks are {fate}")
    if gaps != "veto":
        return told
    changes = np.flatnonzero(np.diff(np.pad(missing, 1)))
    return told._with_vetoes(spectrum.edges[changes].reshape(-1, 2).tolist())


def events_from_density(values: Floats, edges: Floats, per: float) -> Floats:
    """The counts, from events per so many units of mass. They must be whole, to the printed digits."""
    if not np.isfinite(values).all():
        raise InputError(
            f"The bin from {edges[np.isfinite(values).argmin()]:g} has no finite value."
        )
    scales = np.diff(edges) / per
    events = values * scales
    whole = np.rint(events)
    # A value that is printed as a whole number cannot excuse a fraction of an event.
    rounding = np.where(values % 1 == 0, 0.0, 0.5 * last_digit(values) * scales)
    wrong = ~(np.abs(events - whole) <= SLACK + rounding + 1e-4 * whole)
    if wrong.any():
        i = int(wrong.argmax())
        raise InputError(
            f"With per={per:g}, the bin from {edges[i]:g} to {edges[i + 1]:g} has {events[i]:g} "
            "events, which is not a whole number. Check per, which is in the unit of the masses."
        )
    return whole
