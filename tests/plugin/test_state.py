"""A PDF is its parameters, the loss is what was minimised, and no answer depends on what came before."""

import json
import warnings

import numpy as np
import pytest
import tensorflow as tf
import zfit
from hepstats.hypotests import Discovery, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray
from numpy.polynomial.legendre import legval
from samples import ROOT
from scipy.stats import norm
from zfit.minimizers.termination import EDM
from zfit_samples import value_of

import zfit_legendre_bump as lb

OBS = zfit.Space("mass", 5000.0, 5600.0)
BINNED = OBS.with_binning(120)
POINTS = np.array([5050.0, 5280.0, 5550.0])
EXPERIMENTAL = "ignore::zfit.util.warnings.ExperimentalFeatureWarning"


def masses(seed=1, background=20_000, signal=400, slope=300.0, mass=5280.0, wave=0.0):
    rng = np.random.default_rng(seed)
    falling = 5000 - slope * np.log1p(rng.random(background) * np.expm1(-600 / slope))
    kept = rng.random(background) * (1 + wave) < 1 + wave * np.sin(falling / 45)
    return np.append(falling[kept], rng.normal(mass, 15, signal))


class Script:
    def __init__(self, kind="unbinned", lmax="auto", floats=False):
        self.kind = kind
        self.n = zfit.Parameter("n", 100.0, stepsize=3)
        self.b = zfit.Parameter("b", 10_000.0)
        self.mean = zfit.Parameter("mean", 5278.0, 5050, 5550, floating=floats)
        self.width = zfit.Parameter("width", 14.0, 8, 30, floating=floats)
        self.minimizer = lb.EnvelopeMinimizer()
        peak = zfit.pdf.Gauss(self.mean, self.width, OBS, extended=self.n)
        if kind == "binned":
            self.background = lb.BinnedLegendre(BINNED, lmax=lmax, extended=self.b)
            self.model = zfit.pdf.BinnedSumPDF([peak.to_binned(BINNED), self.background])
        elif kind == "fraction":
            self.n = zfit.Parameter("n", 0.02, 0, 1)
            self.background = lb.UnbinnedLegendre(OBS, lmax=lmax, extended=False)
            peak = zfit.pdf.Gauss(self.mean, self.width, OBS)
            self.model = zfit.pdf.SumPDF([peak, self.background], fracs=self.n)
        else:
            extended = None if kind == "own yield" else self.b
            self.background = lb.UnbinnedLegendre(OBS, lmax=lmax, extended=extended)
            self.model = zfit.pdf.SumPDF([peak, self.background])
        self.parameters = list(self.model.get_params(floating=None))

    def loss(self, events, model=None, **options):
        data = zfit.Data(events, obs=OBS) if isinstance(events, np.ndarray) else events
        if self.kind == "binned":
            return zfit.loss.ExtendedBinnedNLL(
                model or self.model, data.to_binned(BINNED), **options
            )
        kind = zfit.loss.UnbinnedNLL if self.kind == "fraction" else zfit.loss.ExtendedUnbinnedNLL
        return kind(model or self.model, data, **options)

    def fit(self, events, **options):
        return self.minimizer.minimize(self.loss(events, **options))

    def curve(self):
        with zfit.run.set_graph_mode(False):
            if self.kind == "binned":
                return np.asarray(self.background.rel_counts())
            return np.asarray(self.background.pdf(POINTS))

    def answers(self, result):
        """What a user may ask, in units of roughly their errors."""
        errors = result.errors([self.n])[0][self.n]
        hesse = result.hesse([self.n])[self.n]["error"]
        return (
            np.array([result.params[self.n]["value"], errors["lower"], errors["upper"], hesse]) / 50
        )


