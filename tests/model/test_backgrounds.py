"""The log link, shapes under the modes, systematics, vetoes and weights."""

import numpy as np
import pytest
from iminuit import Minuit
from matplotlib.figure import Figure
from numpy.polynomial import legendre
from samples import (
    EDGES,
    SIGMA,
    falling,
    gaussian,
    long_spectrum,
    public,
    random_window,
    toy_counts,
    toy_hunt,
)
from slow_reference import Exhaustive, aic_o_family, check, deviance, mode_integrals

import zfit_legendre_bump as lb
from zfit_legendre_bump.solver import batch
from zfit_legendre_bump.solver.general import arena

NODES, WEIGHTS = legendre.leggauss(10)
X = np.linspace(-0.99, 0.99, 100)[:, None] + 0.01 * NODES
LOG = lb.LegendreBackground(link="log")
VARIED = lb.Systematics(efficiency=0.1, resolution=0.15, mass_scale=0.01)


def brute_force(family, cost, start):
    def one(modes, strength):
        first = start(modes)
        minuit = Minuit(lambda point: cost(modes, point[0], point[1:]), [strength or 0.0, *first])
        minuit.errors, minuit.tol = [50, *(0.001 * np.abs(first) + 0.01)], 1e-3
        minuit.fixed[0] = strength is not None
        return minuit.migrad().migrad().fval + 2 * len(modes)

    return lambda strength=None: min(one(modes, strength) for modes in family)


@pytest.mark.parametrize("events", [1e3, 1e7])
def test_log_link_matches_minuit(events):
    def background(modes, coefficients):
        return np.exp(legendre.legvander(X, 4)[..., list(modes)] @ coefficients) @ WEIGHTS * 0.01

    truth = background([0, 1, 2], [0, -4, -1.5])
    truth *= events / truth.sum()
    counts = (
        np.random.default_rng(1).poisson(truth + 4 * truth[50] ** 0.5 * 4 * gaussian(EDGES)) * 1.0
    )
    options = {"background": lb.LegendreBackground(link="log", lmax=4)}
    fit = lb.BumpHunt((counts, EDGES), lb.Gaussian(SIGMA), **options).fit(
        1.0, calculation="asymptotic"
    )
    start = {0: np.log(truth[50] * 50) - 0.75, 1: -4, 2: -1.5}
    envelope = brute_force(
        aic_o_family(4),
        lambda modes, s, a: deviance(
            counts, np.maximum(background(modes, a) + s * gaussian(EDGES), 1e-9)
        ),
        lambda modes: np.array([start.get(mode, 0.0) for mode in modes]),
    )
    check(fit, envelope)
    assert fit.background == pytest.approx(
        background(fit.modes, list(fit.parameters.values())), rel=1e-6
    )


def test_systematics_match_minuit():
    counts = toy_counts(1e5) + np.rint(1500 * gaussian(EDGES, 1.01, 0.048))

    def cost(modes, strength, rest):
        gain, stretch, shift, spurious = pulls = rest[-4:]
        signal = strength * 1.1**gain * gaussian(EDGES, 1 + 0.01 * shift, SIGMA * 1.15**stretch)
        background = mode_integrals(EDGES, modes) @ rest[:-4] + 70 * spurious * gaussian(EDGES)
        return deviance(counts, np.maximum(background + signal, 1e-3)) + pulls @ pulls

    systematics = lb.Systematics(
        efficiency=0.1, resolution=0.15, mass_scale=0.01, spurious=lambda m: 70 * m
    )
    options = {"background": lb.LegendreBackground(lmax=4), "systematics": systematics}
    fit = lb.BumpHunt((counts, EDGES), lb.Gaussian(SIGMA), **options).fit(1.0)

    def start(modes):
        return np.append(np.linalg.lstsq(mode_integrals(EDGES, modes), counts)[0], np.zeros(4))

    check(fit, brute_force(aic_o_family(4), cost, start))


