"""Bias, coverage and false alarms of a search, under its own background and under the worst one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FitError, InputError, checked_number
from ..execution.checkpoint import OldOrigin, Origin, Piece, run_seed
from ..execution.runner import Runner
from ..execution.streams import Seed, stream
from ..inference.columns import interval_level
from ..inference.flags.raising import has_flag
from ..inference.joint import JointModel
from ..inference.methods.catalogue import TOYS, VALIDATE, require
from ..inference.model_at_mass import ModelAtMass
from ..inference.profiles.profile import EVERYWHERE, Profile, Quantities
from ..model.families import checked_penalty
from ..results.table import Table, as_columns
from ..results.validation import ALARM, Validation
from ..search.search import Search
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats, as_vector
from ..toys import old_fingerprints
from ..toys.drawing import BATCH, check_can_draw, checked_toys, draw_around, succeeded
from ..toys.fingerprints import fingerprint, search_fingerprint
from ..toys.null_spectrum import null_spectra
from .ensembles import mean_and_error

SIZES = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)  # of the imitation, in standard deviations
ALARM_COLUMNS = ("false_alarms", "false_alarms_error", "power", "power_error")  # a row has one pair
DOUBTFUL = 5.0  # in Λ: a mode that gains less than this beyond its penalty could be dropped
Truth = list[Floats]  # the expected counts of each category


class _Toys(NamedTuple):
    """The answers of the toys that could be fitted."""

    low: Floats
    high: Floats
    best: Floats
    z: Floats

    @classmethod
    def of(cls, rows: Floats) -> "_Toys":
        """From the solver's rows, without the toys whose fit failed."""
        answers = rows[:, [field.LOW, field.HIGH, field.YIELD, field.SIGNIFICANCE]]
        return cls(*answers[succeeded(answers)].T)


def _imitations(profile: Profile) -> list[tuple[Truth, Truth]]:
    """Backgrounds that the data allow, each with the sum of its dropped modes most like the signal.

    That sum is what the wide model makes of a signal, less what the submodel makes of it. It is
    scaled to one standard deviation, so the data show it only at the level at which selection errs.
    """
    channels = profile.channels
    best = profile.solutions(*EVERYWHERE)
    bases = {tuple(fit.submodel for fit in best)}
    if len(channels) == 1:
        each = profile.rows(Quantities(each=True))
        sizes = channels[0].family.members[: len(each)].sum(axis=1)
        without_doubtful_modes = int(np.argmin(each[:, field.MINIMUM] + DOUBTFUL * sizes))
        bases.add((without_doubtful_modes,))
    imitations = []
    for base in sorted(bases):
        fits = profile.only(base).solutions(*EVERYWHERE)
        background = [fit.background for fit in fits]
        pulls = [fit.pulls for fit in fits]
        bumped = profile.on(
            [b + s for b, s in zip(background, _signal(profile, profile.scale), strict=True)], pulls
        )
        wide, narrow = (bumped.only(m).solutions(0.0, 0.0) for m in ([-1] * len(base), base))
        change = [one.total - other.total for one, other in zip(wide, narrow, strict=True)]
        size = math.sqrt(
            sum((d**2 / np.maximum(b, 0.01)).sum() for d, b in zip(change, background, strict=True))
        )
        imitations.append((background, [d / size if size > 1e-3 else 0 * d for d in change]))
    return imitations


def _signal(profile: Profile, strength: float) -> Truth:
    """The events of a signal of this strength, in the bins of each channel."""
    return [strength * c.nominal_problems.columns[0, -1] for c in profile.channels]