@pytest.mark.filterwarnings("ignore:The fit", "ignore:The range of")
@pytest.mark.parametrize(
    ("seed", "kind", "lmax"),
    [(0, "unbinned", "auto"), (1, "binned", "auto"), (2, "own yield", "auto"), (3, "unbinned", 10)],
)
def test_no_answer_depends_on_what_came_before(seed, kind, lmax):
    """Each fit is repeated by a new script that is given only the values and which of them are fixed.

    A loss keeps its constraints when a shape that has floated is held, as a profile needs. That alone may
    move an answer, by a small part of its error.
    """
    rng = np.random.default_rng(seed)
    script = Script(kind, lmax, floats=True)
    samples = [masses(1, wave=0.1), masses(2, slope=150.0)]
    losses = [script.loss(events) for events in samples]
    if kind != "binned":
        script.minimizer.minimize(losses[0])
        zfit.settings.set_seed(seed + 10)
        sampler = script.model.create_sampler()
        losses.append(script.loss(sampler))
    groups = [[script.mean], [script.width], list(script.background.get_params(is_yield=False))]
    history = []
    for action in ["fit", *rng.choice(["fit", "fit", "fix", "restore", "resample", "ask"], 16)]:
        if action == "fit":
            loss = losses[rng.integers(len(losses))]
            fresh = Script(kind, lmax)
            for old, new in zip(script.parameters, fresh.parameters, strict=True):
                new.set_value(old.numpy())
                new.floating = old.floating
            result = script.minimizer.minimize(loss)
            events = (
                samples[losses.index(loss)] if kind == "binned" else np.ravel(loss.data[0].value())
            )
            wanted = fresh.answers(fresh.fit(events))
            shapes_float = script.mean.floating and script.width.floating
            wanted = pytest.approx(wanted, abs=wanted[3] * (0.03 if shapes_float else 0.1))
            fixed = {p: p.numpy() for p in script.parameters if not p.floating}
            history.append((result, wanted, script.curve(), fixed))
        elif action == "fix":
            for parameter in groups[rng.integers(len(groups))]:
                parameter.floating = not parameter.floating
        elif action == "resample" and kind != "binned":
            zfit.settings.set_seed(seed)
            sampler.resample()
            assert np.mean(sampler.value()) == pytest.approx(samples[0].mean(), abs=6)
        elif action == "restore":
            result, _, curve, fixed = history[rng.integers(len(history))]
            zfit.param.set_values(list(fixed), list(fixed.values()))
            result.update_params()
            assert script.curve() == pytest.approx(curve, rel=1e-9)
        elif action == "ask":
            result, wanted, _, _ = history[rng.integers(len(history))]
            assert script.answers(result) == wanted
    for result, wanted, _, _ in history:
        assert script.answers(result) == wanted


@pytest.mark.filterwarnings("ignore:The range of")
@pytest.mark.parametrize("lmax", ["auto", 10])
@pytest.mark.parametrize("kind", ["unbinned", "binned", "fraction", "own yield"])
def test_the_loss_is_what_was_minimised(kind, lmax):
    script = Script(kind, lmax)
    script.mean.floating = True
    constraint = zfit.constraint.GaussianConstraint(script.mean, 5281.0, sigma=2.0)
    loss = script.loss(masses(wave=0.1), constraints=constraint)
    best = script.minimizer.minimize(loss)
    assert value_of(loss) == pytest.approx(best.fmin, abs=2e-3)
    assert EDM(1e-3, loss, list(best.params)).converged(best)
    for parameter, value in ((script.n, 0.0), (script.mean, 5284.0)):
        best.update_params()
        parameter.set_value(value)
        parameter.floating = False
        held = script.minimizer.minimize(loss)
        parameter.floating = True
        assert value_of(loss) == pytest.approx(held.fmin, abs=2e-3)
        assert 2 * (held.fmin - best.fmin) == pytest.approx(
            best.profile(value, parameter), abs=2e-3
        )


