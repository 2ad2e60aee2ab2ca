"""Families of submodels: which subsets of the modes compete."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, checked_choice, checked_count, checked_number

Modes = tuple[int, ...]
Method = str | tuple[Modes, ...]
METHODS = ("aic-o", "aic", "wide", "full", "true", "step", "avg", "ridge", "lasso")
MAX_OPTIONAL = 16


@dataclass(frozen=True, eq=False)
class Family:
    """Submodels, the wide one last, laid out as the solver wants them.

    The columns are the components, the modes that all submodels share, the others, the signal.
    """

    submodels: tuple[Modes, ...]
    competing: int  # all of them, unless the user's list leaves out the wide model
    modes: NDArray[np.int64]  # in the order of their columns
    places: NDArray[np.int64]  # the column of each
    members: NDArray[np.bool_]
    shared: int

    @property
    def parameters(self) -> int:
        return self.members.shape[1] + 1


def checked_method(method: Any, modes: Modes) -> Method:
    """The name of a method, or the user's own family as sorted tuples of modes."""
    if not isinstance(method, list | tuple):
        return checked_choice("method", method, METHODS)
    if not method or not all(isinstance(subset, list | tuple | set | range) for subset in method):
        raise InputError(
            f"A family is a list of lists of modes, such as [[0, 1], [0, 1, 2]]: {method!r}."
        )
    family = tuple(tuple(sorted({checked_count("A mode", m) for m in subset})) for subset in method)
    if beyond := {mode for subset in family for mode in subset} - set(modes):
        raise InputError(
            f"The family uses mode {min(beyond)}, which the background lacks. Raise lmax."
        )
    return family


def checked_penalty(penalty: Any) -> float | str:
    if isinstance(penalty, str):
        return checked_choice("penalty", penalty, ["bic", "cv"])
    if checked_number("penalty", penalty) < 0:
        raise InputError(f"penalty={penalty:g} must not be negative; AIC is 2.")
    return float(penalty)


def _subsets(always: Sequence[int], optional: Sequence[int]) -> list[Modes]:
    if len(optional) > MAX_OPTIONAL:
        raise InputError(
            f"{len(optional)} optional modes make {2 ** len(optional):,} submodels, and the limit "
            f"is {2**MAX_OPTIONAL:,}. Lower lmax, or use method='aic'."
        )
    sizes = range(len(optional) + 1)
    return [(*always, *chosen) for size in sizes for chosen in combinations(optional, size)]


def _candidates(method: Method, modes: Modes) -> Sequence[Modes]:
    if not isinstance(method, str):
        return method
    if method in ("aic-o", "avg"):
        return _subsets([m for m in modes if m % 2], [m for m in modes if m % 2 == 0])
    if method == "full":
        return _subsets([], modes)
    if method in ("aic", "step"):
        return [modes[: length + 1] for length in range(len(modes))] or [modes]
    return [modes]


@lru_cache(maxsize=64)
def build_family(
    method: Method, modes: Modes, components: int, normalised: bool, kept: int = -1
) -> Family:
    """components counts their columns; normalised says that some component supplies events.

    Only submodels with all the modes up to kept take part.
    """
    # Without mode 0 the modes integrate to zero, so alone they cannot be positive.
    subsets = {frozenset(s) for s in _candidates(method, modes) if normalised or 0 in s}
    subsets = {s for s in subsets if s.issuperset(m for m in modes if m <= kept)}
    if not subsets:
        raise InputError(
            "No submodel has mode 0, and without it the background cannot be positive."
        )
    wide = frozenset(modes)
    shared = wide.intersection(*subsets)
    # In dictionary order each submodel adds one column to an earlier one, whose work it reuses.
    smaller = sorted(subsets - {wide}, key=lambda subset: sorted(subset - shared))
    submodels = (*(tuple(sorted(subset)) for subset in smaller), modes)
    order = np.array([*sorted(shared), *sorted(wide - shared)], dtype=np.int64)
    members = np.array([[True] * components + [m in s for m in order.tolist()] for s in submodels])
    places = components + np.arange(len(order))
    return Family(submodels, len(subsets), order, places, members, components + len(shared))
