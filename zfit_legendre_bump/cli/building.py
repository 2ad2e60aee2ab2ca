"""From the settings of a command to a hunt."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import click
import numpy as np

from ..errors import InputError
from ..io.reading import read
from ..model.background import LegendreBackground
from ..model.parameters import Fixed
from ..model.shapes.base import Signal
from ..model.shapes.components import Component
from ..model.shapes.custom_signals import Template
from ..model.shapes.morphing import MorphedSignal
from ..model.systematics import Systematics
from ..search.hunts import BumpHunt, peak_reaches, veto_reaches
from ..spectrum import Spectrum
from .amounts import Polynomial, positive_of, uncertainty_of
from .settings import Settings
from .shapes import parse_signal
from .values import Resonance, Shape, TemplateFile, Uncertainty

BLUR_POWER = 1.5  # measured for the wide model, whose modes imitate a wider peak better


def _from_templates(files: Sequence[TemplateFile]) -> Signal:
    """The signal that simulated histograms give. Several are interpolated in the mass."""
    templates = {mass: read(source, asimov=True) for mass, source in files}
    if len(templates) < len(files):
        raise InputError("Two templates have the same mass.")
    if len(templates) > 1:
        return MorphedSignal(templates)
    ((mass, histogram),) = templates.items()
    return Template(histogram, mass=mass)


def _resolution(settings: Settings) -> Fixed:
    """σ from --sigma, or else from --sigma-poly."""
    if settings.sigma is not None:
        return positive_of("sigma", settings.sigma)
    return Polynomial(settings.sigma_poly or (0.0,))


def _varied_shape(settings: Settings, shape: Shape) -> Signal:
    """The signal at −1σ or at +1σ of a nuisance parameter: templates, or a shape with the hunt's σ."""
    if not isinstance(shape, str):
        return _from_templates(shape)
    if settings.sigma is None and settings.sigma_poly is None:
        raise InputError(
            f"The shape {shape!r} needs --sigma. A histogram is written 'FILE at MASS'."
        )
    return parse_signal(shape, _resolution(settings), settings.support)


def _effects(sizes: Mapping[str, Uncertainty | None]) -> dict[str, Any]:
    """Arguments for `Systematics`, from the sizes that are given."""
    return {name: uncertainty_of(name, size) for name, size in sizes.items() if size is not None}


def systematics_of(settings: Settings) -> list[Systematics]:
    """The uncertainties that have options of their own, and then each named nuisance parameter."""
    systematics = [Systematics(**_effects(settings.sizes))]
    for parameter in settings.nuisance:
        effects = _effects(parameter.sizes)
        if parameter.shapes:
            effects["shapes"] = tuple(_varied_shape(settings, shape) for shape in parameter.shapes)
        systematics.append(Systematics(name=parameter.name, **effects))
    return systematics


def _simulated_signal(settings: Settings) -> tuple[Signal, Fixed]:
    """The signal of --template, and its resolution."""
    has_resolution = settings.sigma is not None or settings.sigma_poly
    if has_resolution or settings.support or settings.shape != "gaussian":
        raise InputError(
            "--template gives the whole signal. Leave out --sigma, --shape and --support."
        )
    signal = _from_templates(settings.template)
    low = min(settings.template).mass
    high = max(settings.template).mass
    # Events are binned also where the signal is not known.
    return signal, lambda mass: signal.sigma_at(min(max(mass, low), high))


def _signal(settings: Settings) -> tuple[Signal, Fixed]:
    """The signal, and its resolution, by which events are binned."""
    if settings.template:
        return _simulated_signal(settings)
    if (settings.sigma is None) == (settings.sigma_poly is None):
        raise InputError(
            "Give the resolution, with either --sigma or --sigma-poly, or else --template."
        )
    sigma = _resolution(settings)
    return parse_signal(settings.shape, sigma, settings.support), sigma


def _component(peak: Resonance, settings: Settings, signal: Signal, sigma: Fixed) -> Component:
    """A known peak as a part of the background. What it leaves out is the signal's."""
    if peak.sigma is not None:
        sigma = positive_of("sigma", peak.sigma)
    if settings.template and peak.is_mass_alone:
        shape = signal
    elif peak.shape:
        shape = parse_signal(peak.shape, sigma)
    else:
        shape = parse_signal(settings.shape, sigma, settings.support)
    return Component(shape, mass=peak.mass, name=f"peak at {peak.mass:g}")


def _cost_of_bins(spectrum: Spectrum, sigma_at: Callable[[float], float]) -> str:
    """A sentence on what wide bins add to the error.

    A bin of width h adds h² / 12 to the variance of a peak.
    """
    some = np.unique(np.linspace(0, len(spectrum.counts) - 1, 50).astype(int))
    sizes = np.diff(spectrum.edges)[some] / [
        sigma_at(mass) for mass in spectrum.centres[some].tolist()
    ]
    size = np.fmax.reduce(sizes)
    loss = (1 + size**2 / 12) ** BLUR_POWER - 1
    return f"The merged bins are up to {size:.2g} σ wide, which adds up to {loss:.1%} to the error."


def _spectrum(settings: Settings, sigma: Fixed) -> Spectrum:
    """The spectrum, projected and merged as asked. How it was understood is printed."""
    spectrum = read(
        settings.source,
        sigma=sigma,
        cut=settings.cut,
        limits=settings.bin_range,
        asimov=settings.project is not None,
        columns=settings.columns,
        label=settings.label,
        weights=settings.weights,
        per=settings.per,
        gaps=settings.gaps,
    )
    widths = dict.fromkeys(f"{extreme(np.diff(spectrum.edges)):.4g}" for extreme in (min, max))
    click.echo(f"Read {spectrum._extent()}, {' to '.join(widths)} wide")
    for note in spectrum.notes:
        click.echo(f"  {note}")
    if settings.project is not None:
        spectrum = spectrum.projected(settings.project)
        click.echo(f"Projected to {spectrum.counts.sum():,.0f} events, with the errors of data")
    if spectrum.variances is not None:
        click.echo("The histogram is weighted: the likelihood is a scaled Poisson.")
    if settings.merge is not None:
        spectrum = spectrum.merged(settings.merge)
        click.echo(_cost_of_bins(spectrum, sigma if callable(sigma) else lambda _: sigma))
    return spectrum


def build_hunt(settings: Settings, whole_search: Settings | None = None) -> BumpHunt:
    """The hunt of one spectrum.

    For a category, a veto or a resonance of the whole search is left out if it lies elsewhere.
    """
    signal, sigma = _signal(settings)
    vetoes = settings.veto
    components = [_component(peak, settings, signal, sigma) for peak in settings.resonance]
    systematics = systematics_of(settings)
    spectrum = _spectrum(settings, sigma)
    if whole_search:
        vetoes = tuple(
            veto for veto in vetoes if veto not in whole_search.veto or veto_reaches(veto, spectrum)
        )
        components = [
            component
            for component, peak in zip(components, settings.resonance, strict=True)
            if peak not in whole_search.resonance or peak_reaches(component, spectrum)
        ]
    background = LegendreBackground(
        lmax=settings.lmax,
        odd_lmax=settings.odd_lmax,
        link=settings.link,
        coordinate=settings.coordinate,
        lump=settings.lump,
        components=components,
        adapt=str(settings.plan) if settings.plan else settings.adapt,
    )
    return BumpHunt(
        spectrum,
        signal,
        background=background,
        vetoes=vetoes,
        method=settings.method,
        window=settings.window,
        pvalue_from=settings.pvalue_from,
        penalty=settings.penalty,
        systematics=systematics,
    )
