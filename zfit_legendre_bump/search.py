"""What every search can do, be it of one spectrum or of several categories."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .errors import FitError, InputError, checked_number
from .inference.columns import Columns, failed_columns, joined, mode_words, scan_row, to_columns
from .inference.combined import profile_of
from .inference.profile import EVERYWHERE, Profile, Wanted
from .model.design import Design
from .model.windows import Windows, default_range, mass_steps
from .parallel import in_order, with_progress, worker_count
from .result import FitResult
from .scan import Scan
from .solver import problem as field
from .solver.batch import solve
from .solver.problem import Data
from .spectrum import Floats, as_vector

MOST_MASSES = 256  # in one call of the solver
MOST_NUMBERS = 2**21  # in the design matrices of one call
NOT_CONVERGED = (
    "The fit at mass {:g} did not converge, or its model cannot be positive in every bin."
)


class Search(ABC):
    @property
    @abstractmethod
    def _designs(self) -> tuple[Design, ...]: ...

    def fit(self, mass: float) -> FitResult:
        """Test one mass."""
        masses = np.array([checked_number("mass", mass)])
        windows = [design.windows(masses) for design in self._designs]
        profile = self._profile(windows)
        columns = self._profile_columns(profile, windows, scan_row(self._designs, 0.95))
        if "failed" in columns["flags"][0]:
            raise FitError(NOT_CONVERGED.format(mass))
        return FitResult.of(columns, profile, self._designs[0].spectrum.label)

    def masses(self, low: float | None = None, high: float | None = None) -> Floats:
        """Test masses in steps of σ/2; by default all whose window lies within the filled bins."""
        if low is None or high is None:
            ends = np.array(
                [default_range(d.spectrum, d.signal.sigma_at, d.window) for d in self._designs]
            )
            low = ends[:, 0].max() if low is None else low
            high = ends[:, 1].min() if high is None else high
        low, high = checked_number("low", low), checked_number("high", high)
        grids = [mass_steps(d.spectrum, d.signal.sigma_at, low, high) for d in self._designs]
        return max(grids, key=len)

    def scan(
        self,
        masses: ArrayLike | None = None,
        *,
        cl: float = 0.95,
        workers: int | None = None,
        progress: bool = False,
    ) -> Scan:
        """Test many masses, on all cores by default. cl is the level of the upper limits.

        A mass that cannot be fitted keeps its row, flagged as failed. If none can, that is an error.
        """
        masses = self.masses() if masses is None else as_vector("masses", masses)
        if not len(masses) or not np.isfinite(masses).all():
            raise InputError("The masses must be one or more finite numbers.")
        wanted = scan_row(self._designs, cl)
        size = min(MOST_MASSES, math.ceil(len(masses) / worker_count(workers)))
        size = size if self._compiled else 1
        chunks = [masses[start : start + size] for start in range(0, len(masses), size)]
        errors: dict[float, InputError | FitError] = {}
        pieces = in_order(lambda chunk: self._columns(chunk, wanted, errors), chunks, workers)
        columns = joined(list(with_progress(pieces, len(chunks), "Scanning", progress)))
        failed = masses[np.isnan(columns["signal_yield"])].tolist()
        reasons = {m: errors.get(m) or FitError(NOT_CONVERGED.format(m)) for m in failed}
        if len(failed) == len(masses):
            raise reasons[failed[len(failed) // 2]]
        return Scan(columns, cl, {mass: str(error) for mass, error in reasons.items()}, self)

    @property
    def _compiled(self) -> bool:
        """Can the solver take many masses at once?"""
        return len(self._designs) == 1 and not self._designs[0].floats

    def _profile(self, windows: Sequence[Windows]) -> Profile:
        return profile_of([d.channel(own) for d, own in zip(self._designs, windows, strict=True)])

    def _profile_columns(
        self, profile: Profile, windows: Sequence[Windows], wanted: Wanted
    ) -> Columns:
        rows = profile.rows(wanted)
        chosen = [int(np.nan_to_num(rows[0, field.SUBMODEL]))]
        if len(windows) > 1:
            chosen = [fit.submodel for fit in profile.solutions(*EVERYWHERE)]
        modes = [c.family.submodels[m] for c, m in zip(profile.channels, chosen, strict=True)]
        return to_columns(windows, rows, np.array([mode_words(modes)]))

    def _batch_columns(self, windows: Windows, wanted: Wanted) -> Columns:
        (design,) = self._designs
        problems = design.problems(windows)
        data = Data(design.spectrum.counts[None], np.zeros((1, problems.side_rows.shape[1])))
        rows = solve(problems, data, wanted.request(0, design.family.competing))[0, :, 0]
        used, places = np.unique(np.nan_to_num(rows[:, field.SUBMODEL]), return_inverse=True)
        words = np.array([mode_words([design.family.submodels[int(m)]]) for m in used])
        return to_columns([windows], rows, words[places])

    def _columns(
        self, masses: Floats, wanted: Wanted, errors: dict[float, InputError | FitError]
    ) -> Columns:
        """Halve the list until it fits in memory, and until each bad mass stands alone."""
        try:
            windows = [design.windows(masses) for design in self._designs]
            if not self._compiled:
                return self._profile_columns(self._profile(windows), windows, wanted)
            numbers = len(masses) * windows[0].bins.max() * self._designs[0].family.parameters
            if numbers <= MOST_NUMBERS or len(masses) == 1:
                return self._batch_columns(windows[0], wanted)
        except (InputError, FitError) as error:
            if len(masses) == 1:
                errors[float(masses[0])] = error.with_traceback(None)
                return failed_columns(masses[0], self._designs[0].signal.sigma_at(masses[0]))
        return joined([self._columns(half, wanted, errors) for half in np.array_split(masses, 2)])
