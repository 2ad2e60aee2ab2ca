"""The result at one test mass."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import display
from .errors import FitError, InputError
from .inference.columns import ONE_SIGMA, Columns, interval_level, limit_alpha, mode_words
from .inference.hepstats_style import HepstatsAnswers
from .inference.profile import EVERYWHERE, Profile, Solution, Wanted
from .inference.toys import Seed
from .model.channel import Channel
from .solver import problem as row
from .spectrum import Floats, frozen

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .plugin.calculator import EnvelopeCalculator


@dataclass(frozen=True, eq=False)
class WindowFit:
    """The data and the best fit of one category, by bin. Coefficients are named a0, a1, ..."""

    edges: Floats
    counts: Floats
    background: Floats
    signal: Floats
    modes: tuple[int, ...]
    parameters: Mapping[str, float]

    @classmethod
    def of(cls, channel: Channel, fit: Solution) -> "WindowFit":
        modes = channel.family.submodels[fit.submodel]
        signal = fit.strength * channel.problems(fit.nuisances).columns[0, -1]
        place = dict(zip(channel.family.modes.tolist(), channel.family.places, strict=True))
        parameters = {f"a{mode}": float(fit.linear[place[mode]]) for mode in modes}
        parameters |= zip(channel.linear_names, fit.linear.tolist(), strict=False)
        parameters |= zip((n.name for n in channel.nuisances), fit.nuisances.tolist(), strict=True)
        arrays = (channel.edges, channel.data.counts[0], np.maximum(fit.total - signal, 0), signal)
        edges, counts, background, signal = (frozen(array.copy()) for array in arrays)
        return cls(edges, counts, background, signal, modes, MappingProxyType(parameters))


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
    gof_pvalue: float
    flags: tuple[str, ...]
    _columns: Columns = field(repr=False)
    _profile: Profile = field(repr=False)
    _label: str = ""

    @classmethod
    def of(cls, columns: Columns, profile: Profile, label: str) -> "FitResult":
        numbers = {n: float(columns[n][0]) for n, of in cls.__annotations__.items() if of is float}
        flags = tuple(str(columns["flags"][0]).split())
        return cls(**numbers, flags=flags, _columns=columns, _profile=profile, _label=label)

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
            return float(self._columns["yield_low"][0]), float(self._columns["yield_high"][0])
        profile = self._profile
        if not selection:
            profile = profile.only([fit.submodel for fit in self._solutions])
        low, high = self._numbers(profile, Wanted(level=interval_level(cl)), row.LOW, row.HIGH)
        return low, high

    def upper_limit(self, *, cl: float = 0.95) -> float:
        """The asymptotic CLs limit on the yield."""
        if cl == 0.95:
            return float(self._columns["upper_limit"][0])
        return self._numbers(self._profile, Wanted(alpha=limit_alpha(cl)), row.LIMIT)[0]

    def profile(self, yields: ArrayLike) -> Floats:
        """ΔΛ, the rise of the envelope above its minimum, at each yield."""
        yields = np.asarray(yields, dtype=float)
        if not np.isfinite(yields).all():
            raise InputError("The yields of a profile must be finite.")
        rise = self._profile.values(yields.ravel()) - self._profile.lowest(*EVERYWHERE)[0]
        return np.maximum(rise, 0.0).reshape(yields.shape)[()]

    def submodels(self) -> Columns:
        """A table of every submodel fitted alone, the best first; `delta` is its Λ above the best."""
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
        return HepstatsAnswers(self._profile)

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
