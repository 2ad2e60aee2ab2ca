"""What each parameter of a loss is to the engine: the strength, a column, or a nuisance."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zfit

from ...errors import InputError
from ..bin_shares import Grid
from ..evaluation import Values, ZfitConstraints, independent, limits, names_in
from ..pdfs.legendre_pdfs import LegendrePDF
from .terms import Term, ZfitModel


def _signal_terms(model: ZfitModel, grid: Grid, poi: Any, values: Values) -> list[Term]:
    """Those of the poi, or else the narrowest peak with any terms whose yields are tied to its own.

    The choice matters only where a fit touches zero, since the other terms together may not be negative.
    It must not depend on which parameters float, since a test fixes one of them.
    """
    if not (model.legendre and model.others):
        return []
    if poi is not None and (
        of_poi := [term for term in model.others if poi.name in term.yield_names]
    ):
        return of_poi
    candidates = [term for term in model.others if term.yield_names] or model.others
    widths = (
        np.array([grid.width(term, values) for term in candidates])
        if len(candidates) > 1
        else np.ones(1)
    )
    lead = candidates[int(np.argmax(widths < 1.2 * widths.min()))]
    return [term for term in model.others if term is lead or term.yield_names & lead.yield_names]


def _unit_strength(parameter: Any, term: Term, values: Values) -> float | None:
    """A value at which to read the yield, if that is proportional to the parameter."""
    if len(term.factors) == 1 and term.factors[0] is parameter:
        return 1.0
    low, high = limits(parameter)
    trials = np.clip([1.0, -0.37, 0.61 * high, 0.23 * low, 713.0], low, high)
    trials = trials[np.isfinite(trials) & (trials != 0)]
    trials = np.append(trials, 0.5 * (trials.min() + trials.max()) or trials[0]).tolist()
    slopes = [term.events({**values, parameter.name: trial}) / trial for trial in trials]
    return (
        trials[0] if slopes[0] > 0 and np.allclose(slopes, slopes[0], rtol=1e-9, atol=0) else None
    )


class Roles:
    """floating has the parameters by name. One that is tested is a nuisance, and leaves no strength."""

    def __init__(
        self,
        models: Sequence[ZfitModel],
        grids: Sequence[Grid],
        constraints: ZfitConstraints,
        values: Values,
        floating: Mapping[str, Any],
        poi: Any,
        tested: str | None = None,
    ) -> None:
        self.floating = floating
        self.tested = tested
        self.constraints = constraints
        self.signals = [
            _signal_terms(*pair, poi, values) for pair in zip(models, grids, strict=True)
        ]
        self.uses = Counter(
            name for model in models for term in model.terms for name in self.names_of(term)
        )
        if poi is not None and not (isinstance(poi, zfit.Parameter) and poi.name in self.uses):
            raise InputError(f"poi must be a zfit.Parameter that the model is made of: {poi!r}.")
        self.uses.update(constraints.entangled.keys())
        in_yields = {
            p.name: p
            for terms in self.signals
            for term in terms
            for factor in term.factors
            for p in ([] if isinstance(factor, float) else independent(factor))
        }
        constrained = {*constraints.gaussian, *constraints.entangled}
        ranked = sorted(
            in_yields.values(),
            key=lambda p: (p is not poi, p.name in constrained, p.name not in floating),
        )
        units = (
            (p, self._unit(p, values)) for p in ranked if p.name not in constrained and not tested
        )
        self.strength: Any
        self.strength, self.unit = next(((p, unit) for p, unit in units if unit), (None, 1.0))
        self.poi = next(
            (parameter for parameter in (poi, self.strength, *ranked) if parameter is not None),
            None,
        )

    @staticmethod
    def names_of(term: Term) -> list[str]:
        """The names of a term's parameters, once for each use."""
        own_yield = isinstance(term.pdf, LegendrePDF) and term.pdf._own_yield and term.has_own_yield
        shapes = term.pdf.params.values() if isinstance(term.pdf, LegendrePDF) else [term.pdf]
        factors = () if own_yield else term.factors
        return [
            name for part in (*shapes, *term.cofactors, *factors) for name in sorted(names_in(part))
        ]

    def _unit(self, parameter: Any, values: Values) -> float | None:
        """A value at which to read the signal, if the parameter only scales it; else None."""
        scaled = [
            terms for terms in self.signals if any(parameter.name in t.yield_names for t in terms)
        ]
        in_yields = sum(
            parameter.name in names_in(f) for terms in scaled for t in terms for f in t.factors
        )
        if in_yields < self.uses[parameter.name]:
            return None
        units = [_unit_strength(parameter, term, values) for terms in scaled for term in terms]
        return min(units, key=lambda unit: -1 if unit is None else unit != 1)

    def is_column(self, parameter: Any) -> bool:
        if not isinstance(parameter, zfit.Parameter) or parameter is self.strength:
            return False
        return (
            parameter.name in self.floating
            and self.uses[parameter.name] == 1
            and parameter.name != self.tested
        )
