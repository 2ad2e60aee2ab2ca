"""Masses from a TTree or an RNTuple, with a cut."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import awkward as ak
import numpy as np

from ...errors import InputError
from ...spectrum import Floats
from ..cuts import NEEDED, Arrays, Expression, built_ins, check_known
from ..events import Chunk, Events, Selection
from ..lists import UNEQUAL
from ..text.titles import is_named

CHUNK = 2**20  # entries

Address = tuple[str, tuple[str, ...]]  # a key of the tree, and the fields of the record there


def _addresses(tree: Any) -> dict[str, Address]:
    """Each spelling of each branch: its path, with dots for slashes, and its own name if unique."""
    paths: dict[str, Address] = {key: (key, ()) for key in tree.keys() if "._" not in key}  # noqa: SIM118
    for key in list(paths):
        leaves = getattr(
            getattr(getattr(tree[key], "interpretation", None), "from_dtype", None), "names", None
        )
        paths |= {f"{key}/{leaf}": (key, (leaf,)) for leaf in leaves or ()}
    spellings = defaultdict(set)
    for path, address in paths.items():
        parts = path.split("/")
        for spelling in (
            ".".join(parts),
            path.replace(".", "/"),
            parts[-1],
            f"{parts[0]}.{parts[-1]}",
        ):
            spellings[spelling].add(address)
    return paths | {
        name: addresses.pop()
        for name, addresses in spellings.items()
        if len(addresses) == 1 and name not in paths
    }


def _numbers(tree: Any, name: str, address: Address, start: int) -> Any:
    """One chunk of a branch, from the entry start on. Records and text are refused."""
    key, fields = address
    values = tree[key].array(entry_start=start, entry_stop=start + CHUNK)
    for part in fields:
        values = values[part]
    if values.fields:
        parts = ", ".join(f"{name}.{part}" for part in values.fields[:20])
        raise InputError(f"{name!r} is a record, and not a number. Name one of its parts: {parts}.")
    if "string" in str(values.type) or "bytes" in str(values.type):
        raise InputError(f"The branch {name!r} does not hold numbers.")
    return ak.from_regular(values, axis=None)  # as lists, a value for the entry applies to each


def _for_each_mass(masses: Any, values: Any, what: str) -> tuple[Any, Any]:
    """The masses and the values, broadcast so that each mass has exactly one value."""
    depth = masses.ndim
    try:
        masses, values = ak.broadcast_arrays(masses, values)
    except ValueError as error:
        raise InputError(f"The {what} does not suit the masses: {UNEQUAL}.") from error
    if masses.ndim > depth:
        raise InputError(f"The {what} has several values for each mass. Use x[0], Sum$ or Max$.")
    return masses, values


def _flat(values: Any) -> Floats:
    """All the numbers in nested lists, as one array."""
    return ak.to_numpy(ak.flatten(values, axis=None)).astype(float)


def _chunk(
    arrays: Arrays, mass: Expression, cut: Expression | None, weight: Expression | None
) -> Chunk:
    """The masses and the weights of the events that pass the cut, without those of weight 0."""
    masses = mass({**arrays, NEEDED: False})  # one that does not exist goes in no bin
    passed = cut.passed(arrays) if cut else True
    weights = None
    if weight:
        masses, weights = _for_each_mass(masses, weight({**arrays, NEEDED: passed}), "weight")
    if cut:
        masses, passed = _for_each_mass(masses, passed, "cut")
        masses = masses[passed]
        if weights is not None:
            weights = _for_each_mass(weights, passed, "cut")[0][passed]
    masses = _flat(masses)
    exists = ~np.isnan(masses) if mass.looks_up else np.ones(len(masses), bool)
    if weights is None:
        return Chunk(masses[exists])
    weights = _flat(weights)
    kept = exists & (weights != 0)
    return Chunk(masses[kept], weights[kept])


def tree_events(
    opened: Callable[[], AbstractContextManager[Any]], source: str, branch: str, asked: Selection
) -> Events:
    """The events of a tree, to be read in chunks, with the mass from this branch."""
    with opened() as tree:
        known = _addresses(tree)
        aliases = {str(name): str(text) for name, text in getattr(tree, "aliases", {}).items()}
    aliases = {name: text for name, text in aliases.items() if name not in known}

    def expression_of(text: str) -> Expression:
        """The text as an expression. The name of a branch is taken whole, whatever its characters."""
        return Expression(f"`{text}`" if text in known else text, aliases)

    if not branch:
        keys = ", ".join(dict.fromkeys(key for key, _ in known.values()))
        raise InputError(f"Name the branch of the mass, as FILE:TREE/BRANCH. It has: {keys}.")
    mass = expression_of(branch if branch in known or "[" in branch else f"`{branch}`")
    cut = Expression(asked.cut, aliases) if asked.cut else None
    weight = expression_of(asked.weights) if asked.weights else None
    needed = sorted(
        {
            name
            for expression in (mass, cut, weight)
            if expression
            for name in expression.needs(known)
        }
    )
    for name in needed:
        check_known(name, list(known), "branch")

    def chunks() -> Iterator[Chunk]:
        with opened() as tree:
            for start in range(0, tree.num_entries, CHUNK):
                arrays = built_ins(start, min(CHUNK, tree.num_entries - start))
                arrays |= {name: _numbers(tree, name, known[name], start) for name in needed}
                yield _chunk(arrays, mass, cut, weight)

    notes = [f"events from the branch {branch!r}"]
    if weight:
        notes.append(f"weights from {asked.weights!r}")
    elif unused := [name for name in known if is_named(name, "weights")]:
        notes.append(f"the events are unweighted; --weights or weights= would use {unused[0]!r}")
    return Events(source, branch, chunks, tuple(notes))
