"""From the options of a command to a hunt."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import click
import numpy as np

from ..errors import InputError
from ..io.reading import read
from ..model.background import LegendreBackground
from ..model.shapes.base import Signal
from ..model.shapes.components import Component
from ..model.shapes.custom_signals import Template
from ..model.shapes.morphing import MorphedSignal
from ..model.systematics import PULLS, Systematics
from ..search.hunts import BumpHunt, peak_reaches, veto_reaches
from ..spectrum import Spectrum
from . import settings as parse

Settings = dict[str, Any]


def _from_templates(sources: Sequence[tuple[float, str]]) -> Signal:
    """The signal that histograms give, from the mass and the file of each."""
    templates = {mass: read(source, asimov=True) for mass, source in sources}
    if len(templates) < len(sources):
        raise InputError("Two templates have the same mass.")
    if len(templates) > 1:
        return MorphedSignal(templates)
    ((mass, histogram),) = templates.items()
    return Template(histogram, mass=mass)


def _varied_shape(given: Settings, text: str) -> Signal:
    """The signal at −1σ or at +1σ of a nuisance parameter: templates, or a shape with the hunt's σ."""
    if sources := parse.parse_templates(text):
        return _from_templates(sources)
    if given["sigma"] is None and given["sigma_poly"] is None:
        raise InputError(
            f"The shape {text!r} needs --sigma. A histogram is written 'FILE at MASS'."
        )
    sigma = parse.parse_resolution(given["sigma"], given["sigma_poly"])
    return parse.parse_signal(text, sigma, given["support"])


def systematics_of(given: Settings) -> list[Systematics]:
    texts = {name: given[f"{name}_error"] for name in PULLS} | {"spurious": given["spurious"]}
    sizes: dict[str, Any] = {
        name: parse.parse_uncertainty(name, text) for name, text in texts.items() if text
    }
    parse_shape = partial(_varied_shape, given)
    named = [parse.parse_nuisance(text, parse_shape) for text in given["nuisance"]]
    return [Systematics(**sizes), *named]


def _simulated_signal(given: Settings) -> tuple[Signal, Any]:
    if given["sigma"] or given["sigma_poly"] or given["support"] or given["shape"] != "gaussian":
        raise InputError(
            "--template gives the whole signal. Leave out --sigma, --shape and --support."
        )
    signal = _from_templates(given["template"])
    low, high = min(given["template"])[0], max(given["template"])[0]
    # Events are binned also where the signal is not known.
    return signal, lambda mass: signal.sigma_at(min(max(mass, low), high))


def _signal(given: Settings) -> tuple[Signal, Any]:
    """With the resolution, for binning events."""
    if given["template"]:
        return _simulated_signal(given)
    if (given["sigma"] is None) == (given["sigma_poly"] is None):
        raise InputError(
            "Give the resolution, with either --sigma or --sigma-poly, or else --template."
        )
    sigma = parse.parse_resolution(given["sigma"], given["sigma_poly"])
    return parse.parse_signal(given["shape"], sigma, given["support"]), sigma


def _resonance(text: str, given: Settings, signal: Signal, sigma: Any) -> Component:
    mass, shape = parse.parse_resonance(text, given["shape"], sigma, given["support"])
    simulated = given["template"] and ":" not in text
    return Component(signal if simulated else shape, mass=mass, name=f"peak at {mass:g}")


def _spectrum(given: Settings, sigma: Any) -> Spectrum:
    asked = {"cut": given["cut"], "limits": given["bin_range"], "label": given["label"]}
    asked |= {name: given[name] for name in ("weights", "per", "gaps")}
    asked["asimov"] = given["project"] is not None
    spectrum = read(
        given["source"], sigma=sigma, columns=parse.parse_columns(given["columns"]), **asked
    )
    widths = dict.fromkeys(f"{extreme(np.diff(spectrum.edges)):.4g}" for extreme in (min, max))
    click.echo(f"Read {spectrum._extent()}, {' to '.join(widths)} wide")
    for note in spectrum.notes:
        click.echo(f"  {note}")
    if given["project"] is not None:
        spectrum = spectrum.projected(given["project"])
        click.echo(f"Projected to {spectrum.counts.sum():,.0f} events, with the errors of data")
    if spectrum.variances is not None:
        click.echo("The histogram is weighted: the likelihood is a scaled Poisson.")
    if given["merge"] is not None:
        spectrum = spectrum.merged(given["merge"])
        click.echo(parse.cost_of_bins(spectrum, sigma if callable(sigma) else lambda _: sigma))
    return spectrum


def build_hunt(given: Settings, shared: Settings | None = None) -> BumpHunt:
    """shared has each veto and resonance that is the whole search's, and so may lie elsewhere."""
    signal, sigma = _signal(given)
    vetoes = given["veto"]
    peaks = [_resonance(text, given, signal, sigma) for text in given["resonance"]]
    options = {name: given[name] for name in ("method", "window", "pvalue_from")}
    options |= {"penalty": parse.parse_penalty(given["penalty"])}
    options |= {"systematics": systematics_of(given)}
    spectrum = _spectrum(given, sigma)
    if shared:
        vetoes = [v for v in vetoes if v not in shared["veto"] or veto_reaches(v, spectrum)]
        peaks = [
            peak
            for peak, text in zip(peaks, given["resonance"], strict=True)
            if text not in shared["resonance"] or peak_reaches(peak, spectrum)
        ]
    background = LegendreBackground(
        **{name: given[name] for name in ("lmax", "odd_lmax", "link", "coordinate", "lump")},
        components=peaks,
        adapt=given["plan"] or given["adapt"],
    )
    return BumpHunt(spectrum, signal, background=background, vetoes=vetoes, **options)
