"""The steps of the commands fit and background."""

import json
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..errors import InputError
from ..io.export.datacard import check_card_path
from ..io.export.writers import write_table
from ..io.files import check_output, replacing
from ..results.fit import FitResult
from ..results.mass_measurement import MassMeasurement
from ..search.hunts import BumpHunt
from . import steps
from .layout import MassSearch
from .settings import BackgroundSettings, FitSettings


def _exports(settings: FitSettings) -> list[tuple[Path, str]]:
    """The files of the likelihood, each with the option that names it. Wrong names are refused."""
    exports = []
    if settings.pyhf:
        check_output(settings.pyhf, "a workspace", [".json"])
        exports.append((settings.pyhf, "--pyhf"))
    if settings.combine:
        check_card_path(settings.combine)
        exports += [(settings.combine.with_suffix(end), "--combine") for end in (".txt", ".root")]
    if not exports and (settings.name or settings.unit != 1 or settings.modes != "selected"):
        raise InputError("--modes, --unit and --name need --pyhf or --combine.")
    return exports


@dataclass(frozen=True, repr=False)
class _FitWithMass:
    """A fit whose table and summary also hold the measured position of its peak."""

    fit: FitResult
    measurement: MassMeasurement

    def __repr__(self) -> str:
        return f"{self.fit!r}\n{self.measurement!r}"

    def plot(self, **looks: Any) -> Any:
        return self.fit.plot(**looks)

    def save(self, path: Path) -> None:
        """Write the row of the fit, with the columns of the measurement after it."""
        try:
            low, high = self.measurement.interval()
        except InputError:  # the summary says that it is not confined
            low = high = math.nan
        values = {
            "measured_mass": self.measurement.mass,
            "measured_mass_low": low,
            "measured_mass_high": high,
            "measured_yield": self.measurement.signal_yield,
        }
        write_table(path, self.fit._columns | {name: np.array([v]) for name, v in values.items()})


def run_fit(search: MassSearch[FitSettings]) -> None:
    """Test one mass, and write the result and any export of its likelihood."""
    settings = search.settings
    if settings.mass is None:
        raise InputError("Give the test mass, with --mass.")
    if any(part.project is not None for part in search.parts):
        raise InputError("A projection has expected values only. For those, use scan.")
    exports = _exports(settings)
    steps.check_outputs(settings, search.input_paths(), further=exports)
    hunt, _ = search.build()

    fit = hunt.fit(settings.mass, calculation=settings.calculation, rng=settings.seed)
    asked: dict[str, Any] = {"modes": settings.modes, "unit": settings.unit, "name": settings.name}
    # An export that is refused is refused before any file is written.
    workspace = fit.to_pyhf(**asked) if settings.pyhf or settings.combine else None
    if settings.measure_mass:
        steps.deliver_as_asked(_FitWithMass(fit, hunt.measure_mass(settings.mass)), settings)
    else:
        steps.deliver_as_asked(fit, settings)
    if settings.pyhf:
        with replacing(settings.pyhf) as draft:
            draft.write_text(json.dumps(workspace) + "\n", encoding="utf-8")
        click.echo(f"Wrote {settings.pyhf}")
    if settings.combine:
        fit.to_combine(settings.combine, **asked)
        click.echo(f"Wrote {settings.combine} and {settings.combine.with_suffix('.root')}")


def _of_category(settings: BackgroundSettings, word: str) -> BackgroundSettings:
    """The settings with this word in the name of each output."""

    def named(path: Path) -> Path:
        return path.with_stem(f"{path.stem}_{word}")

    return replace(settings, output=tuple(map(named, settings.output)), plot=named(settings.plot))


def run_background(search: MassSearch[BackgroundSettings]) -> None:
    """Fit the smooth background, and write it. Each category has files of its own."""
    inputs = search.input_paths()
    steps.check_outputs(search.settings, inputs)
    hunt, _ = search.build()
    if isinstance(hunt, BumpHunt):
        results = [(hunt.fit_background(), search.settings)]
    else:
        curves = hunt.fit_background()
        words = [re.sub(r"[^\w-]", "_", curve.name) for curve in curves]
        if len(set(words)) < len(words):
            words = [str(k) for k in range(1, len(words) + 1)]
        results = [
            (curve, _of_category(search.settings, word))
            for curve, word in zip(curves, words, strict=True)
        ]

    # Whatever is refused is refused before any file is written.
    for curve, settings in results:
        curve._record(dict(settings.signal))
        steps.check_outputs(settings, inputs)
    for curve, settings in results:
        steps.deliver_as_asked(curve, settings)
