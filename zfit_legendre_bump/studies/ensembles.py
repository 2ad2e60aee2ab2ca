"""Ensembles of toys at one mass: bias, length, coverage and false alarms, for any method."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, checked_number
from ..execution.runner import Runner
from ..execution.streams import Seed, entropy, stream
from ..inference.columns import interval_level
from ..inference.methods.catalogue import FRACTIONS
from ..inference.methods.derived import Parabola
from ..inference.profiles.profile import Profile, Quantities
from ..model.shapes.components import Density
from ..results.table import Table, as_columns
from ..search.hunts import BumpHunt
from ..search.inputs import as_shape, is_histogram
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats, Spectrum, as_template, as_vector, checked_edges
from ..toys.drawing import checked_toys, draw_around, succeeded
from ..zfit_objects import is_from_zfit

BLOCK = 250  # toys in one piece of work
CORE = 2.0  # B is the background within this many σ of the mass
COMPARED = ("wide", "step", "aic", "aic-o", "avg")


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Table):
    """One row per method and strength; yields are in units of root_b, the √B of the background.

    `estimates`, `lengths` and `significances` hold every toy, by (method, strength).
    """

    root_b: float
    estimates: Mapping[tuple[str, float], Floats]
    lengths: Mapping[tuple[str, float], Floats]
    significances: Mapping[tuple[str, float], Floats]


def mean_and_error(name: str, values: np.ndarray) -> dict[str, float]:
    """A share of 0 or 1 still has the error of one toy."""
    error = np.std(values, ddof=1) / math.sqrt(len(values))
    least = 1 / len(values) if values.dtype == bool else 0.0
    return {name: float(np.mean(values)), f"{name}_error": float(max(error, least))}


def expected_spectrum(background: Any, edges: ArrayLike | None, events: float | None) -> Spectrum:
    """From a histogram, or from a function or a zfit PDF on edges; scaled to events if given."""
    if is_histogram(background) and edges is None:
        shape = as_template(background)
    elif edges is None or events is None:
        raise InputError("A background that is a function or a PDF needs edges= and events=.")
    else:
        plain = (
            callable(background) and not is_from_zfit(background) and not is_histogram(background)
        )
        source = Density(background) if plain else as_shape(background)
        bins = checked_edges(edges)
        shape = Spectrum(source.fractions(bins[None], bins[:1])[0], bins)
    if not shape.counts.any():
        raise InputError("The background is zero everywhere.")
    scale = (
        1.0 if events is None else checked_number("events", events, above=0.0) / shape.counts.sum()
    )
    return Spectrum(scale * shape.counts, shape.edges)


def _selected_only(profile: Profile, data: Data, rows: Floats, wanted: Quantities) -> Floats:
    """Each toy's answer from the submodel that it selected, as if there had been no choice."""
    for submodel in np.unique(rows[np.isfinite(rows[:, 0]), field.SUBMODEL]):
        selected = rows[:, field.SUBMODEL] == submodel
        toys = Data(data.counts[selected], data.pulls[selected])
        rows[selected] = profile.only([int(submodel)]).many([toys], wanted)[:, 0]
    return rows


def _toy_answers(profile: Profile, data: Data, levels: Sequence[float], selection: bool) -> Floats:
    """By toy: the yield, z, and the ends of the interval at each level."""

    def answers(level: float) -> Floats:
        rows = profile.many([data], Quantities(level=level))[:, 0]
        return rows if selection else _selected_only(profile, data, rows, Quantities(level=level))

    first_level, second_level = levels
    first = answers(first_level)
    best = first[:, [field.YIELD]]
    ends = first[:, [field.LOW, field.HIGH]]
    if isinstance(profile, Parabola):  # its other interval follows, without a second bootstrap
        wider = best + (ends - best) * math.sqrt(second_level / first_level)
    else:
        wider = answers(second_level)[:, [field.LOW, field.HIGH]]
    table = np.hstack([best, first[:, [field.SIGNIFICANCE]], ends, wider])
    return np.where(np.isfinite(table).all(axis=1, keepdims=True), table, np.nan)


