"""Text tables with one row for each bin, HEPData's CSV among them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...spectrum import Floats, Spectrum
from ..binning import edges_from_bounds, edges_from_points, unrounded
from ..counting import UNIT_NAMES, are_poisson, check_not_density, check_not_multiples, unit_of
from ..files import read_text
from .bin_cells import values_of, with_intervals_apart, with_unmeasured_bins, without_flow_rows
from .cells import Grid, read_grid
from .column_roles import (
    AXES,
    Roles,
    as_errors,
    axis_roles,
    check_other_errors,
    has_poisson_errors,
    named_roles,
    refuse,
    value_roles,
)
from .published import Filled, Published, events_from_density, with_gaps_filled, with_gaps_told
from .titles import is_mass, mentions, position_in


def _blocks(text: str) -> list[tuple[int, str]]:
    """The first line and the text of each block. HEPData writes each variable under its own `#:` lines."""
    lines = text.splitlines(keepends=True)
    starts = [0]
    in_rows = False
    for k, line in enumerate(lines):
        if line.lstrip('"').startswith("#:"):
            if in_rows:
                starts.append(k)
            in_rows = False
        elif line[:1].isdigit() or line[:1] == "-":
            in_rows = True
    blocks = [(a + 1, "".join(lines[a:b])) for a, b in pairwise([*starts, len(lines)])]
    return blocks if in_rows or len(blocks) == 1 else blocks[:-1]


def _chosen_block(text: str, name: str | None) -> tuple[Grid, str | None]:
    """The table of the block that is meant, and the name unless that has served to choose the block."""
    grids = [read_grid(block, first_line=line) for line, block in _blocks(text)]
    if len(grids) == 1:
        return grids[0], name
    labels = [
        [
            *grid.names[3:4],
            *(line.rpartition(",")[2].strip('" ') for line in grid.above if ",," in line),
        ]
        or grid.names
        for grid in grids
    ]
    return grids[chosen_variable(labels, name)], None


def chosen_variable(labels: Sequence[Sequence[str]], name: str | None) -> int:
    """The index of the variable that name picks, by its title, a qualifier or its number from 1."""
    named = [
        k for k, label in enumerate(labels) if str(name).casefold() in map(str.casefold, label)
    ]
    if name is None and len(labels) == 1:
        return 0
    if name is not None and len(named) == 1:
        return named[0]
    if name and name.isdecimal() and 1 <= int(name) <= len(labels):
        return int(name) - 1
    held = "; ".join(f"{k}: {', '.join(map(repr, label))}" for k, label in enumerate(labels, 1))
    raise InputError(
        f"Choose the counts by name, qualifier or number, as FILE:1. The table holds {held}."
    )


def _edges(grid: Grid, values: dict[int, Floats], roles: Roles) -> Floats:
    """The edges of the bins, from whichever of their ends or centres the table has."""
    axis = next(role for role in ("low", "edge", "centre", "high") if role in roles)
    masses = values[roles[axis]]
    if not all(np.isfinite(values[roles[role]]).all() for role in AXES if role in roles):
        raise InputError("A mass is missing, NaN or infinite.")
    if grid.last_edge and (axis not in ("low", "edge") or "high" in roles):
        raise InputError(
            "The last row has no count: is the file truncated? If the masses are edges, call the column edge."
        )
    if grid.last_edge:
        return unrounded(np.append(masses, grid.last_edge_of(roles[axis])))
    if "low" in roles and "high" in roles:
        return edges_from_bounds(masses, values[roles["high"]])
    if axis == "edge":
        refuse(grid, "The masses may be the low or the high edges.", f"low={roles[axis] + 1}")
    return edges_from_points(masses, {"low": 0.0, "centre": 0.5, "high": 1.0}[axis])


def _with_gaps(
    values: dict[int, Floats], roles: Roles, gaps: str | None
) -> tuple[dict[int, Floats], Filled]:
    """Every column with the rows that the table leaves out."""
    axes = [roles[role] for role in AXES if role in roles]
    if "low" not in roles or "high" not in roles:
        axes = axes[:1]
    bounds = np.array([values[j] for j in axes[:2]])
    filled = with_gaps_filled(bounds, gaps)
    whole = {}
    for j, column in values.items():
        is_position = len(bounds) == 2 and ((bounds[0] <= column) & (column <= bounds[1])).all()
        whole[j] = filled.spread(column)
        if is_position:
            whole[j][~filled.listed] = filled.bounds.mean(axis=0)[~filled.listed]
    return whole | dict(zip(axes, filled.bounds, strict=False)), filled


def _in_events(
    grid: Grid, values: dict[int, Floats], roles: Roles, edges: Floats, per: float
) -> dict[int, Floats]:
    """The counts, and their errors and variances, from values per so many units of mass."""
    scales = np.diff(edges) / per
    events = dict(values)
    for j, column in values.items():
        is_error = j == roles.get("errors") or mentions(grid.names[j], "error")
        if j == roles.get("variances"):
            events[j] = column * scales**2
        elif is_error and not grid.in_percent(j):
            events[j] = column * scales
    return events | {roles["counts"]: events_from_density(values[roles["counts"]], edges, per)}


def _label(grid: Grid, columns: Sequence[int], roles: Roles) -> str:
    """The title of the bins' centres, or of an unused column that is plainly the mass."""
    for j in columns:
        title = grid.names[j]
        is_spare_mass = j not in roles.values() and is_mass(title) and position_in(title) is None
        if j == roles.get("centre") or is_spare_mass:
            return title
    # The titles of edges are no label, but their unit is the spectrum's.
    titles = [grid.names[roles[role]] for role in AXES if role in roles]
    units = [UNIT_NAMES[unit] for unit in map(unit_of, titles) if unit]
    return f"mass [{units[0]}]" if units else ""


