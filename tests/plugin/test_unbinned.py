"""Unbinned losses: the likelihood, weights, gaps, toys, lmax="auto", warnings and serialisation."""

from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest
import zfit
from hepstats.hypotests import Discovery, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator, FrequentistCalculator
from hepstats.hypotests.parameters import POI, POIarray
from iminuit import Minuit
from numpy.polynomial.legendre import legvander
from samples import ROOT
from scipy.stats import norm

import zfit_legendre_bump as lb

OBS = zfit.Space("m", 1.0, 3.0)
ONE = [[0, 1, 2, 3]]


def events(background=3000, signal=100, seed=1, slope=1.0, sigma=0.08):
    rng = np.random.default_rng(seed)
    falling = 1 - np.log1p(np.expm1(-2 * slope) * rng.random(rng.poisson(background))) / slope
    return np.append(falling, rng.normal(2.0, sigma, signal))


def analysis(masses, sigma=0.08, weights=None, mass=2.0, poi=None, **options):
    data = zfit.Data(masses, obs=OBS, weights=weights)
    poi = zfit.Parameter("n", 10.0) if poi is None else poi
    background = lb.UnbinnedLegendre(OBS, data=data, **options)
    model = zfit.pdf.SumPDF([zfit.pdf.Gauss(mass, sigma, OBS, extended=poi), background])
    loss = zfit.loss.ExtendedUnbinnedNLL(model, data)
    return SimpleNamespace(**locals())


def significance(made, **options):
    return Discovery(
        AsymptoticCalculator(made.loss, lb.EnvelopeMinimizer(**options)), POI(made.poi, 0)
    ).result(0)[1]


def newton(columns, integrals, start):
    """Twice the least of ∫f − Σ log f, for f = parameters @ columns."""
    point = np.array(start, float)
    for _ in range(30):
        scaled = columns / (point @ columns)
        step = np.linalg.solve(scaled @ scaled.T, scaled.sum(axis=1) - integrals)
        point += step / max(1, 2 * np.abs(step @ scaled).max())
    return 2 * (point @ integrals - np.log(point @ columns).sum())


@pytest.mark.parametrize(
    ("background", "signal", "rounding"),
    [(600, 40, 9), (20_000, 300, 9), (20_000, 300, 2), (200_000, 900, 9)],
)
@pytest.mark.filterwarnings("ignore:The fit is flagged")  # the one without signal
def test_the_envelope_is_that_of_the_exact_likelihood(background, signal, rounding):
    masses = events(background, signal).round(rounding)
    columns = np.vstack([legvander(masses - 2, 4).T, norm.pdf(masses, 2, 0.08)])
    integrals, start = np.array([2.0, 0, 0, 0, 0, 1]), np.array([len(masses) / 2, 0, 0, 0, 0, 0])
    subsets = [[0, 1, 3, *own] for size in range(3) for own in combinations((2, 4), size)]
    null, best = (
        min(
            newton(columns[own + more], integrals[own + more], start[own + more]) + 2 * len(own)
            for own in subsets
        )
        for more in ([], [5])
    )
    made = analysis(masses, lmax=4)
    assert significance(made) == pytest.approx((null - best) ** 0.5, abs=1e-4)
    # A script may also compare with a model that has no signal.
    without = lb.EnvelopeMinimizer().minimize(
        zfit.loss.ExtendedUnbinnedNLL(made.background, made.data)
    )
    assert 2 * (without.fmin - lb.EnvelopeMinimizer().minimize(made.loss).fmin) == pytest.approx(
        null - best, abs=1e-3
    )


def test_a_signal_with_steps_is_exact_too():
    masses, poi = events(20_000, 400), zfit.Parameter("n", 10.0)
    data, box = zfit.Data(masses, obs=OBS), zfit.pdf.Uniform(1.8765, 2.1111, OBS, extended=poi)
    loss = zfit.loss.ExtendedUnbinnedNLL(
        zfit.pdf.SumPDF([box, lb.UnbinnedLegendre(OBS, lmax=3)]), data
    )
    columns = np.vstack([legvander(masses - 2, 3).T, (np.abs(masses - 1.9938) < 0.1173) / 0.2346])
    null, best = (
        newton(columns[:k], np.array([2.0, 0, 0, 0, 1])[:k], [1e4, 0, 0, 0, 0][:k]) for k in (4, 5)
    )
    assert lb.EnvelopeMinimizer(method=ONE).minimize(loss).profile(0) == pytest.approx(
        null - best, abs=0.01
    )


