"""Bias, coverage and false alarms of a search, under its own background and under the worst one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .. import display
from ..checkpoint import Piece, stored_seed
from ..errors import FitError, InputError, checked_count, checked_number
from ..fitter import Site
from ..inference.columns import has_flag, interval_level
from ..inference.profile import EVERYWHERE, Profile, Wanted
from ..inference.toys import BATCH, Seed, check_can_draw, draw_around, entropy, stream, succeeded
from ..model.families import checked_penalty
from ..parallel import Runner
from ..search import Search
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats, as_vector
from ..table import Table
from ..toy_runs import identity
from .ensembles import as_columns, mean_and_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIZES = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)  # of the imitation, in standard deviations
ALARM = 3.0
Truth = list[Floats]  # the expected counts of each category


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Table):
    """One row per mass, penalty, background and injected signal.

    Signals, biases and lengths are in units of the wide model's error.
    """

    cl: float
    penalty: float  # the search's own
    skipped: tuple[float, ...]  # masses that could not be fitted

    def trade(self) -> Table:
        """By penalty, averaged over the masses: the interval's length against its worst coverage."""
        rows = []
        for penalty in np.unique(self["penalty"]):
            own = (self["penalty"] == penalty) & (self["injected"] == 0)
            fitted = own & (self["background"] == "fitted")
            worst = own & (self["background"] == "worst")
            # The coverage is worst for either sign, so a mean over masses is of like quantities.
            rows.append(
                {
                    "penalty": penalty,
                    "length": self["length"][fitted].mean(),
                    "coverage": self["coverage"][fitted].mean(),
                    "worst_coverage": self["coverage"][worst].mean(),
                    "worst_coverage_error": np.linalg.norm(self["coverage_error"][worst])
                    / worst.sum(),
                    "lowest_coverage": self["coverage"][worst].min(),
                    "worst_false_alarms": self["false_alarms"][worst].mean(),
                }
            )
        return Table(as_columns(rows))

    def largest_penalty(self, coverage: float) -> float:
        """The largest one tried whose worst-case coverage is at least this, at every mass.

        A mass counts against it only if it falls short by more than its toys can explain.
        """
        coverage = checked_number("coverage", coverage, above=0.0, below=1.0)
        trade, worst = self.trade(), (self["background"] == "worst") & (self["injected"] == 0)
        short = worst & (self["coverage"] + 3 * self["coverage_error"] < coverage)
        good = (trade["worst_coverage"] >= coverage) & ~np.isin(
            trade["penalty"], self["penalty"][short]
        )
        if not good.any():
            best = trade["worst_coverage"].max()
            raise InputError(
                f"No penalty tried keeps a coverage of {coverage:g}; the best is {best:.3f}."
            )
        return float(trade["penalty"][good].max())

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        from ..plotting.validation import plot_validation

        return plot_validation(dict(self), dict(self.trade()), self.cl, self.penalty, figure)

    def _title(self) -> str:
        skipped = f"; {len(self.skipped)} could not be fitted" if self.skipped else ""
        return (
            f"Validation of the {100 * self.cl:g}% interval at {len(np.unique(self['mass']))} masses"
            f"{skipped}. The search uses penalty {self.penalty:.3g}. False alarms are z > {ALARM:g}, "
            f"nominally {ndtr(-ALARM):.5f}."
        )

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.trade()!r}"

    def _repr_html_(self) -> str:
        return f"<p>{display.escape(self._title())}</p>{self.trade()._repr_html_()}"


def _imitations(profile: Profile) -> list[tuple[Truth, Truth]]:
    """Backgrounds that the data allow, each with the sum of its dropped modes most like the signal.

    That sum is what the wide model makes of a signal, less what the submodel makes of it. It is
    scaled to one standard deviation, so the data show it only at the level at which selection errs.
    """
    channels, best = profile.channels, profile.solutions(*EVERYWHERE)
    bases = {tuple(fit.submodel for fit in best)}
    if len(channels) == 1:
        each = profile.rows(Wanted(each=True))
        sizes = channels[0].family.members[: len(each)].sum(axis=1)
        without_doubtful_modes = int(np.argmin(each[:, field.MINIMUM] + 5 * sizes))
        bases.add((without_doubtful_modes,))
    found = []
    for base in sorted(bases):
        fits = profile.only(base).solutions(*EVERYWHERE)
        background, pulls = [fit.background for fit in fits], [fit.pulls for fit in fits]
        bumped = profile.on(
            [b + s for b, s in zip(background, _signal(profile, profile.scale), strict=True)], pulls
        )
        wide, narrow = (bumped.only(m).solutions(0.0, 0.0) for m in ([-1] * len(base), base))
        change = [one.total - other.total for one, other in zip(wide, narrow, strict=True)]
        size = math.sqrt(
            sum((d**2 / np.maximum(b, 0.01)).sum() for d, b in zip(change, background, strict=True))
        )
        found.append((background, [d / size if size > 1e-3 else 0 * d for d in change]))
    return found


def _signal(profile: Profile, strength: float) -> Truth:
    return [strength * c.problems(c.nominal).columns[0, -1] for c in profile.channels]


