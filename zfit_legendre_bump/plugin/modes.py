"""The Legendre term of a zfit model: its columns, its submodels, and its coefficients after a fit.

By default the coefficients count events. If the term has a yield or a fraction of its own, they give
only its shape. Mode 0 and any fixed modes are then a base that has all the events, and the engine fits
modes from which so much of the base is taken that they have none.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.families import Method
from ..spectrum import Floats
from .evaluation import Values, limits, names_in, value_of
from .grid import Grid
from .roles import Roles
from .spaces import edges_of
from .terms import Term


class LegendreTerm:
    def __init__(self, term: Term, grid: Grid, roles: Roles, values: Values, mapped: bool) -> None:
        self.term, self._grid, self._values, pdf = term, grid, values, term.pdf
        self.series, self.coefficients = pdf._series, pdf.coefficients
        self._edges = edges_of(pdf.space) if mapped else grid.pieces
        self._ranges = (((-math.inf, math.inf),),) * 2 if mapped else (term.norm, term.support)
        if not np.allclose(
            self._edges[[0, -1]], self.series.ends, rtol=0, atol=1e-9 * np.ptp(self._edges)
        ):
            raise InputError(
                f"The Legendre background {pdf.name!r} must span the range of the whole model."
            )
        self.exponent = self.series.background.link == "log"
        self.counts_events = pdf._own_yield and term.has_own_yield
        choice = self.series.automatic
        floating = {
            m: a for m, a in self.coefficients.items() if names_in(a) & roles.floating.keys()
        }
        self.unused = [m for m in floating if choice and m > choice.lmax]
        self.free = {
            m: a for m, a in floating.items() if roles.is_column(a) and m not in self.unused
        }
        if tied := [
            a.name
            for m, a in floating.items()
            if m and not roles.is_column(a) and a.name != roles.tested
        ]:
            raise InputError(
                f"The coefficient {tied[0]!r} is composed, used twice or under a joint constraint, so its "
                "mode cannot be dropped. Give each mode a parameter of its own, and each model its own "
                "background. zfit.pdf.TruncatedPDF leaves a gap in one, and extended= takes a yield."
            )
        if not self.counts_events:
            self._check_shape_only(roles)
            self.free.pop(0, None)
        self.held = [m for m in self.coefficients if m not in self.free and m not in self.unused]
        # Modes that are there although the engine has no column for them.
        self._always = [m for m in self.held if m in floating or not (m or self.counts_events)]
        if self.exponent and (set(self.held) - {0} or (self.held and self.counts_events)):
            raise InputError(
                "With the log link every coefficient must float. Leave out the others."
            )

    def _check_shape_only(self, roles: Roles) -> None:
        known, factors = roles.constraints.gaussian, self.term.factors
        if constrained := [a.name for m, a in self.free.items() if a.name in known]:
            raise InputError(
                f"{constrained[0]!r} can be constrained only if the modes give the background's yield."
            )
        if self.exponent and not (
            len(factors) == 1 and roles.is_column(factors[0]) and factors[0].name not in known
        ):
            raise InputError(
                "With the log link the background's yield must be a free parameter of its own, and no "
                "fraction. lmax='auto' fits an exponential too, and takes any yield."
            )

    @property
    def has_base(self) -> bool:
        return bool(self.held) and not self.exponent

    @cached_property
    def _columns(self) -> tuple[dict[int, Floats], dict[int, float]]:
        """What each mode puts in each bin, and in the range over which the term is normalised."""
        pieces = self.series.columns(self._edges)
        norm, columns = (self._grid.binned(pieces, own) for own in self._ranges)
        return dict(zip(self.series.degrees, columns, strict=True)), dict(
            zip(self.series.degrees, norm.sum(axis=1), strict=True)
        )

    def _sum(self, modes: Any, values: Values) -> tuple[Floats, float]:
        factors = {mode: value_of(self.coefficients[mode], values) for mode in modes}
        counts, total = (sum(a * own[mode] for mode, a in factors.items()) for own in self._columns)
        return np.asarray(counts), float(total)

    def base(self, values: Values) -> Floats:
        """The held modes: their events, or their shares if the term has a yield."""
        counts, total = self._sum(self.held, values)
        return counts if self.counts_events else counts / total

    @cached_property
    def mode_columns(self) -> Mapping[int, Floats] | None:
        if self.exponent:
            return None
        columns, totals = self._columns
        base = 0.0 if self.counts_events else self.base(self._values)
        return {mode: columns[mode] - totals[mode] * base for mode in self.free}

    @cached_property
    def _at_nodes(self) -> tuple[Floats, Floats]:
        return self.series.at_nodes(self._edges)

    def _exponential(self, coefficients: Floats) -> tuple[Floats, float]:
        modes, weights = self._at_nodes
        norm, counts = (
            self._grid.binned((weights * np.exp(modes @ coefficients)).sum(axis=1), own)
            for own in self._ranges
        )
        return counts, norm.sum()

    def expected(self, values: Values) -> Floats:
        if self.exponent:
            counts, total = self._exponential(
                np.array([value_of(a, values) for a in self.coefficients.values()])
            )
        else:
            counts, total = self._sum(self.coefficients, values)
        return counts if self.counts_events else counts * (self.term.events(values) / total)

    def method(self, method: Method) -> Method:
        """With its submodels listed, as sets of the modes that have columns."""
        modes, choice = tuple(sorted([*self.free, *self._always])), self.series.automatic
        subsets: Any = method.submodels(modes) if method.submodels else method.name
        needed = {
            *self._always,
            *(m for m in modes if choice and m <= choice.kept and method.submodels),
        }
        dropped = set(self.held) - ({0} if self.exponent else set())
        kept = tuple(tuple(sorted(set(own) - dropped)) for own in subsets if needed <= set(own))
        return replace(method, name=kept, submodels=None)

    def all_modes(self, submodel: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted({*submodel, *self._always}))

    @property
    def held_charges(self) -> int:
        """A mode that is fixed for a test costs what it did when it floated, unless it is fixed at 0."""
        return (
            sum(
                m in self._always or value_of(self.coefficients[m], self._values) != 0
                for m in self.held
            )
            * self.has_base
        )

    def fitted(self, found: dict[int, float], values: Values, lift: float) -> dict[Any, float]:
        """The parameters, from the engine's coefficients. lift is the share of it all to add to mode 0."""
        unused = {self.coefficients[mode]: 0.0 for mode in self.unused}
        if self.exponent:
            found[0] += lift
            if not self.counts_events:
                unused[self.term.factors[0]] = self._exponential(
                    np.array([found[m] for m in self.coefficients])
                )[1]
        elif self.counts_events:
            found |= {0: found[0] + lift * max(map(abs, found.values()))} if 0 in found else {}
        elif found:
            events = self.term.events(values)
            in_base = events * (1 + lift) - sum(
                a * self._columns[1][mode] for mode, a in found.items()
            )
            scale = self._sum(self.held, values)[1] / in_base if in_base else 0.0
            found = {mode: a * scale for mode, a in found.items()}
        fitted = {a: found[mode] for mode, a in self.free.items()} | unused
        for parameter, value in fitted.items() if not self.counts_events else ():
            low, high = limits(parameter)
            if not low <= value <= high:
                raise InputError(
                    f"The fit takes {parameter.name!r} to {value:g}, beyond its limits. Widen them."
                )
        return fitted
