"""The result at one test mass."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FitError, InputError
from ..execution.streams import Seed
from ..inference.columns import (
    DENSITY,
    ONE_SIGMA,
    SHARE,
    interval_level,
    limit_quantities,
)
from ..inference.joint import NOT_OBSERVED, JointModel
from ..inference.model_at_mass import ModelAtMass
from ..inference.profiles.profile import EVERYWHERE, EnvelopeProfile, Profile, Quantities, Solution
from ..io.export.datacard import check_card_path, write_datacard
from ..io.export.records import ProfileRecord
from ..io.export.writers import write_table
from ..model.arrays.channel import Channel
from ..model.families import FIRST_OPTIONAL
from ..model.systematics import RELATIVE_EFFECTS
from ..solver import problem as row
from ..spectrum import Columns, Floats, Immutable
from ..toys.expected import BANDS, DEFAULT_TOYS
from ..zfit_objects import plugin
from .hepstats_answers import HepstatsAnswers
from .impacts import Impacts
from .text import PROJECTED, Described, Lines, describe_fit, edge_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

MOST_CURVES = 40  # of submodels, in a plot
HIGHEST_CURVE = 9.0  # in Λ: a submodel whose minimum lies higher is off the plot


@dataclass(frozen=True, eq=False)
class WindowFit(Immutable):
    """The data and the best fit of one category, by bin, with NaN in vetoed bins.

    Coefficients are named a0, a1, ...; weights is what an event counts for in each bin.
    """

    edges: Floats
    counts: Floats
    background: Floats
    signal: Floats
    weights: Floats
    modes: tuple[int, ...]
    parameters: Mapping[str, float]

    @classmethod
    def of(cls, channel: Channel, fit: Solution) -> "WindowFit":
        """One category's part of a fit, with its parameters by name."""
        modes = channel.family.submodels[fit.submodel]
        column_of = dict(
            zip(channel.family.modes.tolist(), channel.family.column_indices, strict=True)
        )
        parameters = {
            channel.family.term_name(mode, "a"): float(fit.linear[column_of[mode]])
            for mode in modes
        }
        parameters |= zip(channel.linear_names, fit.linear.tolist(), strict=False)
        parameters |= zip((n.name for n in channel.nuisances), fit.nuisances.tolist(), strict=True)
        if not {f"{name}_pull" for name in RELATIVE_EFFECTS}.isdisjoint(
            parameters
        ):  # the three come together
            parameters = {f"{name}_pull": 0.0 for name in RELATIVE_EFFECTS} | parameters
        kept = channel.data.counts[0], fit.background, fit.signal, np.ones(len(fit.total))
        by_bin = np.full((4, len(channel.edges) - 1), np.nan)
        by_bin[:, channel.source - channel.first_bin] = np.array(kept) * channel.weights
        counts, background, signal, weights = by_bin
        return cls(
            channel.edges.copy(),
            counts,
            background,
            signal,
            weights,
            tuple(m for m in modes if m < FIRST_OPTIONAL),
            parameters,
        )


