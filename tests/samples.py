"""Spectra that several test files use."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import zfit_legendre_bump as lb
from zfit_legendre_bump.io.root.histograms import write_histogram
from zfit_legendre_bump.studies import demo

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
EDGES = np.linspace(0.5, 1.5, 101)
SIGMA = 0.04


def public(name):
    if not (DATA / name.partition(":")[0]).exists():
        pytest.skip(f"the public data file {name} is not in {DATA}")
    return str(DATA / name)


def gaussian(edges, mass=1.0, sigma=SIGMA):
    return np.diff(ndtr((edges - mass) / sigma))


def falling(edges, events):
    shape = -np.diff(np.exp(-edges))
    return events * shape / shape.sum()


def root_b(events):
    return np.sqrt(falling(EDGES, events)[42:58].sum())


def toy_counts(events=1e6, strength=0.0, seed=1):
    """The paper's toy, with a signal of strength √B."""
    expected = falling(EDGES, events) + strength * root_b(events) * gaussian(EDGES)
    return np.random.default_rng(seed).poisson(expected).astype(float)


def toy_hunt(events=1e6, strength=0.0, seed=1, **options):
    return lb.BumpHunt((toy_counts(events, strength, seed), EDGES), lb.Gaussian(SIGMA), **options)


def long_spectrum(seed=1, events=1e6, bins=400):
    edges = np.linspace(0.0, 4.0, bins + 1)
    return lb.Spectrum(np.random.default_rng(seed).poisson(falling(edges, events)), edges)


def like_public(name):
    """Simulated counts and edges, with the bins and the size of one of the public spectra."""
    edges, events, shape = {
        "fine bins": (np.linspace(170, 260, 1801), 7.7e5, lambda m: np.sin((m - 169) / 30) ** 2),
        "growing bins": (np.geomspace(4, 70, 835), 5e6, lambda m: m**-2.5),
        "wide bins": (
            np.linspace(0.3, 1.0, 71),
            3e4,
            lambda m: 1 + np.exp(-(((m - 0.781) / 0.018) ** 2)),
        ),
        "tail": (np.linspace(500, 1700, 1201), 1200, lambda m: m**-6.0),
    }[name]
    expected = shape(0.5 * (edges[1:] + edges[:-1])) * np.diff(edges)
    return np.random.default_rng(1).poisson(events * expected / expected.sum()).astype(float), edges


def random_window(seed):
    """0 to 1e12 events in 20 to 3,000 bins, even or not, with a signal of any size and sign."""
    rng = np.random.default_rng(seed)
    bins = int(np.exp(rng.uniform(np.log(20), np.log(3000))))
    widths = rng.uniform(1, rng.choice([1, 4]), bins)
    edges = 0.5 + np.append(0, np.cumsum(widths)) / widths.sum()
    events = 10 ** rng.choice([rng.uniform(-1, 4), rng.uniform(4, 12)])
    x = 0.5 * (edges[1:] + edges[:-1]) - 1
    shape = widths * np.exp(-rng.choice([1, 3, 8]) * rng.normal() * x + rng.normal() * x**2)
    background, signal = events * shape / shape.sum(), gaussian(edges)
    size = (
        rng.choice([0, 3, 30, 1000])
        * rng.normal()
        * np.sqrt(background @ signal / signal.max() + 1)
    )
    return rng.poisson(np.maximum(background + size * signal, 0)).astype(float), edges


def write_demo_file():
    """What `legendre-bump demo` leaves in the current folder, without its search."""
    Path("legendre-bump-demo").mkdir()
    write_histogram(Path("legendre-bump-demo/demo.root"), "mass", demo.simulate(0))