def read_table(
    path: Path, name: str | None, columns: Mapping[str, str | int], said: Published
) -> Spectrum:
    """The spectrum in a text table of bins. name picks a block, or the column of the counts."""
    grid, name = _chosen_block(read_text(path), name)
    grid, notes = without_flow_rows(grid)
    grid = with_intervals_apart(grid)
    given = named_roles(grid, {**columns, **({"counts": name} if name else {})})
    if "weights" in given:
        raise InputError(
            "weights belong to events. For a histogram, name its variances or errors in --columns."
        )
    complete = "counts" in given and bool(
        {"centre", "edge"} & set(given) or {"low", "high"} <= set(given)
    )
    needed = set(given.values())
    if not complete or name is not None:
        needed.update(grid.numeric)
    grid, dashed = with_unmeasured_bins(grid, given.get("counts"))
    values = values_of(grid, needed, given.values())
    if len(values) == 1:
        raise InputError(
            "It has one column. A table needs the mass and the count of each bin. "
            "If the rows are events, say --columns events=1."
        )
    roles = axis_roles(grid, values, given)
    masses = values[next(roles[role] for role in AXES if role in roles)]
    if len(masses) > 10 and 0.2 < np.mean(masses[1:] > masses[:-1]) < 0.8:
        doubt = "The masses are out of order, as in a table of events. Read that as FILE:COLUMN."
        refuse(grid, doubt, f"events={next(iter(roles.values())) + 1}")

    # Put the rows in rising order, without the flow bins, which reach to infinity.
    falling = np.sum(masses[1:] < masses[:-1]) > len(masses) / 2 - 0.5 and not grid.last_edge
    rows = np.arange(len(masses))[:: -1 if falling else 1]
    flow = np.any([np.isinf(values[roles[role]]) for role in AXES if role in roles], axis=0)
    flow[1:-1] = False
    flow[rows[[0, -1]]] &= [masses[rows[0]] < np.inf, masses[rows[-1]] > -np.inf]
    inner = {j: column[rows[~flow[rows]]] for j, column in values.items()}
    inner, filled = _with_gaps(inner, roles, said.gaps)
    edges = _edges(grid, inner, roles)

    # Find the counts and their variances.
    roles = value_roles(grid, inner, roles, edges)
    if said.per:
        inner = _in_events(grid, inner, roles, edges, said.per)
        notes += (f"the values are events per {said.per:g}",)
    counts = inner[roles["counts"]]
    variances = inner.get(roles.get("variances", -1))
    if "errors" in roles:
        errors = as_errors(grid, roles["errors"], inner[roles["errors"]], counts)
        plain_counts = (counts == np.rint(counts)).all() and are_poisson(counts, errors)
        variances = None if plain_counts else errors**2
    label = _label(grid, list(inner), roles)
    if grid.in_percent(roles["counts"]):
        raise InputError(f"Column {grid.title(roles['counts'])} holds percentages, and not counts.")
    if "counts" not in columns:
        if not (said.per or has_poisson_errors(grid, inner, roles)):
            axis_title = label or grid.names[roles.get("low", 0)]
            check_not_density(grid.names[roles["counts"]], axis_title, edges)
        check_other_errors(grid, inner, roles, edges)
        if variances is None:
            check_not_multiples(counts)
    if flow.any():
        notes += (f"left out {values[roles['counts']][flow].sum():g} events in the flow bins",)
    spectrum = Spectrum(counts, edges, label=label, variances=variances)
    spectrum = spectrum._with_notes(*understood(grid, roles), *notes)
    return with_gaps_told(spectrum, filled, dashed[rows[~flow[rows]]], said.gaps)


def understood(grid: Grid, roles: Roles) -> list[str]:
    """Notes that say which column had which role, and which columns and lines were not used."""
    notes = [", ".join(f"{role} from column {grid.title(j)}" for role, j in roles.items())]
    if unused := [grid.title(j) for j in range(len(grid.names)) if j not in roles.values()]:
        shown = [*unused[:12], "..."] if len(unused) > 12 else unused
        notes.append(f"other columns: {', '.join(shown)}")
    if skipped := len(grid.above) + grid.comments:
        notes.append(f"lines of title or comment: {skipped}")
    for line in grid.titles_with_numbers:
        notes.append(f"left out as a title: {line.strip()[:60]!r}")
    return notes