def ensemble(
    background: Any,
    signal: Any,
    *,
    mass: float,
    edges: ArrayLike | None = None,
    events: float | None = None,
    strengths: ArrayLike = (0, 1, 2, 5, 10),
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] = COMPARED,
    toys: int = 1000,
    cl: float = 0.95,
    rng: Seed = None,
    workers: int | None = None,
    progress: bool = False,
) -> Ensemble:
    """Fit toys of a known background by several methods, which all see the same toys.

    With adapt, the background is chosen once, on the truth, and every toy keeps that choice. In `review`
    each toy makes its own.

    Parameters
    ----------
    background : histogram, function or zfit PDF
        The true background.
    signal : signal shape or zfit PDF
        The peak, such as `Gaussian`, or a function of the test mass that returns one.
    mass : float
        The test mass.
    edges : array_like, optional
        The bins, for a function or a PDF.
    events : float, optional
        The total to which the background is scaled.
    strengths : array_like
        The signals to inject, in √B, where B is the background within 2σ.
    methods : list or dict
        Names of methods, or a mapping from labels to options of `BumpHunt`. The further option
        selection=False leaves out the uncertainty of the selection.
    toys : int
        The number of toys.
    cl : float
        The confidence level, as a probability.
    rng : int or numpy.random.Generator, optional
        The seed of the toys. None takes a new one.
    workers : int, optional
        The number of threads. By default there is one for each core.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Ensemble
        The bias, the length of the 68% interval, the coverage at cl and the false alarms.
    """
    truth = expected_spectrum(background, edges, events)
    seed = entropy(rng)
    toys = checked_toys(toys, 2)
    levels = (1.0, interval_level(cl))
    named: Mapping[str, Mapping[str, Any]] = (
        methods if isinstance(methods, Mapping) else {name: {"method": name} for name in methods}
    )
    sizes = as_vector("strengths", strengths).tolist()
    if not named or not sizes or not np.isfinite(sizes).all():
        raise InputError("An ensemble needs at least one method, and finite strengths.")
    models = {}
    for label, given in named.items():
        options = {name: value for name, value in given.items() if name != "selection"}
        if options.get("method") == "true":
            options.setdefault("background", truth)
        models[label] = BumpHunt(truth, signal, **options)._model
    if any(model.categories[0].background.adapt is True for model in models.values()):
        warnings.warn(
            "ensemble freezes the choice of adapt: it is made once, on the noise-free truth, and every "
            "toy keeps it. For toys that make their own choice, use lb.review.",
            stacklevel=2,
        )
    profiles = {label: model.at(mass).profile(seed) for label, model in models.items()}
    shape = next(iter(models.values())).categories[0].signal
    core = mass + CORE * shape.sigma_at(mass) * np.array([-1, 1])
    root_b = math.sqrt(
        np.diff(np.interp(core, truth.edges, np.append(0, truth.counts.cumsum())))[0]
    )
    peak = root_b * shape.fractions(truth.edges[None], np.array([float(mass)]))[0]
    if not root_b > 0 or (truth.counts + min(sizes) * peak).min() < 0:
        raise InputError(
            "The background under the signal is zero, or a strength makes it negative."
        )

    def block(task: tuple[str, float, int]) -> Floats:
        label, strength, start = task
        (channel,) = profiles[label].channels
        expected = Data((truth.counts + strength * peak)[None], channel.data.pulls)
        (data,) = draw_around([expected], min(BLOCK, toys - start), stream(seed, strength, start))
        data = data._replace(counts=data.counts[:, channel.source])
        return _toy_answers(profiles[label], data, levels, named[label].get("selection", True))

    cases = list(product(named, sizes))
    starts = range(0, toys, BLOCK)
    tasks = [(label, size, start) for label, size in cases for start in starts]
    blocks = iter(Runner(workers=workers, progress=progress).map("Ensembles", block, tasks))
    rows = []
    estimates = {}
    lengths = {}
    significances = {}
    for label, strength in cases:
        answers = np.vstack([next(blocks) for _ in starts])
        best, z, low, high, lowest, highest = answers[succeeded(answers)].T
        noise_free = (
            profiles[label].rows(Quantities())[0]
            if FRACTIONS in models[label].method.supports
            else None
        )
        estimates[label, strength] = best / root_b
        lengths[label, strength] = (high - low) / root_b
        significances[label, strength] = z
        rows.append(
            {"method": label, "strength": strength}
            | mean_and_error("bias", best / root_b - strength)
            | mean_and_error("length", (high - low) / root_b)
            | mean_and_error(
                "coverage", (lowest <= strength * root_b) & (strength * root_b <= highest)
            )
            | mean_and_error("beyond_3_sigma", np.abs(z) > 3)
            | mean_and_error("significance", z)
            | {"spurious": math.nan if noise_free is None else noise_free[field.YIELD] / root_b}
        )
    return Ensemble(as_columns(rows), root_b, estimates, lengths, significances)
