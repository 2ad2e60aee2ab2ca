"""Exact fits of one channel, with its nuisance parameters held."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import kl_div

from ...errors import InputError
from ...model.arrays.channel import Channel
from ...solver.problem import CENTRE, SPREAD, WEIGHT, Data, Problems
from ...solver.query import Minima, query
from ...spectrum import Floats

Range = tuple[float, float]
MOST_MATCHES = 100  # of a χ² by a Poisson deviance; four usually do
MATCHED = 1e-7  # the last change of that χ²


def needs_solver(channel: Channel) -> bool:
    """False if it has nothing linear to fit. Its tails may then lie below the solver's floor."""
    return not (channel.pinned and channel.family.parameters == 1)


def side_misses(problems: Problems, data: Data, fitted_rows: Floats) -> Floats:
    """How far each side row lies from the centre of its constraint."""
    terms = problems.side_terms[0]
    return fitted_rows - terms[:, CENTRE] - terms[:, SPREAD] * data.pulls[0]


def _deviance(counts: Floats, total: Floats) -> float:
    return 2 * float(kl_div(counts, np.where(total < 0, total, np.maximum(total, 1e-300))).sum())


def _without_solver(problems: Problems, data: Data) -> Minima:
    signal = problems.columns[0, -1]
    total = problems.offset[0] + signal
    sides = problems.side_rows[0, :, -1]
    value = _deviance(data.counts[0], total) + problems.penalty[0]
    value += problems.side_terms[0, :, WEIGHT] @ side_misses(problems, data, sides) ** 2
    rows = np.append(np.maximum(total, 1e-300), sides)
    zero = np.zeros(1)
    return Minima(zero + value, zero, zero + 1, zero, np.ones((1, 1)), rows[None], signal[None])


def _poisson_fits(channel: Channel, problems: Problems, data: Data, questions: Floats) -> Minima:
    if not needs_solver(channel):
        return _without_solver(problems, data)
    fits = query(problems, data, questions, fits=True)
    fits.value[np.isnan(fits.value)] = math.inf
    return fits


def _chi_square_fit(channel: Channel, problems: Problems, question: Floats) -> Minima:
    """Of one submodel, by Newton's method: each step fits the deviance that matches the χ² there."""
    assert channel.chi_square
    counts = channel.data.counts[0]
    bins = len(counts)
    near = np.maximum(counts, 0.5)
    before = math.inf
    for _ in range(MOST_MATCHES):
        match = channel.chi_square.matched(counts, near)
        data = channel.data._replace(counts=match.counts[None])
        fit = _poisson_fits(channel, match.applied(problems), data, question[None])
        if fit.value[0] == math.inf:
            return fit
        fit.value[0] -= _deviance(match.counts, fit.total[0, :bins])
        fit.total[0, :bins] *= match.weights
        fit.signal[0] *= match.weights
        fit.value[0] += channel.chi_square.value(counts, fit.total[0, :bins])
        if abs(before - fit.value[0]) < MATCHED * (1 + 1e-3 * fit.value[0]):
            return fit
        # A step that has overshot is halved.
        near = fit.total[0, :bins] if fit.value[0] < before else (near + fit.total[0, :bins]) / 2
        before = fit.value[0]
    fit.value[0] = math.inf
    return fit


def fitted(
    channel: Channel,
    values: Floats,
    families: Sequence[Sequence[int]],
    strengths: Range,
    near: Minima | None = None,
) -> Minima:
    """The best fit in each range of submodels. Its value is infinite where the model does not exist.

    near is a fit at nearby values, from which this one may start.
    """
    try:
        problems = channel.problems(values)
    except InputError:
        return Minima(*[np.full(len(families), math.inf)] * len(Minima._fields))
    problems = problems.starting_at(near.parameters[0]) if near else problems
    strengths = (1.0, 1.0) if channel.pinned else strengths
    if not channel.chi_square:
        questions = np.array([[*family, *strengths] for family in families], float)
        return _poisson_fits(channel, problems, channel.data, questions)
    best = []
    for family in families:
        questions = np.array([[m, m + 1, *strengths] for m in range(*family)], float)
        fits = [_chi_square_fit(channel, problems, question) for question in questions]
        best.append(min(fits, key=lambda fit: fit.value[0]))
    return Minima._make(map(np.concatenate, zip(*best, strict=True)))
