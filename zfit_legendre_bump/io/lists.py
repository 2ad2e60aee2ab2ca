"""What TTree::Draw does with branches that hold lists."""

from collections.abc import Callable
from typing import Any

import numpy as np

UNEQUAL = (
    "it pairs lists of unequal length, of which ROOT would drop the rest without a word. "
    "Use an index, as in pt[first], or Sum$, Min$ or Max$"
)


def _depth(values: Any) -> int:
    """The number of axes: 0 for a constant, 1 for a number in each entry, and more for lists."""
    return int(getattr(values, "ndim", 0))


def over_list(name: str) -> Callable[[Any], Any]:
    """Sum$ and its kin, by the name of their function. They run over all the numbers of an entry."""

    def reduced(values: Any) -> Any:
        import awkward as ak

        lists = values if _depth(values) > 1 else ak.singletons(values)
        while lists.ndim > 2:
            lists = ak.flatten(lists, axis=2)
        result = ak.fill_none(getattr(ak, name)(lists, axis=1), 0.0)
        if name in ("min", "max"):  # ROOT starts from the first, and nothing compares with a NaN
            first = ak.fill_none(ak.firsts(ak.drop_none(lists, axis=1), axis=1), 0.0)
            return ak.where(np.isnan(first), np.nan, result)
        return result

    return reduced


def outer_size(values: Any) -> Any:
    """The length of each entry's outermost list, as @x.size() gives it."""
    import awkward as ak

    if _depth(values) < 2:
        raise ValueError("size() needs a branch that holds lists")
    return ak.num(values, axis=1)


def at_fixed_index(values: Any, index: Any) -> Any:
    """An element such as x[2]. It is None for an entry that has too few, which ROOT then skips."""
    import awkward as ak

    if _depth(values) < 2:
        raise ValueError("[...] needs a branch that holds lists")
    return ak.firsts(values[:, int(index) :], axis=1)


def for_any(condition: Any) -> Any:
    """For each entry, whether the condition holds for any element of its lists."""
    return over_list("sum")(condition * 1) > 0 if _depth(condition) > 1 else condition


def at_indices(values: Any, indices: Any, needed: Any) -> Any:
    """x[k], with one index for each entry or a list of them.

    It is NaN beyond the ends of a list, and is refused if it is needed there.
    """
    import awkward as ak

    if _depth(values) != 2 or _depth(indices) > 2:
        raise ValueError("an index that is no constant needs a branch with one list of numbers")
    lists = ak.fill_none(values, [], axis=0)
    lengths = ak.to_numpy(ak.num(lists, axis=1))
    starts = np.cumsum(lengths) - lengths
    flat = np.append(ak.to_numpy(ak.flatten(lists)).astype(float), np.nan)
    index = np.trunc(indices + 0.0 * ak.num(values, axis=1))
    is_inside = (index >= 0) & (index < lengths)
    if ak.any(np.logical_and(np.logical_not(is_inside), needed)):
        raise ValueError(
            "an index lies outside its list, where ROOT lets the event pass whatever the cut says. "
            "Test it first, as in k >= 0 && k < Length$(x) && x[k] > 0"
        )
    taken = ak.values_astype(ak.where(is_inside, index + starts, len(flat) - 1), np.int64)

    def looked_up(layout: Any, **_: Any) -> Any:
        return ak.contents.NumpyArray(flat[layout.data]) if layout.is_numpy else None

    return ak.transform(looked_up, ak.to_packed(taken))
