"""The paper's other methods and studies."""

import pickle
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from samples import EDGES, SIGMA, falling, gaussian, long_spectrum, toy_counts, toy_hunt
from scipy.optimize import brentq, minimize
from scipy.stats import norm
from slow_reference import Exhaustive, aic_o_family, deviance, fit, mode_integrals

import zfit_legendre_bump as lb


def slow(family, penalty=2.0, **toy):
    return Exhaustive(toy_counts(**toy), EDGES, gaussian(EDGES), family, penalty)


def test_full_takes_every_subset():
    family = [(0, *s) for size in range(6) for s in combinations(range(1, 6), size)]
    found = toy_hunt(1e4, 3, method="full", background=lb.LegendreBackground(lmax=5)).fit(1.0)
    wanted = slow(family, events=1e4, strength=3)
    assert found.significance**2 == pytest.approx(
        wanted.envelope(0.0) - wanted.envelope(), abs=1e-4
    )
    whole = toy_hunt(strength=3, method="full").fit(1.0)
    table = whole.submodels()
    assert len(table["delta"]) == 1024  # of 2,048: the others lack mode 0
    assert whole.signal_yield == pytest.approx(table["signal_yield"][0], abs=0.1)


def test_true_background():
    shape = falling(EDGES, 1.0)
    found = toy_hunt(strength=3, method="true", background=(shape, EDGES)).fit(1.0)
    free, null = (
        fit(toy_counts(strength=3), shape[:, None], gaussian(EDGES), at) for at in (None, 0.0)
    )
    assert (found.signal_yield, found.significance**2) == pytest.approx(
        (free[1], null[0] - free[0]), rel=1e-4
    )


@pytest.mark.parametrize("seed", range(4))
def test_stepwise(seed):
    ladder = [tuple(range(top + 1)) for top in range(11)]
    values, yields, _ = slow(ladder, 0.0, seed=seed).table()
    top = next(k for k in range(10) if values[k] - values[k + 1] <= 1)
    found = toy_hunt(seed=seed, method="step").fit(1.0)
    assert (found.modes, found.signal_yield) == (ladder[top], pytest.approx(yields[top], abs=0.5))
    assert found.profile(found.interval()) == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize(("penalty", "cost"), [(2.0, 2.0), ("bic", np.log(100))])
def test_averaging(penalty, cost):
    values, yields, _ = slow(aic_o_family(10), cost, strength=3).table()
    weights = np.exp(-(values - values.min()) / 2) / np.exp(-(values - values.min()) / 2).sum()
    categories = [
        np.column_stack([mode_integrals(EDGES, m), gaussian(EDGES)]) for m in aic_o_family(10)
    ]
    variances = np.array(
        [np.linalg.inv(x.T / toy_counts(strength=3) @ x)[-1, -1] for x in categories]
    )
    best = weights @ yields
    error = np.sqrt(weights @ ((yields - best) ** 2 + variances))
    found = toy_hunt(strength=3, method="avg", penalty=penalty).fit(1.0)
    assert found.interval() == pytest.approx((best - error, best + error), abs=0.005 * error)
    limit = brentq(lambda s: norm.cdf((best - s) / error) / norm.cdf(best / error) - 0.05, 0, 1e4)
    assert found.upper_limit() == pytest.approx(limit, rel=0.005)


def test_pvalue_from_the_wide_model():
    plain, mixed = toy_hunt(strength=4).fit(1.0), toy_hunt(strength=4, pvalue_from="wide").fit(1.0)
    assert mixed.pvalue == pytest.approx(norm.sf(plain.wide_significance))
    assert mixed.interval(cl=0.95) == pytest.approx(plain.interval(cl=0.95))


def test_cross_validation_is_the_envelope_at_its_penalty():
    fits = [toy_hunt(seed=seed, penalty="cv").fit(1.0) for seed in range(40)]
    penalties = [found._profile.penalty for found in fits]
    assert 1.5 < np.mean(penalties) < 3
    assert np.std(penalties) > 0.4
    assert fits[0].interval() == pytest.approx(
        toy_hunt(seed=0, penalty=penalties[0]).fit(1.0).interval()
    )


