"""One window of one category, as a function of its non-linear parameters."""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...solver.general.state import NO_VARIATIONS, Variations
from ...solver.general.tangents import signals_at
from ...solver.problem import CENTRE, SPREAD, Data, Problems
from ...spectrum import Floats
from ..adapted import AdaptedWindow
from ..families import Family
from ..parameters import Nuisance
from .chi_square import ChiSquare

# A free yield is held within this many times its natural error. That changes no fit that the data
# determine, and keeps a component that the modes can mimic from fitting its own rounding errors.
LOOSE = 1e10

Surcharge = Callable[[Floats], float]
Constraints = Callable[[Sequence[Nuisance]], tuple[tuple[Nuisance, ...], Surcharge | None]]


class Arrays(NamedTuple):
    """All that the compiled solvers need of one category, for one mass or for many."""

    problems: Problems  # at the nominal values of the nuisances, and without their constraints
    variations: Variations
    keys: tuple[Hashable, ...]  # of its nuisance parameters; categories with one key share it
    is_tabulated: bool = False  # the first of those is a parameter of the signal's shape


def side_terms(parameter: Nuisance, natural_error: float = math.inf) -> list[float]:
    """The terms of a parameter's side row: its centre, weight, spread and limits.

    One without a constraint is held loosely, within LOOSE times its natural error.
    """
    measured = parameter.error < math.inf
    weight = (parameter.error if measured else LOOSE * natural_error) ** -2
    spread = parameter.error if measured else 0.0
    return [parameter.value, weight, spread, parameter.low, parameter.high]


def natural_error(events: float, share: float) -> float:
    """Roughly how well a window fixes the yield of a shape that has this share in it."""
    return math.sqrt(events + 1) / share if share > 1e-100 else 1 / LOOSE


def with_constraints(problems: Problems, nuisances: Sequence[Nuisance], values: Floats) -> Problems:
    """Add a side row for each constrained non-linear parameter; it has no linear part."""
    terms = [
        side_terms(n._replace(value=n.value - value, low=-math.inf, high=math.inf))
        for n, value in zip(nuisances, values, strict=True)
        if n.error < math.inf
    ]
    if not terms:
        return problems
    rows = np.zeros((1, len(terms), problems.columns.shape[1]))
    return problems._replace(
        side_rows=np.concatenate([rows, problems.side_rows], axis=1),
        side_terms=np.concatenate([[terms], problems.side_terms], axis=1),
    )