@dataclass(frozen=True, eq=False)
class _AtMass:
    search: Search
    penalties: Sequence[float]
    injected: Sequence[float]
    level: float
    toys: int
    seed: int

    def _toys(
        self, profile: Profile, truth: Truth, strength: float, count: int, *keys: float
    ) -> Floats:
        rng, rows = stream(self.seed, *keys), []
        parts = zip(truth, _signal(profile, strength), profile.channels, strict=True)
        expected = [Data(np.maximum(b + s, 0)[None], c.data.pulls) for b, s, c in parts]
        for done in range(0, count, BATCH):
            data = draw_around(expected, min(BATCH, count - done), rng)
            rows.append(profile.many(data, Wanted(level=self.level))[:, 0])
        found = np.vstack(rows)[:, [field.LOW, field.HIGH, field.YIELD, field.SIGNIFICANCE]]
        return found[succeeded(found)].T

    def _worst(self, profile: Profile, rivals: list[Truth], mass: float) -> Truth:
        """Chosen with toys of its own, so that its coverage is then measured without that bias."""

        def coverage(truth: Truth, count: int) -> float:
            low, high, _, _ = self._toys(profile, truth, 0.0, max(count, 50), mass, 0, count)
            return float(np.mean((low <= 0) & (high >= 0)))

        finalists = sorted(rivals, key=lambda truth: coverage(truth, self.toys // 4))[:4]
        return min(finalists, key=lambda truth: coverage(truth, 2 * self.toys))

    def _rows(self, mass: float) -> list[dict[str, Any]]:
        site = self.search._fitter.site(mass)
        own = site.profile(self.seed)
        check_can_draw(own)
        error, fitted = own.rows(Wanted(wide=True))[0, field.WIDE_ERROR], own.solutions(*EVERYWHERE)
        rivals = [
            [b + size * d for b, d in zip(*imitation, strict=True)]
            for imitation in _imitations(own)
            for size in SIZES
        ]
        rows = []
        for penalty in self.penalties:
            profile = Site(
                tuple(replace(d, penalty=penalty) for d in site.designs), site.windows
            ).profile(self.seed)
            truths = {
                "fitted": [fit.background for fit in fitted],
                "worst": self._worst(profile, rivals, mass),
            }
            for name, truth in truths.items():
                for size in self.injected:
                    low, high, best, z = self._toys(
                        profile, truth, size * error, self.toys, mass, 1, size
                    )
                    rows.append(
                        {"mass": mass, "penalty": penalty, "background": name, "injected": size}
                        | mean_and_error("bias", best / error - size)
                        | mean_and_error("length", (high - low) / error)
                        | mean_and_error("coverage", (low <= size * error) & (size * error <= high))
                        | mean_and_error("false_alarms" if size == 0 else "power", z > ALARM)
                    )
        blank = dict.fromkeys(
            ("false_alarms", "false_alarms_error", "power", "power_error"), math.nan
        )
        return [
            {name: row.get(name, math.nan) for name in [*list(row)[:10], *blank]} for row in rows
        ]

    def __call__(self, mass: float) -> Piece:
        try:
            return as_columns(self._rows(mass))
        except FitError:
            return {}


def validate(
    hunt: Search,
    masses: ArrayLike | None = None,
    *,
    penalties: Sequence[float] = (0.0, 0.5, 1.0, 2.0),
    injected: ArrayLike = (0.0, 3.0),
    cl: float = 0.95,
    toys: int = 1000,
    rng: Seed = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool = False,
) -> Validation:
    """Toys at each mass, under the fitted background and under the least favourable one.

    That is the fitted one plus the modes that best imitate a signal, which the wide model still
    contains. injected is in units of the wide model's error; the hunt's own penalty is always tried.
    """
    if not isinstance(hunt, Search):
        raise InputError(f"validate takes a BumpHunt or a CombinedHunt, not {hunt!r}.")
    design = hunt._fitter.designs[0]
    if not hunt._fitter.takes_fractions or design.method == "step":
        raise InputError("validate varies a fixed penalty. For this method use lb.ensemble.")
    scan = hunt.scan(masses, calculation="asymptotic", workers=workers)
    usable = ~has_flag(scan["flags"], "failed", "vetoed")
    channel = hunt._fitter.site(float(scan["mass"][usable][0])).profile().channels[0]
    own = float(channel.problems(channel.nominal).penalty[0])
    tried = sorted(
        {own, *(float(checked_penalty(checked_number("A penalty", p))) for p in penalties)}
    )
    sizes = sorted({0.0, *as_vector("injected", injected).tolist()})
    seed = entropy(stored_seed(checkpoint) if rng is None else rng)
    work = _AtMass(
        hunt, tried, sizes, interval_level(cl), checked_count("toys", toys, least=50), seed
    )
    runner = Runner(workers=workers, client=client, checkpoint=checkpoint, progress=progress)
    tasks = scan["mass"][usable].tolist()
    settings = tried, sizes, cl, toys
    pieces = runner.resumable(
        "Validating", work, tasks, seed, lambda: (*identity(hunt._fitter, dict(scan)), *settings)
    )
    skipped = [
        *scan["mass"][~usable].tolist(),
        *(m for m, piece in zip(tasks, pieces, strict=True) if not piece),
    ]
    if not (pieces := [piece for piece in pieces if piece]):
        raise FitError("The toys could not be fitted at any mass.")
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    return Validation(columns, cl, own, tuple(skipped))


def spread_over(scan: Table, count: int) -> Floats:
    """Evenly chosen masses of a scan: those without flags, if it has any."""
    plain = scan["flags"] == ""
    masses = scan["mass"][plain if plain.any() else np.isfinite(scan["signal_yield"])]
    return masses[np.unique(np.linspace(0, len(masses) - 1, count).round().astype(int))]
