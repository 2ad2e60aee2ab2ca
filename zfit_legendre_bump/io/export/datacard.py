"""One of our pyhf workspaces as a datacard for CMS Combine, with plain histograms.

In the workspace a process is b + Σ θ u. Combine splits each u into a log-normal factor of the process's
total N and a linear change of its fractions f, and centres every constraint on 0:

    N₀ Π κ^θ × (f₀ + Σ θ δ).

The card takes ln κ = Σu / N and δ = (u − f Σu) / N, with N₀ and f₀ such that both forms agree at the fit.
So they differ only at second order in the distance from the fit.
"""

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...execution.versions import versions, versions_text
from ...spectrum import Floats
from ..files import check_output, replacing

FREE = 100.0  # in errors: the width of the constraint that stands for none, as Combine has no free shapes
LOOSE = 30.0  # in errors: a wider constraint is centred on the fit, where its centre hardly matters
TINY = 1e-9  # of the highest bin: the least that a histogram holds
PROCESSES = ("signal", "background")


class Variation(NamedTuple):
    """What one nuisance parameter does to one process."""

    name: str
    down: Floats  # the change at −1σ
    up: Floats
    fitted: float  # its value at the fit, in a frame in which its constraint is centred on 0

    @property
    def is_symmetric(self) -> bool:
        return bool(np.abs(self.up + self.down).max() <= 1e-7 * np.abs(self.up).max())


class Process(NamedTuple):
    """One column of the card."""

    channel: str
    name: str
    nominal: Floats
    shapes: dict[
        str, tuple[Floats, Floats, float]
    ]  # down, up, and how many times their step one σ is
    factors: dict[str, tuple[float, float]]  # at −1σ and at +1σ


def check_card_path(path: Path) -> None:
    check_output(path, "a datacard", [".txt"])
    if re.search(r"[\s#$]", path.name):
        raise InputError(
            f"A datacard cannot name the file {path.stem!r}. Leave out spaces, # and $."
        )
    check_output(path.with_suffix(".root"), "the histograms of a datacard", [".root"])


def _words(names: Iterable[str]) -> dict[str, str]:
    """For each name, a different word that Combine can read."""
    words: dict[str, str] = {}
    for name in dict.fromkeys(names):
        word = re.sub(r"[^A-Za-z0-9_]", "_", name)
        word = word if word[0].isalpha() else f"x{word}"
        while word in words.values():
            word += "_"
        words[name] = word
    return words


def _variations(sample: Mapping[str, Any], measured: Mapping[str, float]) -> list[Variation]:
    """One for each histosys, with any normsys of the same name in it."""
    nominal = np.array(sample["data"])
    factors = {m["name"]: m["data"] for m in sample["modifiers"] if m["type"] == "normsys"}
    variations = []
    for modifier in sample["modifiers"]:
        if modifier["type"] == "histosys":
            name = modifier["name"]
            factor = factors.get(name, {"lo": 1.0, "hi": 1.0})
            down, up = (
                factor[end] * np.array(modifier["data"][f"{end}_data"]) - nominal
                for end in ("lo", "hi")
            )
            variations.append(Variation(name, down, up, -measured.get(name, 0.0)))
    return variations


def _capped(variation: Variation, background: Floats) -> Variation:
    """A constraint that is as good as none is centred on the fit, and is no wider than FREE."""
    width = math.sqrt(variation.up**2 @ (1 / (background + 1.0)))
    if width < LOOSE or not (variation.is_symmetric and variation.fitted):
        return variation
    change = variation.up * min(FREE / width, 1.0)
    return Variation(variation.name, -change, change, 0.0)


def _process(channel: str, name: str, fitted: Floats, variations: list[Variation]) -> Process:
    """A sample and its variations as a process, with histograms that stay positive."""
    fitted = fitted.clip(TINY * fitted.max() + 1e-30)
    total = fitted.sum()
    fractions = fitted / total

    def parts(change: Floats) -> tuple[float, Floats]:
        """ln κ and δ."""
        return change.sum() / total, (change - fractions * change.sum()) / total

    # Go from the fit to the centres of the constraints.
    centre = fractions.copy()
    scale = total
    for variation in variations:
        log_factor, change = parts(variation.up)
        centre -= variation.fitted * change
        scale *= math.exp(-variation.fitted * log_factor)
    if centre.min() < -1e-3 * centre.max():
        warnings.warn(
            f"With its nuisance parameters at 0, the {name} of {channel} is negative in some bins. A "
            "datacard cannot hold that, so Combine will find another limit.",
            stacklevel=5,
        )
    centre = centre.clip(TINY * centre.max())

    shapes = {}
    for variation in variations:
        if variation.is_symmetric:
            # The histograms are so near that they stay positive, and the card scales their step.
            log_factor, change = parts(variation.up)
            room = np.min((centre + 1e-6 * centre.max()) / (np.abs(change) + 1e-300))
            step = min(1.0, 0.5 * room, 0.1 / (abs(log_factor) + 1e-300))
            ends = [
                math.exp(side * log_factor) * (centre + side * change) for side in (-step, step)
            ]
        else:
            step = 1.0
            varied = (fitted + change for change in (variation.down, variation.up))
            ends = [(end + end.sum() * (centre - fractions)) / total for end in varied]
        down, up = (scale * end.clip(0.0) for end in ends)
        shapes[variation.name] = down, up, 1 / step
    return Process(channel, name, scale * centre, shapes, {})