@pytest.mark.parametrize(("kind", "lmax"), [("unbinned", "auto"), ("binned", 10)])
def test_hepstats_with_only_the_yield_floating(kind, lmax):
    script = Script(kind, lmax)
    loss = script.loss(masses(signal=150))
    script.minimizer.minimize(loss)
    for parameter in script.background.get_params():
        parameter.floating = False
    wanted = script.minimizer.minimize(loss).profile(0.0)[0] ** 0.5
    calculator = AsymptoticCalculator(loss, script.minimizer)
    assert Discovery(calculator, POI(script.n, 0)).result(0)[1] == pytest.approx(wanted, abs=2e-3)


def test_weights_with_only_the_yield_floating_are_refused():
    script = Script()
    events = masses()
    loss = script.loss(zfit.Data(events, obs=OBS, weights=np.full(len(events), 3.0)))
    script.minimizer.minimize(loss)
    for parameter in script.background.get_params():
        parameter.floating = False
    with pytest.raises(lb.InputError, match="EnvelopeCalculator"):
        Discovery(AsymptoticCalculator(loss, script.minimizer), POI(script.n, 0)).result(0)


def test_the_stock_limit_is_our_own_with_soft_modes():
    script = Script()
    loss = script.loss(masses(signal=0, wave=0.1))
    grid = POIarray(script.n, np.linspace(5, 300, 15))
    stock, ours = (
        UpperLimit(kind(loss, script.minimizer), grid, POI(script.n, 0)).upperlimit(printlevel=0)
        for kind in (AsymptoticCalculator, lb.EnvelopeCalculator)
    )
    assert stock["observed"] == pytest.approx(ours["observed"], rel=0.02)
    assert stock["expected"] == pytest.approx(ours["expected"], rel=0.02)


@pytest.mark.parametrize("kind", ["unbinned", "binned"])
def test_a_shape_from_a_control_sample_stays(kind):
    script = Script(kind)
    with pytest.warns(UserWarning, match="has no signal"):
        script.fit(masses(2, 100_000, 0), model=script.background)
    for parameter in script.background.get_params(is_yield=False):
        parameter.floating = False
    before = script.curve()
    result = script.fit(masses())
    assert script.curve() == pytest.approx(before, rel=1e-12)
    assert result.effective_parameters == 2


@pytest.mark.filterwarnings("ignore:The fit")
def test_a_scan_of_a_fixed_mass_does_not_depend_on_its_first():
    found = []
    for first in (5100.0, 5280.0, 5285.0):
        script = Script()
        loss = script.loss(masses(wave=0.1))
        for mass in (first, 5280.0):
            script.mean.set_value(mass)
            result = script.minimizer.minimize(loss)
        found.append(script.answers(result))
    assert found[0] == pytest.approx(found[1], abs=1e-4)
    assert found[2] == pytest.approx(found[1], abs=1e-4)


def test_the_choice_is_made_with_the_fitted_shape():
    found = []
    for width in (9.0, 15.0, 25.0):
        script = Script(floats=True)
        script.width.set_value(width)
        found.append(script.answers(script.fit(masses(signal=20_000))))
    error = found[1][3]
    assert np.ptp(found, axis=0).max() < 0.02 * error


@pytest.mark.filterwarnings("ignore:The fit is flagged")
def test_the_fit_keeps_to_its_start_and_tells_of_a_better_minimum():
    script = Script(floats=True)
    script.width.floating = False
    loss = script.loss(np.append(masses(signal=250), masses(3, 0, 700, mass=5480.0)))
    with pytest.warns(UserWarning, match=r"better one.*mean=54[78]"):
        assert script.minimizer.minimize(loss).values["mean"] == pytest.approx(5280, abs=8)
    script.mean.set_value(5470.0)
    assert script.minimizer.minimize(loss).values["mean"] == pytest.approx(5480, abs=5)