@dataclass(frozen=True, eq=False)
class _AtMass:
    search: Search
    penalties: Sequence[float]
    injected: Sequence[float]
    level: float
    toys: int
    seed: int
    nulls: Truth | None  # whole spectra, if each toy makes its own choice

    def _toys(
        self, profile: Profile, truth: Truth, strength: float, count: int, *keys: float
    ) -> _Toys:
        """Toys of one window, from this background and signal. keys pick the random stream."""
        rng = stream(self.seed, *keys)
        rows = []
        parts = zip(truth, _signal(profile, strength), profile.channels, strict=True)
        expected = [Data(np.maximum(b + s, 0)[None], c.data.pulls) for b, s, c in parts]
        for done in range(0, count, BATCH):
            data = draw_around(expected, min(BATCH, count - done), rng)
            pairs = zip(data, profile.channels, strict=True)
            data = [Data(counts, channel.remeasured(pulls)) for (counts, pulls), channel in pairs]
            rows.append(profile.many(data, Quantities(level=self.level))[:, 0])
        return _Toys.of(np.vstack(rows))

    def _own_choices(
        self, local: ModelAtMass, penalty: float, changes: Truth, strength: float, *keys: float
    ) -> _Toys:
        """Whole toy spectra, each with its own choice: the smooth null, with these changes in the window."""
        mass = keys[0]
        rng = stream(self.seed, *keys)
        rows = []
        categories = [
            replace(each_category, penalty=penalty)
            for each_category in self.search._model.categories
        ]
        truths = [null.copy() for null in self.nulls or ()]
        for change, channel in zip(changes, local.profile().channels, strict=True):
            category = categories[channel.index]
            truth = truths[channel.index]
            signal = category.nominal().signal.fractions(
                category.spectrum.edges[None], np.array([mass])
            )[0]
            truth += (
                strength
                * category.efficiencies(np.array([mass]))
                * signal
                / category.spectrum.weights
            )
            truth[channel.source] += change
        for _ in range(self.toys):
            toy = [
                toy_category.with_counts(rng.poisson(truth.clip(0)).astype(float))
                for toy_category, truth in zip(categories, truths, strict=True)
            ]
            try:
                profile = JointModel(tuple(toy)).at(mass).profile(self.seed)
                data = [
                    Data(c.data.counts, c.remeasured(rng.standard_normal(c.data.pulls.shape)))
                    for c in profile.channels
                ]
                rows.append(profile.many(data, Quantities(level=self.level))[0, 0])
            except (InputError, FitError):
                rows.append(np.full(field.FIELDS, math.nan))
        return _Toys.of(np.array(rows))

    def _worst(self, profile: Profile, rivals: list[Truth], mass: float) -> Truth:
        """The rival with the least coverage. It has toys of its own, lest that choice bias the result."""

        def coverage(truth: Truth, count: int) -> float:
            low, high, _, _ = self._toys(profile, truth, 0.0, max(count, 50), mass, 0, count)
            return float(np.mean((low <= 0) & (high >= 0)))

        finalists = sorted(rivals, key=lambda truth: coverage(truth, self.toys // 4))[:4]
        return min(finalists, key=lambda truth: coverage(truth, 2 * self.toys))

    def _rows(self, mass: float) -> list[dict[str, Any]]:
        """The table's rows at one mass: one for each penalty, background and injected signal."""
        local = self.search._model.at(mass)
        as_given = local.profile(self.seed)
        check_can_draw(as_given)
        error = as_given.rows(Quantities(wide=True))[0, field.WIDE_ERROR]
        fitted = as_given.solutions(*EVERYWHERE)
        rivals = [
            [b + size * d for b, d in zip(*imitation, strict=True)]
            for imitation in _imitations(as_given)
            for size in SIZES
        ]
        rows = []
        for penalty in self.penalties:
            profile = ModelAtMass(
                tuple(replace(d, penalty=penalty) for d in local.categories), local.windows
            ).profile(self.seed)
            truths = {
                "fitted": [fit.background for fit in fitted],
                "worst": self._worst(profile, rivals, mass),
            }
            for name, truth in truths.items():
                for size in self.injected:
                    if self.nulls:
                        changes = [a - b for a, b in zip(truth, truths["fitted"], strict=True)]
                        measured = self._own_choices(
                            local, penalty, changes, size * error, mass, 1, size
                        )
                    else:
                        measured = self._toys(
                            profile, truth, size * error, self.toys, mass, 1, size
                        )
                    low, high, best, z = measured
                    rows.append(
                        {"mass": mass, "penalty": penalty, "background": name, "injected": size}
                        | mean_and_error("bias", best / error - size)
                        | mean_and_error("length", (high - low) / error)
                        | mean_and_error("coverage", (low <= size * error) & (size * error <= high))
                        | dict.fromkeys(ALARM_COLUMNS, math.nan)
                        | mean_and_error("false_alarms" if size == 0 else "power", z > ALARM)
                    )
        return rows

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
    repeat_choice: bool = False,
) -> Validation:
    """Measure bias, coverage and false alarms, under the fitted background and the worst one.

    The worst is the fitted one plus the terms of the wide model that best imitate a signal.

    Parameters
    ----------
    hunt : BumpHunt or CombinedHunt
        The search.
    masses : array_like, optional
        The test masses. By default they are those of `masses()`.
    penalties : list of float
        Those to compare with the hunt's own.
    injected : array_like
        The signals, in units of the wide model's error.
    cl : float
        The confidence level, as a probability.
    toys : int
        The number of toys in each row.
    rng : int or numpy.random.Generator, optional
        The seed of the toys. None takes a new one, or that of the checkpoint.
    workers : int, optional
        The number of threads. By default there is one for each core.
    client : dask.distributed.Client, optional
        A cluster on which to run the toys.
    checkpoint : path, optional
        A file that keeps the finished toys, so that the same call can resume.
    progress : bool
        Whether to show a progress bar.
    repeat_choice : bool
        For a hunt with adapt=True, whether each toy is a whole spectrum that makes its own choice.
        That takes some 30 ms a toy. Otherwise the toys keep the choice that was made for the data.

    Returns
    -------
    Validation
        One row for each mass, penalty, background and signal.

    Examples
    --------
    >>> import zfit_legendre_bump as lb
    >>> edges = np.linspace(0, 100, 201)
    >>> counts = np.random.default_rng(1).poisson(1e4 * np.exp(-edges[1:] / 60))
    >>> hunt = lb.BumpHunt((counts, edges), lb.Gaussian(1.0))
    >>> trade = validate(hunt, [50.0], penalties=[0.0], toys=400, rng=1).trade()
    >>> trade["penalty"].tolist()
    [0.0, 2.0]
    >>> without_selection, with_selection = trade["worst_coverage"]
    >>> bool(without_selection > 0.9 > with_selection)
    True
    """
    if not isinstance(hunt, Search):
        raise InputError(f"validate takes a BumpHunt or a CombinedHunt, not {hunt!r}.")
    require(hunt._model.method, VALIDATE, TOYS)
    if repeat_choice and not any(c.background.adapt is True for c in hunt._model.categories):
        raise InputError("repeat_choice needs a hunt with adapt=True, and not a frozen plan.")
    runner = Runner(workers=workers, client=client, checkpoint=checkpoint, progress=progress)
    seed = run_seed(rng, checkpoint)
    return validation_of(hunt, masses, penalties, injected, cl, toys, repeat_choice, seed, runner)


def validation_of(
    hunt: Search,
    masses: ArrayLike | None,
    penalties: Sequence[float],
    injected: ArrayLike,
    cl: float,
    toys: int,
    repeat_choice: bool,
    seed: int,
    runner: Runner,
    drawn_from: Callable[[], str] | None = None,
) -> Validation:
    """The result of `validate`.

    If the hunt's data are drawn from a fit, drawn_from gives the fingerprint of that fit's inputs, which a
    checkpoint then takes in place of the hunt's.
    """
    scan = hunt.scan(masses, calculation="asymptotic", workers=runner.workers)
    usable = ~has_flag(scan["flags"], "failed", "vetoed")
    channel = hunt._model.at(float(scan["mass"][usable][0])).profile().channels[0]
    its_penalty = float(channel.nominal_problems.penalty[0])
    asked = sorted({float(checked_penalty(checked_number("A penalty", p))) for p in penalties})
    tried = sorted({its_penalty, *asked})
    sizes = sorted({0.0, *as_vector("injected", injected).tolist()})
    nulls = null_spectra(hunt._model, dict(scan), None) if repeat_choice else None
    work = _AtMass(hunt, tried, sizes, interval_level(cl), checked_toys(toys), seed, nulls)
    tasks = scan["mass"][usable].tolist()

    def old_origin() -> OldOrigin:
        settings = [tried, sizes, cl, toys, *(["repeat_choice"] if repeat_choice else [])]
        old = old_fingerprints.of_scans([(hunt._model, dict(scan))], settings)
        return old._replace(data=None) if drawn_from else old

    def origin() -> Origin:
        search = drawn_from() if drawn_from else search_fingerprint(hunt._model, scan["mass"])
        inputs = fingerprint(search, asked, sizes, cl, toys, repeat_choice)
        return Origin(inputs, fingerprint(tasks, tried), old_origin)

    pieces = runner.resumable("Validating", work, tasks, seed, origin)
    skipped = [
        *scan["mass"][~usable].tolist(),
        *(m for m, piece in zip(tasks, pieces, strict=True) if not piece),
    ]
    if not (pieces := [piece for piece in pieces if piece]):
        raise FitError("The toys could not be fitted at any mass.")
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    return Validation(columns, cl, its_penalty, tuple(skipped))


def spread_over(scan: Table, count: int) -> Floats:
    """Evenly chosen masses of a scan: those without flags, if it has any."""
    plain = scan["flags"] == ""
    masses = scan["mass"][plain if plain.any() else np.isfinite(scan["signal_yield"])]
    return masses[np.unique(np.linspace(0, len(masses) - 1, count).round().astype(int))]