@pytest.mark.parametrize(
    "options", [{"background": LOG}, {"systematics": VARIED}], ids=["log", "varied"]
)
def test_pruning_of_curved_models_changes_nothing(options):
    """The table of submodels fits each one alone, so nothing is pruned there."""
    for events in (1e3, 1e5, 1e9, 1e12):
        for seed, strength in enumerate((0, 3, -5, 30, 1, 8)):
            fit = toy_hunt(events, strength, seed, **options).fit(1.0, calculation="asymptotic")
            table, profile = fit.submodels(), fit._profile
            assert fit.signal_yield == pytest.approx(
                table["signal_yield"][0], abs=0.01 * fit.wide_error
            )
            for at in (0.0, *fit.interval(cl=0.95)):
                alone = [one.lowest(at, at)[0] for one in profile.each_submodel()]
                assert profile.lowest(at, at)[0] == pytest.approx(min(alone), abs=1e-4)


def test_modes_that_multiply_a_shape():
    def shape(m):
        return np.exp(-9 * m) * (1 + np.sin(20 * m) / 3)

    weights = shape(1 + X / 2) * WEIGHTS
    counts = np.random.default_rng(1).poisson(
        1e7 * weights.sum(axis=1) / weights.sum() + 900 * gaussian(EDGES)
    )
    slow = Exhaustive(counts, EDGES, gaussian(EDGES), aic_o_family(10))
    slow.columns = [
        np.einsum("bn,bnm->bm", weights, legendre.legvander(X, 10))[:, list(m)] for m in slow.family
    ]
    background = lb.LegendreBackground(shape=lb.Density(shape))
    check(
        lb.BumpHunt((counts, EDGES), lb.Gaussian(SIGMA), background=background).fit(1.0),
        slow.envelope,
    )


def test_vetoed_bins_leave_the_likelihood():
    counts, kept = toy_counts(strength=3), np.r_[0:72, 80:100]
    counts[72:80] = 1e9
    hunt = lb.BumpHunt((counts, EDGES), lb.Gaussian(SIGMA), vetoes=[(1.225, 1.3)])
    slow = Exhaustive(counts[kept], EDGES, gaussian(EDGES)[kept], aic_o_family(10))
    slow.columns = [columns[kept] for columns in slow.columns]
    fit, scan = hunt.fit(1.0), hunt.scan([1.0, 1.1, 1.26])
    check(fit, slow.envelope)
    assert np.flatnonzero(np.isnan(fit.background)).tolist() == list(range(72, 80))
    assert scan["flags"].tolist() == ["", "edge near_veto", "edge near_veto"]
    assert scan["upper_limit"][0] == fit.upper_limit()
    fit.plot(figure=Figure())
    wider = lb.BumpHunt(long_spectrum(), lb.Gaussian(SIGMA), vetoes=[(1.8, 2.2)]).scan([1.0, 2.0])
    assert (wider["flags"].tolist(), dict(wider.failures)) == (["", "vetoed"], {})


def test_a_known_resonance_is_flagged_and_enters_the_null():
    plain = long_spectrum()
    counts = plain.counts + np.rint(50_000 * gaussian(plain.edges, 2.0))
    background = lb.LegendreBackground(components=[lb.Component(lb.Gaussian(SIGMA), mass=2.0)])
    scan = lb.BumpHunt((counts, plain.edges), lb.Gaussian(SIGMA), background=background).scan()
    near = np.abs(scan["mass"] - 2) < 4.9 * SIGMA
    assert all("near_resonance" in flags or "failed" in flags for flags in scan["flags"][near])
    found = scan.global_pvalue(toys=200, rng=1)
    assert found.local_significance < 4
    assert found.spurious < 0.5


@pytest.mark.parametrize("options", [{}, {"background": LOG}, {"systematics": VARIED}])
def test_a_constant_weight_scales_the_yield_alone(options):
    spectrum = lb.Spectrum(
        0.3 * toy_counts(strength=3), EDGES, variances=0.09 * toy_counts(strength=3)
    )
    found = lb.BumpHunt(spectrum, lb.Gaussian(SIGMA), **options).fit(1.0)
    plain = toy_hunt(strength=3, **options).fit(1.0)
    assert (found.significance, found.upper_limit() / 0.3) == pytest.approx(
        (plain.significance, plain.upper_limit()), rel=1e-3
    )
    assert found.background == pytest.approx(0.3 * plain.background, rel=1e-4)


