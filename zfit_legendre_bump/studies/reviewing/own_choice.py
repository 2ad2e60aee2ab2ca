"""Whole toy spectra that each choose their own background, as the data do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import FitError, InputError
from ...execution.checkpoint import Piece
from ...execution.streams import stream
from ...inference.columns import interval_level
from ...inference.joint import JointModel
from ...inference.profiles.profile import Quantities
from ...solver import problem as field
from ...solver.problem import FIELDS
from ...spectrum import Floats
from ..ensembles import mean_and_error

TOYS_PER_PIECE = 10
COVERED = interval_level(0.95)
ANSWERS = 3


def answers_at(model: JointModel, mass: float, true_yield: float = 0.0) -> Floats:
    """The yield, half its 68% interval, and the rise of Λ at the true yield. All are NaN if the fit fails."""
    try:
        wanted = Quantities(level=1.0, probes=np.array([true_yield]))
        row = model.at(mass).profile().rows(wanted)[0]
    except (InputError, FitError):
        return np.full(ANSWERS, np.nan)
    return np.array([row[field.YIELD], 0.5 * (row[field.HIGH] - row[field.LOW]), row[FIELDS]])


class Case(NamedTuple):
    """Some toys of one truth."""

    truths: Sequence[Floats]  # the effective events of each category
    masses: Sequence[float]  # at which each toy is fitted
    true_yield: float
    toys: int


def with_signal(
    model: JointModel, backgrounds: Sequence[Floats], mass: float, strength: float
) -> list[Floats]:
    """The effective events of each category, with a signal of this strength on its background."""
    truths = list(backgrounds)
    masses = np.array([mass])
    for category in model.present(mass):
        shares = category.signal.fractions(category.spectrum.edges[None], masses)[0]
        events = strength * category.efficiencies(masses) * shares
        truths[category.index] = truths[category.index] + events / category.spectrum.weights
    return truths


@dataclass(frozen=True, eq=False)
class OwnChoiceToys:
    model: JointModel
    cases: Sequence[Case]
    seed: int

    def tasks(self) -> list[tuple[int, int]]:
        """The index of a case, and the first toy of a piece."""
        return [
            (k, first)
            for k, case in enumerate(self.cases)
            for first in range(0, case.toys, TOYS_PER_PIECE)
        ]

    def __call__(self, task: tuple[int, int]) -> Piece:
        k, first = task
        case = self.cases[k]
        rng = stream(self.seed, k, first)
        answers = []
        for _ in range(min(TOYS_PER_PIECE, case.toys - first)):
            toy = self.model.on_spectra([rng.poisson(truth).astype(float) for truth in case.truths])
            answers.append([answers_at(toy, mass, case.true_yield) for mass in case.masses])
        return {"answers": np.array(answers)}

    def by_case(self, pieces: Sequence[Piece]) -> list[Floats]:
        """The answers of each case, (mass, answer, toy), from the pieces of all the tasks."""
        each: list[list[Floats]] = [[] for _ in self.cases]
        for (k, _), piece in zip(self.tasks(), pieces, strict=True):
            each[k].append(piece["answers"])
        return [np.concatenate(answers).transpose(1, 2, 0) for answers in each]


def summary(answers: Floats, true_yield: float) -> dict[str, float]:
    """Of the toys at one mass, (answer, toy). The bias is in units of their mean error."""
    is_fitted = np.isfinite(answers).all(axis=0)
    yields, errors, rises = answers[:, is_fitted]
    if len(yields) < 2:
        yields = errors = rises = np.full(2, math.nan)
    pulls = np.copysign(np.sqrt(rises.clip(0.0)), yields - true_yield)
    coverage = mean_and_error("coverage", rises < COVERED)
    return {
        **mean_and_error("signal_yield", yields),
        "error": float(errors.mean()),
        **mean_and_error("bias", (yields - true_yield) / errors.mean()),
        **mean_and_error("pull_mean", pulls),
        "pull_width": float(pulls.std(ddof=1)),
        **(coverage if np.isfinite(rises).all() else dict.fromkeys(coverage, math.nan)),
        "toys": int(is_fitted.sum()),
        "lost": float(np.mean(~is_fitted)),
    }
