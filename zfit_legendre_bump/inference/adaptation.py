"""Choosing the link, the window and the modes at one mass, blind to the signal there.

A goodness of fit cannot do it: a missing mode biases the yield long before it shows. So the
background is first fitted in a wider window, where high orders are magnified and can be measured,
with the signal floating. Each candidate is then fitted to that background alone, without noise,
and the signal that it finds there is its spurious signal.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..errors import FitError, InputError
from ..model.design import Design
from ..model.plan import Choice
from ..model.systematics import Systematics
from ..solver import problem as field
from ..spectrum import Floats
from .columns import POOR_FIT, adequacy_cells, gof_pvalue
from .combined import profile_of
from .profile import EVERYWHERE, Profile, Wanted

TOLERANCE = 0.2  # of the spurious |z|; the estimate has an error of its own
MENDED = 0.3
REFERENCE_WINDOWS = (1.6, 1.2, 0.8)  # of the user's window
MODES_PER_SIGMA = 0.5  # a reference with more could not tell background from signal
SIGNIFICANT = 9.0  # the gain in deviance for which the reference takes a mode
SPARE_MODES = 2  # beyond the last significant one, for the series has not ended there
FEWEST_EVENTS = 300  # in the window: with fewer, no smooth shape can bias the default model
# The window as a share of the user's, and the change in lmax: from the most precise to the least.
CANDIDATES = ((1.0, 0), (0.8, -2), (0.6, -3), (0.8, 0), (0.6, -2), (0.48, -4), (0.6, 0), (0.48, -2))


def chosen(design: Design, choice: Choice) -> Design:
    settings = {"link": choice.link, "lmax": choice.lmax, "odd_lmax": choice.odd_lmax}
    return replace(
        design,
        background=replace(design.background, **settings, adapt=False),
        window=choice.window,
        kept_modes=choice.kept,
        doubtful=not choice.mended,
    )


def _profile(design: Design, mass: float) -> Profile:
    return profile_of([design.channel(design.windows(np.array([mass])))])


def _filled_stretch(design: Design, mass: float) -> tuple[tuple[float, float], ...]:
    """Vetoes for what lies beyond the first empty σ on each side: no exponent can describe it."""
    spectrum, sigma = design.spectrum, design.signal.sigma_at(mass)
    steps = mass + sigma * np.arange(-design.window, design.window + 1)
    places = np.unique(np.minimum(spectrum.edges.searchsorted(steps), len(spectrum.counts)))
    events = np.add.reduceat(np.append(spectrum.effective_counts + 3 * design.vetoed, 0), places)[
        :-1
    ]
    low, high = spectrum.edges[places[:-1]][events < 3], spectrum.edges[places[1:]][events < 3]
    below, above = high[high <= mass].max(initial=-math.inf), low[high > mass].min(initial=math.inf)
    return (-math.inf, below), (above, math.inf)


def _reference(design: Design, mass: float, window: float) -> Floats | None:
    """The spectrum with a smooth fit of the background in place of the data, if one fits."""
    lmax = math.ceil(MODES_PER_SIGMA * window)
    model = chosen(design, Choice("log", window, lmax, lmax, -1, None, True))
    model = replace(model, method="aic", vetoes=design.vetoes + _filled_stretch(design, mass))
    windows = model.windows(np.array([mass]))
    (start,), (bins,) = windows.first_bin, windows.bins
    span = (
        np.diff(design.spectrum.edges)[start : start + bins] @ ~model.vetoed[start : start + bins]
    )
    lmax = max(
        min(math.ceil(MODES_PER_SIGMA * span / windows.sigmas[0]), lmax), design.background.lmax
    )
    model = replace(model, background=replace(model.background, lmax=lmax, odd_lmax=None))
    profile = _profile(model, mass)
    each = profile.rows(Wanted(cells=adequacy_cells([model]), each=True))
    gains = -np.diff(each[:, field.MINIMUM])
    if not np.isfinite(gains).all() or gof_pvalue(each[0]) < POOR_FIT:
        return None
    order = np.flatnonzero(gains > SIGNIFICANT).max(initial=-1) + 1
    (fit,), (channel,) = (
        profile.only([min(order + SPARE_MODES, lmax)]).solutions(*EVERYWHERE),
        profile.channels,
    )
    smooth = design.spectrum.effective_counts.copy()
    smooth[channel.source] = fit.background
    return smooth


def _tried(design: Design, choice: Choice, mass: float, smooth: Floats) -> tuple[Choice, float]:
    """The choice with its spurious signal and the modes that it must keep, and its error then."""
    modes = chosen(design, choice).background.modes
    tops = [mode for mode in modes if mode % 2 == 0]
    ladder = tuple(tuple(m for m in modes if m % 2 or m <= top) for top in tops)
    profile = _profile(replace(chosen(design, choice), method=ladder), mass)
    (channel,) = profile.channels
    rows = profile.on([smooth[channel.source]], channel.data.pulls).rows(
        Wanted(level=1.0, each=True)
    )
    rows = rows[np.argsort([len(submodel) for submodel in channel.family.submodels])]
    spurious = np.abs(rows[:, field.SIGNIFICANCE])
    if not np.isfinite(rows[:, [field.SIGNIFICANCE, field.LOW, field.HIGH]]).all():
        raise FitError("A candidate could not be fitted.")
    # Selection drops a mode that matters by less than the noise, and that biases the yield too.
    needed = min(np.flatnonzero(spurious > TOLERANCE).max(initial=-1) + 1, len(tops) - 1)
    found = choice._replace(
        kept=tops[needed], spurious=float(spurious[-1]), mended=bool(spurious[-1] <= MENDED)
    )
    return found, rows[needed, field.HIGH] - rows[needed, field.LOW]


def _candidates(design: Design, widest: float) -> Iterator[list[Choice]]:
    background = design.background
    for share, change in CANDIDATES:
        lmax = max(background.lmax + change, 2)
        odd = max(background.odd_lmax or 0, lmax if share == 1 else lmax + 2)
        if share <= widest:
            yield [
                Choice(link, share * design.window, lmax, odd, -1, None, False)
                for link in ("linear", "log")
            ]


def choose(design: Design, mass: float) -> Choice:
    background = design.background
    default = Choice(
        background.link,
        design.window,
        background.lmax,
        background.odd_lmax or background.lmax,
        -1,
        None,
        False,
    )
    design = replace(design, penalty=0.0, systematics=Systematics(), pvalue_from="envelope")
    channel = _profile(replace(chosen(design, default), method="wide"), mass).channels[0]
    if channel.data.counts.sum() < FEWEST_EVENTS:
        return default._replace(link="linear", mended=True)
    least = default
    for share in REFERENCE_WINDOWS:
        try:
            smooth = _reference(design, mass, share * design.window)
        except (InputError, FitError):  # too few bins for so many modes, or too few events
            continue
        for pair in _candidates(design, 0.85 * share) if smooth is not None else ():
            results = []
            for candidate in pair:
                try:
                    results.append(_tried(design, candidate, mass, smooth))  # type: ignore[arg-type]
                except (InputError, FitError):
                    continue
            good = [result for result in results if (result[0].spurious or 0) <= TOLERANCE]
            if good:
                return min(
                    good, key=lambda r: r[1] * (0.97 if r[0].link == background.link else 1)
                )[0]
            least = min(
                least, *(r[0] for r in results), least, key=lambda c: c.spurious or math.inf
            )
        if smooth is not None:
            break
    return least
