"""Peaks that a model lacks, shapes under the modes, and the other things that a converted script is told."""

import pickle
import re
import warnings
from typing import ClassVar

import numpy as np
import pytest
import zfit
import zfit.z.numpy as znp
from iminuit import Minuit
from samples import ROOT
from scipy.stats import norm
from zfit_samples import value_of

import zfit_legendre_bump as lb

OBS = zfit.Space("mass", 5000.0, 5600.0)
NEAR_THRESHOLD = zfit.Space("mass", 0.0, 15.0)


def events(*peaks, seed=0, count=8000):
    rng = np.random.default_rng(seed)
    falling = 5000 - 300 * np.log1p(rng.random(count) * np.expm1(-2.0))
    return np.concatenate([falling, *(rng.normal(*peak) for peak in peaks)])


def fitted(masses, *others, floats=False, lmax="auto", bins=None):
    """The result, and the texts of its warnings."""
    mean = zfit.Parameter("mean", 5280.0, 5250, 5310, floating=floats)
    width = zfit.Parameter("width", 15.0, 5, 45, floating=floats)
    terms = [zfit.pdf.Gauss(mean, width, OBS, extended=zfit.Parameter("n", 100.0)), *others]
    data = zfit.Data(masses, obs=OBS)
    if bins:
        binned = OBS.with_binning(bins)
        terms = [*(term.to_binned(binned) for term in terms), lb.BinnedLegendre(binned, lmax=lmax)]
        loss = zfit.loss.ExtendedBinnedNLL(zfit.pdf.BinnedSumPDF(terms), data.to_binned(binned))
    else:
        model = zfit.pdf.SumPDF([*terms, lb.UnbinnedLegendre(OBS, lmax=lmax)])
        loss = zfit.loss.ExtendedUnbinnedNLL(model, data)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = lb.EnvelopeMinimizer().minimize(loss)
    return result, [str(each.message) for each in caught if each.category is UserWarning]


def answer(result):
    return result.values["n"], result.hesse("n")[result._floating("n")]["error"]


@pytest.mark.parametrize(
    ("signal", "missing", "options"),
    [
        (0, (5367, 15, 500), {}),
        (500, (5367, 15, 500), {"floats": True}),
        (0, (5200, 24, 1500), {"bins": 120}),
        (300, (5340, 11, 300), {"lmax": 14}),
        (300, (5560, 15, 400), {}),
    ],
)
def test_a_missing_peak_is_named_with_the_line_that_mends_the_fit(signal, missing, options):
    masses = events((5280, 15, signal), missing)
    result, said = fitted(masses, **options)
    assert "missing_peak" in result.flags
    assert not any("n=-" in text for text in said)
    (line,) = re.findall(
        r'Gauss\((\S+), (\S+), obs, extended=zfit.Parameter\("n_peak1", (\d+)\)\)', " ".join(said)
    )
    mass, sigma, size = map(float, line)
    assert mass == pytest.approx(missing[0], abs=0.4 * missing[1])
    assert [sigma, size] == pytest.approx(missing[1:], rel=0.3)

    added = zfit.pdf.Gauss(mass, sigma, OBS, extended=zfit.Parameter("n_peak1", size))
    result, said = fitted(masses, added, **options)
    value, error = answer(result)
    assert not [text for text in said if "flagged" in text or "better" in text]
    assert value == pytest.approx(signal, abs=3 * error)


def test_clean_fits_are_quiet():
    for seed, count in enumerate([2000, 8000, 8000, 30_000, 100_000, 300_000]):
        masses = events((5280, 15, 6 * int(count**0.5)), seed=seed, count=count)
        assert fitted(masses, floats=seed % 2 == 1)[1] == []


class Threshold(zfit.pdf.ZPDF):
    _N_OBS = 1
    _PARAMS: ClassVar = ["power", "slope"]

    def _unnormalized_pdf(self, x):
        x = znp.maximum(x.unstack_x(), 1e-12)
        return x ** self.params["power"] * znp.exp(self.params["slope"] * x)


def threshold(**options):
    power, slope = zfit.Parameter("power", 0.7, 0.05, 3), zfit.Parameter("slope", -0.1, -1, 1)
    return Threshold(obs=NEAR_THRESHOLD, power=power, slope=slope, **options)


def near_threshold(background, counts):
    binned = NEAR_THRESHOLD.with_binning(len(counts))
    peak = zfit.pdf.Gauss(2.5, 0.5, NEAR_THRESHOLD, extended=zfit.Parameter("n", 500.0))
    model = zfit.pdf.BinnedSumPDF([peak.to_binned(binned), background(binned)])
    return zfit.loss.ExtendedBinnedNLL(model, zfit.data.BinnedData.from_tensor(binned, counts))


