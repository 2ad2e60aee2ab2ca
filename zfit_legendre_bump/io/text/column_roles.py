"""Which column of a table is which. The numbers decide where they can, and what is left open is refused."""

import re
from collections.abc import Mapping
from itertools import permutations
from typing import NoReturn

import numpy as np

from ...errors import InputError, checked_choice
from ...spectrum import Floats
from ..counting import are_poisson, check_poisson_errors, shown_to_be_counts
from .cells import Grid
from .titles import is_mass, is_named, is_statistical_error, mentions, position_in

ROLES = ("low", "high", "centre", "edge", "counts", "variances", "errors", "events", "weights")
AXES = ROLES[:4]
_SPELLINGS = {"center": "centre", "mass": "centre", "edges": "edge", "count": "counts"}
_SPELLINGS |= {"variance": "variances", "error": "errors", "weight": "weights"}
Roles = dict[str, int]


def named_roles(grid: Grid, columns: Mapping[str, str | int]) -> Roles:
    """The index of the column that the user has named for each role."""
    roles = {
        checked_choice("role of a column", _SPELLINGS.get(role, role), ROLES): grid.find(name)
        for role, name in columns.items()
    }
    if len(set(roles.values())) < len(columns):
        raise InputError(f"columns gives a column two roles, or a role twice: {dict(columns)}.")
    return roles


def refuse(grid: Grid, doubt: str, example: str) -> NoReturn:
    """Raise an InputError that states the doubt, lists the columns, and shows how to name one."""
    role, _, name = example.partition("=")
    raise InputError(
        f"{doubt} {grid.listing()} Say which is which, by name or number: --columns {example}, or "
        f"columns={{{role!r}: {name}}}. The roles are {', '.join(ROLES)}."
    )


def is_monotonic(values: Floats) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def is_counter(grid: Grid, j: int, values: Floats) -> bool:
    """True if column j only numbers the rows, as pandas' index does."""
    counts_up = (values == np.rint(values)).all() and is_monotonic(values)
    return bool(counts_up and any(grid.names) and is_named(grid.names[j], "index"))


def _follow(low: Floats, high: Floats) -> bool:
    """True if most rows are bins from low to high, and most of those touch the next."""
    order = np.argsort(low)
    with np.errstate(invalid="ignore"):
        touching = np.abs(low[order][1:] - high[order][:-1]) <= 0.02 * (high - low)[order][1:]
    return bool(len(low) > 1 and np.mean(high > low) > 0.8 and np.mean(touching) > 0.5)


def _axis(grid: Grid, free: dict[int, Floats]) -> Roles:
    """The roles of those free columns that hold the positions of the bins."""
    pairs = [(a, b) for a, b in permutations(free, 2) if _follow(free[a], free[b])]
    said = {j: position_in(grid.names[j]) for j in free}
    named = [(a, b) for a, b in permutations(free, 2) if (said[a], said[b]) == ("low", "high")]
    has_plain_mass = any(is_mass(grid.names[j]) and said[j] in ("centre", None) for j in free)
    # The pair of edges is the one that both the numbers and the titles suggest, or else either.
    bounds = [pair for pair in pairs if pair in named] or pairs
    if not bounds and not has_plain_mass:
        bounds = named
    if len(bounds) == 1:
        return dict(zip(("low", "high"), bounds[0], strict=True))
    candidates = [j for j in free if is_mass(grid.names[j]) or said[j] in ("low", "high", "edge")]
    if len(centres := [j for j in candidates if said[j] in ("centre", None)]) == 1:
        candidates = centres
    if not candidates:
        candidates = [j for j in free if not is_named(grid.names[j], "counts")]
        first_of_few = len(free) == 2 or not any(grid.names)
        candidates = (
            candidates[:1] if first_of_few else [j for j in candidates if is_monotonic(free[j])]
        )
    if len(candidates) != 1:
        refuse(
            grid, "Cannot tell which column holds the masses.", f"centre={min(free, default=0) + 1}"
        )
    (j,) = candidates
    hinted = [line for line in grid.above if re.search(r"(?<![a-z])edge|low.?edge", line, re.I)]
    if not grid.names[j]:
        hinted += [
            line for line in grid.above[-1:] if position_in(line) in ("unclear", "low", "high")
        ]
    if said[j] == "unclear" or (said[j] is None and hinted):
        words = hinted[0].strip() if said[j] is None else grid.names[j]
        refuse(
            grid,
            f"{words[:80]!r} leaves open whether the masses are centres or edges.",
            f"centre={j + 1}",
        )
    return {said[j] or "centre": j}


def _describes_axis(values: Floats, edges: Floats) -> bool:
    """True for the centre, an edge, the width or the half width of each bin."""
    low = edges[:-1]
    widths = np.diff(edges)
    inside = ((values >= low - 0.02 * widths) & (values <= low + 1.02 * widths)).all()
    return bool(
        inside or any(np.allclose(np.abs(values), share * widths, rtol=0.02) for share in (0.5, 1))
    )


