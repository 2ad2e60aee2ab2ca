"""A fingerprint of the inputs of a run, by which a checkpoint knows that run again.

No fitted number enters, so the solver is free to change its last digits. A function enters by its values,
and never by its name. Numbers enter in single precision, so another machine's last digits may differ.
"""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import InputError
from ..inference.joint import JointModel
from ..model.category import Category
from ..model.parameters import Nuisance, at_masses
from ..model.plan import Plan
from ..model.shapes.base import ParametricShape, Shape
from ..model.shapes.components import Component, Density, HistogramShape
from ..model.shapes.custom_signals import Template
from ..model.shapes.mixture import Mixture
from ..model.shapes.morphing import MorphedSignal
from ..model.windows import in_coordinate
from ..spectrum import Floats, Spectrum

# Their fields say all about them. Any other shape holds a function or a zfit PDF, and so does a Density.
PLAIN_SHAPES = (ParametricShape, HistogramShape, Template, MorphedSignal, Mixture)
SPREAD = 33  # masses across a spectrum, where σ and the coordinate matter too
STEP = 0.1  # of a floating parameter's size: how far it is moved to see what it does
DECIMALS = 7  # of a bin's share of a shape. Further ones are rounding noise in its tails.


def _as_json(part: Any) -> Any:
    """Plain data in which equal numbers are equal, whatever their types."""
    if part is None or isinstance(part, str):
        return part
    if isinstance(part, Integral | np.bool_):
        return float(part)
    if isinstance(part, Mapping):
        return [_as_json(pair) for pair in part.items()]
    if isinstance(part, list | tuple):
        return list(map(_as_json, part))
    with np.errstate(over="ignore"):
        single = np.asarray(part, "<f4") + np.float32(0.0)  # −0 becomes 0
    return float(single) if isinstance(part, Real) else hashlib.sha256(single.tobytes()).hexdigest()


def fingerprint(*parts: Any) -> str:
    """The SHA-256 of texts, numbers and arrays, and of lists and dicts of those."""
    return hashlib.sha256(json.dumps(_as_json(parts)).encode()).hexdigest()


def _where_defined(evaluate: Callable[..., Any], *arguments: Any) -> Any:
    """None where a user's function fails. The scan has already said so, if that matters."""
    with suppress(InputError), np.errstate(all="ignore"):
        return evaluate(*arguments)
    return None


def _spectrum(spectrum: Spectrum) -> list[Any]:
    """The data as they were given. The counts of a projection are fitted, so its source stands for them."""
    spectrum = spectrum._whole or spectrum
    if spectrum._projection:
        source, factor = spectrum._projection
        return [_spectrum(source), factor]
    # Single precision alone would miss one event more in a bin of 10⁸.
    last_digits = np.rint(spectrum.counts) % 1000
    return [spectrum.edges, spectrum.counts, last_digits, spectrum.variances]


def _trial_values(nuisances: Sequence[Nuisance]) -> Floats:
    """Rows of values: the nominal ones, then each parameter moved down and up, then all moved up."""
    nominal = np.array([nuisance.value for nuisance in nuisances])
    if not nuisances:
        return nominal[None]
    steps = STEP * np.array([min(n.unit, abs(n.value) or 1.0) for n in nuisances])
    moves = np.vstack([0 * steps, -np.diag(steps), np.diag(steps), steps])
    return np.clip(nominal + moves, [n.low for n in nuisances], [n.high for n in nuisances])


def _parameters(nuisances: Sequence[Nuisance]) -> list[Any]:
    """The name, the value, the constraint and the limits of each nuisance parameter."""
    return [[n.name, n.value, n.error, n.low, n.high] for n in nuisances]


def _shares(shape: Shape, edges: Floats, mass: float) -> str:
    """A fingerprint of a shape's share of each bin, and of what its floating parameters do to it."""
    bound = shape.bind(edges, mass)
    shares = bound.at_each(_trial_values(bound.nuisances))
    return fingerprint(_parameters(bound.nuisances), shares.round(DECIMALS))