@pytest.mark.parametrize(("method", "power"), [("ridge", 2), ("lasso", 1)])
def test_regularised_fits_minimise_their_cost(method, power):
    counts, found = toy_counts(3e3, strength=3), toy_hunt(3e3, strength=3, method=method).fit(1.0)
    scales = np.sqrt((2 * np.arange(11) + 1) * (counts.sum() + 1)) / 2
    design = np.column_stack([mode_integrals(EDGES, range(11)) * scales, 30 * gaussian(EDGES)])

    def cost(parts):  # positive and negative parts make |α| smooth
        point, sizes = parts[:12] - parts[12:], parts[1:11] + parts[13:23]
        return deviance(
            counts, np.maximum(design @ point, 1e-3)
        ) + found._profile.strength * np.sum(sizes**power)

    start = np.linalg.lstsq(design, counts)[0]
    best = minimize(cost, np.maximum([*start, *-start], 0), bounds=[(0, None)] * 24, tol=1e-14).x
    assert found.signal_yield == pytest.approx(30 * (best[11] - best[23]), abs=0.1)
    assert 0.4 < np.diff(found.interval())[0] / (2 * found.wide_error) < 1.15


@pytest.mark.parametrize("strength", [15, 3000])
def test_mass_measurement(strength):
    counts = np.random.default_rng(1).poisson(
        falling(EDGES, 1e6) + strength * 390 * gaussian(EDGES, 1.013)
    )
    found = lb.BumpHunt(
        (counts, EDGES), lb.Gaussian(SIGMA), background=lb.LegendreBackground(lmax=6)
    ).measure_mass(1.0)
    low, high = found.interval()

    def envelope(mass):
        return Exhaustive(counts, EDGES, gaussian(EDGES, mass), aic_o_family(6)).envelope()

    assert [envelope(end) - envelope(found.mass) for end in (low, high)] == pytest.approx(
        [1, 1], abs=1e-3
    )
    assert min(map(envelope, np.linspace(low, high, 9))) > envelope(found.mass) - 1e-4
    assert found.mass == pytest.approx(1.013, abs=2 * (high - low))
    with pytest.raises(lb.InputError, match="not confined"):
        toy_hunt().measure_mass(1.0).interval(cl=0.999)


def test_blind_check_reveals_no_yield(command):
    plain = long_spectrum(events=1e7)
    counts = plain.counts + np.rint(12_345 * gaussian(plain.edges, 2.0))
    hunt, masses = lb.BumpHunt((counts, plain.edges), lb.Gaussian(SIGMA)), [1.8, 2.0]
    fixed, free = hunt.check(masses), hunt.check(masses, free_position=True)
    assert fixed["gof_pvalue"] == pytest.approx(hunt.scan(masses)["gof_pvalue"], rel=1e-4)
    assert (fixed["flags"].tolist(), free["flags"].tolist()) == (["poor_fit", ""], ["", ""])
    assert fixed["gof_pvalue"][1] == pytest.approx(
        lb.BumpHunt(plain, lb.Gaussian(SIGMA)).check([2.0])["gof_pvalue"], abs=0.03
    )
    assert len(pickle.dumps(free)) < 1000  # it holds neither the data nor the hunt
    np.savez("data.npz", counts=counts, edges=plain.edges)
    result = command("check", "data.npz", "--sigma", SIGMA)
    assert Path("check.csv").read_text().splitlines()[0] == "mass,sigma,gof_pvalue,flags"
    assert "z =" not in result.output


@pytest.mark.parametrize(
    "make",
    [
        lambda: toy_hunt(method="ridge", background=lb.LegendreBackground(link="log")),
        lambda: toy_hunt(method="lasso", systematics=lb.Systematics(efficiency=0.1)),
        lambda: toy_hunt(penalty="cv", systematics=lb.Systematics(spurious=3.0)),
        lambda: toy_hunt(penalty="cv", method="avg"),
        lambda: toy_hunt(method=[[0, 1]], background=lb.LegendreBackground(adapt=True)),
        lambda: lb.CombinedHunt([toy_hunt(), toy_hunt(method="step")], efficiencies=[1, 1]),
        lambda: lb.validate(toy_hunt(method="step")),
        lambda: toy_hunt(method="avg").measure_mass(1.0),
    ],
)
def test_what_a_method_does_not_support_is_refused_at_once(make):
    with pytest.raises(lb.InputError, match=r"cannot be used with .* These methods can: aic-o"):
        make()
