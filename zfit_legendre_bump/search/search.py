"""What every search can do, be it of one spectrum or of several categories."""

import math
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FitError, InputError, VetoedError, checked_choice, checked_number
from ..execution.checkpoint import run_seed
from ..execution.runner import Runner, worker_count
from ..execution.streams import Seed
from ..inference.adapt.further_answers import with_adapt_answers
from ..inference.columns import joined, limit_quantities, without_observed
from ..inference.joint import NOT_CONVERGED, NOT_OBSERVED, JointModel
from ..inference.methods.catalogue import MEASURE_MASS, TOYS, require
from ..inference.rows import Errors, asymptotic_rows
from ..model.category import Category
from ..model.plan import Plan
from ..model.windows import default_range, mass_steps
from ..results.check import Check
from ..results.fit import FitResult
from ..results.provenance import provenance
from ..results.scan import Scan
from ..spectrum import Columns, Floats, as_vector
from ..toys.calibration import CALCULATIONS, ToyOptions
from ..toys.drawing import checked_toys
from ..toys.expected import DEFAULT_TOYS
from ..toys.null_spectrum import null_spectra
from ..toys.runs import MassToys
from .at_mass import fit_with, with_peak_flags
from .blind_check import check_at
from .of_scan import OfScan
from .projection import warn_of_light_weights

if TYPE_CHECKING:
    from ..results.mass_measurement import MassMeasurement

MOST_MASSES = 512  # in one call of the solver


