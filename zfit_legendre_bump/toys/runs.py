"""The toys of a scan at each mass, cut into pieces that any worker can do in any order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import FitError
from ..execution.checkpoint import Piece
from ..execution.runner import Runner
from ..inference.columns import COLUMNS, UNDER_SIGNAL
from ..inference.flags import SPARSE, with_flag
from ..inference.joint import JointModel
from ..inference.profile import Quantities
from ..spectrum import Columns, Floats
from .calibration import ToyOptions, calculation_word, calibrated, toy_share
from .expected import BANDS, ToySpectra, expected_limits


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

    @cached_property
    def _spectra(self) -> ToySpectra:
        return ToySpectra(self.nulls or (), self.options.seed)

    def __call__(self, task: tuple[float, float]) -> Piece:
        (mass, share), seed = task, self.options.seed
        found = {"observed": np.full(2, np.nan), "bands": np.full(len(BANDS), np.nan)}
        try:
            profile = (local := self.model.at(mass)).profile(seed)
            found["observed"][:] = calibrated(local, profile, self.wanted, share, seed)
            if self.nulls is not None:
                found["bands"] = expected_limits(
                    local, profile, self._spectra, self.wanted, self.options, self.toys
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
