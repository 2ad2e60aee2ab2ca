"""The work of a scan that needs toys, cut into pieces that any worker can do in any order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import FitError
from ..execution.checkpoint import Piece
from ..execution.runner import Runner
from ..execution.streams import stream
from ..inference.columns import COLUMNS, UNDER_SIGNAL, adequacy_cells
from ..inference.flags import SPARSE, is_poor, with_flag
from ..inference.joint import JointModel
from ..inference.profile import Profile, Quantities
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Columns, Floats
from .calibration import ToyOptions, calculation_word, calibrated, toy_share
from .drawing import check_can_draw
from .expected import BANDS, expected_limits

SPECTRA_PER_PIECE = 250  # it is fixed, since each piece has its own stream
LEVELS = np.arange(0.5, 4.6, 0.25)  # of z, at which upcrossings are counted
LEAST_PULLS = 64  # drawn for each toy even if fewer are needed, so that a seed keeps its toys


def identity(model: JointModel, columns: Columns, *settings: Any) -> Iterator[Any]:
    """What a checkpoint must match. The scan's numbers stand for settings that are functions."""
    for own in model.categories:
        yield from (own.spectrum.counts, own.spectrum.edges, own.method.name, own.penalty)
    yield from (columns[name] for name in ("mass", "sigma"))
    yield np.round(np.log(columns["yield_high"] - columns["yield_low"]), 4)
    yield np.round(np.abs(columns["significance"]), 3)
    yield from settings


@dataclass(frozen=True, eq=False)
class MassToys:
    """At one mass: the p-value and the limit by toys, and the expected limits."""

    model: JointModel
    wanted: Quantities
    options: ToyOptions
    toys: int
    nulls: Sequence[Floats] | None

    def __call__(self, task: tuple[float, float]) -> Piece:
        (mass, share), (calculation, seed) = task, self.options
        found = {"observed": np.full(2, np.nan), "bands": np.full(len(BANDS), np.nan)}
        try:
            profile = self.model.at(mass).profile(seed)
            found["observed"][:] = calibrated(profile, self.wanted, share, seed, mass)
            if self.nulls is not None:
                null = profile.on_spectra(self.nulls)
                found["bands"] = expected_limits(
                    null, self.wanted, calculation, self.toys, seed, mass
                )
        except FitError as error:
            return found | {"error": np.array(str(error))}
        return found

    def apply(self, columns: Columns, runner: Runner) -> tuple[Columns, dict[float, str]]:
        columns, calculation = dict(columns), self.options.calculation
        under_signal, fitted = columns.pop(UNDER_SIGNAL), np.isfinite(columns["signal_yield"])
        may_need_toys = (under_signal < SPARSE) | (calculation == "toys")
        shares = {
            k: share
            for k in np.flatnonzero(fitted & (may_need_toys | (self.nulls is not None))).tolist()
            if (share := toy_share(calculation, under_signal.item(k))) or self.nulls is not None
        }
        tasks = [(columns["mass"].item(k), share) for k, share in shares.items()]
        settings = self.wanted[:3], self.options, self.toys, *(self.nulls or ())
        pieces = runner.resumable(
            "Toys", self, tasks, self.options.seed, identity(self.model, columns, *settings)
        )
        bands, errors = np.full((len(BANDS), len(fitted)), np.nan), {}
        words = np.where(fitted, calculation_word(0), "")
        pvalues, limits = columns["pvalue"].copy(), columns["upper_limit"].copy()
        for (k, share), piece in zip(shares.items(), pieces, strict=True):
            (pvalues[k], limits[k]), bands[:, k] = piece["observed"], piece["bands"]
            words[k] = calculation_word(share)
            if "error" in piece:
                errors[columns["mass"].item(k)] = str(piece["error"])
        if errors:
            columns["flags"] = with_flag(
                columns["flags"], "failed", np.isin(columns["mass"], list(errors))
            )
        extra = {name: columns.pop(name) for name in list(columns) if name not in COLUMNS}
        columns |= {"pvalue": pvalues, "upper_limit": limits}
        if self.nulls is not None:
            columns |= zip(BANDS, bands, strict=True)
        return columns | {"calculation": words} | extra, errors


@dataclass(frozen=True, eq=False)
class SpectrumToys:
    """Whole spectra without signal, each scanned as the data were."""

    model: JointModel
    masses: Floats
    nulls: Sequence[Floats]
    seed: int

    @cached_property
    def _profiles(self) -> list[tuple[Profile, Quantities]]:
        local_models = map(self.model.at, self.masses.tolist())
        return [
            (local.profile(self.seed), Quantities(cells=adequacy_cells(local.categories)))
            for local in local_models
        ]

    @cached_property
    def _pulls(self) -> int:
        return max(LEAST_PULLS, *(c.data.pulls.size for p, _ in self._profiles for c in p.channels))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_profiles"}

    def scan(self, spectra: Sequence[Data]) -> Floats:
        """z by (toy, mass), and -inf where the fit is poor."""
        z = np.empty((len(spectra[0].counts), len(self.masses)))
        for k, (profile, wanted) in enumerate(self._profiles):
            data = [
                Data(own.counts.take(c.source, axis=1), own.pulls[:, : c.data.pulls.shape[1]])
                for own, c in zip(spectra, profile.channels, strict=True)
            ]
            rows = profile.many(data, wanted)[:, 0]
            z[:, k] = np.where(is_poor(rows), -np.inf, rows[:, field.SIGNIFICANCE])
        return z

    def without_noise(self) -> Floats:
        """z at each mass in the null spectrum itself."""
        return self.scan([Data(own[None], np.zeros((1, self._pulls))) for own in self.nulls])[0]

    def __call__(self, task: tuple[int, int]) -> Piece:
        check_can_draw(self._profiles[0][0])
        rng, count = stream(self.seed, task[0]), task[1]
        spectra = []
        for null in self.nulls:
            counts = rng.poisson(null, (count, len(null))).astype(float)
            spectra.append(Data(counts, rng.standard_normal((count, self._pulls))))
        z = self.scan(spectra)
        lost = np.isnan(z)
        return summarise(np.where(lost, -np.inf, z)) | {"lost": np.array(lost.sum())}


def summarise(z: Floats) -> dict[str, Floats]:
    """All that is kept of toys (toy, mass): each one's highest z, and the moments of its upcrossings."""
    padded = np.pad(z, ((0, 0), (1, 0)), constant_values=-math.inf)
    crossings = np.array([((z > at) & (padded[:, :-1] <= at)).sum(axis=1) for at in LEVELS])
    return {
        "highest": z.max(axis=1),
        "crossings": np.array([crossings.sum(1), (crossings**2).sum(1)]),
    }
