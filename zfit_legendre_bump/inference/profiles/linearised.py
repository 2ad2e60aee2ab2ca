"""One channel near a point of its non-linear parameters, with the linear ones profiled."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import kl_div

from ...errors import InputError
from ...model.arrays.channel import Channel
from ...solver.problem import CENTRE, SPREAD, WEIGHT, Problems
from ...solver.query import Minima, query
from ...spectrum import Floats

Range = tuple[float, float]
TOUCHING = 1e-7  # of the mean count: a bin with less is on the boundary of the domain
PROBE = 0.02  # in errors of a parameter: the step of a derivative that is taken through the solver


def _without_solver(channel: Channel, problems: Problems) -> Minima:
    """For a channel with nothing linear to fit, whose tails may lie below the solver's floor."""
    signal = problems.columns[0, -1]
    terms = problems.side_terms[0]
    total = problems.offset[0] + signal
    sides = problems.side_rows[0, :, -1]
    misses = sides - terms[:, CENTRE] - terms[:, SPREAD] * channel.data.pulls[0]
    total = np.where(total < 0, total, np.maximum(total, 1e-300))
    value = 2 * kl_div(channel.data.counts[0], total).sum() + terms[:, WEIGHT] @ misses**2
    numbers = np.array([[value + problems.penalty[0]], [0.0], [1.0], [0.0]])
    return Minima(*numbers, np.ones((1, 1)), np.append(total, sides)[None], signal[None])  # type: ignore[call-arg]


def fitted(
    channel: Channel, values: Floats, families: Sequence[Sequence[int]], strengths: Range
) -> Minima:
    """The best fit in each range of submodels. Its value is infinite where the model does not exist."""
    try:
        problems = channel.problems(values)
    except InputError:
        return Minima(*[np.full(len(families), math.inf)] * len(Minima._fields))
    if channel.pinned and channel.family.parameters == 1:
        return _without_solver(channel, problems)
    questions = np.array(
        [[*family, *((1, 1) if channel.pinned else strengths)] for family in families], float
    )
    fits = query(problems, channel.data, questions, fits=True)
    fits.value[np.isnan(fits.value)] = math.inf
    return fits


def _stacked(problems: Problems) -> Floats:
    """(parameter, row): the columns and then the offset, over the bins and then the side rows."""
    bins = np.vstack([problems.columns[0], problems.offset])
    return np.hstack(
        [bins, np.vstack([problems.side_rows[0].T, -problems.side_terms[..., CENTRE]])]
    )


class Linearised:
    """Derivatives of Λ in the channel's nuisances, and last in its strength.

    At the optimum of the linear parameters their own change does not count, so the gradient needs only
    the derivatives of the shapes. The Hessian is Fisher's, less what those parameters can take up.
    """

    def __init__(
        self, channel: Channel, values: Floats, steps: Floats, fit: Minima, strengths: Range
    ) -> None:
        self._channel = channel
        self._values = values
        self._fit = fit
        self._strengths = strengths
        self._problems = problems = channel.problems(values)
        here = _stacked(problems)
        self._changes = np.zeros((len(values) + 1, *here.shape))
        for k, step in enumerate(steps.tolist()):
            self._changes[k] = self._change(k, step, here)
        if not channel.pinned:  # the strength adds the signal's column to the offset
            self._changes[-1, -1] = here[-2]
        bins = len(channel.source)
        columns = here[:-1]
        total = fit.total[0, :bins]
        self._background = total - fit.signal[0]
        if problems.curves.exponent:
            modes = channel.family.places
            columns[modes, :bins] *= self._background / columns[modes[0], :bins]
        self._mean = channel.data.counts.mean() + 1 / bins
        floor = 1e-4 * self._mean if channel.family.parameters > 1 else 1e-200
        weights = np.append(1 / (total + floor), problems.side_terms[0, :, WEIGHT])
        design = np.vstack([columns, np.append(fit.parameters[0], 1.0) @ self._changes])
        self._fisher = 2 * (design * weights) @ design.T

    def _change(self, k: int, step: float, here: Floats) -> Floats:
        moved = self._values.copy()
        moved[k] += step
        try:
            return (_stacked(self._channel.problems(moved)) - here) / (moved[k] - self._values[k])
        except InputError:  # the model ends here
            moved[k] -= 2 * step
            return (_stacked(self._channel.problems(moved)) - here) / (moved[k] - self._values[k])

    def gradients(self, fits: Minima) -> Floats:
        """(fit, parameter), for any submodels at this point. The boundary's force is left out."""
        data = self._channel.data
        terms = self._problems.side_terms[0]
        bins = len(self._background)
        centres = terms[:, CENTRE] + terms[:, SPREAD] * data.pulls[0]
        forces = np.hstack(
            [
                1 - data.counts / (fits.total[:, :bins] + 1e-300),
                terms[:, WEIGHT] * (fits.total[:, bins:] - centres),
            ]
        )
        factors = np.column_stack([fits.parameters, np.ones(len(forces))])
        gradients = 2 * np.einsum("pkf,fk->fp", self._changes @ forces.T, factors)
        gradients[:, -1] = 0.0 if self._channel.pinned else fits.slope
        return gradients

    def hessians(self, fits: Minima) -> Floats:
        """(fit, parameter, parameter)."""
        size = self._channel.family.parameters
        low, high = self._strengths
        floats = (low < fits.strength) & (fits.strength < high) & (not self._channel.pinned)
        free = np.column_stack([self._channel.family.members[fits.submodel.astype(int)], floats])
        scales = free / np.sqrt(np.diag(self._fisher)[:size] + 1e-200)
        linear = self._fisher[:size, :size] * scales[:, None] * scales[..., None] + 1e-11 * np.eye(
            size
        )
        mixed = self._fisher[:size, size:] * scales[..., None]
        return self._fisher[size:, size:] - mixed.transpose(0, 2, 1) @ np.linalg.solve(
            linear, mixed
        )

    def slope_and_curvature(self, reaches: Floats) -> tuple[Floats, Floats]:
        """Of the fit that it was made for, with the exact gradient."""
        (gradient,) = self.gradients(self._fit)
        (hessian,) = self.hessians(self._fit)
        least = np.minimum(self._background, self._fit.total[0, : len(self._background)]).min()
        touches = least < TOUCHING * self._mean and self._channel.family.parameters > 1
        if touches:
            errors = (np.abs(np.diag(hessian)[:-1]) + 100 / reaches**2) ** -0.5
            for k, error in enumerate(errors.tolist()):
                gradient[k] = np.nan_to_num(self._probed(k, PROBE * error), nan=gradient[k])
        return gradient, hessian

    def _probed(self, k: int, step: float) -> float:
        nuisance = self._channel.nuisances[k]
        model = int(self._fit.submodel[0])
        ends = np.tile(self._values, (2, 1))
        ends[:, k] = np.clip(ends[:, k] + [-step, step], nuisance.low, nuisance.high)
        low, high = (
            fitted(self._channel, end, [(model, model + 1)], self._strengths).value[0]
            for end in ends
        )
        return (high - low) / (ends[1, k] - ends[0, k]) if low + high < math.inf else math.nan
