"""Reading zfit's parameters, constraints and PDFs from NumPy code, leaving them as they were."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import tensorflow as tf
import zfit

from ..errors import InputError
from ..model.arrays.channel import Surcharge
from ..model.parameters import Nuisance
from ..spectrum import Floats

Values = Mapping[str, float]
NO_POINTS = np.empty(0)
EAGER_POINTS = 2  # sets of values that are evaluated before a function is traced
_ZFIT = threading.RLock()  # parameters and the graph mode are global, and a scan has threads


@contextmanager
def eagerly() -> Iterator[None]:
    """zfit keeps a graph for each new PDF that it meets, unless told not to."""
    with _ZFIT, zfit.run.set_graph_mode(False):
        yield


def number(tensor: Any) -> float:
    return float(np.asarray(tensor.value() if hasattr(tensor, "value") else tensor).reshape(()))


def limits(parameter: Any) -> tuple[float, float]:
    low, high = parameter.lower, parameter.upper
    return -math.inf if low is None else number(low), math.inf if high is None else number(high)


def as_nuisance(parameter: Any, value: float | None = None) -> Nuisance:
    value = number(parameter) if value is None else value
    return Nuisance(parameter.name, value, math.inf, *limits(parameter), shared=True)


def independent(thing: Any) -> list[Any]:
    """The parameters that a PDF's shape, a composed parameter or a constraint depends on."""
    if isinstance(thing, zfit.Parameter):
        return [thing]
    return [
        p for p in thing.get_params(floating=None, is_yield=False) if isinstance(p, zfit.Parameter)
    ]


def of_parameters(
    function: Callable[[Any], Any], parameters: Sequence[Any]
) -> Callable[..., Floats]:
    """function(points) as a NumPy function of the parameters' values and the points.

    Tracing takes as long as a hundred eager calls, so it waits until the function is plainly in demand.
    """

    def at_values(values: Any, points: Any) -> Any:
        before = [parameter.read_value() for parameter in parameters]
        for k, parameter in enumerate(parameters):
            parameter.assign(values[k])
        after = []
        try:
            after.append(tf.identity(function(points)))
        finally:
            with tf.control_dependencies(after):
                for parameter, value in zip(parameters, before, strict=True):
                    parameter.assign(value)
        return after[0]

    vector = tf.TensorSpec([None], tf.float64)
    seen = set[bytes]()
    traced = tf.function(at_values, input_signature=[vector, vector], autograph=False)

    def evaluate(values: Floats, points: Floats) -> Floats:
        try:
            if len(seen) <= EAGER_POINTS:
                seen.add(values.tobytes())
                with eagerly():
                    return np.asarray(at_values(values, tf.constant(points)))
            with _ZFIT:
                return np.asarray(traced(values, points))
        except tf.errors.InvalidArgumentError as error:
            raise InputError(
                f"zfit cannot evaluate the model at {values}: {error.message}"
            ) from error

    return evaluate


class Formula:
    """A zfit object as a function of a mapping from the names of parameters to their values."""

    def __init__(self, thing: Any, function: Callable[[Any], Any]) -> None:
        self.parameters = independent(thing)
        self.names = tuple(parameter.name for parameter in self.parameters)
        self.at = of_parameters(function, self.parameters)
        self.first_values = np.array(list(map(number, self.parameters)))

    def key(self, values: Values) -> tuple[float, ...]:
        return tuple(values[name] for name in self.names)


@lru_cache(maxsize=256)
def formula_of(thing: Any) -> Formula:
    """Of a PDF's shape, a composed parameter or a constraint. It is remembered, with its graph."""
    if isinstance(thing, zfit.pdf.BaseBinnedPDF):
        return Formula(thing, lambda _: thing.rel_counts(thing.space))
    if isinstance(thing, zfit.pdf.BasePDF):
        return Formula(thing, lambda x: thing.pdf(x[:, None], norm=False))
    return Formula(thing, lambda _: tf.reshape(thing.value(), ()))


@lru_cache(maxsize=64)
def density_of(pdf: Any) -> Formula:
    """Of a PDF in any number of observables, as zfit normalises it. The points are given row by row."""
    return Formula(pdf, lambda x: pdf.pdf(tf.reshape(x, (-1, pdf.n_obs))))


