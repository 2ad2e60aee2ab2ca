"""A model's prediction against the mass, and the ranges in which a scan excludes it."""

import re
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..io.export.records import TheoryRecord
from ..io.files import read_text
from ..io.labels import name_and_unit
from ..io.reading import split_source
from ..io.text.cells import read_grid
from ..io.text.titles import is_mass
from ..model.parameters import at_masses
from ..model.tables import Interpolated, against_mass, check_units, read_against_mass
from ..spectrum import Floats, as_vector

Ranges = list[tuple[float, float]]
BAND_TITLES = re.compile(r"low|down|min", re.I), re.compile(r"high|up|max", re.I)
HOLE = 3.0  # a step between test masses that is so many times those beside it is a hole in the scan
WIDEST_STEP = 2.0  # in σ: a peak between test masses that lie further apart has not been tested
NAME = "the theory"


def _from_file(source: str | PathLike[str], quantity: str) -> list[Interpolated]:
    """The prediction, and the ends of its band if the titles of two more columns name them."""
    path, column = split_source(source)
    try:
        grid = read_grid(read_text(path))
    except (InputError, OSError) as error:
        raise InputError(f"{path}: {error}") from error
    titles = [grid.names[j] for j in grid.numeric if not is_mass(grid.names[j])]
    ends = [[title for title in titles if end.search(title)] for end in BAND_TITLES]
    central = [column] if column else [t for t in titles if t not in ends[0] + ends[1]]
    for title in central:
        units = name_and_unit(title)[1], name_and_unit(quantity)[1]
        if all(units) and units[0] != units[1]:
            raise InputError(f"{path}: The theory is in {units[0]}, and the limits in {units[1]}.")
    if all(len(found) == 1 for found in (central, *ends)):
        return [read_against_mass(NAME, f"{path}:{title}") for (title,) in (central, *ends)]
    return [read_against_mass(NAME, source)]


def theory_from(given: Any, masses: Floats, unit: float | None, quantity: str) -> TheoryRecord:
    """From any form that `Scan.excluded` takes. unit is that of the scan's masses, in eV."""
    if isinstance(given, TheoryRecord):
        return given
    curves: list[Any]
    if isinstance(given, str | PathLike):
        curves = _from_file(given, quantity)
    elif isinstance(given, tuple) and len(given) == 4:
        positions = as_vector("masses of the theory", given[0])
        curves = [against_mass(NAME, (positions, values)) for values in given[1:]]
    elif callable(given) or isinstance(given, Mapping | tuple | list | np.ndarray | int | float):
        curves = [against_mass(NAME, given)]
    else:
        raise InputError(f"A theory is the pair (masses, values), or a file: not {given!r:.80}.")
    check_units(curves, unit)
    tested = np.unique(masses)
    positions = np.array(curves[0].masses) if isinstance(curves[0], Interpolated) else tested
    if positions[0] > tested[-1] or positions[-1] < tested[0]:
        raise InputError(
            f"The theory has masses from {positions[0]:g} to {positions[-1]:g}, and the scan from "
            f"{tested[0]:g} to {tested[-1]:g}. Check their units."
        )
    values, *band = (at_masses(NAME, curve, positions, above=0.0) for curve in curves)
    low, high = band or (values, values)
    if (low > values).any() or (high < values).any():
        raise InputError(
            "The theory's band must hold its value. Give the band's ends, not its errors."
        )
    return TheoryRecord(positions, values, low, high)


def _is_joined(masses: Floats, sigmas: Floats) -> NDArray[np.bool_]:
    """For each step between rising test masses: False if the scan skips a stretch there."""
    steps = np.diff(masses)
    beside = np.fmin(np.append(steps[1:], np.nan), np.append(np.nan, steps[:-1]))
    return ~((steps > HOLE * beside) & (steps > WIDEST_STEP * np.fmin(sigmas[1:], sigmas[:-1])))


def excluded_ranges(masses: Floats, sigmas: Floats, limits: Floats, theory: TheoryRecord) -> Ranges:
    """Where the theory lies above the limit. A limit of NaN ends a range, as does the theory's table."""
    masses, first = np.unique(masses, return_index=True)
    predicted = np.interp(masses, theory.masses, np.log(theory.values), np.nan, np.nan)
    margins = predicted - np.log(np.maximum(limits[first], 1e-300))
    is_joined = _is_joined(masses, sigmas[first]) & np.isfinite(margins[1:] + margins[:-1])

    def end(inside: int, outside: int) -> float:
        """The crossing on the way to the next test mass, if the limit is known on that way."""
        if not (0 <= outside < len(masses) and is_joined[min(inside, outside)]):
            return masses.item(inside)
        share = margins[inside] / (margins[inside] - margins[outside])
        return float(masses[inside] + share * (masses[outside] - masses[inside]))

    is_excluded = margins >= 0
    goes_on = is_excluded[1:] & is_excluded[:-1] & is_joined
    starts = np.flatnonzero(is_excluded & ~np.append(False, goes_on)).tolist()
    stops = np.flatnonzero(is_excluded & ~np.append(goes_on, False)).tolist()
    return [(end(a, a - 1), end(b, b + 1)) for a, b in zip(starts, stops, strict=True)]


def ranges_text(ranges: Ranges, unit: str, most: int) -> str:
    """Such as '110 to 140 GeV'. Of more than so many ranges, it gives their number and their span."""
    if not ranges:
        return "none"
    if len(ranges) > most:
        return f"{len(ranges)} ranges from {ranges[0][0]:.4g} to {ranges[-1][1]:.4g} {unit}".strip()
    return f"{', '.join(f'{low:.4g} to {high:.4g}' for low, high in ranges)} {unit}".strip()