@dataclass(frozen=True, eq=False)
class Channel:
    """The data and the model of one category in one window, which is what a profile fits."""

    edges: Floats
    data: Data  # one data set, of the window's bins alone
    family: Family
    linear_names: tuple[str, ...]  # of the columns before the modes
    nuisances: tuple[Nuisance, ...]
    build: Callable[[Floats], Problems]  # for values of the nuisances, without their constraints
    source: NDArray[np.int64]  # the bin of the spectrum behind each count
    arrays: Arrays | None  # None if only Python can vary its nuisances
    first_bin: int = 0  # and that behind the first edge; vetoed bins have edges and no count
    other_constraints: Surcharge | None = None  # those that are not independent Gaussians
    shared_columns: frozenset[str] = frozenset()  # the names of the linear zfit parameters
    weights: Floats | float = 1.0  # of an event in each bin
    pinned: bool = False  # its last column is the whole signal, and the strength there is 1
    index: int = 0  # of its category
    # Its constraints are the side rows before those of linear_names.
    adapted: AdaptedWindow | None = None
    chi_square: ChiSquare | None = None  # in the place of the Poisson deviance

    def problems(self, values: Floats) -> Problems:
        """The linear problem at these values of the nuisance parameters, with their constraints."""
        return with_constraints(self.build(values), self.nuisances, values)

    def frozen(self, values: Floats) -> "Channel":
        """The channel with its nuisance parameters held at these values."""
        problems = self.problems(values)
        return self.with_problems(problems)

    def with_problems(self, problems: Problems) -> "Channel":
        """The channel with this linear problem instead of its model, and no nuisance parameters."""
        arrays = Arrays(problems, NO_VARIATIONS, ())
        return replace(
            self, nuisances=(), build=lambda _: problems, arrays=arrays, other_constraints=None
        )

    def unconstrained(self, names: Collection[str]) -> "Channel":
        """The channel without the constraints of these shared parameters, which another one counts."""
        nuisances = [
            n._replace(error=math.inf) if n.shared and n.name in names else n
            for n in self.nuisances
        ]
        rows = len(self.nominal_problems.side_terms[0])
        rows -= sum(a.error != b.error for a, b in zip(nuisances, self.nuisances, strict=True))
        return replace(
            self, nuisances=tuple(nuisances), data=Data(self.data.counts, np.zeros((1, rows)))
        )

    def surcharge(self, nuisances: Floats) -> float:
        """What the constraints that are not independent Gaussians add to Λ at these values."""
        return self.other_constraints(nuisances) if self.other_constraints else 0.0

    @property
    def keys(self) -> list[Hashable]:
        """A key for each nuisance parameter, which is the same in each channel that shares it."""
        return [nuisance.key(self.index) for nuisance in self.nuisances]

    @property
    def nominal(self) -> Floats:
        """The nominal value of each nuisance parameter."""
        return np.array([nuisance.value for nuisance in self.nuisances])

    @property
    def units(self) -> Floats:
        """What a pull of 1 in its arrays does to each parameter. One channel only has a shared error."""
        return np.array([1.0 if n.shared else n.unit for n in self.nuisances])

    def within_limits(self, values: Floats) -> Floats:
        """These values of the nuisance parameters, each clipped to its limits."""
        return np.clip(values, [n.low for n in self.nuisances], [n.high for n in self.nuisances])

    def signals(self, points: Floats) -> Floats:
        """The signal and the offset, (2, point, bin), given every nuisance parameter at each point."""
        if self.arrays and self.arrays.keys:
            pulls = (points - self.nominal) / self.units
            return signals_at(self.arrays.problems, self.arrays.variations, pulls)
        varied = []
        for values in points:
            try:
                problems = self.build(values)
            except InputError:  # the shape does not exist so far out, so no fit will go there
                problems = self.build(self.nominal)
            varied.append((problems.columns[0, -1], problems.offset[0]))
        return np.array(varied).transpose(1, 0, 2)

    @property
    def nominal_problems(self) -> Problems:
        return self.problems(self.nominal)

    def with_data(self, counts: Floats, pulls: Floats) -> "Channel":
        return replace(self, data=Data(counts[None], pulls[None]))

    @property
    def _adapted_rows(self) -> slice:
        """The side rows that hold the constraints of an adapted window."""
        stop = self.data.pulls.shape[1] - len(self.linear_names)
        return slice(stop - (self.adapted.constrained if self.adapted else 0), stop)

    def remeasured(self, pulls: Floats) -> Floats:
        """These draws for each side row of a toy of the window alone, but 0 where nothing was measured."""
        pulls = pulls.copy()
        if self.adapted and not self.adapted.measured:
            pulls[..., self._adapted_rows] = 0.0
        return pulls

    def in_spectra(
        self, pulls: Floats, sums: Floats, toys: np.ndarray | slice = slice(None)
    ) -> Floats:
        """These draws for toys of the whole spectrum, with the modes' measured by its other bins.

        sums has their effective events below each edge, (edge, toy).
        """
        pulls = pulls.copy()
        rows = self._adapted_rows
        pulls[:, rows] = 0.0
        if (
            self.adapted
            and self.adapted.sidebands
            and (response := self.adapted.sidebands.response)
        ):
            measured = response(sums, toys).T
            pulls[:, rows.start : rows.start + measured.shape[1]] = measured
        return pulls

    def pulls_for(self, nuisances: Floats, fitted_rows: Floats) -> Floats:
        """The pulls that move each constraint's centre onto its fitted value."""
        terms = self.problems(nuisances).side_terms[0]
        spread = terms[:, SPREAD]
        return np.divide(
            fitted_rows - terms[:, CENTRE], spread, out=np.zeros(len(terms)), where=spread > 0
        )
