"""The Legendre term of a zfit model: its columns, its submodels, and its coefficients after a fit.

By default the coefficients count events. If the term has a yield or a fraction of its own, they give
only its shape. Mode 0 and any fixed modes are then a base that has all the events, and the engine fits
modes from which so much of the base is taken that they have none.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import zfit
from scipy.linalg import null_space

from ...errors import InputError
from ...model.arrays.given_modes import GivenModes, UnitConstraints
from ...model.families import Method
from ...spectrum import Floats
from ..evaluation import Values, limits, names_in, value_of
from ..spaces import edges_of
from .layouts import PLAIN, EventLayout
from .parameter_roles import Roles
from .samples import Sample
from .soft_modes import SoftModes
from .terms import ZfitModel

LEAST_SHAPE = (
    1e-12  # of its mean: the engine takes the logarithm of what the exponential multiplies
)
REMEMBERED = 4  # sets of columns


class LegendreTerm:
    """`free` has the coefficients that the engine fits as modes, and `held` the modes of the base."""

    def __init__(
        self,
        model: ZfitModel,
        sample: Sample,
        roles: Roles,
        values: Values,
        choice: SoftModes | None,
    ) -> None:
        assert model.legendre
        term = model.legendre
        pdf = term.pdf
        mapped = model.mapped
        grid = sample.grid
        self.term = term
        self.series = pdf._series
        self.coefficients = pdf.coefficients
        self.choice = choice
        self._grid = grid
        self._layout = sample.layout
        self._inflation = sample.inflation
        self._shape = model.shape
        shape_names = names_in(model.shape.pdf) if model.shape else set()
        self._shape_floats = not shape_names.isdisjoint(roles.floating)
        self._names = sorted({*shape_names, *term.cofactor_names})  # that the columns depend on
        self._remembered = lru_cache(REMEMBERED)(self._columns_at)
        self._constrained = roles.constraints.gaussian.keys()
        self._values = values
        self._edges = edges_of(pdf.space) if mapped else grid.pieces
        self._ranges = (((-math.inf, math.inf),),) * 2 if mapped else (term.norm, term.support)
        if not np.allclose(
            self._edges[[0, -1]], self.series.ends, rtol=0, atol=1e-9 * np.ptp(self._edges)
        ):
            raise InputError(
                f"The Legendre background {pdf.name!r} must span the range of the whole model."
            )
        self._log_link = self.series.background.link == "log"
        self.counts_events = pdf._own_yield and term.has_own_yield
        floating = {
            m: a for m, a in self.coefficients.items() if names_in(a) & roles.floating.keys()
        }
        self._check_untied(floating, roles)
        limited = choice or self.series.stored
        self.unused = [m for m in floating if limited and m > limited.lmax]
        self.free = {
            m: a for m, a in floating.items() if roles.is_column(a) and m not in self.unused
        }
        if not self.counts_events:
            self.free.pop(0, None)
        # Whether the engine fits the exponent. Otherwise it is a shape, whose coefficients are nuisances.
        self.exponent = self._log_link and self._suits_the_engine(roles)
        if self._log_link and not self.exponent:
            self.free = {}
        elif not self._log_link and not self.counts_events:
            self._check_unconstrained(roles)
        self.held = [m for m in self.coefficients if m not in self.free and m not in self.unused]
        # Modes that are there although the engine has no column for them.
        self._always = [m for m in self.held if m in floating or not (m or self.counts_events)]

    @staticmethod
    def _check_untied(floating: Mapping[int, Any], roles: Roles) -> None:
        for mode, coefficient in floating.items():
            if mode and not roles.is_column(coefficient) and coefficient.name != roles.tested:
                raise InputError(
                    f"The coefficient {coefficient.name!r} is composed, used twice or under a joint "
                    "constraint, so its mode cannot be dropped. Give each mode a parameter of its own, "
                    "and each model its own background. zfit.pdf.TruncatedPDF leaves a gap in one, and "
                    "extended= takes a yield."
                )

    def _check_unconstrained(self, roles: Roles) -> None:
        for coefficient in self.free.values():
            if coefficient.name in roles.constraints.gaussian:
                raise InputError(
                    f"{coefficient.name!r} can be constrained only if the modes give the background's yield."
                )

    def _suits_the_engine(self, roles: Roles) -> bool:
        """The engine's log link floats every mode, and mode 0 is its yield."""
        needed = set(self.coefficients) - set(self.unused)
        factors = self.term.factors
        free_yield = self.counts_events
        if not self.counts_events:
            needed.remove(0)
            free_yield = len(factors) == 1 and roles.is_column(factors[0])
            free_yield = free_yield and factors[0].name not in roles.constraints.gaussian
        if needed == self.free.keys() and free_yield:
            return True
        if self.term.pdf._chooses or self.free.keys() <= {0}:  # there is no submodel to select
            return False
        if free_yield:
            raise InputError(
                "With the log link every coefficient must float, or none. Leave out the others."
            )
        raise InputError(
            "With the log link the background's yield must be a free parameter of its own, and no "
            "fraction. lmax='auto' fits an exponential too, and takes any yield."
        )

    @property
    def has_base(self) -> bool:
        return bool(self.held) and not self.exponent

    @property
    def taken(self) -> list[Any]:
        """The parameters that are no nuisances: the engine fits them itself, or they are idle."""
        modes = [*self.free, *self.unused]
        if not self.counts_events and isinstance(self.coefficients[0], zfit.Parameter):
            modes.append(0)
        parameters = [self.coefficients[mode] for mode in modes]
        if self.exponent and not self.counts_events:
            parameters.append(self.term.factors[0])
        return parameters

    @cached_property
    def _plain(self) -> tuple[Floats, Floats]:
        """What each mode puts in each piece, and in a unit of mass at each of the layout's masses."""
        return self.series.columns(self._edges), self.series.densities(self._layout.masses)

    def _shape_factors(self, values: Values) -> tuple[Floats | float, Floats | float]:
        """What the shape multiplies the modes by, in each piece and at each of those masses."""
        if not self._shape:
            return 1.0, 1.0
        pieces, densities = (each[0] for each in self._plain)
        given = self._shape, values, self._shape_floats
        shares = self._grid.piece_shares(*given)
        at_masses = self._grid.densities(*given, self._layout.masses)
        return 2 * shares / pieces + LEAST_SHAPE, 2 * at_masses / densities + LEAST_SHAPE

    def _spread(self, pieces: Floats, densities: Floats, values: Values) -> tuple[Floats, Floats]:
        """Over the rows, and summed over the range in which the term is normalised."""
        by_piece, at_masses = self._shape_factors(values)
        norm, by_bin = (self._grid.binned(pieces * by_piece, ranges) for ranges in self._ranges)
        return self._layout.rows(self.term, values, by_bin, densities * at_masses), norm.sum(
            axis=-1
        )

    def _columns_at(self, key: tuple[float, ...]) -> tuple[dict[int, Floats], dict[int, float]]:
        values = dict(zip(self._names, key, strict=True))
        used = [k for k, mode in enumerate(self.series.degrees) if mode not in self.unused]
        modes = [self.series.degrees[k] for k in used]
        pieces, densities = self._plain
        columns, totals = self._spread(pieces[used], densities[used], values)
        return dict(zip(modes, columns, strict=True)), dict(zip(modes, totals, strict=True))

    def _columns(self, values: Values) -> tuple[dict[int, Floats], dict[int, float]]:
        """What each mode puts in each row, and in the range over which the term is normalised."""
        return self._remembered(tuple(values[name] for name in self._names))

    def _sum(self, modes: Any, values: Values) -> tuple[Floats, float]:
        """The events of these modes in each row, and in the range over which the term is normalised."""
        factors = {mode: value_of(self.coefficients[mode], values) for mode in modes}
        if self._log_link:
            return self._exponential(factors, values)
        counts, total = (
            sum(a * by_mode[mode] for mode, a in factors.items() if mode not in self.unused)
            for by_mode in self._columns(values)
        )
        return np.asarray(counts), float(total)

    def base(self, values: Values) -> Floats:
        """The held modes: their events, or their shares if the term has a yield."""
        counts, total = self._sum(self.held, values)
        return counts if self.counts_events else counts / total

    @cached_property
    def soft_rows(self) -> tuple[Floats, Floats]:
        """The constraints of lmax="auto", (row, mode), and their centres. A user's replaces ours."""
        if not self.choice:
            return np.empty((0, len(self.coefficients))), np.empty(0)
        rows = self.choice.prior.rows * self._inflation**0.5
        modes = range(self.choice.lmax + 1)
        if given := [m for m in modes if m and self.coefficients[m].name in self._constrained]:
            rows = null_space(rows[:, given].T).T @ rows
        centres = np.zeros(len(rows)) if self.choice.centres is None else rows @ self.choice.centres
        return np.pad(rows, ((0, 0), (0, len(self.coefficients) - len(modes)))), centres

    def soft_pulls(self, values: Values, without: Collection[int] = ()) -> Floats:
        """How far each of those constraints is from its centre, if some modes are taken as 0."""
        rows, centres = self.soft_rows
        pairs = self.coefficients.items()
        return rows @ [0.0 if m in without else value_of(a, values) for m, a in pairs] - centres

    @cached_property
    def _spans(self) -> Floats:
        edges = self.series.to_unit(self._grid.edges)
        at_masses = self.series.to_unit(self._layout.masses)
        return self._layout.copied(np.array([edges[:-1], edges[1:]]), np.tile(at_masses, (2, 1)))

    def given_modes(self, values: Values) -> GivenModes:
        """For the engine."""
        constraints = None
        if self.choice:
            factors = {mode: self.soft_rows[0][:, mode] for mode in self.free}
            constraints = UnitConstraints(factors, -self.soft_pulls(values, self.free))
        of_events = isinstance(self._layout, EventLayout)
        if self._log_link and not self.exponent:
            return GivenModes({}, None, constraints, of_events)
        columns, totals = self._columns(values)
        if self.exponent:
            spans = None if self._layout is PLAIN else self._spans
            used = {mode: columns[mode] for mode in (0, *self.free)}
            return GivenModes(used, spans, constraints, of_events)
        base = 0.0 if self.counts_events else self.base(values)
        without_events = {mode: columns[mode] - totals[mode] * base for mode in self.free}
        return GivenModes(without_events, of_events=of_events)

    @cached_property
    def _at_nodes(self) -> tuple[Floats, Floats]:
        return self.series.at_nodes(self._edges)

    def _exponential(self, factors: Mapping[int, float], values: Values) -> tuple[Floats, float]:
        modes, weights = self._at_nodes
        coefficients = np.array([factors.get(mode, 0.0) for mode in self.coefficients])
        pieces = (weights * np.exp(np.clip(modes @ coefficients, -600, 600))).sum(axis=1)
        _, densities = self._plain
        exponents = coefficients @ densities / densities[0]
        counts, total = self._spread(
            pieces, densities[0] * np.exp(exponents.clip(-600, 600)), values
        )
        return counts, float(total)

    def expected(self, values: Values) -> Floats:
        counts, total = self._sum(self.coefficients, values)
        return counts if self.counts_events else counts * (self.term.events(values) / total)

    def method(self, method: Method) -> Method:
        """With its submodels listed, as sets of the modes that have columns."""
        modes = tuple(sorted([*self.free, *self._always]))
        if self._log_link and not self.exponent:
            return replace(method, name=((),), submodels=None)
        subsets: Any = method.submodels(modes) if method.submodels else method.name
        needed = set(self._always)
        if method.submodels and self.choice:
            subsets = [modes]
        elif method.submodels and self.series.stored:
            needed |= {mode for mode in modes if mode <= self.series.stored.kept}
        dropped = set(self.held) - ({0} if self.exponent else set())
        kept = tuple(
            tuple(sorted(set(subset) - dropped)) for subset in subsets if needed <= set(subset)
        )
        return replace(method, name=kept, submodels=None)

    def all_modes(self, submodel: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted({*submodel, *self._always}))

    @property
    def optional_held(self) -> list[int]:
        """A mode that is fixed for a test costs what it did when it floated, unless it is fixed at 0."""
        return [mode for mode in self.held if mode not in self._always and self.has_base]

    @property
    def sure_held(self) -> int:
        """How many modes of the base are charged whatever their values."""
        return len(self._always) if self.has_base else 0

    @property
    def held_charges(self) -> int:
        """How many are charged at the present values."""
        values = [value_of(self.coefficients[mode], self._values) for mode in self.optional_held]
        return self.sure_held + int(np.count_nonzero(values))

    def fitted(self, modes: dict[int, float], values: Values, lift: float) -> dict[Any, float]:
        """The parameters, from the engine's coefficients. lift is the share of it all to add to mode 0."""
        unused = {self.coefficients[mode]: 0.0 for mode in self.unused}
        if self.exponent:
            modes[0] += lift
            if not self.counts_events:
                unused[self.term.factors[0]] = self._exponential(modes, values)[1]
        elif self.counts_events:
            if 0 in modes:
                modes[0] += lift * max(map(abs, modes.values()))
        elif modes:
            events = self.term.events(values)
            _, totals = self._columns(values)
            in_base = events * (1 + lift) - sum(a * totals[mode] for mode, a in modes.items())
            _, held_total = self._sum(self.held, values)
            scale = held_total / in_base if in_base else 0.0
            modes = {mode: a * scale for mode, a in modes.items()}
        fitted = {a: modes[mode] for mode, a in self.free.items()} | unused
        if self.counts_events:  # the engine has kept to their limits
            return fitted
        for parameter, value in fitted.items():
            low, high = limits(parameter)
            if not low <= value <= high:
                raise InputError(
                    f"The fit takes {parameter.name!r} to {value:g}, beyond its limits. Widen them."
                )
        return fitted
