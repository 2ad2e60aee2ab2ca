"""Choosing the link, the window and the modes at one mass, blind to the signal there.

A goodness of fit cannot do it: a missing mode biases the yield long before it shows. So the
background is first fitted in a wider window, where high orders are magnified and can be measured,
with the signal floating. Each candidate is then fitted to that background alone, without noise,
and the signal that it finds there is its spurious signal.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import FitError, InputError
from ..model.assembly import channel_for
from ..model.category import Category
from ..model.plan import Choice
from ..model.systematics import Systematics
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats
from .columns import adequacy_cells
from .combined import profile_of
from .flags import POOR_FIT, SPARSE, gof_pvalue
from .methods import METHODS, checked_method
from .profile import ChannelProfile, Profile, Quantities

TOLERANCE = 0.15  # of the spurious z, with its uncertainty in quadrature: the search stops here
MENDED = 0.25  # if none is that good, the best is flagged unless it is below this
KEEPING = 0.2  # a mode is in every submodel if dropping it gives more
KEEPING_DOUBTS = 2.0  # with this many standard errors of that estimate in quadrature
REFERENCE_WINDOWS = (1.6, 1.2, 0.8, 0.6)  # of the user's window
MODES_PER_SIGMA = 0.5  # in a reference: about as many as can be told from the signal
SPARE_MODES = 4  # beyond those, to see the series end
SIGNIFICANT = 9.0  # the gain in deviance for which the reference takes a mode
CAUTION = 0.5  # of the measured rate at which the series decays
RATES = (-1.0, -0.25)  # the limits of that: a steep fall may be just a coefficient's change of sign
# With more modes per σ than this, an exponent can take the shape of a signal that is not small
# beside the background. Such a candidate needs an error below this share of that background.
DENSE, PRECISE = 0.55, 0.03
DOUBTED = 6  # of the measured orders, the highest: any candidate absorbs the errors of the others
PREFERENCE = 0.95  # for the log link, whose series decays faster than can be checked
FEWEST_EVENTS = 300  # in the window: with fewer, no smooth shape can bias the default model
# The window as a share of the user's, and the change in lmax: from the most precise to the least.
CANDIDATES = ((1.0, 0), (0.8, -2), (0.6, -3), (0.8, 0), (0.6, -2), (0.48, -4), (0.6, 0), (0.48, -2))


def chosen(category: Category, choice: Choice) -> Category:
    settings: dict[str, Any] = {
        "link": choice.link,
        "lmax": choice.lmax,
        "odd_lmax": choice.odd_lmax,
    }
    return replace(
        category,
        background=replace(category.background, **settings, adapt=False),
        window=choice.window,
        kept_modes=choice.kept,
        doubtful=not choice.mended,
    )


def _profile(category: Category, mass: float) -> Profile:
    return profile_of([channel_for(category, category.windows(np.array([mass])))])


def _filled_stretch(category: Category, mass: float) -> tuple[tuple[float, float], ...]:
    """Vetoes for what lies beyond the first empty σ on each side: no exponent can describe it."""
    spectrum, sigma = category.spectrum, category.signal.sigma_at(mass)
    steps = mass + sigma * np.arange(-category.window, category.window + 1)
    places = np.unique(np.minimum(spectrum.edges.searchsorted(steps), len(spectrum.counts)))
    counts = np.append(spectrum.effective_counts + 3 * category.vetoed, 0)
    events = np.add.reduceat(counts, places)[:-1]
    low, high = spectrum.edges[places[:-1]][events < 3], spectrum.edges[places[1:]][events < 3]
    below, above = high[high <= mass].max(initial=-math.inf), low[high > mass].min(initial=math.inf)
    return (-math.inf, below), (above, math.inf)


def _natural_sizes(gains: Floats) -> Floats:
    """The gain in deviance that each order would have without noise, if the series decays steadily.

    The rate comes from the last significant orders, and is slowed to be on the safe side. The first
    order after them may only just have been missed.
    """
    orders, significant = np.arange(len(gains)), np.flatnonzero(gains > SIGNIFICANT)[-6:]
    if len(significant) < 2:  # the series ended at once, or never began
        return np.where(orders <= significant.max(initial=-1) + 1, SIGNIFICANT, 0.0)
    rate = np.clip(CAUTION * np.polyfit(significant, np.log(gains[significant]), 1)[0], *RATES)
    beyond = orders - significant[-1] - 1
    return np.where(beyond < 0, np.maximum(gains, SIGNIFICANT), SIGNIFICANT * np.exp(rate * beyond))


def _references(category: Category, mass: float, window: float) -> Floats | None:
    """Spectra with a smooth background in place of the data: the best, then one per uncertainty.

    Each order of the fit adds a curve, which is shrunk by how much of it is likely to be noise.
    """
    lmax = math.ceil(MODES_PER_SIGMA * window) + SPARE_MODES
    model = chosen(category, Choice("log", window, lmax, lmax, -1, None, True))
    model = replace(
        model, method=METHODS["aic"], vetoes=category.vetoes + _filled_stretch(category, mass)
    )
    windows = model.windows(np.array([mass]))
    inside = slice(windows.first_bin[0], windows.first_bin[0] + windows.bins[0])
    kept = np.flatnonzero(~model.vetoed[inside])
    span = np.diff(category.spectrum.edges)[inside][kept].sum() / windows.sigmas[0]
    lmax = min(max(math.ceil(MODES_PER_SIGMA * span) + SPARE_MODES, category.background.lmax), lmax)
    model = replace(model, background=replace(model.background, lmax=lmax, odd_lmax=None))
    profile = _profile(model, mass)
    if not gof_pvalue(profile.describe_wide(adequacy_cells([model]))) > POOR_FIT:
        return None
    assert isinstance(profile, ChannelProfile)
    fits = profile.each_solution()
    gains = np.maximum(-np.diff([fit.value for fit in fits]), 1e-6)
    curves, sizes = np.diff([fit.background for fit in fits], axis=0), _natural_sizes(gains)
    if sizes[-1] > 1:  # the series has not ended
        return None
    shares = np.where(sizes >= SIGNIFICANT, 1.0, sizes / (1 + sizes))
    best = fits[0].background + shares @ curves
    first = max(np.flatnonzero(shares == 1).max(initial=0) + 1 - DOUBTED, 0)
    doubts = (np.sqrt(shares / gains)[:, None] * curves)[first:][shares[first:] > 1e-3]
    spectra = np.tile(category.spectrum.effective_counts, (1 + len(doubts), 1))
    spectra[:, profile.channel.source] = np.maximum(np.vstack([best, best + doubts]), 0.0)
    return spectra


def _tried(
    category: Category, choice: Choice, mass: float, references: Floats
) -> tuple[Choice, float]:
    """The choice with its spurious signal and the modes that it must keep, and its error then."""
    modes = chosen(category, choice).background.modes
    tops = [mode for mode in modes if mode % 2 == 0]
    ladder = tuple(tuple(m for m in modes if m % 2 or m <= top) for top in tops)
    profile = _profile(replace(chosen(category, choice), method=checked_method(ladder)), mass)
    (channel,) = profile.channels
    data = Data(references[:, channel.source], channel.data.pulls.repeat(len(references), axis=0))
    rungs = np.argsort([len(submodel) for submodel in channel.family.submodels])
    z = profile.many([data], Quantities(each=True))[:, rungs, field.SIGNIFICANCE]
    doubt = np.linalg.norm(z[1:] - z[0], axis=0)
    spurious, at_worst = np.hypot(z[0], doubt), np.hypot(z[0], KEEPING_DOUBTS * doubt)
    # Selection drops a mode that matters by less than the noise, and that biases the yield too.
    needed = min(np.flatnonzero(at_worst > KEEPING).max(initial=-1) + 1, len(tops) - 1)
    row = (
        profile.only([rungs[needed]])
        .on([data.counts[0]], [data.pulls[0]])
        .rows(Quantities(level=1.0))[0]
    )
    if not np.isfinite([*spurious, row[field.LOW], row[field.HIGH]]).all():
        raise FitError("A candidate could not be fitted.")
    if choice.link == "log" and row[field.UNDER_SIGNAL] < SPARSE:
        raise FitError("With so few events the exponent may run away, in the data or in toys.")
    dense = choice.link == "log" and choice.lmax > DENSE * choice.window
    if dense and row[field.HIGH] - row[field.LOW] > 2 * PRECISE * row[field.UNDER_SIGNAL]:
        raise FitError("The exponent could imitate a whole signal.")
    found = {
        "kept": tops[needed],
        "spurious": float(spurious[-1]),
        "mended": bool(spurious[-1] <= MENDED),
    }
    return choice._replace(**found), row[field.HIGH] - row[field.LOW]  # type: ignore[arg-type]


def _candidates(category: Category, widest: float) -> Iterator[list[Choice]]:
    background = category.background
    for share, change in CANDIDATES:
        lmax = max(background.lmax + change, 2)
        odd = max(background.odd_lmax or 0, lmax if share == 1 else lmax + 2)
        if share <= widest:
            yield [
                Choice(link, share * category.window, lmax, odd, -1, None, False)
                for link in ("linear", "log")
            ]


def _unless_it_fails(step: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return step(*arguments)
    except (InputError, FitError):  # too few bins for so many modes, or too few events
        return None


def choose(category: Category, mass: float) -> Choice:
    background = category.background
    odd_lmax = background.odd_lmax or background.lmax
    default = Choice(background.link, category.window, background.lmax, odd_lmax, -1, None, False)
    category = replace(category, penalty=0.0, systematics=Systematics(), pvalue_from="envelope")
    channel = _profile(replace(chosen(category, default), method=METHODS["wide"]), mass).channels[0]
    if channel.data.counts.sum() < FEWEST_EVENTS:
        return default._replace(link="linear", mended=True)
    tried: list[Choice] = []
    for share in REFERENCE_WINDOWS:
        references = _unless_it_fails(_references, category, mass, share * category.window)
        for pair in _candidates(category, 0.85 * share) if references is not None else ():
            results = [
                r for c in pair if (r := _unless_it_fails(_tried, category, c, mass, references))
            ]
            if good := [result for result in results if result[0].spurious <= TOLERANCE]:
                return min(good, key=lambda r: r[1] * (PREFERENCE if r[0].link == "log" else 1))[0]
            tried += [choice for choice, _ in results]
    return min(
        tried, key=lambda choice: choice.spurious or 0.0, default=default._replace(link="linear")
    )
