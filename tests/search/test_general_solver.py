"""The general solver against iminuit, which fits every combination of submodels by itself."""

from itertools import product

import numpy as np
import pytest
from iminuit import Minuit
from numpy.polynomial import legendre
from samples import EDGES, ROOT, SIGMA, falling, gaussian
from scipy.special import xlogy

import zfit_legendre_bump as lb
from zfit_legendre_bump.inference.profiles import settling
from zfit_legendre_bump.inference.profiles.held_fits import fitted
from zfit_legendre_bump.inference.profiles.profile import Quantities
from zfit_legendre_bump.inference.profiles.settled_profile import SettledProfile
from zfit_legendre_bump.model.arrays import variations
from zfit_legendre_bump.solver import problem as field
from zfit_legendre_bump.solver.problem import Data

FAMILY = [[0, 1], [0, 1, 2], [0, 1, 4], [0, 1, 2, 4]]
SHARES = 0.6, 0.4
WIDTHS = SIGMA, 1.2 * SIGMA
NODES, WEIGHTS = legendre.leggauss(4)
# (bin, node, mode), and the weight of each node.
MODES = legendre.legvander(2 * (EDGES[:-1, None] + 0.005 * (1 + NODES)) - 2, 4)
EFFICIENCY = -0.05, 0.12
RESOLUTION, MASS_SCALE = 0.1, 0.005


def smooth_abs(pull):
    return abs(pull) if abs(pull) >= 1 else (15 * pull**2 - 10 * pull**4 + 3 * pull**6) / 8


def between(down, up, pull):
    return (up - down) / 2 * pull + (up + down) / 2 * smooth_abs(pull)


def spectra(seed, events, z):
    rng = np.random.default_rng(seed)
    each = []
    for share, width in zip(SHARES, WIDTHS, strict=True):
        # The slope leaves modes 2 and 4 near the edge of being selected.
        background = falling(EDGES * 4 * events**-0.25, events)
        signal = z * np.sqrt(0.3 * events) * share * gaussian(EDGES, 1.003, 1.05 * width)
        each.append(rng.poisson(background + signal).astype(float))
    return each


def by_minuit(counts, link, submodels, strength=None):
    """Λ and the strength. Minuit's parameters are in units near their errors."""
    level = counts[0].mean()
    unit = 10 * np.sqrt(level)

    def deviance(x):
        gain = np.exp(between(*np.log1p(EFFICIENCY), x[1]))
        total, first = x[1:4] @ x[1:4], 4
        for seen, modes, share, width in zip(counts, submodels, SHARES, WIDTHS, strict=True):
            series = MODES[..., modes] @ x[first : first + len(modes)] / unit
            first += len(modes)
            background = level * (np.exp(series) if link == "log" else 1 + series) @ WEIGHTS / 2
            peak = gaussian(EDGES, 1 + MASS_SCALE * x[3], width * (1 + RESOLUTION) ** x[2])
            mean = np.maximum(background + unit * x[0] * share * gain * peak, 1e-3)
            total += 2 * np.sum(mean - seen + xlogy(seen, seen / mean)) + 2 * (len(modes) + 1)
        return total

    minuit = Minuit(deviance, np.zeros(4 + sum(map(len, submodels))))
    minuit.errors, minuit.tol, minuit.strategy = 1.0, 0.01, 0
    if strength is not None:
        minuit.fixto(0, strength / unit)
    minuit.migrad()
    return minuit.fval, unit * minuit.values[0]


@pytest.mark.parametrize(
    ("link", "events", "z"),
    [("linear", 1e5, 0), ("linear", 1e4, 4), ("linear", 1e6, 25), ("log", 1e4, 0), ("log", 1e5, 8)],
)
def test_the_envelope_is_the_least_of_all_combinations(link, events, z):
    counts = spectra(1, events, z)
    background = lb.LegendreBackground(link=link)
    hunts = [
        lb.BumpHunt((seen, EDGES), lb.Gaussian(width), method=FAMILY, background=background)
        for seen, width in zip(counts, WIDTHS, strict=True)
    ]
    common = lb.Systematics(efficiency=EFFICIENCY, resolution=RESOLUTION, mass_scale=MASS_SCALE)
    fit = lb.CombinedHunt(hunts, efficiencies=SHARES, systematics=common).fit(1.0)

    def envelope(strength=None):
        return min(by_minuit(counts, link, pair, strength) for pair in product(FAMILY, repeat=2))

    least, best = envelope()
    low, high = fit.interval(cl=0.95)
    assert fit.signal_yield == pytest.approx(best, abs=0.01 * (high - low) / 4)
    assert fit.significance**2 == pytest.approx(envelope(0.0)[0] - least, abs=0.005)
    assert [envelope(low)[0] - least, envelope(high)[0] - least] == pytest.approx(
        [3.841, 3.841], abs=0.005
    )