def as_errors(grid: Grid, j: int, values: Floats, counts: Floats) -> Floats:
    """The values of column j as absolute errors, which they are not if it is in percent."""
    return np.abs(values) * (counts / 100 if grid.in_percent(j) else 1)


def _follows_from(grid: Grid, j: int, values: Floats, counts: Floats) -> bool:
    """True if column j is the Poisson error of these counts, or the counts plus or minus that."""
    root = np.sqrt(np.abs(counts))
    one_sided = (values >= counts).all() or (values <= counts).all()
    guesses = [as_errors(grid, j, values, counts)]
    if one_sided:
        guesses.append(np.abs(values - counts))
    return any(
        np.allclose(errors, root, rtol=0.1, atol=2)
        and are_poisson(counts, errors)
        and errors.any() == counts.any()
        for errors in guesses
    )


def _counts(grid: Grid, free: dict[int, Floats]) -> int:
    """The column of the counts: what is left of the free ones, without errors and models."""
    names = grid.names
    values = [
        j for j in free if not mentions(names[j], "error") and not grid.in_percent(j)
    ] or list(free)
    values = [
        j
        for j in values
        if not any(_follows_from(grid, j, free[j], free[k]) for k in values if k != j)
    ] or values
    values = [j for j in values if not mentions(names[j], "systematic")]
    if len(values) > 1:
        values = [j for j in values if not mentions(names[j], "model")]
    named = [j for j in values if is_named(names[j], "counts")]
    # A column of whole numbers under an unknown name could be the data just as well.
    rivals = [j for j in values if j not in named and (free[j] == np.rint(free[j])).all()]
    candidates = named if named and not rivals else values
    if len(candidates) != 1:
        doubt = f"Cannot tell which of the {len(names)} columns holds the counts."
        refuse(grid, doubt, f"counts={min(candidates or free, default=0) + 1}")
    return candidates[0]


def _with_other_edge(values: dict[int, Floats], given: Roles) -> Roles:
    """The roles with the bins' other edge, if one is given and exactly one column fits it."""
    free = [j for j in values if j not in given.values()]
    if "low" in given and "high" not in given:
        role, fitting = "high", [j for j in free if _follow(values[given["low"]], values[j])]
    elif "high" in given and "low" not in given:
        role, fitting = "low", [j for j in free if _follow(values[j], values[given["high"]])]
    else:
        return dict(given)
    return given | {role: fitting[0]} if len(fitting) == 1 else dict(given)


def axis_roles(grid: Grid, values: dict[int, Floats], given: Roles) -> Roles:
    """The given roles, and those of the columns that hold the positions of the bins."""
    if set(given) & set(AXES):
        return _with_other_edge(values, given)
    free = {j: column for j, column in values.items() if j not in given.values()}
    without_counters = {j: column for j, column in free.items() if not is_counter(grid, j, column)}
    return given | _axis(grid, without_counters if len(without_counters) + len(given) > 1 else free)


def value_roles(grid: Grid, values: dict[int, Floats], given: Roles, edges: Floats) -> Roles:
    """The given roles, with those of the counts and of any variances."""
    free = {j: column for j, column in values.items() if j not in given.values()}
    for j in list(free):
        about_axis = _describes_axis(free[j], edges) and not is_named(grid.names[j], "counts")
        if (about_axis or is_counter(grid, j, free[j])) and len(free) + ("counts" in given) > 1:
            del free[j]
    roles = dict(given)
    if len(named := [j for j in free if is_named(grid.names[j], "variances")]) == 1:
        del free[named[0]]
        if not {"variances", "errors"} & set(given):
            roles["variances"] = named[0]
    if "counts" not in roles:
        roles["counts"] = _counts(grid, free)
    return roles


def has_poisson_errors(grid: Grid, values: dict[int, Floats], roles: Roles) -> bool:
    """True if a column of statistical errors shows the values to be plain counts."""
    counts = values[roles["counts"]]
    return any(
        shown_to_be_counts(counts, as_errors(grid, j, column, counts))
        for j, column in values.items()
        if is_statistical_error(grid.names[j])
    )


def check_other_errors(grid: Grid, values: dict[int, Floats], roles: Roles, edges: Floats) -> None:
    """Refuse a column of errors that are not Poisson's, unless the user has named it as such."""
    counts = values[roles["counts"]]
    if {"variances", "errors"} & set(roles):
        return
    for j, column in values.items():
        statistical = is_statistical_error(grid.names[j])
        known = (
            j in roles.values()
            or _describes_axis(column, edges)
            or _follows_from(grid, j, column, counts)
        )
        if statistical and not known:
            remedy = (
                f". If column {grid.title(j)} holds their errors, say so with columns= or "
                f"--columns errors={j + 1}. To ignore it, name the counts there"
            )
            check_poisson_errors(counts, as_errors(grid, j, column, counts), remedy)
