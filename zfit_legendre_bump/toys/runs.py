"""The toys of a scan at each mass, cut into pieces that any worker can do in any order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..errors import FitError
from ..execution.checkpoint import Origin, Piece
from ..execution.runner import Runner
from ..inference.columns import COLUMNS, UNDER_SIGNAL
from ..inference.flags.raising import SPARSE, in_words, with_flag
from ..inference.joint import JointModel
from ..inference.profiles.profile import Quantities
from ..spectrum import Columns, Floats
from . import old_fingerprints
from .calibration import ToyOptions, calculation_word, calibrated, toy_share, uses_convolution
from .expected import BANDS, ToySpectra, expected_limits
from .fingerprints import fingerprint, search_fingerprint


@dataclass(frozen=True, eq=False)
class MassToys:
    """At one mass: the p-value and the limit by toys, and the expected limits."""

    model: JointModel
    wanted: Quantities
    options: ToyOptions
    toys: int
    nulls: Sequence[Floats] | None
    null_is_given: bool

    @cached_property
    def _spectra(self) -> ToySpectra:
        return ToySpectra(self.model, self.nulls or (), self.options.seed, self.null_is_given)

    def __call__(self, task: tuple[float, float]) -> Piece:
        """The task is a mass, and the share of the toys in its observed answers."""
        mass, share = task
        seed = self.options.seed
        piece = {"observed": np.full(2, np.nan), "bands": np.full(len(BANDS), np.nan)}
        try:
            if not uses_convolution(self.model, self.options.calculation):
                local = self.model.at(mass)
                piece["observed"][:] = calibrated(
                    local, local.profile(seed), self.wanted, share, seed
                )
            if self.nulls is not None:
                piece["bands"] = expected_limits(
                    self.model, mass, self._spectra, self.wanted, self.options, self.toys
                )
        except FitError as error:
            return piece | {"error": np.array(str(error))}
        return piece

    def _origin(self, columns: Columns, rows: Sequence[int]) -> Origin:
        """What a checkpoint must match, if these rows of the scan have toys."""
        levels = (self.wanted.level, self.wanted.alpha, self.wanted.limit_level)
        truth = self.nulls if self.null_is_given else self.nulls is not None
        search = search_fingerprint(self.model, columns["mass"])
        old_truth = old_fingerprints.of_nulls(self.nulls, self.null_is_given)
        old_settings = [levels, self.options, self.toys, *old_truth]
        return Origin(
            fingerprint(search, levels, self.options.calculation, self.toys, truth),
            fingerprint(rows),
            partial(old_fingerprints.of_scans, [(self.model, columns)], old_settings),
        )

    def apply(self, columns: Columns, runner: Runner) -> tuple[Columns, dict[float, str]]:
        """The columns with the toys' answers and the bands, and why any mass failed."""
        columns = dict(columns)
        calculation = self.options.calculation
        under_signal = columns.pop(UNDER_SIGNAL)
        fitted = np.isfinite(columns["signal_yield"])
        convolved = uses_convolution(self.model, calculation)
        may_be_sparse = fitted & ((under_signal < SPARSE) | (calculation == "toys"))
        shares = np.zeros(len(fitted))
        for k in np.flatnonzero(may_be_sparse).tolist():
            shares[k] = toy_share(calculation, under_signal.item(k))
        needs_toys = (shares > 0) & (not convolved)
        rows = np.flatnonzero(needs_toys if self.nulls is None else fitted).tolist()
        tasks = [(columns["mass"].item(k), shares.item(k)) for k in rows]
        origin = partial(self._origin, columns, rows)
        pieces = runner.resumable("Toys", self, tasks, self.options.seed, origin)
        bands = np.full((len(BANDS), len(fitted)), np.nan)
        errors = {}
        words = np.where(
            fitted, in_words(shares, partial(calculation_word, convolved=convolved)), ""
        )
        pvalues = columns["pvalue"].copy()
        limits = columns["upper_limit"].copy()
        for k, piece in zip(rows, pieces, strict=True):
            bands[:, k] = piece["bands"]
            if not convolved:
                pvalues[k], limits[k] = piece["observed"]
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