@pytest.mark.parametrize("seed", range(4))
def test_no_combination_is_pruned_wrongly_under_a_strong_peak(seed):
    """An uncertain efficiency then lets both categories change their submodels at once."""
    counts = spectra(seed, 1e4, 30)
    background = lb.LegendreBackground(lmax=6)
    hunts = [
        lb.BumpHunt((seen, EDGES), lb.Gaussian(width), background=background)
        for seen, width in zip(counts, WIDTHS, strict=True)
    ]
    common = lb.Systematics(efficiency=0.1, resolution=RESOLUTION)
    search = lb.CombinedHunt(hunts, efficiencies=SHARES, systematics=common)
    profile = search._model.at(1.0).profile()
    yields = np.linspace(*search.fit(1.0).interval(cl=0.999), 15)
    each = [profile.only(pair).values(yields) for pair in product(range(8), repeat=2)]
    assert profile.values(yields) == pytest.approx(np.min(each, axis=0), abs=1e-3)


FLOATING = {
    "width": lb.Gaussian(lb.Floating(SIGMA, error=0.1 * SIGMA)),
    "tail": lb.CrystalBall(SIGMA, lb.Floating(1.5, error=0.2), 3.0),
    "natural width": lb.Voigt(SIGMA, lb.Floating(0.01, limits=(0.002, 0.02))),
}


@pytest.mark.parametrize("events", [300, 1e4, 1e6])
@pytest.mark.parametrize(
    ("name", "sizes"), list(zip(FLOATING, [{}, {"resolution": 0.1}, {}], strict=True))
)
def test_a_table_gives_the_answers_of_the_exact_shape(name, sizes, events):
    counts = spectra(2, events, 4)[0]
    systematics = lb.Systematics(efficiency=0.05, **sizes)
    tabulated = (
        lb.BumpHunt((counts, EDGES), FLOATING[name], systematics=systematics)
        ._model.at(1.0)
        .profile()
    )
    assert tabulated.channels[0].arrays.is_tabulated
    settled = SettledProfile(tabulated.parts, tabulated.families)
    row, exact = (each.rows(Quantities(1.0, 0.05, wide=True))[0] for each in (tabulated, settled))
    yields = [field.YIELD, field.LOW, field.HIGH, field.LIMIT, field.WIDE_YIELD, field.WIDE_ERROR]
    assert row[yields] == pytest.approx(
        exact[yields], abs=0.01 * (row[field.HIGH] - row[field.LOW]) / 2
    )
    assert row[field.SIGNIFICANCE] == pytest.approx(exact[field.SIGNIFICANCE], abs=0.01)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "signal",
    [
        lb.Gaussian(SIGMA, shift=lb.Floating(0, limits=(-3 * SIGMA, 3 * SIGMA))),
        lb.CrystalBall(SIGMA, lb.Floating(1.5, limits=(0.8, 3.0)), 3.0),
    ],
)
def test_one_parameter_finds_the_lowest_of_a_grid_of_plain_fits(signal, seed):
    profile = lb.BumpHunt((spectra(seed, 1e5, seed % 3)[0], EDGES), signal)._model.at(1.0).profile()
    (channel,) = profile.channels
    grid = np.linspace(channel.nuisances[0].low, channel.nuisances[0].high, 121)[:, None]
    best = profile.lowest(-np.inf, np.inf)[2]
    for span in ((-np.inf, np.inf), (best + 2 * profile.scale, np.inf)):
        least = min(fitted(channel, values, profile.families, span).value[0] for values in grid)
        assert least - 0.02 < profile.lowest(*span)[0] < least + 0.003


def test_a_fit_that_leaves_its_table_goes_on():
    counts = np.rint(falling(EDGES, 1e5) + 1e5 * gaussian(EDGES, 1.0, 1.5 * SIGMA))
    signal = lb.Gaussian(lb.Floating(SIGMA, error=0.03 * SIGMA))
    (fit,) = (
        lb.BumpHunt((counts, EDGES), signal)._model.at(1.0).profile().solutions(-np.inf, np.inf)
    )
    assert 1.3 * SIGMA < fit.nuisances[0] < 1.5 * SIGMA