class FitCalculations(Protocol):
    """What a fit is handed for the answers that take more fits or toys. search/at_mass.py has them."""

    @property
    def model(self) -> JointModel: ...

    @property
    def local(self) -> ModelAtMass: ...

    @property
    def profile(self) -> Profile: ...

    def columns(self, rows: Floats, answers: Mapping[str, Any]) -> Columns: ...

    def upper_limit(self, wanted: Quantities) -> float: ...

    def expected_limits(
        self, columns: Columns, wanted: Quantities, toys: int, rng: Seed, null: Any
    ) -> Floats: ...

    def asimov_limits(self, wanted: Quantities) -> Floats: ...

    def impacts(self) -> Impacts: ...

    def workspace(
        self, modes: Any, unit: float, name: str | None, limit: float
    ) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Described):
    """The answers at one test mass. The significance and the p-value are local.

    fit[name] is any column of a scan, and dict(fit) is the whole row.
    """

    mass: float
    sigma: float
    calculation: str  # of the p-value and the limit: "asymptotic", "toys", "convolution" or "blend"
    _limit: float
    _rows: Floats
    _calculations: FitCalculations
    _: KW_ONLY
    signal_yield: float
    significance: float
    pvalue: float
    wide_yield: float
    wide_error: float
    wide_significance: float

    __getstate__ = Immutable.__getstate__  # without what is cached, which holds closures

    @property
    def _model(self) -> JointModel:
        return self._calculations.model

    @property
    def _local(self) -> ModelAtMass:
        return self._calculations.local

    @property
    def _profile(self) -> Profile:
        return self._calculations.profile

    @cached_property
    def _columns(self) -> Columns:
        """The row of a scan. Making it takes as long as the fit, so it waits until it is read."""
        answers = {
            "significance": self.significance,
            "pvalue": self.pvalue,
            "upper_limit": self._limit,
            "calculation": self.calculation,
        }
        return self._calculations.columns(self._rows, answers)

    def keys(self) -> tuple[str, ...]:
        """The names of the columns that a scan has, but for the expected limits.

        Returns
        -------
        tuple of str
            The names, each of which indexes the fit.
        """
        return tuple(self._columns)

    def __getitem__(self, name: str) -> Any:
        if name not in self._columns:
            hint = "For those use fit.expected_limits(). " if name in BANDS else ""
            raise KeyError(
                f"No column {name!r}. {hint}The columns are: {', '.join(self._columns)}."
            )
        return self._columns[name].item()

    def _check_observed(self, what: str) -> None:
        if self._model.is_projected:
            raise InputError(f"{NOT_OBSERVED.format(what)} Use fit.expected_limits().")

    @property
    def yield_low(self) -> float:
        """The low end of the 68% interval."""
        return self["yield_low"]

    @property
    def yield_high(self) -> float:
        """The high end of the 68% interval."""
        return self["yield_high"]

    @property
    def signal_share(self) -> float:
        """The sum of the efficiencies of the categories that have data here."""
        return self[SHARE] if SHARE in self._columns else 1.0

    @property
    def gof_pvalue(self) -> float:
        """The p-value of the wide model's goodness of fit."""
        return self._columns["gof_pvalue"].item()

    @property
    def background_density(self) -> float:
        """The fitted background at the test mass, in events per unit of mass."""
        return self._columns[DENSITY].item()

    def _of_adapt(self, name: str) -> float:
        """The value of a column that only adapt has, or else NaN."""
        return self._columns[name].item() if name in self._columns else math.nan

    @property
    def narrow_yield(self) -> float:
        """With adapt, the yield in a cautious narrow window. Otherwise it is NaN."""
        return self._of_adapt("narrow_yield")

    @property
    def narrow_error(self) -> float:
        """The error of the yield in that narrow window."""
        return self._of_adapt("narrow_error")

    @property
    def narrow_significance(self) -> float:
        """The z in that narrow window."""
        return self._of_adapt("narrow_significance")

    @property
    def smooth_yield(self) -> float:
        """With adapt, the yield without the lump, as a fit made by hand has it. Otherwise it is NaN."""
        return self._of_adapt("smooth_yield")

    @property
    def smooth_error(self) -> float:
        """The error of that yield."""
        return self._of_adapt("smooth_error")

    @property
    def smooth_significance(self) -> float:
        """The z without the lump."""
        return self._of_adapt("smooth_significance")

    @property
    def significance_low(self) -> float:
        """With adapt and |z| above 3, the least z of the nearly equal models. Otherwise it is NaN."""
        return self._of_adapt("significance_low")

    @property
    def significance_high(self) -> float:
        """Likewise, their largest z."""
        return self._of_adapt("significance_high")

    @property
    def flags(self) -> tuple[str, ...]:
        """The names of the flags that this fit raised."""
        return tuple(self._columns["flags"].item().split())

    @cached_property
    def _solutions(self) -> list[Solution]:
        """The best fit in each category."""
        return self._profile.solutions(*EVERYWHERE)

    @cached_property
    def windows(self) -> tuple[WindowFit, ...]:
        """The best fit of each category that has data here; a BumpHunt has one."""
        return tuple(map(WindowFit.of, self._profile.channels, self._solutions))

    def _only_window(self, name: str) -> Any:
        """This attribute of the one window. A fit of several categories is refused."""
        if len(self.windows) > 1:
            raise InputError(f"Each category has its own {name}: use fit.windows[k].{name}.")
        return getattr(self.windows[0], name)

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes of the selected submodel."""
        return self._only_window("modes")

    @property
    def background(self) -> Floats:
        """The fitted background in each bin of the window."""
        return self._only_window("background")

    @property
    def parameters(self) -> Mapping[str, float]:
        """The fitted coefficients, component yields and shape parameters, by name."""
        return self._only_window("parameters")

    def _numbers(self, profile: Profile, wanted: Quantities, *fields: int) -> list[float]:
        """These fields of the solver's row. One that is not finite is a FitError."""
        numbers = profile.rows(wanted)[0, list(fields)]
        if not np.isfinite(numbers).all():
            raise FitError(f"The profile at mass {self.mass:g} could not be followed that far.")
        return numbers.tolist()

    def interval(self, *, cl: float = ONE_SIGMA, selection: bool = True) -> tuple[float, float]:
        """The outermost ends of the confidence set on the yield.

        Parameters
        ----------
        cl : float
            The confidence level, as a probability.
        selection : bool
            False leaves out the uncertainty of the choice of submodel, and undercovers.

        Returns
        -------
        (float, float)
            The low and the high end.
        """
        self._check_observed("interval")
        if cl == ONE_SIGMA and selection:
            return self._rows.item(row.LOW), self._rows.item(row.HIGH)
        profile = self._profile
        if not selection:
            profile = profile.only([fit.submodel for fit in self._solutions])
        low, high = self._numbers(profile, Quantities(level=interval_level(cl)), row.LOW, row.HIGH)
        return low, high

    def upper_limit(self, *, cl: float = 0.95, cls: bool = True) -> float:
        """The upper limit on the yield.

        Parameters
        ----------
        cl : float
            The confidence level, as a probability.
        cls : bool
            True gives the CLs limit, and False the CLs+b one.

        Returns
        -------
        float
            The limit, in events.
        """
        self._check_observed("observed limit")
        if cl == 0.95 and cls:
            return self._limit
        return self._calculations.upper_limit(limit_quantities(cl, cls))

    def expected_limits(
        self,
        *,
        cl: float = 0.95,
        cls: bool = True,
        toys: int = DEFAULT_TOYS,
        rng: Seed = None,
        null: Any = None,
    ) -> dict[str, float]:
        """The median limit without signal and its 1σ and 2σ bands, from pseudo-experiments (toys).

        Parameters
        ----------
        cl : float
            The confidence level, as a probability.
        cls : bool
            True gives the CLs limit, and False the CLs+b one.
        toys : int
            The number of toys.
        rng : int or numpy.random.Generator, optional
            The seed of the toys. None takes a new one.
        null : histogram, optional
            The truth of the background-only toys, or a list with one for each category. By default
            it is a smooth spectrum made from the data.

        Returns
        -------
        dict
            The limits, under the keys expected_m2, expected_m1, expected, expected_p1 and
            expected_p2.
        """
        wanted = limit_quantities(cl, cls)
        bands = self._calculations.expected_limits(self._columns, wanted, toys, rng, null)
        return dict(zip(BANDS, bands.tolist(), strict=True))

    def asimov_limits(self, *, cl: float = 0.95, cls: bool = True) -> dict[str, float]:
        """The expected limits by the Asimov formula, which ignores selection and is some 20% too
        low.

        Parameters
        ----------
        cl : float
            The confidence level, as a probability.
        cls : bool
            True gives the CLs limit, and False the CLs+b one.

        Returns
        -------
        dict
            The limits, under the keys expected_m2, expected_m1, expected, expected_p1 and
            expected_p2.
        """
        bands = self._calculations.asimov_limits(limit_quantities(cl, cls))
        return dict(zip(BANDS, bands.tolist(), strict=True))

    def profile(self, yields: ArrayLike) -> Floats:
        """The profile likelihood ΔΛ at each yield: the rise of the envelope of discrete profiling.

        Parameters
        ----------
        yields : array_like
            The signal yields.

        Returns
        -------
        ndarray
            ΔΛ, in the shape of yields.
        """
        yields = np.asarray(yields, dtype=float)
        if not np.isfinite(yields).all():
            raise InputError("The yields of a profile must be finite.")
        rise = self._profile.values(yields.ravel()) - self._profile.lowest(*EVERYWHERE)[0]
        return np.maximum(rise, 0.0).reshape(yields.shape)[()]

    def submodels(self) -> Columns:
        """A table of each submodel fitted alone, the best first; delta is its Λ above the best.

        Returns
        -------
        dict of ndarray
            The columns modes, delta, signal_yield, yield_low, yield_high and significance.
        """
        rows = self._profile.rows(Quantities(level=1.0, each=True))
        if np.isnan(rows[:, row.MINIMUM]).any():
            raise FitError(f"The fit of a submodel at mass {self.mass:g} did not converge.")
        rows = rows[np.argsort(rows[:, row.MINIMUM], kind="stable")]
        rows = rows[rows[:, row.MINIMUM] < math.inf]
        family = self._profile.channels[0].family
        return {
            "modes": np.array([family.words(int(m)) for m in rows[:, row.SUBMODEL]]),
            "delta": rows[:, row.MINIMUM] - rows[0, row.MINIMUM],
            "signal_yield": rows[:, row.YIELD],
            "yield_low": rows[:, row.LOW],
            "yield_high": rows[:, row.HIGH],
            "significance": rows[:, row.SIGNIFICANCE],
        }

    def impacts(self) -> Impacts:
        """The pull of each nuisance parameter, and how far it moves the yield.

        Returns
        -------
        Impacts
            A table with the columns name, pull, pull_error, impact_up and impact_down, and a plot.
        """
        return self._calculations.impacts()

    def to_pyhf(
        self, *, modes: Any = "wide", unit: float = 1.0, name: str | None = None
    ) -> dict[str, Any]:
        """The likelihood of one submodel, since a workspace cannot hold discrete profiling.

        A model that is not linear is linearised at its fit, and the measurement's name says so. The
        parameter of interest is the yield, which may be negative: use pyhf's test statistic "q".

        Parameters
        ----------
        modes : "wide", "selected" or list of int
            The submodel. For categories, a list has the modes of each.
        unit : float
            The yield at which the parameter of interest is 1. pyhf's default optimiser needs a unit
            near the yield's error, once that is above a few hundred.
        name : str, optional
            It begins the name of every channel and background parameter. Exports with different
            names, and the same unit, can be combined by pyhf with join="outer".

        Returns
        -------
        dict
            A workspace, for pyhf.Workspace or json.dump.
        """
        return self._calculations.workspace(modes, unit, name, self._limit)

    def to_combine(
        self,
        path: str | PathLike[str],
        *,
        modes: Any = "selected",
        unit: float = 1.0,
        name: str | None = None,
    ) -> None:
        """Write the likelihood of one submodel as a datacard for CMS Combine, with plain histograms.

        Parameters
        ----------
        path : path
            The card, which ends in .txt. Its histograms go beside it, in a file that ends in .root.
        modes : "selected", "wide" or list of int
            The submodel. For categories, a list has the modes of each.
        unit : float
            The yield at which Combine's signal strength r is 1.
        name : str, optional
            It begins the name of every channel and background parameter.
        """
        check_card_path(Path(path))
        workspace = self._calculations.workspace(modes, unit, name, self._limit)
        best = self._rows.item(row.YIELD)
        reach = abs(best) + 10 * self.wide_error
        write_datacard(Path(path), workspace, reach / unit)

    @property
    def hepstats(self) -> HepstatsAnswers:
        """The same answers with hepstats' keys and conventions, and no grid to choose."""
        return HepstatsAnswers(self)

    def calculator(self, *, toys: int | None = None, rng: Seed = None) -> Any:
        """A calculator for hepstats' tests. This imports zfit.

        Parameters
        ----------
        toys : int, optional
            The number of toys at each point. By default the formulae are asymptotic.
        rng : int or numpy.random.Generator, optional
            The seed of the toys. None takes a new one.

        Returns
        -------
        EnvelopeCalculator
            Its `poi` is the yield.
        """
        return plugin().EnvelopeCalculator(self, toys=toys, rng=rng)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the row that a scan would have, as CSV.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        write_table(path, self._columns)

    def plot(
        self,
        *,
        figure: "FigureBase | None" = None,
        ax: Any = None,
        experiment: str | None = None,
        caption: str | None = None,
    ) -> "Figure":
        """Draw the data, the fit, the pulls and the profiles.

        Parameters
        ----------
        figure : matplotlib Figure or SubFigure, optional
            An empty figure to draw in. By default pyplot makes one.
        ax : matplotlib Axes or a list of them, optional
            Axes to draw in instead. They get, in order, the data and the pulls of each
            category, and then the profiles.
        experiment : str, optional
            A label above the axes, such as "CMS Preliminary".
        caption : str, optional
            Text above the axes on the right, such as "138/fb (13 TeV)". It may hold TeX or TLatex.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..plotting.canvas import Canvas
        from ..plotting.fit_plot import plot_fit

        self._check_observed("fit to draw")
        labels = [
            ", ".join(filter(None, (category.spectrum.label or "mass", category.name)))
            for category in self._local.categories
        ]
        flags = f", flagged: {' '.join(self.flags)}" if self.flags else ""
        title = f"mass {self.mass:g}: local z = {self.significance:.2f}{flags}"
        sigmas = [windows.sigmas.item() for windows in self._local.windows]
        canvas = Canvas(figure, ax, experiment, caption)
        return plot_fit(self.windows, labels, self.mass, sigmas, self._curves(), title, canvas)

    def _curves(self) -> ProfileRecord:
        """The envelope and the best submodels, a little beyond the 99% interval."""
        low, high = self.interval(cl=0.99)
        margin = 0.15 * (high - low)
        profile = self._profile
        is_compiled = all(channel.arrays for channel in profile.channels)
        yields = np.linspace(low - margin, high + margin, 161 if is_compiled else 25)
        curves = []
        if isinstance(profile, EnvelopeProfile) and len(profile.channels) == 1:
            minima = profile.each_minimum()
            least = minima.min()
            for submodel in np.argsort(minima)[:MOST_CURVES]:
                if minima[submodel] < least + HIGHEST_CURVE:
                    curves.append(profile.only([submodel]).values(yields) - least)
        wide = self.wide_yield, self.wide_error
        return ProfileRecord(yields, self.profile(yields), curves, self.interval(), wide)

    def _described(self) -> tuple[str, Lines]:
        if self._model.is_projected:
            lines = [("projection", PROJECTED), ("expected limits", "see fit.expected_limits()")]
            return f"Projection at mass {self.mass:g} (σ = {self.sigma:.4g})", lines
        title, lines = describe_fit(self._columns)
        if "hard_edge" in self.flags:
            lines += edge_lines(self._model.hard_edges, self.mass, self.sigma)
        return title, lines
