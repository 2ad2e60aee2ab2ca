"""Tiny searches that between them call all of the compiled code, and so fill numba's cache."""

from collections.abc import Callable

import numpy as np

from ..model.background import LegendreBackground
from ..model.parameters import Floating
from ..model.shapes.signals import CrystalBall, Gaussian
from ..model.systematics import Systematics
from ..search.hunts import BumpHunt, CombinedHunt
from ..spectrum import Spectrum

EDGES = np.linspace(100.0, 220.0, 121)
MASS = 160.0
MASSES = [MASS - 2, MASS, MASS + 2]
SIGMA = 2.0
SIGNAL = Gaussian(SIGMA)
SYSTEMATICS = Systematics(efficiency=0.05, resolution=0.1)
ADAPT = LegendreBackground(adapt=True)
TOYS = 100


def _spectrum(events_per_bin: float = 1000.0) -> Spectrum:
    """Poisson counts that fall gently from this level."""
    expected = events_per_bin * EDGES[0] / EDGES[1:]
    return Spectrum(np.random.default_rng(0).poisson(expected), EDGES)


def _scan_and_fit(hunt: BumpHunt | CombinedHunt) -> None:
    hunt.scan(MASSES)
    hunt.fit(MASS).profile([0.0])


def _plain() -> None:
    _scan_and_fit(BumpHunt(_spectrum(), SIGNAL))


def _log_link() -> None:
    _scan_and_fit(BumpHunt(_spectrum(), SIGNAL, background=LegendreBackground(link="log")))


def _systematics_and_categories() -> None:
    hunts = [BumpHunt(_spectrum(level), SIGNAL) for level in (1000.0, 2000.0)]
    _scan_and_fit(CombinedHunt(hunts, efficiencies=[0.5, 0.5], systematics=SYSTEMATICS))


def _floating_shapes() -> None:
    """One floating parameter is tabulated. Two are linearised, as those of a zfit loss are."""
    sigma = Floating(SIGMA, error=0.1)
    for signal in (Gaussian(sigma), CrystalBall(sigma, Floating(1.5, error=0.1), 5.0)):
        BumpHunt(_spectrum(), signal).fit(MASS).profile([0.0])


def _adapt() -> None:
    """The bands come from toys where events are many, and from a convolution where they are few."""
    for events_per_bin in (1000.0, 0.5):
        for systematics in (Systematics(), SYSTEMATICS):
            hunt = BumpHunt(
                _spectrum(events_per_bin), SIGNAL, background=ADAPT, systematics=systematics
            )
            hunt.scan([MASS], expected=True, toys=TOYS, rng=0)
    BumpHunt(_spectrum(), SIGNAL, background=ADAPT).fit_background()


def _edges() -> None:
    """A step and a gap, which the survey of a spectrum tests with fits of its own."""
    counts = _spectrum().counts.copy()
    counts[:30] *= 3
    counts[90:96] = 0
    BumpHunt(Spectrum(counts, EDGES), SIGNAL).scan(MASSES)


def _global_toys() -> None:
    for systematics in (Systematics(), SYSTEMATICS):
        scan = BumpHunt(_spectrum(), SIGNAL, systematics=systematics).scan(MASSES)
        scan.global_pvalue(toys=TOYS, rng=0)


# Each title completes "Preparing ...".
SEARCHES: dict[str, Callable[[], None]] = {
    "scans and fits": _plain,
    "the log link": _log_link,
    "systematic uncertainties and categories": _systematics_and_categories,
    "floating shape parameters and zfit losses": _floating_shapes,
    "the adaptive background and its expected limits": _adapt,
    "the survey of steps and gaps": _edges,
    "pseudo-experiments for the look-elsewhere effect": _global_toys,
}