@lru_cache(maxsize=4096)
def _composed(formula: Formula, key: tuple[float, ...]) -> float:
    return float(formula.at(np.array(key), NO_POINTS))


def value_of(thing: Any, values: Values) -> float:
    """Of a number, or of a zfit parameter of any kind."""
    if isinstance(thing, float):
        return thing
    if isinstance(thing, zfit.Parameter):
        return values[thing.name]
    formula = formula_of(thing)
    return _composed(formula, formula.key(values))


def names_in(thing: Any) -> set[str]:
    if isinstance(thing, float | zfit.Parameter):
        return set() if isinstance(thing, float) else {thing.name}
    return set(formula_of(thing).names)


class ZfitConstraints:
    """Independent Gaussian constraints become the solver's own; any other is evaluated by zfit.

    zfit adds a constraint's negative logarithm to any loss. Beside a χ², whose errordef is 1, it thus has
    half the weight that it has beside a likelihood.
    """

    def __init__(self, constraints: Iterable[Any], errordef: float = 0.5) -> None:
        self._errordef = errordef
        self.gaussian: dict[str, tuple[float, float]] = {}
        self.others: list[Any] = []
        for constraint in constraints:
            if not self._take_gaussian(constraint):
                self.others.append(constraint)
        self.entangled = {p.name: p for other in self.others for p in independent(other)}

    def _take_gaussian(self, constraint: Any) -> bool:
        """Note a constraint that is made of independent Gaussians. False for any other."""
        if type(constraint) is not zfit.constraint.GaussianConstraint:
            return False
        parameters = list(constraint.params.values())
        covariance = np.asarray(constraint.covariance)
        plain = all(
            isinstance(p, zfit.Parameter) and p.name not in self.gaussian for p in parameters
        )
        if not plain or np.count_nonzero(covariance) > len(parameters):
            return False
        for k, parameter in enumerate(parameters):
            self.gaussian[parameter.name] = (
                number(constraint.observation[k]),
                (2 * self._errordef * covariance[k, k]) ** 0.5,
            )
        return True

    @property
    def normalisation(self) -> float:
        """What zfit's Gaussian constraints add to a loss at their centres."""
        scale = math.sqrt(math.pi / self._errordef)
        return sum(math.log(error * scale) for _, error in self.gaussian.values())

    def constrained(self, nuisance: Nuisance) -> Nuisance:
        if not nuisance.shared or nuisance.name not in self.gaussian:
            return nuisance
        centre, error = self.gaussian[nuisance.name]
        return nuisance._replace(value=centre, error=error)

    def state(self) -> tuple[Any, ...]:
        """It changes when a constraint does. What one was measured to be is not among its parameters."""
        formulas = list(map(formula_of, self.others))
        return *self.gaussian.items(), *(
            (f, f.at(f.first_values, NO_POINTS).tobytes()) for f in formulas
        )

    def other_terms(self, values: Values) -> float:
        """What the constraints that are not independent Gaussians add to Λ."""
        formulas = map(formula_of, self.others)
        terms = (formula.at(np.array(formula.key(values)), NO_POINTS) for formula in formulas)
        return float(sum(terms)) / self._errordef

    def gaussian_terms(self, values: Values) -> float:
        """What the independent Gaussian constraints add to Λ, of the parameters that are given."""
        return sum(
            ((values[name] - centre) / error) ** 2
            for name, (centre, error) in self.gaussian.items()
            if name in values
        )

    def apply(
        self, nuisances: Sequence[Nuisance], held: Values | None = None
    ) -> tuple[tuple[Nuisance, ...], Surcharge | None]:
        """The nuisances with their Gaussian constraints, and what any others add to Λ.

        held has the values of the parameters that are not among the nuisances.
        """
        names = [nuisance.name if nuisance.shared else "" for nuisance in nuisances]
        fixed = held or {name: number(parameter) for name, parameter in self.entangled.items()}

        def surcharge(values: Floats) -> float:
            return self.other_terms({**fixed, **dict(zip(names, values.tolist(), strict=True))})

        constrained = tuple(map(self.constrained, nuisances))
        return constrained, None if self.entangled.keys().isdisjoint(names) else surcharge