def test_weighted_events_cover():
    rng, pulls = np.random.default_rng(1), []
    for counts in rng.poisson(falling(EDGES, 5000) + 200 * gaussian(EDGES), (400, 100)):
        bins = np.repeat(np.arange(100), counts)
        weights = rng.exponential(size=len(bins))
        spectrum = lb.Spectrum(
            np.bincount(bins, weights), EDGES, variances=np.bincount(bins, weights**2)
        )
        fit = lb.BumpHunt(spectrum, lb.Gaussian(SIGMA)).fit(1.0)
        pulls.append((fit.wide_yield - 200) / fit.wide_error)
    assert (np.mean(pulls), np.std(pulls)) == pytest.approx((0, 1), abs=0.15)


def test_overdispersion():
    plain = long_spectrum()
    noisy = plain.counts + np.rint(np.random.default_rng(2).normal(0, 4 * plain.counts**0.5))
    peaked = plain.counts + np.rint(1e8 * gaussian(plain.edges, 2.0))
    flags = [
        lb.BumpHunt((n, plain.edges), lb.Gaussian(SIGMA)).fit(2.0).flags for n in (noisy, peaked)
    ]
    assert "overdispersed" in flags[0]
    assert not flags[1]
    assert not any(
        "overdispersed"
        in lb.BumpHunt(random_window(k), lb.Gaussian(SIGMA)).check([1.0])["flags"][0]
        for k in range(200)
    )


def test_cms_is_overdispersed_at_low_mass():
    hunt = lb.BumpHunt(lb.read(public("cms_2012_dimuon.npz")), lb.Gaussian(lambda m: 0.01 * m))
    assert "overdispersed" in hunt.fit(0.6).flags
    assert not any("overdispersed" in flags for flags in hunt.check(hunt.masses(13, 60))["flags"])


@pytest.mark.parametrize("options", [{}, {"background": LOG}, {"systematics": VARIED}])
def test_no_answer_depends_on_what_the_memory_held(options, monkeypatch):
    real, answers = batch.allocate, []
    for junk in (0.0, np.nan, 1e300, -1e-3):

        def allocate(problems, junk=junk):
            memory = real(problems)
            memory.numbers[:] = junk
            return memory

        monkeypatch.setattr(batch, "allocate", allocate)
        monkeypatch.setattr(arena, "allocate", allocate)
        hunts = [toy_hunt(events, **options) for events in (100, 1e3, 1e6)]
        answers.append([hunt.fit(1.0, calculation="asymptotic").upper_limit() for hunt in hunts])
    assert answers[0] == answers[1] == answers[2] == answers[3]


def test_what_cannot_be_meant_is_refused():
    def peak_at(mass):
        return lb.LegendreBackground(components=[lb.Component(lb.Gaussian(SIGMA), mass=mass)])

    for options, message in [
        ({"vetoes": [(1050, 1060)]}, "outside the spectrum"),
        ({"background": peak_at(900.0)}, "outside the spectrum"),
        ({"background": peak_at(1.0)}, "cannot be told apart"),
    ]:
        with pytest.raises(lb.InputError, match=message):
            toy_hunt(**options).fit(1.0)
    frozen = lb.LegendreBackground(
        adapt=toy_hunt(background=lb.LegendreBackground(adapt=True)).plan()
    )
    with pytest.raises(lb.InputError, match="made for sigma"):
        lb.BumpHunt((toy_counts(), EDGES), lb.Gaussian(0.02), background=frozen).fit(1.0)


def test_a_mass_is_measured_beside_a_veto():
    found = toy_hunt(strength=40, vetoes=[(1.06, 1.24)]).measure_mass(1.0)
    assert found.mass == pytest.approx(1.0, abs=2 * np.diff(found.interval())[0])


def test_the_log_link_converges_beside_a_veto():
    """With half of the window gone, the exponent can nearly imitate the signal."""
    hunt = lb.BumpHunt(
        long_spectrum(events=3e6), lb.Gaussian(SIGMA), background=LOG, vetoes=[(2, 3)]
    )
    scan = hunt.scan([1.96, 1.98, 2.0, 3.0, 3.02], expected=True, toys=200)
    assert not scan.failures
    assert np.isfinite(scan["expected_p2"]).all()