def test_toys_of_another_shape_get_their_own_choice_or_a_warning():
    script = Script()
    script.fit(masses(1, 500, 20, slope=1e4))
    spiked = np.append(masses(3, 48_000, 200), [5100.0] * 2000)
    toys = [spiked, masses(2, 50_000, 200, slope=80.0)]
    sampler = zfit.data.SamplerData.from_sampler(
        sample_and_weights_func=lambda n, params: (tf.constant(toys[-1][:, None]), None),
        n=len(spiked),
        obs=OBS,
    )
    loss = script.loss(sampler)
    value, _, _, error = 50 * script.answers(script.minimizer.minimize(loss))
    assert value == pytest.approx(200, abs=3 * error)
    toys.pop()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(2):
            sampler.resample()
            script.minimizer.minimize(loss)
    assert sum("toy is flagged" in str(each.message) for each in said) == 1


def test_a_parameter_that_the_loss_lacks_is_refused():
    script = Script()
    with pytest.raises(lb.InputError, match="slope"):
        script.minimizer.minimize(script.loss(masses()), [zfit.Parameter("slope", 1.0), script.n])


@pytest.mark.parametrize("kind", ["binned", "fraction"])
def test_the_parameters_in_effect_give_a_fair_chi2(kind):
    script = Script(kind)
    edges = np.linspace(5000, 5600, 25)
    excess = []
    with warnings.catch_warnings(action="ignore"), zfit.run.set_graph_mode(False):
        for seed in range(40):
            events = masses(seed, wave=0.15)
            result = script.fit(events)
            if kind == "binned":
                expected = np.asarray(script.background.counts()).reshape(24, 5).sum(axis=1)
                expected = expected + script.n.numpy() * np.diff(norm.cdf(edges, 5278, 14))
            else:
                density = script.model.pdf(np.arange(5000.5, 5600)).numpy()
                expected = len(events) * density.reshape(24, 25).sum(axis=1)
            chi2 = np.sum((np.histogram(events, edges)[0] - expected) ** 2 / expected)
            excess.append(chi2 - (24 - (kind == "fraction") - result.effective_parameters))
    assert np.mean(excess) == pytest.approx(0, abs=3 * np.std(excess) / 40**0.5)


@pytest.mark.filterwarnings(EXPERIMENTAL)
def test_a_fitted_loss_can_be_stored():
    script = Script()
    loss = script.loss(masses(background=5000, wave=0.2))
    script.minimizer.minimize(loss)
    (penalty,) = loss.constraints
    assert value_of(zfit.dill.loads(zfit.dill.dumps(loss))) == pytest.approx(
        value_of(loss), abs=1e-6
    )
    (stored,) = loss.to_dict()["constraints"]
    assert value_of(type(penalty).from_dict(stored)) == pytest.approx(value_of(penalty))
    second = (ROOT / "tests" / "stored" / "penalty_v2.json").read_text()
    # With the coefficients 1 and 2 about the centres 0 and 1, and a charge of 2 for the second.
    wanted = 3 + 0.5 * (4 + 2 * 1 + 9 + 2)
    assert value_of(type(penalty).from_json(second)) == pytest.approx(wanted)
    first = (ROOT / "tests" / "stored" / "penalty_v1.json").read_text()
    wanted = json.loads(first)["constant"] + 0.5 * ((0.897608 / 10) ** 2 + (0.0263306 / 5) ** 2)
    assert value_of(type(penalty).from_json(first)) == pytest.approx(wanted, abs=1e-7)


@pytest.mark.filterwarnings(EXPERIMENTAL)
def test_a_pdf_stored_before_its_first_fit_keeps_its_density():
    stored = json.loads((ROOT / "tests" / "stored" / "pdf_v1.json").read_text()) | {"automatic": []}
    series = [500.0, -300.0, 60.0] + [0.0] * 14
    for coefficient, value in zip(stored["coeffs"], series, strict=True):
        coefficient["value"] = value
    density = lb.UnbinnedLegendre.from_json(json.dumps(stored)).pdf(POINTS).numpy()
    assert density == pytest.approx(legval((POINTS - 5300) / 300, series) / 300_000, rel=1e-6)