class Search:
    _model: JointModel

    @classmethod
    def _of(cls, model: JointModel) -> "Search":
        """A search of a model that is already made."""
        search = cls()
        search._model = model
        return search

    def fit(self, mass: float, *, calculation: str = "auto", rng: Seed = 0) -> FitResult:
        """Test one mass.

        Parameters
        ----------
        mass : float
            The test mass.
        calculation : {"auto", "asymptotic", "toys"}
            How to find the p-value and the limit. Where the window is sparse, "auto" uses the
            convolution with adapt, and toys without it.
        rng : int or numpy.random.Generator, optional
            The seed of the toys. None takes a new one.

        Returns
        -------
        FitResult
            The yield, its interval and limit, and the local significance.
        """
        return fit_with(self._model, mass, calculation, rng)

    def masses(self, low: float | None = None, high: float | None = None) -> Floats:
        """Test masses in steps of σ/2.

        Parameters
        ----------
        low, high : float, optional
            The range. By default it holds every mass whose window lies within the filled bins.

        Returns
        -------
        ndarray
            The masses.
        """
        categories = self._model.categories
        default = low is None or high is None
        if default:
            ranges = [default_range(c.filled, c.signal.sigma_at, c.window) for c in categories]
            spans = np.array(ranges)
        else:
            spans = np.array([category.spectrum.edges[[0, -1]] for category in categories])
        low = checked_number("low", spans.min() if low is None else low)
        high = checked_number("high", spans.max() if high is None else high)
        if len(categories) == 1:
            categories[0].check_some_window(low, high)
            masses = mass_steps(categories[0].spectrum, categories[0].signal.sigma_at, low, high)
        else:
            masses = self._common_masses(low, high)
        if default and any(category.gaps for category in categories):
            return masses[[any(c.has_data_at(m) for c in categories) for m in masses.tolist()]]
        return masses

    def _covering(self, low: float, high: float) -> list[Category]:
        """The categories whose bins reach over all this range."""
        categories = self._model.categories
        return [
            c for c in categories if c.spectrum.edges[0] <= low and c.spectrum.edges[-1] >= high
        ]

    def _common_masses(self, low: float, high: float) -> Floats:
        """Between the ends of any categories, the steps are those of the sharpest that is there."""
        categories = self._model.categories
        ends = np.unique([category.spectrum.edges[[0, -1]] for category in categories])
        if not ends[0] <= low <= high <= ends[-1]:
            raise InputError(
                f"The masses {low:g} to {high:g} must rise, within {ends[0]:g} to {ends[-1]:g}."
            )
        masses = [low]
        for stop in [*ends[(ends > low) & (ends < high)].tolist(), high]:
            there = self._covering(masses[-1], stop)
            if not there:  # the last step fell short of the next category
                masses.append(max(end for end in ends.tolist() if end < stop))
                there = self._covering(masses[-1], stop)
            for category in there:
                category.check_some_window(masses[-1], stop)
            steps = (mass_steps(c.spectrum, c.signal.sigma_at, masses[-1], stop) for c in there)
            masses += max(steps, key=len)[1:].tolist()
        return np.array(masses)

    def _chosen(self, masses: ArrayLike | None) -> Floats:
        """The user's test masses once checked, or else the default ones."""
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

        Parameters
        ----------
        masses : array_like, optional
            The test masses. By default they are those of `masses()`.
        cl : float
            The confidence level, as a probability.
        cls : bool
            True gives the CLs limit, and False the CLs+b one.
        calculation : {"auto", "asymptotic", "toys"}
            How to find the p-value and the limit. Where the window is sparse, "auto" uses the
            convolution with adapt, and toys without it.
        expected : bool
            Whether to add the expected limit and its bands. A projected spectrum has only those.
        toys : int
            The number of toys at each mass, for the bands.
        null : histogram, optional
            The truth of the background-only toys, or a list with one for each category. By default
            it is a smooth spectrum made from the data.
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

        Returns
        -------
        Scan
            One row for each mass.

        Examples
        --------
        >>> import numpy as np, zfit_legendre_bump as lb
        >>> edges = np.linspace(0, 100, 401)
        >>> peak = np.exp(-0.5 * (edges[1:] - 50.125) ** 2)
        >>> counts = np.rint(1e4 * np.exp(-edges[1:] / 60) + 400 * peak)
        >>> hunt = lb.BumpHunt((counts, edges), lb.Gaussian(1.0))
        >>> scan = hunt.scan()
        >>> float(scan["mass"][scan["significance"].argmax()])
        50.0
        """
        runner = Runner(workers=workers, client=client, checkpoint=checkpoint, progress=progress)
        return self._scan(
            masses, cl, cls, calculation, expected, toys, null, run_seed(rng, checkpoint), runner
        )

    def _scan(
        self,
        given: ArrayLike | None,
        cl: float,
        cls: bool,
        calculation: str,
        expected: bool,
        toys: int,
        null: Any,
        seed: int,
        runner: Runner,
    ) -> Scan:
        """The result of `scan`, with a seed and a runner that the sections of a grid can share."""
        masses = self._chosen(given)
        wanted = limit_quantities(cl, cls)
        model = self._model
        options = ToyOptions(checked_choice("calculation", calculation, CALCULATIONS), seed)
        expected = expected or model.is_projected
        if expected:
            warn_of_light_weights(model.categories, stacklevel=3)
        if expected or calculation == "toys":
            require(model.method, TOYS)
        toys = checked_toys(toys)
        size = min(MOST_MASSES, math.ceil(len(masses) / worker_count(runner.workers)))
        size = size if model.batched else 1
        chunks = [masses[start : start + size] for start in range(0, len(masses), size)]
        local = replace(runner, client=None, checkpoint=None)

        def rows_of(chunk: Floats) -> tuple[Columns, Errors]:
            columns, errors = asymptotic_rows(model, chunk, wanted, seed, calculation)
            return with_adapt_answers(model, columns, wanted, calculation), errors

        pieces = local.map("Scanning", rows_of, chunks)
        columns = joined([rows for rows, _ in pieces])
        known = {mass: error for _, errors in pieces for mass, error in errors.items()}
        missing = masses[np.isnan(columns["signal_yield"])].tolist()
        errors = {mass: known.get(mass) or FitError(NOT_CONVERGED.format(mass)) for mass in missing}
        are_vetoed = all(isinstance(error, VetoedError) for error in errors.values())
        if len(missing) == len(masses) and (expected or not are_vetoed):
            raise errors[missing[len(missing) // 2]]
        columns = with_peak_flags(model, columns)
        nulls = null_spectra(model, columns, null) if expected else None
        columns, failures = MassToys(model, wanted, options, toys, nulls, null is not None).apply(
            columns, runner
        )
        failures |= {
            m: str(error) for m, error in errors.items() if not isinstance(error, VetoedError)
        }
        settings = {
            "calculation": calculation,
            "expected_toys": toys if expected else 0,
            "seed": seed,
        }
        if model.is_projected:
            columns = without_observed(columns)
            settings["projected"] = True
        spectra = tuple(category.spectrum for category in model.categories)
        origin = partial(provenance, model.categories, settings)
        return Scan(columns, cl, cls, failures, spectra, origin, (model,), _calculations=OfScan())

    def check(
        self,
        masses: ArrayLike | None = None,
        *,
        free_position: bool = False,
        workers: int | None = None,
        progress: bool = False,
    ) -> Check:
        """Test the wide model's goodness of fit, with the signal floating. This reveals no yield.

        Parameters
        ----------
        masses : array_like, optional
            The test masses. By default they are those of `masses()`.
        free_position : bool
            Whether the peak may lie anywhere in the window, so that a real one does not show as
            poor fits beside it. The p-values are then somewhat too high.
        workers : int, optional
            The number of threads. By default there is one for each core.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Check
            The p-value and the flags at each mass.
        """

        masses = self._chosen(masses)
        runner = Runner(workers=workers, progress=progress)
        work = partial(check_at, self._model, free_position)
        pieces = runner.map("Checking", work, masses.tolist())
        errors = [error for _, error in pieces if error]
        if len(errors) == len(pieces):
            raise errors[len(errors) // 2]
        columns = self._model.with_backgrounds(
            joined([columns for columns, _ in pieces]), blind=True
        )
        return Check(columns, self._model.categories[0].spectrum.label, self._model.hard_edges)

    def plan(
        self, masses: ArrayLike | None = None, *, workers: int | None = None, progress: bool = False
    ) -> Plan:
        """What adapt chooses at each mass, to be saved and frozen. It reveals no yield.

        Parameters
        ----------
        masses : array_like, optional
            The test masses. By default they are those of `masses()`.
        workers : int, optional
            The number of threads. By default there is one for each core.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Plan
            The choices, for `LegendreBackground(adapt=plan)`. With categories, give it to each hunt.
        """
        if not self._model.adapts:
            raise InputError("Only a hunt with LegendreBackground(adapt=True) has a plan.")
        model = self._model
        checked = self.check(masses, workers=workers, progress=progress)
        made = checked["mass"][np.char.str_len(checked["background"]) > 0].tolist()
        plans = {}
        for k, category in enumerate(model.categories):
            if choices := {mass: choice for mass in made if (choice := model.choices(mass)[k])}:
                plans[category.name] = Plan(choices)
        plan = plans.get("") or Plan({}, categories=plans)
        # Choices that come from a plan were made by that plan's software.
        for category in model.categories:
            if isinstance(frozen := category.background.adapt, Plan):
                return replace(plan, _versions=frozen._versions)
        return plan

    def measure_mass(self, mass: float, *, reach: float = 3.0) -> "MassMeasurement":
        """Measure the position of a peak. The window stays where it is, so the data do too.

        Parameters
        ----------
        mass : float
            Roughly where the peak is.
        reach : float
            How far to look on each side, in σ.

        Returns
        -------
        MassMeasurement
            The position and its profile.
        """
        from ..results.mass_measurement import MassMeasurement

        if self._model.is_projected:
            raise InputError(NOT_OBSERVED.format("peak to measure"))
        local = self._model.at(checked_number("mass", mass))
        require(self._model.method, MEASURE_MASS)
        width = checked_number("reach", reach, above=0.0, below=local.categories[0].window / 2)
        width *= float(local.windows[0].sigmas[0])

        def lowest(position: float) -> tuple[float, float]:
            try:
                value, _, strength, _ = local.profile(position=position).lowest(0.0, math.inf)
            except VetoedError:  # a peak there could not be seen
                value, _, strength, _ = local.profile().lowest(0.0, 0.0)
            return value, float(strength)

        def flags_at(position: float) -> tuple[str, ...]:
            profile = local.profile(position=position)
            columns = local.columns(
                profile, profile.rows(local.complete(limit_quantities(0.95, True)))
            )
            return tuple(columns["flags"][0].split())

        return MassMeasurement.of(lowest, mass - width, mass + width, flags_at)
