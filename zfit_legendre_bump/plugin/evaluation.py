"""Reading zfit's parameters, constraints and PDFs from NumPy code, leaving them as they were."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import tensorflow as tf
import zfit

from ..model.channel import Surcharge
from ..model.parameters import Nuisance
from ..spectrum import Floats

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


def as_nuisance(parameter: Any) -> Nuisance:
    return Nuisance(parameter.name, number(parameter), math.inf, *limits(parameter), shared=True)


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

    With parameters it is called thousands of times, so it is traced, once; without, never.
    """

    def at_values(values: Any, points: Any) -> Any:
        before = [parameter.value() for parameter in parameters]
        for k, parameter in enumerate(parameters):
            parameter.assign(values[k])
        result = tf.identity(function(points))
        with tf.control_dependencies([result]):
            for parameter, value in zip(parameters, before, strict=True):
                parameter.assign(value)
        return result

    vector = tf.TensorSpec([None], tf.float64)
    traced = (
        tf.function(at_values, input_signature=[vector, vector], autograph=False)
        if parameters
        else None
    )

    def evaluate(values: Floats, points: Floats) -> Floats:
        with _ZFIT if traced else eagerly():
            return np.asarray(traced(values, points) if traced else function(points))

    return evaluate


class ZfitConstraints:
    """Independent Gaussian constraints become the solver's own; any other is evaluated by zfit."""

    def __init__(self, constraints: Iterable[Any]) -> None:
        self.gaussian: dict[str, tuple[float, float]] = {}
        self.others: list[Any] = []
        for constraint in constraints:
            if not self._take_gaussian(constraint):
                self.others.append(constraint)
        self.entangled = {p.name: p for other in self.others for p in independent(other)}

    def _take_gaussian(self, constraint: Any) -> bool:
        if type(constraint) is not zfit.constraint.GaussianConstraint:
            return False
        parameters, covariance = list(constraint.params.values()), np.asarray(constraint.covariance)
        plain = all(
            isinstance(p, zfit.Parameter) and p.name not in self.gaussian for p in parameters
        )
        if not plain or np.count_nonzero(covariance) > len(parameters):
            return False
        for k, parameter in enumerate(parameters):
            self.gaussian[parameter.name] = (
                number(constraint.observation[k]),
                covariance[k, k] ** 0.5,
            )
        return True

    def constrained(self, nuisance: Nuisance) -> Nuisance:
        if not nuisance.shared or nuisance.name not in self.gaussian:
            return nuisance
        centre, error = self.gaussian[nuisance.name]
        return nuisance._replace(value=centre, error=error)

    def apply(self, nuisances: Sequence[Nuisance]) -> tuple[tuple[Nuisance, ...], Surcharge | None]:
        names = [nuisance.name if nuisance.shared else "" for nuisance in nuisances]
        return tuple(map(self.constrained, nuisances)), self._surcharge(names)

    def _surcharge(self, names: Sequence[str]) -> Surcharge | None:
        """Twice the other constraints on the named parameters, as a function of them all."""
        places = [k for k, name in enumerate(names) if name in self.entangled]
        if not places:
            return None
        own = [c for c in self.others if {p.name for p in independent(c)} & set(names)]
        total = of_parameters(
            lambda _: tf.add_n([tf.reshape(constraint.value(), ()) for constraint in own]),
            [self.entangled[names[k]] for k in places],
        )
        return lambda values: 2 * float(total(values[places], np.empty(0)))
