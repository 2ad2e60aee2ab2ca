"""Masses from a TTree or an RNTuple, with a cut."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import awkward as ak

from ..errors import InputError
from .cuts import Expression, check_known
from .events import Chunk, Events

CHUNK = 2**20  # entries

Address = tuple[str, tuple[str, ...]]  # a key of the tree, and the fields of the record there


def _addresses(tree: Any) -> dict[str, Address]:
    """Each spelling of each branch: its path, with dots for slashes, and its own name if unique."""
    found: dict[str, Address] = {key: (key, ()) for key in tree.keys() if "._" not in key}  # noqa: SIM118
    for key in list(found):
        leaves = getattr(
            getattr(getattr(tree[key], "interpretation", None), "from_dtype", None), "names", None
        )
        found |= {f"{key}/{leaf}": (key, (leaf,)) for leaf in leaves or ()}
    spellings = defaultdict(set)
    for path, address in found.items():
        parts = path.split("/")
        for spelling in (
            ".".join(parts),
            path.replace(".", "/"),
            parts[-1],
            f"{parts[0]}.{parts[-1]}",
        ):
            spellings[spelling].add(address)
    return found | {
        name: own.pop() for name, own in spellings.items() if len(own) == 1 and name not in found
    }


def _numbers(tree: Any, name: str, address: Address, start: int) -> Any:
    values = tree[address[0]].array(entry_start=start, entry_stop=start + CHUNK)
    for part in address[1]:
        values = values[part]
    if values.fields:
        parts = ", ".join(f"{name}.{part}" for part in values.fields[:20])
        raise InputError(f"{name!r} is a record, and not a number. Name one of its parts: {parts}.")
    if "string" in str(values.type) or "bytes" in str(values.type):
        raise InputError(f"The branch {name!r} does not hold numbers.")
    return ak.from_regular(values, axis=None)  # as lists, a value for the entry applies to each


def _selected(masses: Any, passed: Any, branch: str) -> Any:
    depth = masses.ndim
    try:
        masses, passed = ak.broadcast_arrays(masses, passed != 0)
    except ValueError as error:
        raise InputError(f"The cut does not suit {branch!r}: {error}") from error
    if masses.ndim > depth:
        raise InputError("The cut has several values for each mass. Use x[0], Sum$ or Max$.")
    return masses[passed]


def tree_events(
    opened: Callable[[], AbstractContextManager[Any]], source: str, branch: str, text: str | None
) -> Events:
    with opened() as tree:
        known = _addresses(tree)
    if not branch:
        keys = ", ".join(dict.fromkeys(key for key, _ in known.values()))
        raise InputError(f"Name the branch of the mass, as FILE:TREE/BRANCH. It has: {keys}.")
    mass, cut = (
        Expression(f"`{branch}`" if branch in known or "[" not in branch else branch),
        text and Expression(text),
    )
    needed = sorted(mass.branches | (cut.branches if cut else set()))
    for name in needed:
        check_known(name, list(known), "branch")

    def chunks() -> Iterator[Chunk]:
        with opened() as tree:
            for start in range(0, tree.num_entries, CHUNK):
                arrays = {name: _numbers(tree, name, known[name], start) for name in needed}
                masses = _selected(mass(arrays), cut(arrays), branch) if cut else mass(arrays)
                yield Chunk(ak.to_numpy(ak.flatten(masses, axis=None)).astype(float))

    return Events(source, branch, chunks, (f"events from the branch {branch!r}",))
