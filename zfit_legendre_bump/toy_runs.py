"""The work of a scan that needs toys, cut into pieces that any worker can do in any order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .checkpoint import Piece
from .errors import FitError, InputError
from .fitter import Fitter, ToyOptions
from .inference import columns as table
from .inference.calibration import SPARSE, calculation_word, calibrated, toy_share
from .inference.columns import Columns
from .inference.expected import BANDS, expected_limits
from .inference.profile import Profile, Wanted
from .inference.toys import check_can_draw, check_losses, stream
from .inference.trials import GlobalPValue, summarise
from .parallel import Runner
from .solver import problem as field
from .solver.problem import Data
from .spectrum import Floats

BLOCK = 250  # whole-spectrum toys in one piece. It is fixed, since each has its own stream
MOST_SIDE_ROWS = 64
UNTESTED = ("failed", "vetoed", "near_veto", "near_resonance", "spurious", "overdispersed")


def identity(fitter: Fitter, columns: Columns) -> Iterator[Any]:
    """What a checkpoint must match. The scan's numbers stand for settings that are functions."""
    for design in fitter.designs:
        yield from (design.spectrum.counts, design.spectrum.edges, design.method, design.penalty)
    yield from (columns[name] for name in ("mass", "sigma"))
    yield np.round(np.log(columns["yield_high"] - columns["yield_low"]), 4)
    yield np.round(np.abs(columns["significance"]), 3)


@dataclass(frozen=True, eq=False)
class MassToys:
    """At one mass: the p-value and the limit by toys, and the expected limits."""

    fitter: Fitter
    wanted: Wanted
    options: ToyOptions
    toys: int
    nulls: Sequence[Floats] | None

    def __call__(self, task: tuple[float, float]) -> Piece:
        (mass, share), (calculation, seed) = task, self.options
        found = {"observed": np.full(2, np.nan), "bands": np.full(len(BANDS), np.nan)}
        try:
            profile = self.fitter.site(mass).profile(seed)
            found["observed"][:] = calibrated(profile, self.wanted, share, seed, mass)
            if self.nulls is not None:
                null = self.fitter.on_spectra(profile, self.nulls)
                found["bands"] = expected_limits(
                    null, self.wanted, calculation, self.toys, seed, mass
                )
        except FitError as error:
            return found | {"error": np.array(str(error))}
        return found

    def apply(self, columns: Columns, runner: Runner) -> tuple[Columns, dict[float, str]]:
        columns, calculation = dict(columns), self.options.calculation
        under_signal, fitted = columns.pop(table.UNDER_SIGNAL), np.isfinite(columns["signal_yield"])
        may_need_toys = (under_signal < SPARSE) | (calculation == "toys")
        shares = {
            k: share
            for k in np.flatnonzero(fitted & (may_need_toys | (self.nulls is not None))).tolist()
            if (share := toy_share(calculation, under_signal.item(k))) or self.nulls is not None
        }
        tasks = [(columns["mass"].item(k), share) for k, share in shares.items()]
        settings = self.wanted[:3], self.options, self.toys, *(self.nulls or ())
        pieces = runner.resumable(
            "Toys",
            self,
            tasks,
            self.options.seed,
            lambda: (*identity(self.fitter, columns), *settings),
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
            failed = np.where(np.isin(columns["mass"], list(errors)), " failed", "")
            columns["flags"] = np.strings.strip(columns["flags"] + failed)
        extra = {name: columns.pop(name) for name in list(columns) if name not in table.COLUMNS}
        columns |= {"pvalue": pvalues, "upper_limit": limits}
        if self.nulls is not None:
            columns |= zip(BANDS, bands, strict=True)
        return columns | {"calculation": words} | extra, errors


@dataclass(frozen=True, eq=False)
class SpectrumToys:
    """Whole spectra without signal, each scanned as the data were."""

    fitter: Fitter
    masses: Floats
    nulls: Sequence[Floats]
    seed: int

    @cached_property
    def _sites(self) -> list[tuple[Profile, Wanted]]:
        sites = map(self.fitter.site, self.masses.tolist())
        return [
            (site.profile(self.seed), Wanted(cells=table.adequacy_cells(site.designs)))
            for site in sites
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sites"}

    def scan(self, spectra: Sequence[Data]) -> Floats:
        """z by (toy, mass), and -inf where the fit is poor."""
        z = np.empty((len(spectra[0].counts), len(self.masses)))
        for k, (profile, wanted) in enumerate(self._sites):
            data = [
                Data(own.counts.take(c.source, axis=1), own.pulls[:, : c.data.pulls.shape[1]])
                for own, c in zip(spectra, profile.channels, strict=True)
            ]
            rows = profile.many(data, wanted)[:, 0]
            z[:, k] = np.where(table.is_poor(rows), -np.inf, rows[:, field.SIGNIFICANCE])
        return z

    def __call__(self, task: tuple[int, int]) -> Piece:
        rng, count = stream(self.seed, task[0]), task[1]
        spectra = [
            Data(
                rng.poisson(null, (count, len(null))).astype(float),
                rng.standard_normal((count, MOST_SIDE_ROWS)),
            )
            for null in self.nulls
        ]
        z = self.scan(spectra)
        return summarise(np.nan_to_num(z, nan=-np.inf, neginf=-np.inf)) | {
            "lost": np.array(np.isnan(z).sum())
        }


def global_pvalue(
    fitter: Fitter, columns: Columns, toys: int, seed: int, null: Any, runner: Runner
) -> GlobalPValue:
    """The statistic is the largest z among the masses that count, in data and toys alike.

    Masses with a flag that no toy can imitate never count; a poor fit does not, where it occurs.
    """
    order = np.argsort(columns["mass"], kind="stable")
    columns = {name: column[order] for name, column in columns.items()}
    tested, z = ~table.has_flag(columns["flags"], *UNTESTED), columns["significance"]
    counted = tested & ~table.has_flag(columns["flags"], "poor_fit")
    if not counted.any():
        raise InputError("Every mass is flagged, so there is no excess whose significance to find.")
    work = SpectrumToys(fitter, columns["mass"][tested], fitter.null_spectra(columns, null), seed)
    check_can_draw(work._sites[0][0])
    tasks = [(k, min(BLOCK, toys - done)) for k, done in enumerate(range(0, toys, BLOCK))]
    settings = toys, *work.nulls
    pieces = runner.resumable(
        "Global toys", work, tasks, seed, lambda: (*identity(fitter, columns), *settings)
    )
    check_losses(int(sum(piece["lost"] for piece in pieces)), toys * len(work.masses))
    exact = [Data(own[None], np.zeros((1, MOST_SIDE_ROWS))) for own in work.nulls]
    spurious = (
        np.abs(work.scan(exact)[0, counted[tested]]) if fitter.takes_fractions else np.zeros(1)
    )
    top = np.flatnonzero(counted)[z[counted].argmax()]
    return GlobalPValue(
        mass=float(columns["mass"][top]),
        local_significance=float(z[top]),
        flags=tuple(columns["flags"][top].split()),
        left_out=float(np.fmax.reduce(z[~counted], initial=-np.inf)),
        spurious=float(spurious[np.isfinite(spurious)].max(initial=0.0)),
        seed=seed,
        tested=len(work.masses),
        highest=np.concatenate([piece["highest"] for piece in pieces]),
        _crossings=np.sum([piece["crossings"] for piece in pieces], axis=0),
    )