@pytest.mark.parametrize("wrong", [0.0, 0.5])
def test_a_shape_at_a_threshold_costs_little_and_holds_when_it_is_wrong(wrong):
    edges = np.linspace(0, 15, 91)
    x = np.linspace(0, 15, 90 * 40 + 1)[1:] - 15 / 7200
    peak = np.diff(norm.cdf(edges, 2.5, 0.5))

    def shares(density):
        return density.reshape(90, -1).sum(axis=1) / density.sum()

    counts = (
        1e5 * shares(x**0.5 * np.exp(-0.03 * x) * (1 + wrong * np.exp(-((x / 5) ** 2))))
        + 2000 * peak
    )
    counts = np.rint(counts)

    def deviance(n, b, power, slope):
        expected = n * peak + b * shares(x**power * np.exp(slope * x))
        return 2 * np.sum(expected - counts + counts * np.log(counts / expected))

    original = Minuit(deviance, 2000, 1e5, 0.5, -0.03).migrad().hesse()
    loss = near_threshold(
        lambda obs: lb.BinnedLegendre(obs, lmax="auto", shape=threshold()), counts
    )
    result = lb.EnvelopeMinimizer().minimize(loss)
    value, error = answer(result)
    assert value_of(loss) == pytest.approx(result.fmin, abs=0.01)
    assert value == pytest.approx(2000, abs=0.6 * error)
    if wrong:
        assert abs(original.values["n"] - 2000) > 3 * original.errors["n"]
        return
    assert error < 1.3 * original.errors["n"]
    assert result.values["power"] == pytest.approx(0.5, abs=0.02)
    with pytest.warns(UserWarning, match="shape=old_background"):
        lb.EnvelopeMinimizer().minimize(
            near_threshold(lambda obs: lb.BinnedLegendre(obs, lmax="auto"), counts)
        )


@pytest.mark.filterwarnings("ignore:set_yield")
def test_a_shape_gives_its_yield_and_needs_soft_modes():
    given = zfit.Parameter("b", 100.0)
    assert (
        lb.UnbinnedLegendre(
            NEAR_THRESHOLD, lmax="auto", shape=threshold(extended=given)
        ).get_yield()
        is given
    )
    background = lb.UnbinnedLegendre(NEAR_THRESHOLD, lmax="auto", shape=threshold())
    background.set_yield(given)
    assert {"b", "power", "slope"} < {parameter.name for parameter in background.get_params()}
    with pytest.raises(lb.InputError, match="lmax='auto'"):
        lb.UnbinnedLegendre(NEAR_THRESHOLD, shape=threshold())
    with pytest.raises(lb.InputError, match="HistogramPDF"):
        lb.BinnedLegendre(NEAR_THRESHOLD.with_binning(9), lmax="auto", shape=([1.0], [0.0, 15.0]))


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.ExperimentalFeatureWarning")
def test_a_stored_pdf_on_a_shape_keeps_its_density():
    stored = lb.UnbinnedLegendre.from_json((ROOT / "tests" / "stored" / "pdf_v3.json").read_text())
    masses = np.linspace(5000, 5600, 6001)
    density = np.exp(-masses / 250 + 0.2 * (2 * np.log(masses / 5000) / np.log(1.12) - 1))
    density *= 700 / np.trapezoid(density, masses)
    for pdf in (stored, lb.UnbinnedLegendre.from_json(stored.to_json())):
        with zfit.run.set_graph_mode(False):
            assert pdf.ext_pdf(masses[::1000]).numpy() == pytest.approx(density[::1000], rel=1e-6)


def test_sampling_warns_until_the_background_has_a_shape():
    background = lb.UnbinnedLegendre(OBS, lmax="auto", extended=zfit.Parameter("b", 500.0))
    model = zfit.pdf.SumPDF(
        [zfit.pdf.Gauss(5280.0, 15.0, OBS, extended=zfit.Parameter("n", 5.0)), background]
    )
    binned = lb.BinnedLegendre(OBS.with_binning(60))
    with zfit.run.set_graph_mode(False):
        for draw in (model.sample, model.create_sampler, lambda n: binned.sample(n)):
            with pytest.warns(UserWarning, match="never been fitted, so it is flat"):
                draw(10)
        lb.EnvelopeMinimizer().minimize(
            zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(events(), obs=OBS))
        )
        assert np.mean(model.sample(2000).value()) == pytest.approx(events().mean(), abs=15)
        assert len(lb.UnbinnedLegendre(OBS, data=events()).sample(10).value()) == 10


def test_the_usual_questions_to_minuit_are_answered():
    result, _ = fitted(events((5280, 15, 300)), floats=True)
    minuit, original = result.info["minuit"], result.info["original"]
    assert minuit.fmin is original
    assert all([minuit.valid, minuit.accurate, original.is_valid, original.has_posdef_covar])
    assert not any([original.has_made_posdef_covar, original.has_parameters_at_limit])
    assert minuit.fval == original.fval == result.fmin
    assert 0 <= original.edm < original.edm_goal
    with pytest.raises(lb.InputError, match=r"No Minuit has run.*'mncontour'.*errors\(\)"):
        minuit.mncontour("n", "mean")
    result.freeze()
    assert pickle.loads(pickle.dumps(result)).info["original"].has_accurate_covar
