"""What every search can do, be it of one spectrum or of several categories."""

import math
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .blind_check import Check, check_at
from .checkpoint import stored_seed
from .errors import FitError, InputError, VetoedError, checked_choice, checked_count, checked_number
from .fitter import NOT_CONVERGED, Fitter, ToyOptions
from .inference.calibration import CALCULATIONS
from .inference.columns import joined, limit_wanted
from .inference.expected import DEFAULT_TOYS
from .inference.toys import Seed, entropy
from .model.windows import default_range, mass_steps
from .parallel import Runner, worker_count
from .provenance import provenance
from .result import FitResult, fit_with
from .scan import Scan
from .spectrum import Floats, as_vector
from .toy_runs import MassToys

if TYPE_CHECKING:
    from .inference.position import MassMeasurement

MOST_MASSES = 512  # in one call of the solver


class Search:
    _fitter: Fitter

    def fit(self, mass: float, *, calculation: str = "auto", rng: Seed = 0) -> FitResult:
        """Test one mass. By default toys give the p-value and the limit if the window is sparse."""
        return fit_with(self._fitter, mass, calculation, rng)

    def masses(self, low: float | None = None, high: float | None = None) -> Floats:
        """Test masses in steps of σ/2; by default all whose window lies within the filled bins."""
        designs = self._fitter.designs
        if low is None or high is None:
            ends = np.array(
                [default_range(d.spectrum, d.signal.sigma_at, d.window) for d in designs]
            )
            low = ends[:, 0].max() if low is None else low
            high = ends[:, 1].min() if high is None else high
        low, high = checked_number("low", low), checked_number("high", high)
        return max((mass_steps(d.spectrum, d.signal.sigma_at, low, high) for d in designs), key=len)

    def _chosen(self, masses: ArrayLike | None) -> Floats:
        masses = self.masses() if masses is None else as_vector("masses", masses)
        if not len(masses) or not np.isfinite(masses).all():
            raise InputError("The masses must be one or more finite numbers.")
        return masses

    def scan(
        self,
        masses: ArrayLike | None = None,
        *,
        cl: float = 0.95,
        cls: bool = True,
        calculation: str = "auto",
        expected: bool = False,
        toys: int = DEFAULT_TOYS,
        null: Any = None,
        rng: Seed = 0,
        workers: int | None = None,
        client: Any = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool = False,
    ) -> Scan:
        """Test many masses. One that cannot be fitted keeps its row, flagged as failed.

        expected adds the bands of the limit, from that many toys of the spectrum null, which is by
        default smoothed from the data. Toys run on the Dask client if one is given.
        """
        masses, wanted, fitter = self._chosen(masses), limit_wanted(cl, cls), self._fitter
        seed = entropy(stored_seed(checkpoint) if rng is None else rng)
        options = ToyOptions(checked_choice("calculation", calculation, CALCULATIONS), seed)
        runner = Runner(workers=workers, client=client, checkpoint=checkpoint, progress=progress)
        toys = checked_count("toys", toys, least=50)
        size = (
            min(MOST_MASSES, math.ceil(len(masses) / worker_count(workers)))
            if fitter.batched
            else 1
        )
        chunks = [masses[start : start + size] for start in range(0, len(masses), size)]
        local = Runner(workers=workers, progress=progress)
        pieces = local.map("Scanning", lambda chunk: fitter.columns(chunk, wanted, seed), chunks)
        columns = joined([piece[0] for piece in pieces])
        known = {mass: error for piece in pieces for mass, error in piece[1].items()}
        missing = masses[np.isnan(columns["signal_yield"])].tolist()
        errors = {mass: known.get(mass) or FitError(NOT_CONVERGED.format(mass)) for mass in missing}
        if len(missing) == len(masses):
            raise errors[missing[len(missing) // 2]]
        nulls = fitter.null_spectra(columns, null) if expected else None
        columns, failures = MassToys(fitter, wanted, options, toys, nulls).apply(columns, runner)
        failures |= {
            m: str(error) for m, error in errors.items() if not isinstance(error, VetoedError)
        }
        settings = {"calculation": calculation, "expected_toys": toys * expected, "seed": seed}
        spectra = tuple(design.spectrum for design in fitter.designs)
        return Scan(
            columns,
            cl,
            cls,
            failures,
            spectra,
            partial(provenance, fitter.designs, settings),
            fitter,
        )

    def check(
        self,
        masses: ArrayLike | None = None,
        *,
        free_position: bool = False,
        workers: int | None = None,
        progress: bool = False,
    ) -> Check:
        """The wide model's goodness of fit, with the signal floating. It reveals no yield.

        With free_position the peak may lie anywhere in the window, so that a real one does not
        show as poor fits beside it. The p-values are then somewhat too high.
        """
        work = partial(check_at, self._fitter, free_position)
        pieces = Runner(workers=workers, progress=progress).map(
            "Checking", work, self._chosen(masses).tolist()
        )
        errors = [error for _, error in pieces if error]
        if len(errors) == len(pieces):
            raise errors[len(errors) // 2]
        columns = self._fitter.with_choices(joined([columns for columns, _ in pieces]))
        return Check(columns, self._fitter.designs[0].spectrum.label)

    def measure_mass(self, mass: float, *, reach: float = 3.0) -> "MassMeasurement":
        """Let the peak float within reach σ of mass. The window stays, so the data do too."""
        from .inference.methods import is_envelope
        from .inference.position import MassMeasurement

        site = self._fitter.site(checked_number("mass", mass))
        if not is_envelope(site.designs[0]):
            raise InputError("A mass measurement needs an envelope: use aic-o, aic, wide or full.")
        width = checked_number("reach", reach, above=0.0, below=site.designs[0].window / 2)
        width *= float(site.windows[0].sigmas[0])

        def lowest(position: float) -> tuple[float, float]:
            try:
                value, _, strength, _ = site.profile(position=position).lowest(0.0, math.inf)
            except VetoedError:  # a peak there could not be seen
                value, _, strength, _ = site.profile().lowest(0.0, 0.0)
            return value, float(strength)

        def flags_at(position: float) -> tuple[str, ...]:
            profile = site.profile(position=position)
            columns = site.columns(profile, profile.rows(site.complete(limit_wanted(0.95, True))))
            return tuple(columns["flags"][0].split())

        return MassMeasurement.of(lowest, mass - width, mass + width, flags_at)
