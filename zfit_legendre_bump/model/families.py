"""Families of submodels: which subsets of the modes compete."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, checked_choice, checked_number
from ..spectrum import Floats
from .adapted import OptionalTerm

Modes = tuple[int, ...]
FIRST_OPTIONAL = (
    1000  # the columns of optional terms are listed after the modes, from this number on
)
AIC = 2.0


@dataclass(frozen=True)
class Method:
    """One row of the table in inference/methods/catalogue.py."""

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
    column_indices: NDArray[np.int64]  # the column of each
    members: NDArray[np.bool_]
    shared: int
    degrees: NDArray[np.int64]  # the modes without the optional terms
    charges: Floats  # how many parameters each column is charged as
    optional: tuple[OptionalTerm, ...] = ()

    def _optional_columns(self) -> list[tuple[OptionalTerm, int]]:
        """For each column of the optional terms: its term, and its index within that."""
        return [(term, order) for term in self.optional for order in range(term.columns)]

    def term_name(self, mode: int, prefix: str) -> str:
        """The name of a mode's coefficient or of an optional column, such as a3 or lump4."""
        if mode < FIRST_OPTIONAL:
            return f"{prefix}{mode}"
        term, order = self._optional_columns()[mode - FIRST_OPTIONAL]
        return term.name if term.columns == 1 else f"{term.name}_{order}"

    def words(self, submodel: int) -> str:
        """The modes and the optional terms of a submodel."""
        columns = self._optional_columns()
        names = []
        for mode in self.submodels[submodel]:
            if mode < FIRST_OPTIONAL:
                names.append(str(mode))
            else:
                term, _ = columns[mode - FIRST_OPTIONAL]
                names.append(term.name)
        return " ".join(dict.fromkeys(names)) or "none"

    @property
    def parameters(self) -> int:
        """The number of the wide model's columns, with the signal's."""
        return self.members.shape[1] + 1


def checked_penalty(penalty: Any) -> float | str:
    """The penalty as "bic", "cv" or a float that is not negative. Anything else is refused."""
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
    optional: tuple[OptionalTerm, ...] | None = None,
) -> Family:
    """The submodels that a method makes of these modes.

    components counts their columns; normalised says that some component supplies events.
    Only submodels with all the modes up to kept take part. If optional is given, every submodel has all
    the modes, and the method chooses among those terms.
    """
    candidates: Any = method.name
    offered = optional or ()
    term_charges = [t.penalty / AIC / t.columns for t in offered for _ in range(t.columns)]
    if optional is not None and method.submodels:
        labels = iter(range(FIRST_OPTIONAL, FIRST_OPTIONAL + len(term_charges)))
        # Each term is offered as an even mode would be, and mode 0 stands for all the modes.
        terms = {2 * k: tuple(islice(labels, term.columns)) for k, term in enumerate(offered, 1)}
        candidates = [
            (*modes, *(term for offer in subset if offer for term in terms[offer]))
            for subset in method.submodels((0, *terms))
        ]
        modes += tuple(chain(*terms.values()))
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
    column_indices = components + np.arange(len(order))
    charges = [
        1.0 if mode < FIRST_OPTIONAL else term_charges[mode - FIRST_OPTIONAL]
        for mode in order.tolist()
    ]
    return Family(
        submodels=submodels,
        competing=len(subsets),
        modes=order,
        column_indices=column_indices,
        members=members,
        shared=components + len(shared),
        degrees=order[order < FIRST_OPTIONAL],
        charges=np.append(np.ones(components), charges),
        optional=offered,
    )
