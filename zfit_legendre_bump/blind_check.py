"""The goodness of fit of the wide model along a spectrum. No yield or position leaves this module."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from . import display
from .errors import FitError, InputError, VetoedError
from .fitter import NOT_CONVERGED, Fitter, Site
from .inference import columns as table
from .inference.columns import Columns
from .solver import problem as field
from .spectrum import Floats
from .table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIDEBAND = 2.0  # in σ: how near to the end of its window a free peak may come


@dataclass(frozen=True, eq=False, repr=False)
class Check(Table):
    """The columns mass, sigma, gof_pvalue and flags."""

    _label: str

    def _described(self) -> tuple[str, display.Lines]:
        mass, gof = self["mass"], self["gof_pvalue"]
        lines = display.flag_counts(self._columns) or [("flags", "none")]
        if np.isfinite(gof).any():
            worst = f"{display.pvalue_text(np.nanmin(gof))} at mass {mass[np.nanargmin(gof)]:.5g}"
            lines.insert(0, ("worst goodness of fit", worst))
        return f"Blind check of {len(mass)} masses from {mass.min():.5g} to {mass.max():.5g}", lines

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        from .plotting.scan import plot_adequacy

        return plot_adequacy(dict(self), self._label, figure)


def _with_free_peak(site: Site, cells: int) -> Floats:
    from .inference.position import least

    def row_at(position: float) -> Floats:
        return site.profile(position=position).describe_wide(cells)

    def misfit(position: float) -> float:
        return float(np.nan_to_num(row_at(position)[field.CHI2], nan=1e300))

    sigma = min(float(own.sigmas[0]) for own in site.windows)
    pairs = zip(site.designs, site.windows, strict=True)
    ends = np.array([own.edges(design.spectrum)[0, [0, -1]] for design, own in pairs])
    low, high = ends[:, 0].max() + SIDEBAND * sigma, ends[:, 1].min() - SIDEBAND * sigma
    allowed = np.arange(low, high, 0.5 * sigma)
    for veto in (veto for design in site.designs for veto in design.vetoes):
        allowed = allowed[(allowed < veto[0]) | (allowed > veto[1])]
    row = row_at(least(misfit, allowed, 0.0)[0])
    row[field.DEGREES] = np.maximum(row[field.DEGREES] - 1, 0)
    return row


def check_at(fitter: Fitter, free_position: bool, mass: float) -> tuple[Columns, Exception | None]:
    found = {"mass": np.array([mass]), "sigma": np.array([fitter.designs[0].signal.sigma_at(mass)])}
    try:
        site = fitter.site(mass)
        cells = table.adequacy_cells(site.designs)
        rows = site.profile().describe_wide(cells)[None]
        if free_position:
            adequacy = [field.CHI2, field.DEGREES]
            rows[0, adequacy] = _with_free_peak(site, cells)[adequacy]
        if np.isnan(rows[0, field.CHI2]):
            raise FitError(NOT_CONVERGED.format(mass))
    except (InputError, FitError) as error:
        flag = "vetoed" if isinstance(error, VetoedError) else "failed"
        return found | {"gof_pvalue": np.array([np.nan]), "flags": np.array([flag])}, error
    flags = table.flag_words(table.raised_flags(site.designs, site.windows, rows))
    return found | {"gof_pvalue": table.gof_pvalue(rows), "flags": flags}, None
