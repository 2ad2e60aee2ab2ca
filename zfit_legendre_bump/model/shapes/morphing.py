"""A signal between the masses at which it was simulated."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ...errors import InputError, checked_number
from ...spectrum import Floats, Spectrum, as_template, histogram_parts
from .base import Signal
from .custom_signals import check_peak_is_whole

BEYOND = 0.5  # of the spacing of the outermost templates: how far they are extrapolated
FEWEST_EVENTS = 50  # with fewer, a width is uncertain by over 10%
TAIL_EVENTS = 8.0  # the quantiles of a template are trusted until so many events are left
FURTHEST = 7.0  # in Gaussian σ of probability: where the shape ends


def _effective_events(source: Any) -> float:
    """The number of unweighted events that would give a histogram's precision.

    One that is scaled and has no variances is taken to be precise.
    """
    values, _, variances, _ = histogram_parts(source)
    if variances is not None and variances is not values and not np.array_equal(variances, values):
        return float(values.sum() ** 2 / variances.sum())
    return float(values.sum()) if not (values % 1).any() else 1e5


def _quantiles(template: Spectrum, events: float, levels: Floats) -> Floats:
    """The masses below which lie the shares Φ(level). A Gaussian's are a line, whatever its bins."""
    from scipy.interpolate import PchipInterpolator

    shares = np.append(0.0, np.cumsum(template.counts)) / template.counts.sum()
    least = min(TAIL_EVENTS / events, 0.05)
    kept = (shares >= least) & (shares <= 1 - least)
    edge_levels, groups = np.unique(ndtri(shares[kept]), return_inverse=True)
    masses = np.bincount(groups, template.edges[kept]) / np.bincount(groups)
    if len(edge_levels) < 2:
        raise InputError("Nearly all of it lies in one or two bins. Bin it more finely.")
    inside = np.clip(levels, edge_levels[0], edge_levels[-1])
    curve = PchipInterpolator(edge_levels, masses)
    span = min(0.7, np.ptp(edge_levels))
    slopes = (
        np.diff(
            curve(
                [[edge_levels[0], edge_levels[0] + span], [edge_levels[-1] - span, edge_levels[-1]]]
            )
        ).ravel()
        / span
    )
    return curve(inside) + (levels - inside) * np.where(levels < inside, *slopes)


@dataclass(frozen=True, eq=False)
class MorphedSignal(Signal):
    """A signal that is interpolated between histograms, by their quantiles.

    Each template is reduced to a few quantiles, fewer if it has few events, so its noise is smoothed. The
    median, the width and the shape in units of that width are then interpolated in the mass.

    Parameters
    ----------
    templates : dict
        From each simulated mass to its histogram, which may be weighted. Test masses may lie beyond the
        outermost two by half their spacing.

    Examples
    --------
    >>> import numpy as np
    >>> edges = np.linspace(50, 250, 401)
    >>> peaks = {m: np.exp(-0.5 * ((edges[1:] - 0.25 - m) / (0.02 * m)) ** 2) for m in (100, 200)}
    >>> signal = MorphedSignal({m: (counts, edges) for m, counts in peaks.items()})
    >>> round(signal.sigma_at(150), 1)
    3.0
    """

    templates: Mapping[float, Any]
    _masses: Floats = field(init=False, repr=False)
    _levels: Floats = field(init=False, repr=False)  # of the quantiles, in Gaussian σ
    # By template: the logarithm of the width, the shift, and the quantiles.
    _reduced: Floats = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.templates, Mapping) or len(self.templates) < 2:
            raise InputError(
                "MorphedSignal needs a dict of two or more histograms by mass. For one, use lb.Template."
            )
        given = dict(
            sorted(
                (checked_number("A template's mass", m), histogram)
                for m, histogram in self.templates.items()
            )
        )
        events = {mass: _effective_events(histogram) for mass, histogram in given.items()}
        # Closer quantiles follow more of the shape, and more of the noise.
        step = float(np.clip(4 * max(min(events.values()), 1.0) ** -0.25, 0.1, 1.0))
        levels = np.arange(-(half := round(FURTHEST / step)), half + 1) * step
        shapes = {mass: as_template(histogram) for mass, histogram in given.items()}
        rows = []
        for mass, template in shapes.items():
            try:
                count = events[mass] if template.counts.any() else 0.0
                if not count >= FEWEST_EVENTS:
                    raise InputError(f"It has {count:.0f} events, and needs {FEWEST_EVENTS}.")
                check_peak_is_whole(template)
                rows.append(_quantiles(template, events[mass], np.append(levels, [-1, 0, 1])))
            except InputError as error:
                raise InputError(f"The template at mass {mass:g}: {error}") from None
        table = np.array(rows)
        masses = np.array(list(given))
        below, medians, above = table[:, -3:].T
        widths = 0.5 * (above - below)
        if (
            not (np.diff(medians) > 0).all()
            or (np.abs(medians - masses) > 0.3 * np.abs(masses) + 5 * widths).any()
        ):
            raise InputError(
                f"The templates are out of order or in other units: those for masses {masses.tolist()} "
                f"peak at {medians.round(6).tolist()}. Check which histogram belongs to which mass."
            )
        reduced = np.column_stack(
            [
                np.log(widths),
                (medians - masses) / widths,
                (table[:, :-3] - medians[:, None]) / widths[:, None],
            ]
        )
        vars(self).update(templates=shapes, _masses=masses, _levels=levels, _reduced=reduced)

    def _axis(self, masses: Floats) -> Floats:
        """The variable in which widths are interpolated: log m if possible, as they are nearly a power."""
        return np.log(masses) if self._masses[0] > 0 else masses

    @cached_property
    def _width(self) -> Any:
        """The logarithm of the width, as a function of what `_axis` gives."""
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self._axis(self._masses), self._reduced[:, 0])

    def resolution(self, masses: Floats) -> Floats:
        known = self._masses
        log_width = self._width
        low, high = known[[0, -1]] + BEYOND * (known[[0, -1]] - known[[1, -2]])
        low = max(low, 0.5 * known[0]) if known[0] > 0 else low
        if (far := (masses < low) | (masses > high)).any():
            raise InputError(
                f"The templates run from mass {known[0]:g} to {known[-1]:g}, and are extrapolated only from "
                f"{low:g} to {high:g}: not to {masses[far][0]:g}. Add a template, or narrow the range."
            )
        inside = np.clip(positions := self._axis(masses), log_width.x[0], log_width.x[-1])
        slopes = (np.diff(log_width(log_width.x)) / np.diff(log_width.x))[[0, -1]]
        return np.exp(
            log_width(inside) + (positions - inside) * np.where(positions < inside, *slopes)
        )

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        rows = []
        for row_edges, mass in zip(edges, masses.tolist(), strict=True):
            levels = _levels_against_mass(self, mass)
            rows.append(np.diff(ndtr(levels(np.clip(row_edges, levels.x[0], levels.x[-1])))))
        return np.maximum(rows, 0.0)


@lru_cache(maxsize=1024)  # a fit with systematics asks for one mass hundreds of times
def _levels_against_mass(signal: MorphedSignal, mass: float) -> Any:
    """The inverse of the quantiles of a signal at this mass."""
    from scipy.interpolate import PchipInterpolator

    known = signal._masses
    reduced = signal._reduced
    index = np.interp(mass, known, np.arange(len(known)))
    k = min(int(index), len(known) - 2)
    row = reduced[k] + (index - k) * (reduced[k + 1] - reduced[k])
    _, shift = row[:2]
    quantiles = row[2:]
    return PchipInterpolator(mass + signal.sigma_at(mass) * (shift + quantiles), signal._levels)