def _window_edges(category: Category, mass: float) -> Floats:
    """The edges of the data around a mass, over the length of a window and at least one bin."""
    edges = category.spectrum.edges
    reach = np.nan_to_num(0.5 * category.window * category.signal.sigma_at(mass))
    first, last = edges.searchsorted([mass - reach, mass + reach])
    first = min(max(first - 1, 0), len(edges) - 2)
    return edges[first : max(last + 1, first + 2)]


def _by_values(shape: Shape, category: Category, masses: Floats) -> list[Any]:
    """A shape in the window of each mass, and once in the whole spectrum, which the curve fits."""
    ranges = [(_window_edges(category, mass), mass) for mass in masses.tolist()]
    ranges.append((category.spectrum.edges, masses.item(len(masses) // 2)))
    return [_where_defined(_shares, shape, edges, mass) for edges, mass in ranges]


def _setting(setting: Any, category: Category, masses: Floats) -> Any:
    """Any setting of a category as plain data, with each function replaced by its values."""
    if isinstance(setting, Spectrum):
        return _spectrum(setting)
    if isinstance(setting, Plan):
        return setting._of_category(category.name)._stored()
    if isinstance(setting, Shape) and (
        isinstance(setting, Density) or not isinstance(setting, PLAIN_SHAPES)
    ):
        return _by_values(setting, category, masses)
    if callable(setting):
        return [_where_defined(at_masses, "A setting", setting, mass) for mass in masses[:, None]]
    if isinstance(setting, Component) and setting.mass is not None:
        masses = np.append(masses, setting.mass)
    if is_dataclass(setting):
        shown = {each.name: getattr(setting, each.name) for each in fields(setting) if each.repr}
        return [type(setting).__name__, _setting(shown, category, masses)]
    if isinstance(setting, Mapping):
        return {name: _setting(part, category, masses) for name, part in setting.items()}
    if isinstance(setting, list | tuple):
        return [_setting(part, category, masses) for part in setting]
    return setting


def _constraints(category: Category, mass: float) -> list[Any]:
    """What zfit's constraints make of the shapes' parameters at one mass, and what they add to Λ."""
    assert category.constraints
    edges = _window_edges(category, mass)
    bound = [category.signal.bind(edges, mass)]
    bound += [
        component.shape.bind(edges, component.mass or mass) for component in category.components
    ]
    by_name = {n.name: n for shape in bound for n in shape.nuisances if n.shared}
    nuisances, other_terms = category.constraints(list(by_name.values()))
    terms = list(map(other_terms, _trial_values(nuisances))) if other_terms else []
    return [_parameters(nuisances), terms]


def _category(category: Category, masses: Floats) -> list[Any]:
    """The data and all the settings of one category, as plain data."""
    background = category.background
    edges = category.spectrum.edges
    bins = np.linspace(0, len(edges) - 2, SPREAD).astype(int)
    resolutions = [
        _where_defined(category.signal.resolution, mass)
        for mass in np.append(masses, category.spectrum.centres[bins])[:, None]
    ]
    coordinate: Any = background.coordinate
    if callable(coordinate):
        bins = np.append(bins, edges[1:-1].searchsorted(masses))
        coordinate = [_where_defined(in_coordinate, coordinate, edges[k : k + 2]) for k in bins]
    constraints = []
    if category.constraints:
        constraints = [_where_defined(_constraints, category, mass) for mass in masses.tolist()]
    settings = [
        *(category.spectrum, category.signal, category.efficiency, category.vetoes),
        *(category.method.name, category.penalty, category.window, category.pvalue_from),
        *(background.modes, background.link, background.shape, background.components),
        *(background.adapt, background.lump, category.most_modes, category.nuisance_parameters),
    ]
    return [_setting(settings, category, masses), resolutions, coordinate, constraints]


def search_fingerprint(model: JointModel, masses: Floats) -> str:
    """A fingerprint of a search at these test masses: its data, and all the settings of its model."""
    return fingerprint(masses, [_category(category, masses) for category in model.categories])
