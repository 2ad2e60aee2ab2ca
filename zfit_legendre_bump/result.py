"""The result at one test mass."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from . import display
from .errors import FitError, InputError, checked_choice, checked_count, checked_number
from .fitter import NOT_CONVERGED, Fitter, Site, ToyOptions
from .hepstats_style import HepstatsAnswers
from .inference.calibration import (
    CALCULATIONS,
    asimov_bands,
    calculation_word,
    calibrated,
    toy_share,
)
from .inference.columns import (
    ONE_SIGMA,
    UNDER_SIGNAL,
    Columns,
    interval_level,
    is_complete,
    limit_wanted,
    mode_words,
)
from .inference.expected import BANDS, DEFAULT_TOYS, expected_limits
from .inference.profile import EVERYWHERE, Profile, Solution, Wanted
from .inference.toys import Seed, entropy
from .model.channel import Channel
from .solver import problem as row
from .spectrum import Floats, frozen

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .plugin.calculator import EnvelopeCalculator

USUAL_LIMIT = limit_wanted(0.95, True)


@dataclass(frozen=True, eq=False)
class WindowFit:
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
        modes = channel.family.submodels[fit.submodel]
        place = dict(zip(channel.family.modes.tolist(), channel.family.places, strict=True))
        parameters = {f"a{mode}": float(fit.linear[place[mode]]) for mode in modes}
        parameters |= zip(channel.linear_names, fit.linear.tolist(), strict=False)
        parameters |= zip((n.name for n in channel.nuisances), fit.nuisances.tolist(), strict=True)
        kept = channel.data.counts[0], fit.background, fit.signal, np.ones(len(fit.total))
        by_bin = np.full((4, len(channel.edges) - 1), np.nan)
        by_bin[:, channel.source - channel.first_bin] = np.array(kept) * channel.weights
        counts, background, signal, weights = frozen(by_bin)
        edges = frozen(channel.edges.copy())
        return cls(edges, counts, background, signal, weights, modes, MappingProxyType(parameters))


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The answers at one test mass. The significance and the p-value are local."""

    mass: float
    sigma: float
    signal_yield: float
    significance: float
    pvalue: float
    wide_yield: float
    wide_error: float
    wide_significance: float
    calculation: str  # of the p-value and the limit: "asymptotic", "toys" or "blend"
    _limit: float
    _rows: Floats
    _site: Site
    _used_profile: Profile | None
    _fitter: Fitter
    _options: ToyOptions
    _share: float  # of the toys in the p-value and the limit

    @cached_property
    def _profile(self) -> Profile:
        return self._used_profile or self._site.profile(self._options.seed)

    @cached_property
    def _columns(self) -> Columns:
        """The row of a scan. Making it takes as long as the fit, so it waits until it is read."""
        columns = self._site.columns(self._profile, self._rows)
        del columns[UNDER_SIGNAL]
        own = {"pvalue": self.pvalue, "upper_limit": self._limit, "calculation": self.calculation}
        return self._fitter.with_choices(columns | {k: np.array([v]) for k, v in own.items()})

    @property
    def gof_pvalue(self) -> float:
        return self._columns["gof_pvalue"].item()

    @property
    def flags(self) -> tuple[str, ...]:
        return tuple(self._columns["flags"].item().split())

    @cached_property
    def _solutions(self) -> list[Solution]:
        return self._profile.solutions(*EVERYWHERE)

    @cached_property
    def windows(self) -> tuple[WindowFit, ...]:
        """The best fit of each category; a BumpHunt has one."""
        return tuple(map(WindowFit.of, self._profile.channels, self._solutions))

    def _only_window(self, name: str) -> Any:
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

    def _numbers(self, profile: Profile, wanted: Wanted, *fields: int) -> list[float]:
        numbers = profile.rows(wanted)[0, list(fields)]
        if not np.isfinite(numbers).all():
            raise FitError(f"The profile at mass {self.mass:g} could not be followed that far.")
        return numbers.tolist()

    def interval(self, *, cl: float = ONE_SIGMA, selection: bool = True) -> tuple[float, float]:
        """The outermost ends of the confidence set on the yield.

        selection=False leaves out the uncertainty of the choice of submodel, and undercovers.
        """
        if cl == ONE_SIGMA and selection:
            return self._rows.item(row.LOW), self._rows.item(row.HIGH)
        profile = self._profile
        if not selection:
            profile = profile.only([fit.submodel for fit in self._solutions])
        low, high = self._numbers(profile, Wanted(level=interval_level(cl)), row.LOW, row.HIGH)
        return low, high

    def upper_limit(self, *, cl: float = 0.95, cls: bool = True) -> float:
        """The CLs limit on the yield, or with cls=False the CLs+b one."""
        if cl == 0.95 and cls:
            return self._limit
        wanted = limit_wanted(cl, cls)
        return calibrated(self._profile, wanted, self._share, self._options.seed, self.mass)[1]

    def expected_limits(
        self,
        *,
        cl: float = 0.95,
        cls: bool = True,
        toys: int = DEFAULT_TOYS,
        rng: Seed = None,
        null: Any = None,
    ) -> dict[str, float]:
        """The median limit without signal and its 1σ and 2σ bands, from toys."""
        truths = self._fitter.null_spectra(self._columns, null)
        bands = expected_limits(
            self._fitter.on_spectra(self._profile, truths),
            limit_wanted(cl, cls),
            self._options.calculation,
            checked_count("toys", toys, least=50),
            entropy(rng),
            self.mass,
        )
        return dict(zip(BANDS, bands.tolist(), strict=True))

    def asimov_limits(self, *, cl: float = 0.95, cls: bool = True) -> dict[str, float]:
        """The same by the Asimov formula, which ignores selection and is some 20% too low."""
        return dict(
            zip(BANDS, asimov_bands(self._profile, limit_wanted(cl, cls)).tolist(), strict=True)
        )

    def profile(self, yields: ArrayLike) -> Floats:
        """ΔΛ, the rise of the envelope above its minimum, at each yield."""
        yields = np.asarray(yields, dtype=float)
        if not np.isfinite(yields).all():
            raise InputError("The yields of a profile must be finite.")
        rise = self._profile.values(yields.ravel()) - self._profile.lowest(*EVERYWHERE)[0]
        return np.maximum(rise, 0.0).reshape(yields.shape)[()]

    def submodels(self) -> Columns:
        """A table of each submodel fitted alone, the best first; delta is its Λ above the best."""
        rows = self._profile.rows(Wanted(level=1.0, each=True))
        if np.isnan(rows[:, row.MINIMUM]).any():
            raise FitError(f"The fit of a submodel at mass {self.mass:g} did not converge.")
        rows = rows[np.argsort(rows[:, row.MINIMUM], kind="stable")]
        rows = rows[rows[:, row.MINIMUM] < math.inf]
        submodels = self._profile.channels[0].family.submodels
        return {
            "modes": np.array([mode_words([submodels[int(m)]]) for m in rows[:, row.SUBMODEL]]),
            "delta": rows[:, row.MINIMUM] - rows[0, row.MINIMUM],
            "signal_yield": rows[:, row.YIELD],
            "yield_low": rows[:, row.LOW],
            "yield_high": rows[:, row.HIGH],
            "significance": rows[:, row.SIGNIFICANCE],
        }

    @property
    def hepstats(self) -> HepstatsAnswers:
        """The same answers with hepstats' keys and conventions, and no grid to choose."""
        return HepstatsAnswers(self)

    def calculator(self, *, toys: int | None = None, rng: Seed = None) -> "EnvelopeCalculator":
        """A calculator for hepstats' tests, asymptotic or with toys. This imports zfit."""
        from .plugin.calculator import EnvelopeCalculator

        return EnvelopeCalculator(self, toys=toys, rng=rng)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the row that a scan would have, as CSV."""
        from .io.writing import write_table

        write_table(path, self._columns)

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the data, the fit, the pulls and the profiles."""
        from .plotting.fit import plot_fit

        return plot_fit(self, figure)

    def __repr__(self) -> str:
        return display.as_text(*display.describe_fit(self._columns))

    def _repr_html_(self) -> str:
        return display.as_html(*display.describe_fit(self._columns))


