"""Families of submodels: which subsets of the modes compete."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, checked_choice, checked_number
from ..spectrum import Floats

Modes = tuple[int, ...]
LUMP = 1000  # a lump of width w σ is listed after the modes, as LUMP + w
LUMP_CHARGE = (
    2.0  # at the penalty of one parameter, lumps lengthen smooth spectra's intervals by 25%
)


@dataclass(frozen=True)
class Method:
    """One row of the table in inference/methods.py."""

    name: str | tuple[Modes, ...]  # or the user's own submodels
    submodels: Callable[[Modes], Sequence[Modes]] | None  # from all the modes; None if it is named
    supports: frozenset[str]
    profile: Callable[..., Any] | None = None  # (envelope, seed) to what it uses in its place
    has_modes: bool = True
    has_penalty: bool = True

    def __repr__(self) -> str:
        return repr(self.name)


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
    degrees: NDArray[np.int64]  # the modes without the lumps
    charges: Floats  # how many parameters each column is charged as

    @property
    def parameters(self) -> int:
        return self.members.shape[1] + 1


def checked_penalty(penalty: Any) -> float | str:
    if isinstance(penalty, str):
        return checked_choice("penalty", penalty, ["bic", "cv"])
    if checked_number("penalty", penalty) < 0:
        raise InputError(f"penalty={penalty:g} must not be negative; AIC is 2.")
    return float(penalty)


@lru_cache(maxsize=64)
def build_family(
    method: Method,
    modes: Modes,
    components: int,
    normalised: bool,
    kept: int = -1,
    lumps: Modes = (),
) -> Family:
    """components counts their columns; normalised says that some component supplies events.

    Only submodels with all the modes up to kept take part. With lumps, every submodel has all
    the modes, and the method chooses among the lumps.
    """
    candidates: Any = method.name
    if lumps and method.submodels:
        labels = tuple(LUMP + width for width in lumps)
        candidates, modes = (
            [(*modes, *own) for own in method.submodels((0, *labels))],
            modes + labels,
        )
    elif method.submodels:
        candidates = method.submodels(modes)
    if beyond := {mode for subset in candidates for mode in subset} - set(modes):
        raise InputError(
            f"The family uses mode {min(beyond)}, which the background lacks. Raise lmax."
        )
    # Without mode 0 the modes integrate to zero, so alone they cannot be positive.
    subsets = {frozenset(s) for s in candidates if normalised or 0 in s}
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
    members = np.array(
        [[True] * components + [m in s for m in order.tolist()] for s in submodels], bool
    )
    places = components + np.arange(len(order))
    charges = np.append(np.ones(components), np.where(order < LUMP, 1.0, LUMP_CHARGE))
    layout = order, places, members, components + len(shared), order[order < LUMP], charges
    return Family(submodels, len(subsets), *layout)


def term_name(mode: int, prefix: str = "") -> str:
    return f"{prefix}{mode}" if mode < LUMP else f"lump{mode - LUMP}"