@pytest.mark.filterwarnings("ignore:The fit is flagged sparse")
def test_a_peak_far_narrower_than_it_starts():
    width = zfit.Parameter("width", 0.1, 0.0005, 0.2)
    masses = events(3000, 2000, sigma=0.002)
    made = analysis(masses, width, lmax=3)
    with pytest.warns(UserWarning, match="link='log'"):
        lb.EnvelopeMinimizer().minimize(made.loss)
    assert width.numpy() == pytest.approx(masses[-2000:].std(), rel=0.02)


@pytest.mark.parametrize(
    "options", [{"link": "log"}, {"coordinate": "log"}, {"link": "log", "extended": True}]
)
def test_other_backgrounds_and_minos_errors_against_minuit(options):
    if "extended" in options:
        options = options | {"extended": zfit.Parameter("b", 1000.0, 0, 1e4)}
    mass = zfit.Parameter("mass", 2.01, 1.9, 2.1)
    made = analysis(events(signal=300), mass=mass, lmax=3, **options)
    ours = lb.EnvelopeMinimizer(method=ONE).minimize(made.loss)
    stock = zfit.minimize.Minuit(tol=1e-6, gradient=True).minimize(made.loss)
    asked = [made.poi, mass, made.background.coefficients[2]]
    found, wanted = ours.errors(asked)[0], stock.errors(asked)[0]
    for own, end in product(asked, ("lower", "upper")):
        assert ours.values[own] == pytest.approx(stock.values[own], abs=0.01 * wanted[own]["upper"])
        assert found[own][end] == pytest.approx(wanted[own][end], rel=0.03)


def test_categories_that_share_a_width_against_a_loop_over_both_families():
    width, poi = zfit.Parameter("width", 0.07, 0.04, 0.15), zfit.Parameter("n", 10.0)
    samples = [events(1500, 120, seed, slope=0.45) for seed in (1, 2)]
    one, other = (analysis(own, width, poi=poi, lmax=2) for own in samples)
    result = lb.EnvelopeMinimizer(method="aic").minimize(one.loss + other.loss)

    def least(orders, strength):
        def cost(values):
            total = 0.0
            for masses, own in zip(samples, values[2:].reshape(2, 3), strict=True):
                density = legvander(masses - 2, 2) @ own + values[0] * norm.pdf(
                    masses, 2, values[1]
                )
                total += 2 * (2 * own[0] + values[0] - np.log(np.maximum(density, 1e-9)).sum())
            return total

        minuit = Minuit(cost, [strength or 100, 0.08, 750, 0, 0, 750, 0, 0])
        minuit.fixed = [
            bool(strength),
            False,
            *(mode > order for order in orders for mode in range(3)),
        ]
        minuit.errors, minuit.tol = [10, 0.005, *[10] * 6], 1e-3
        return minuit.migrad().fval + 2 * sum(orders)

    wanted = [
        min(least(orders, at) for orders in product((1, 2), repeat=2)) for at in (None, 60, 170)
    ]
    assert result.profile([60, 170]) == pytest.approx(np.subtract(wanted[1:], wanted[0]), abs=2e-3)


@pytest.mark.parametrize("negative", [0.0, 0.1])
@pytest.mark.filterwarnings("ignore:The fit is flagged")
def test_the_errors_of_weighted_events_cover(negative):
    made, pulls, minimizer = analysis(events(), lmax=3), [], lb.EnvelopeMinimizer(method=ONE)
    for seed in range(64):
        masses, rng = events(10_000, 0, seed, slope=0.3), np.random.default_rng([seed, 1])
        weights = rng.exponential(masses) * np.where(rng.random(len(masses)) < negative, -1, 1)
        result = minimizer.minimize(
            made.loss.create_new(data=zfit.Data(masses, obs=OBS, weights=weights))
        )
        pulls.append(result.values["n"] / result.hesse(made.poi)[made.poi]["error"])
    assert abs(np.mean(pulls)) < 3 / 64**0.5
    assert np.std(pulls) == pytest.approx(1, abs=3 / 128**0.5)


def test_the_stock_asimov_set_keeps_the_weights():
    masses = events(signal=0)
    made, minimizer = (
        analysis(masses, weights=np.full(len(masses), 10.0), lmax=3),
        lb.EnvelopeMinimizer(method=ONE),
    )
    error = minimizer.minimize(made.loss).hesse()[made.poi]["error"]
    limit = UpperLimit(
        AsymptoticCalculator(made.loss, minimizer),
        POIarray(made.poi, np.linspace(0.1, 6, 12) * error),
        POI(made.poi, 0),
    )
    assert limit.upperlimit(printlevel=0)["expected"] == pytest.approx(1.96 * error, rel=0.05)
    with pytest.raises(lb.InputError, match="weighted"):
        Discovery(FrequentistCalculator(made.loss, minimizer), POI(made.poi, 0)).result()