@pytest.mark.parametrize("seed", range(4))
def test_two_parameters_skip_no_submodel_that_would_win(seed):
    signal = lb.Gaussian(
        lb.Floating(SIGMA, limits=(0.03, 0.055)), shift=lb.Floating(0, error=0.004)
    )
    background = lb.LegendreBackground(lmax=6)
    search = lb.BumpHunt((spectra(seed, 1e5, 2 * seed)[0], EDGES), signal, background=background)
    profile = search._model.at(1.0).profile()
    best = profile.lowest(-np.inf, np.inf)[2]
    yields = best + profile.scale * np.array([0.0, 2.0, 4.0])
    each = [submodel.values(yields) for submodel in profile.each_submodel()]
    assert profile.values(yields) == pytest.approx(np.min(each, axis=0), abs=1e-3)


def test_a_peak_and_a_dip_that_the_mass_scale_reaches():
    """Each has its own minimum. The plain fits of a peak at each shift show which is the lower."""
    truth = falling(EDGES, 1e5)
    error = 0.6 * SIGMA
    search = lb.BumpHunt(
        (truth, EDGES), lb.Gaussian(SIGMA), systematics=lb.Systematics(mass_scale=error)
    )
    local = search._model.at(1.0)
    rng = np.random.default_rng(1)
    counts = rng.poisson(truth, (1000, len(truth))).astype(float)
    measured = rng.standard_normal((len(counts), 1))
    rows = local.profile().many([Data(counts, measured)], Quantities())[:, 0]
    each = []
    for pull in np.linspace(-8, 8, 161):
        shifted = local.nominal().profile(position=1 + error * pull)
        plain = shifted.many([Data(counts, measured[:, :0])], Quantities())[:, 0]
        each.append(plain[:, field.MINIMUM] + (pull - measured[:, 0]) ** 2)
    above = rows[:, field.MINIMUM] - np.min(each, axis=0)
    assert above.min() > -0.05  # the grid's steps are 0.06σ
    assert np.sum(above > 0.002) <= 2  # two peaks, or two dips, may still have a minimum each


def test_submodels_that_the_wide_fit_bounds_in_a_sparse_window():
    counts = np.random.default_rng(3).poisson(falling(EDGES, 60))
    search = lb.BumpHunt(
        (counts, EDGES),
        lb.Gaussian(SIGMA / 3),
        background=lb.LegendreBackground(adapt=ROOT / "tests" / "stored" / "plan_v3_sparse.json"),
        systematics=lb.Systematics(efficiency=0.1, resolution=RESOLUTION),
    )
    yields = np.linspace(0, 15, 6)
    for mass in np.linspace(0.7, 1.3, 7):
        profile = search._model.at(mass).profile()
        each = [submodel.values(yields) for submodel in profile.each_submodel()]
        assert len(each) >= 8
        assert profile.values(yields) == pytest.approx(np.min(each, axis=0), abs=1e-3)


def test_a_stall_of_the_general_solver_is_a_failure_and_no_other_is_tried(monkeypatch):
    tables = variations._of_systematics

    def spoilt(category, windows, source):
        made = tables(category, windows, source)
        made.tables[windows.masses == 1] = np.nan
        return made

    monkeypatch.setattr(variations, "_of_systematics", spoilt)
    systematics = lb.Systematics(resolution=RESOLUTION)
    counts = spectra(1, 1e4, 4)[0]
    search = lb.BumpHunt((counts, EDGES), lb.Gaussian(SIGMA), systematics=systematics)
    scan = search.scan([0.99, 1.0])
    assert ["failed" in flags for flags in scan["flags"]] == [False, True]
    assert np.isfinite(scan["upper_limit"]).tolist() == [True, False]
    assert "did not converge" in scan.failures[1.0]
    with pytest.raises(lb.FitError, match="did not converge"):
        search.fit(1.0)


def test_a_shape_that_does_not_settle_is_a_failure(monkeypatch):
    monkeypatch.setattr(settling, "MOST_STEPS", 1)
    signal = lb.Voigt(lb.Floating(SIGMA, error=0.1 * SIGMA), lb.Floating(0.01, error=0.002))
    with pytest.raises(lb.FitError, match="did not converge"):
        lb.BumpHunt((spectra(1, 1e4, 4)[0], EDGES), signal).fit(1.0)
