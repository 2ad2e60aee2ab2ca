"""What each command is asked to do, as a record that its options or a TOML file fill.

A field has the name of its option. The option has the default, the help and the allowed range.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from .values import (
    Amount,
    Interval,
    NuisanceParameter,
    Resonance,
    TemplateFile,
    Uncertainty,
    tables_in,
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What all the commands that search share: the spectrum, the model, and the outputs."""

    source: tuple[str, ...]
    label: str | None
    cut: str | None
    weights: str | None
    per: float | None
    gaps: str | None
    columns: Mapping[str, str]
    bin_range: Interval | None
    project: float | None
    merge: int | None

    sigma: Amount | None
    sigma_poly: tuple[float, ...] | None
    shape: str
    support: Interval | None
    template: tuple[TemplateFile, ...]

    method: str
    penalty: float | str
    pvalue_from: str
    lmax: int
    odd_lmax: int | None
    window: float
    link: str
    coordinate: str | None
    adapt: bool
    lump: bool
    plan: Path | None
    veto: tuple[Interval, ...]
    resonance: tuple[Resonance, ...]

    efficiency_error: Uncertainty | None
    resolution_error: Uncertainty | None
    mass_scale_error: Uncertainty | None
    spurious: Uncertainty | None
    nuisance: tuple[NuisanceParameter, ...]

    output: tuple[Path, ...]
    style: str | None

    @property
    def sizes(self) -> dict[str, Uncertainty | None]:
        """The uncertainties that have options of their own, by their names in `Systematics`."""
        return {
            "efficiency": self.efficiency_error,
            "resolution": self.resolution_error,
            "mass_scale": self.mass_scale_error,
            "spurious": self.spurious,
        }

    @property
    def endings(self) -> set[str]:
        """Those of the outputs' names, in lower case."""
        return {path.suffix.lower() for path in self.output}

    def files_of_uncertainties(self) -> list[str]:
        """The tables and the templates that the systematic uncertainties name."""
        files = list(tables_in(*self.sizes.values()))
        for parameter in self.nuisance:
            files += tables_in(*parameter.sizes.values())
            files += [template.source for template in parameter.templates]
        return files

    def histograms(self) -> list[str | None]:
        """The inputs that are read as spectra, with None for any that is not given."""
        return [*self.source, *(template.source for template in self.template)]

    def other_inputs(self) -> list[str | Path | None]:
        """The inputs that `histograms` leaves out, with None for any that is not given."""
        widths = tables_in(self.sigma, *(peak.sigma for peak in self.resonance))
        return [self.plan, *widths, *self.files_of_uncertainties()]


@dataclass(frozen=True, kw_only=True)
class PlotSettings(Settings):
    plot: Path
    no_plot: bool

    def plot_options(self) -> dict[str, Any]:
        """The arguments for the result's `plot`."""
        return {}


@dataclass(frozen=True, kw_only=True)
class LabelledPlotSettings(PlotSettings):
    experiment: str | None
    caption: str | None

    def plot_options(self) -> dict[str, Any]:
        labels = {"experiment": self.experiment, "caption": self.caption}
        return {name: text for name, text in labels.items() if text}


@dataclass(frozen=True, kw_only=True)
class RangeSettings(Settings):
    """Those of a command that goes through many masses."""

    range: Interval | None
    workers: int | None


@dataclass(frozen=True, kw_only=True)
class LongRunSettings(RangeSettings):
    """Those of a command that draws pseudo-experiments at many masses."""

    toys: int
    seed: int
    scheduler: str | None
    checkpoint: Path | None

    def other_inputs(self) -> list[str | Path | None]:
        return [*super().other_inputs(), self.checkpoint]


@dataclass(frozen=True, kw_only=True)
class ScanSettings(LongRunSettings, LabelledPlotSettings):
    cl: float
    cls: bool
    calculation: str
    expected: bool
    global_toys: int | None
    null: str | None
    validate: bool
    normalisation: Amount | dict[float, Amount] | None  # a grid may have one for each point
    quantity: str | None
    power: int
    radiative_fraction: Amount | None
    branching: Amount | None
    theory: str | None
    profiles: bool
    hide_flags: bool
    only: str | None

    def histograms(self) -> list[str | None]:
        return [*super().histograms(), self.null]

    def other_inputs(self) -> list[str | Path | None]:
        scale = self.normalisation
        scales = scale.values() if isinstance(scale, dict) else [scale]
        tables = tables_in(*scales, self.radiative_fraction, self.branching)
        return [*super().other_inputs(), *tables, self.theory]

    def plot_options(self) -> dict[str, Any]:
        options = super().plot_options()
        if self.only:
            options["only"] = self.only
        if self.hide_flags:
            options["flags"] = False
        return options


@dataclass(frozen=True, kw_only=True)
class FitSettings(LabelledPlotSettings):
    mass: float | None
    measure_mass: bool
    calculation: str
    seed: int
    pyhf: Path | None
    combine: Path | None
    modes: str
    unit: float
    name: str | None


@dataclass(frozen=True, kw_only=True)
class BackgroundSettings(LabelledPlotSettings):
    signal: tuple[tuple[float, float], ...]  # the mass and the events of each

    def plot_options(self) -> dict[str, Any]:
        return super().plot_options() | ({"signals": dict(self.signal)} if self.signal else {})


@dataclass(frozen=True, kw_only=True)
class CheckSettings(RangeSettings, PlotSettings):
    free_position: bool
    save_plan: Path | None


@dataclass(frozen=True, kw_only=True)
class ValidateSettings(LongRunSettings, PlotSettings):
    every: int
    penalties: tuple[float, ...]
    coverage: float | None
    repeat_choice: bool
    cl: float


@dataclass(frozen=True, kw_only=True)
class ReviewSettings(LongRunSettings):
    masses: int
    simulation: str | None
    simulation_cut: str | None
    simulation_weights: str | None
    truth: Mapping[str, str]  # the source of each, by its name
    criterion: float
    worst_coverage: float
    least_pvalue: float
    energy: float | None

    def histograms(self) -> list[str | None]:
        return [*super().histograms(), self.simulation, *self.truth.values()]


SomeSettings = TypeVar("SomeSettings", bound=Settings)