def _processes(channel: Mapping[str, Any], measured: Mapping[str, float]) -> list[Process]:
    """The signal and the background. The workspace's further samples are the free modes of that."""
    signal, background, *free = channel["samples"]
    of_signal = _process(
        channel["name"], PROCESSES[0], np.array(signal["data"]), _variations(signal, measured)
    )
    for modifier in signal["modifiers"]:
        if modifier["type"] == "normsys" and modifier["name"] not in of_signal.shapes:
            of_signal.factors[modifier["name"]] = modifier["data"]["lo"], modifier["data"]["hi"]

    fitted = np.array(background["data"])
    variations = [
        each if each.name in of_signal.shapes else _capped(each, fitted)
        for each in _variations(background, measured)
    ]
    for sample in free:
        change = FREE * np.array(sample["data"])
        variations.append(Variation(sample["modifiers"][0]["name"], -change, change, 0.0))
    return [of_signal, _process(channel["name"], PROCESSES[1], fitted, variations)]


def _with_one_kind_of_line(processes: list[Process]) -> None:
    """A parameter has one line in the card. If it changes any shape, its factors become shapes too."""
    shaped = {name for process in processes for name in process.shapes}
    for process in processes:
        for name in shaped.intersection(process.factors):
            down, up = process.factors.pop(name)
            process.shapes[name] = down * process.nominal, up * process.nominal, 1.0


def _entry(process: Process, name: str) -> str:
    """The card's cell for one process and one nuisance parameter."""
    if name in process.shapes:
        return f"{process.shapes[name][2]:.10g}"
    return "{:.10g}/{:.10g}".format(*process.factors[name]) if name in process.factors else "-"


def _aligned(rows: list[list[str]]) -> list[str]:
    """The rows as lines, with each column padded to one width."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _card(
    path: Path, processes: list[Process], channels: Mapping[str, str], nuisances: Mapping[str, str]
) -> list[str]:
    """The lines. Each mapping has the word for a name."""
    rows = [
        ["bin", "", *(channels[process.channel] for process in processes)],
        ["process", "", *(process.name for process in processes)],
        ["process", "", *(str(PROCESSES.index(process.name)) for process in processes)],
        ["rate", "", *(f"{process.nominal.sum():.12g}" for process in processes)],
    ]
    for name, word in nuisances.items():
        kind = "shape" if any(name in process.shapes for process in processes) else "lnN"
        rows.append([word, kind, *(_entry(process, name) for process in processes)])
    table = _aligned(rows)
    file = path.with_suffix(".root").name
    rule = "-" * 40
    return [
        *(f"imax {len(channels)}", "jmax 1", f"kmax {len(nuisances)}", rule),
        *(f"shapes * * {file} $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC", rule),
        *_aligned([["bin", *channels.values()], ["observation", *["-1"] * len(channels)]]),
        *(rule, *table[:4], rule, *table[4:]),
    ]


def write_datacard(path: Path, workspace: Mapping[str, Any], reach: float) -> None:
    """reach is the size of the signal strength within which the fits lie."""
    import uproot

    (measurement,) = workspace["measurements"]
    settings = measurement["config"]["parameters"]
    measured = {each["name"]: each["auxdata"][0] for each in settings if "auxdata" in each}
    processes = [p for channel in workspace["channels"] for p in _processes(channel, measured)]
    _with_one_kind_of_line(processes)
    channels = _words(process.channel for process in processes)
    nuisances = _words(name for each in processes for name in (*each.factors, *each.shapes))

    histograms = {}
    for observed in workspace["observations"]:
        histograms[f"{channels[observed['name']]}/data_obs"] = np.array(observed["data"])
    for process in processes:
        key = f"{channels[process.channel]}/{process.name}"
        histograms[key] = process.nominal
        for name, (down, up, _) in process.shapes.items():
            histograms[f"{key}_{nuisances[name]}Down"] = down
            histograms[f"{key}_{nuisances[name]}Up"] = up

    lines = [
        f"# From zfit-legendre-bump: {measurement['name']}. The histograms count the fitted bins.",
        f"# Give Combine the range of the signal strength: --rMin {-reach:.3g} --rMax {reach:.3g}",
        f"# Made with {versions_text(versions())}.",
        *_card(path, processes, channels, nuisances),
    ]
    with replacing(path) as card, replacing(path.with_suffix(".root")) as draft:
        card.write_text("\n".join(lines) + "\n", encoding="utf-8")
        with draft.open("w+b") as stream, uproot.recreate(stream) as file:
            for key, values in histograms.items():
                file[key] = values, np.arange(len(values) + 1.0)