def fit_with(fitter: Fitter, mass: float, calculation: str, rng: Seed) -> FitResult:
    options = ToyOptions(checked_choice("calculation", calculation, CALCULATIONS), entropy(rng))
    mass = checked_number("mass", mass)
    site, profile = fitter.site(mass), None
    if fitter.batched:
        site, rows = site.solved(USUAL_LIMIT)
    else:
        profile = site.profile(options.seed)
        rows = profile.rows(site.complete(USUAL_LIMIT))
    found = rows[0].tolist()
    if not is_complete(found):
        raise FitError(NOT_CONVERGED.format(mass))
    pvalue, limit = float(ndtr(-found[row.SIGNIFICANCE])), found[row.LIMIT]
    if share := toy_share(calculation, found[row.UNDER_SIGNAL]):
        profile = profile or site.profile(options.seed)
        pvalue, limit = calibrated(profile, USUAL_LIMIT, share, options.seed, mass)
    return FitResult(
        mass=mass,
        sigma=min([windows.sigmas.item() for windows in site.windows]),
        signal_yield=found[row.YIELD],
        significance=found[row.SIGNIFICANCE],
        pvalue=pvalue,
        wide_yield=found[row.WIDE_YIELD],
        wide_error=found[row.WIDE_ERROR],
        wide_significance=found[row.WIDE_SIGNIFICANCE],
        calculation=calculation_word(share),
        _limit=limit,
        _rows=rows,
        _site=site,
        _used_profile=profile,
        _fitter=fitter,
        _options=options,
        _share=share,
    )