@pytest.mark.filterwarnings("ignore:__add__")
@pytest.mark.parametrize("kind", ["truncated", "given", "spaces"])
def test_sidebands(kind):
    masses, bands = events(signal=0), [zfit.Space("m", 1.0, 1.8), zfit.Space("m", 2.2, 3.0)]
    masses = masses[np.abs(masses - 2) > 0.2]
    obs = bands[0] + bands[1] if kind == "spaces" else OBS
    model = background = lb.UnbinnedLegendre(obs, lmax=2, extended=kind != "given")
    if kind != "spaces":
        model = zfit.pdf.TruncatedPDF(
            background, bands, extended=zfit.Parameter("b", 10.0) if kind == "given" else None
        )
    lb.EnvelopeMinimizer(method="wide").minimize(
        zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(masses, obs=obs))
    )
    found = np.array([own.numpy() for own in background.coefficients.values()])
    integrals = np.array([1.6, 0, 0.2 - 0.2**3])
    scores = (legvander(masses - 2, 2) / (legvander(masses - 2, 2) @ found)[:, None]).sum(axis=0)
    assert scores * (found @ integrals) / len(masses) == pytest.approx(integrals, abs=1e-5)
    assert np.asarray(model.get_yield().value()) == pytest.approx(len(masses))


def test_stock_and_own_toys_agree_with_theory():
    zfit.settings.set_seed(1)
    made, minimizer = analysis(events(signal=40), lmax=3), lb.EnvelopeMinimizer(method=ONE)
    wanted = norm.sf(significance(made, method=ONE))
    for calculator, toys in (
        (FrequentistCalculator(made.loss, minimizer, ntoysnull=60), 60),
        (lb.EnvelopeCalculator(made.loss, minimizer, toys=2000, rng=1), 2000),
    ):
        found = Discovery(calculator, POI(made.poi, 0)).result(0)[0]
        assert found == pytest.approx(wanted, abs=3 * (wanted * (1 - wanted) / toys) ** 0.5)


def test_a_loss_without_modes_goes_to_minuit():
    masses, width = events(0, 500), zfit.Parameter("width", 0.1, 0.01, 1)
    loss = zfit.loss.UnbinnedNLL(zfit.pdf.Gauss(2.0, width, OBS), zfit.Data(masses, obs=OBS))
    lb.EnvelopeMinimizer(tol=1e-6, verbosity=0, gradient=True).minimize(loss)
    assert width.numpy() == pytest.approx(np.mean((masses - 2) ** 2) ** 0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("sigma", "slope", "advice"),
    [(0.2, 1, "Use lmax=4"), (0.02, 1, "lmax=40 with method='aic', or link='log'")],
)
def test_a_range_that_does_not_suit_the_modes(sigma, slope, advice):
    with pytest.warns(UserWarning, match=advice):
        lb.EnvelopeMinimizer().minimize(analysis(events(sigma=sigma, slope=slope), sigma).loss)


@pytest.mark.parametrize(
    ("flag", "masses"),
    [("sparse", events(60, 3)), ("poor_fit", np.append(events(), np.linspace(1.4, 1.42, 300)))],
)
@pytest.mark.filterwarnings("default:The fit is flagged missing_peak")
def test_flags_are_warned_of_once(flag, masses):
    made, minimizer = analysis(masses), lb.EnvelopeMinimizer()
    with pytest.warns(UserWarning, match=flag):
        assert flag in minimizer.minimize(made.loss).flags
    minimizer.minimize(made.loss)


@pytest.mark.filterwarnings("ignore:The modes of")  # in a range of 10σ they are costly
@pytest.mark.parametrize(("sigma", "slope", "cost"), [(0.2, 1.0, 7), (0.02, 4.0, 1.3)])
def test_auto_is_blind_and_suits_the_range(sigma, slope, cost):
    masses, found = events(200_000, 0, slope=slope), []
    peak = norm.ppf((np.arange(5000) + 0.5) / 5000, 2, sigma)
    for own in (masses, np.append(masses, peak)):
        made = analysis(own, sigma, lmax="auto")
        result = lb.EnvelopeMinimizer().minimize(made.loss)
        found.append((result.values["n"], result.hesse()[made.poi]["error"]))
    (before, error), (after, error_after) = found
    least = (
        len(masses) * slope * np.exp(-slope) / -np.expm1(-2 * slope) * 2 * np.pi**0.5 * sigma
    ) ** 0.5
    assert abs(before) < 3 * error < 3 * cost * least
    assert after - before == pytest.approx(5000, abs=0.3 * error_after)


