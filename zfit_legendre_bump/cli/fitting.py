"""The steps of the commands fit and background."""

import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..errors import InputError
from ..io.export.datacard import check_card_path
from ..io.export.writers import check_table_path, write_table
from ..io.files import check_output, replacing
from ..results.fit import FitResult
from ..results.mass_measurement import MassMeasurement
from ..search.hunts import BumpHunt, CombinedHunt
from . import steps
from .building import Settings
from .layout import MassSearch


def check_fit(
    given: Settings, parts: Sequence[Settings]
) -> tuple[Callable[[Path], None], list[tuple[Path, str]]]:
    """Refuse options that cannot work. It returns the arguments for `check_outputs`."""
    if given["mass"] is None:
        raise InputError("Give the test mass, with --mass.")
    if any(part["project"] is not None for part in parts):
        raise InputError("A projection has expected values only. For those, use scan.")
    exports = []
    if given["pyhf"]:
        check_output(given["pyhf"], "a workspace", [".json"])
        exports.append((given["pyhf"], "--pyhf"))
    if given["combine"]:
        check_card_path(given["combine"])
        exports += [(given["combine"].with_suffix(end), "--combine") for end in (".txt", ".root")]
    if not exports and (given["name"] or given["unit"] != 1 or given["modes"] != "selected"):
        raise InputError("--modes, --unit and --name need --pyhf or --combine.")
    return check_table_path, exports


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


def run_fit(hunt: BumpHunt | CombinedHunt, given: Settings) -> None:
    fit = hunt.fit(given["mass"], calculation=given["calculation"], rng=given["seed"])
    asked = {name: given[name] for name in ("modes", "unit", "name")}
    # An export that is refused is refused before any file is written.
    workspace = fit.to_pyhf(**asked) if given["pyhf"] or given["combine"] else None
    if given["measure_mass"]:
        steps.deliver_as_asked(_FitWithMass(fit, hunt.measure_mass(given["mass"])), given)
    else:
        steps.deliver_as_asked(fit, given)
    if given["pyhf"]:
        with replacing(given["pyhf"]) as draft:
            draft.write_text(json.dumps(workspace) + "\n", encoding="utf-8")
        click.echo(f"Wrote {given['pyhf']}")
    if given["combine"]:
        fit.to_combine(given["combine"], **asked)
        click.echo(f"Wrote {given['combine']} and {given['combine'].with_suffix('.root')}")


def _of_category(given: Settings, word: str) -> Settings:
    """With this word in the name of each output."""

    def named(path: Path) -> Path:
        return path.with_stem(f"{path.stem}_{word}")

    return given | {"output": list(map(named, given["output"])), "plot": named(given["plot"])}


def run_background(hunt: BumpHunt | CombinedHunt, search: MassSearch) -> None:
    """Each category has files of its own."""
    given: dict[str, Any] = search.given | {"signals": dict(search.given["signal"])}
    if isinstance(hunt, BumpHunt):
        results = [(hunt.fit_background(), given)]
    else:
        curves = hunt.fit_background()
        words = [re.sub(r"[^\w-]", "_", curve.name) for curve in curves]
        if len(set(words)) < len(words):
            words = [str(k) for k in range(1, len(words) + 1)]
        results = [(c, _of_category(given, word)) for c, word in zip(curves, words, strict=True)]

    # Whatever is refused is refused before any file is written.
    for curve, settings in results:
        curve._record(settings["signals"])
        for part in search.parts:
            steps.check_outputs(part | {name: settings[name] for name in ("output", "plot")})
    for curve, settings in results:
        steps.deliver_as_asked(curve, settings)
