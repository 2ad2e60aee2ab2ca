"""Text tables of masses and counts, HEPData's CSV among them: which column is which."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..spectrum import Floats, Spectrum
from .binning import (
    check_not_density,
    check_poisson_errors,
    edges_from_bounds,
    edges_from_points,
    unrounded,
)
from .cells import Grid, read_grid
from .files import read_text

# The words of a header that give a column its role. The first role that matches wins.
_ROLES = {
    "ignored": r"sys\w*|index|idx|i|id|bin|row|width|",
    "error": r"stat|err|errors?|unc\w*|sigma|dy|yerr|ey",
    "low": r"x?low?|lower|left|x?min|mmin|from|start|lowedge",
    "high": r"x?high?|hi|up|upper|right|x?max|mmax|to|end|stop|highedge",
    "edge": r"edges?",
    "count": r"counts?|n|n?events?|entries|yield|data|observed|contents?|y|candidates|frequency",
    "centre": r"cent(er|re)s?|mid\w*|mass|m|x",
}


def _role(name: str) -> str | None:
    if re.fullmatch(_ROLES["ignored"], name.strip().lower()) or re.search(
        "^sys|width$", name, re.I
    ):
        return "ignored"
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())
    for role, pattern in list(_ROLES.items())[1:]:
        if any(re.fullmatch(pattern, word) for word in words):
            return role
    return None


def _roles_by_position(values: Floats) -> list[str]:
    if values.shape[1] == 2:
        return ["centre", "count"]
    if values.shape[1] in (3, 4):
        # High edges follow the low ones up; counts and errors do not.
        low, high = np.sort(values[:, 0]), values[np.argsort(values[:, 0]), 1]
        if np.mean(np.isclose(low[1:], high[:-1], rtol=1e-4)) > 0.5:
            return ["low", "high", "count", "error"][: values.shape[1]]
        if values.shape[1] == 3 and np.allclose(
            values[:, 2], np.sqrt(np.abs(values[:, 1])), 0.1, 2
        ):
            return ["centre", "count", "error"]
    raise InputError(
        f"Cannot tell which of the {values.shape[1]} columns is which. Name them in a header: "
        "mass and count, or low, high and count."
    )


def _columns_by_role(grid: Grid, name: str | None) -> dict[str, int]:
    roles = [_role(title) for title in grid.names]
    if name is not None:
        titles = [title.casefold() for title in grid.names]
        if name.casefold() not in titles:
            raise InputError(
                f"There is no column {name!r}. The header has: {grid.names or 'nothing'}."
            )
        roles = ["ignored" if role == "count" else role for role in roles]
        roles[titles.index(name.casefold())] = "count"
    if roles[1:3] == ["low", "high"] and roles[0] != "count":  # HEPData: centre, low, high, value
        roles[0] = "centre"
        if "count" not in roles and len(roles) > 3:
            roles[3] = "count"
    if roles.count("edge") == 2:
        roles[roles.index("edge")] = "low"
        roles[roles.index("edge")] = "high"
    for missing in ({"count"}, {"centre", "low", "high", "edge"}):
        if roles.count(None) == 1 and not missing & set(roles):
            roles[roles.index(None)] = min(missing)
    if roles.count("count") > 1:
        raise InputError(
            f"Several columns may be the counts: {grid.names}. Name one, as FILE:COLUMN."
        )
    if "count" not in roles or not {"centre", "low", "high", "edge"} & set(roles):
        roles = list(_roles_by_position(grid.values[: -1 if grid.short_end else None]))
    return {role: j for j, role in reversed(list(enumerate(roles))) if role}


def read_table(path: Path, name: str | None) -> Spectrum:
    grid = read_grid(read_text(path))
    if grid.values.shape[1] == 1:
        raise InputError("It has one column. A table needs the mass and the count of each bin.")
    place = _columns_by_role(grid, name)
    axis = next(role for role in ("low", "edge", "centre", "high") if role in place)
    values = grid.values
    if values[0, place[axis]] > values[-1, place[axis]] and not grid.short_end:
        values = values[::-1]
    masses, counts = values[:, place[axis]], values[:, place["count"]]
    if not np.isfinite(masses).all():
        raise InputError("A mass is missing, NaN or infinite.")
    if grid.short_end:
        if axis not in ("low", "edge"):
            raise InputError(
                "The last row has no count: is the file truncated? If the masses are edges, "
                "call the column edge."
            )
        if "high" in place:
            raise InputError("The last row is incomplete: is the file truncated?")
        edges, counts = unrounded(masses), counts[:-1]
    elif {"low", "high"} <= set(place):
        edges = edges_from_bounds(masses, values[:, place["high"]])
    elif axis == "edge":
        raise InputError("Say which edge the masses are: call the column low or high.")
    else:
        edges = edges_from_points(masses, {"low": 0.0, "centre": 0.5, "high": 1.0}[axis])
    label = grid.names[place.get("centre", place[axis])] if grid.names else ""
    if grid.names:
        check_not_density(grid.names[place["count"]], label, edges)
    if "error" in place:
        check_poisson_errors(counts, np.abs(values[: len(counts), place["error"]]))
    return Spectrum(counts, edges, label=label if "centre" in place else "")