def test_auto_in_bins_is_the_same():
    made, obs = analysis(events(20_000, 300), lmax="auto"), OBS.with_binning(200)
    background = lb.BinnedLegendre(
        obs, lmax="auto", extended=zfit.Parameter("b", 1.0), label="smooth"
    )
    model = zfit.pdf.BinnedSumPDF([made.model.pdfs[0].to_binned(obs), background])
    binned = lb.EnvelopeMinimizer().minimize(
        zfit.loss.ExtendedBinnedNLL(model, made.data.to_binned(obs))
    )
    unbinned = lb.EnvelopeMinimizer().minimize(made.loss)
    assert binned.values["n"] == pytest.approx(unbinned.values["n"], abs=0.1 * unbinned.wide_error)
    with zfit.run.set_graph_mode(False):
        density = made.background.ext_pdf(np.arange(1.005, 3, 0.01)).numpy()
    assert np.asarray(background.counts()) == pytest.approx(0.01 * density, rel=0.005)


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.ExperimentalFeatureWarning")
@pytest.mark.parametrize(
    ("version", "density", "answer"),
    [
        (1, [17.318405, 7.986537, 3.357151], [175.344, 28.998]),
        (2, [17.018575, 7.826131, 3.474713], None),
    ],
)
def test_a_stored_pdf_keeps_its_numbers(version, density, answer):
    stored = (ROOT / "tests" / "stored" / f"pdf_v{version}.json").read_text()
    background, rng = lb.UnbinnedLegendre.from_json(stored), np.random.default_rng(1)
    assert background.ext_pdf([5050.0, 5280.0, 5550.0]).numpy() == pytest.approx(density, rel=1e-6)
    masses = np.append(5000 + rng.exponential(300, 6000), rng.normal(5280, 15, 200))
    obs, events = background.space, zfit.Parameter("n", 100.0)
    model = zfit.pdf.SumPDF([zfit.pdf.Gauss(5280.0, 15.0, obs, extended=events), background])
    loss = zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(masses[masses < 5600], obs=obs))
    result = lb.EnvelopeMinimizer().minimize(loss)
    fitted = [result.values["n"], result.hesse()[events]["error"]]
    if answer is None:  # it has lmax="auto", so it is fitted as a new one would be
        fresh = zfit.pdf.SumPDF([model.pdfs[0], lb.UnbinnedLegendre(obs, lmax="auto")])
        result = lb.EnvelopeMinimizer().minimize(loss.create_new(model=fresh, constraints=[]))
        answer = [result.values["n"], result.hesse()[events]["error"]]
        assert fitted == pytest.approx([183.941, 26.973], abs=0.1 * 26.973)
    assert fitted == pytest.approx(answer, rel=1e-3)


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.ExperimentalFeatureWarning")
@pytest.mark.parametrize(
    "options", [{"lmax": 3}, {"lmax": "auto"}, {"lmax": 3, "link": "log", "extended": True}]
)
def test_serialisation(options):
    options = options | ({"extended": zfit.Parameter("b", 1.0)} if "extended" in options else {})
    made, masses = analysis(events(), **options), np.linspace(1, 3, 7)
    lb.EnvelopeMinimizer().minimize(made.loss).freeze()
    with zfit.run.set_graph_mode(False):
        for pdf in (made.background, made.model):
            (loaded,) = zfit.hs3.loads(zfit.hs3.dumps(pdf))["distributions"].values()
            for again in (
                loaded,
                type(pdf).from_json(pdf.to_json()),
                zfit.dill.loads(zfit.dill.dumps(pdf)),
            ):
                # zfit's sums come back without their yield, whatever they hold.
                density = "pdf" if pdf is made.model else "ext_pdf"
                assert getattr(again, density)(masses).numpy() == pytest.approx(
                    getattr(pdf, density)(masses).numpy()
                )


def test_one_heavy_event_under_the_peak_is_flagged():
    masses = events(2000, 0)
    made = analysis(masses)
    heavy = np.append(masses, 2.0), np.append(np.ones(len(masses)), 50.0)
    loss = made.loss.create_new(data=zfit.Data(heavy[0], obs=OBS, weights=heavy[1]))
    with pytest.warns(UserWarning, match="heavy_events"):
        lb.EnvelopeMinimizer().minimize(loss)
