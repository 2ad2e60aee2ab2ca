"""Results for others: dark-photon limits, pyhf workspaces and likelihood profiles."""

import zipfile

import numpy as np
import pyhf
import pytest
import yaml
from samples import SIGMA, falling, gaussian, long_spectrum, toy_hunt
from scipy.optimize import brentq
from scipy.special import ndtr

import zfit_legendre_bump as lb

EDGES, MASSES = 100 * np.linspace(0.5, 2.5, 201), np.array([120.0, 170.3])
DENSITY = 1e7 * np.exp(-MASSES / 100) / (100 * (np.exp(-0.5) - np.exp(-2.5)))


def scan_in_mev(categories=1, **options):
    counts = falling(EDGES / 100, 1e7) + 1e5 * gaussian(EDGES, 120.0, 3.0)
    data = lb.Spectrum(counts / categories, EDGES, label="m [MeV]")
    hunt = lb.BumpHunt(data, lb.Gaussian(3.0), **options)
    if categories > 1:
        hunt = lb.CombinedHunt([hunt] * categories, efficiencies=[0.1] * categories)
    return hunt.scan(MASSES)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"categories": 2},
        {"background": lb.LegendreBackground(adapt=True)},
        {"systematics": lb.Systematics(resolution=0.1)},
    ],
)
def test_the_density_is_the_background_without_the_signal(options):
    assert scan_in_mev(**options)["background_density"] == pytest.approx(DENSITY, rel=2e-3)


def test_dark_photon_limits(tmp_path):
    scan, table = scan_in_mev(), tmp_path / "f.csv"
    wanted = (
        2 / 137.036 * scan["upper_limit"] / (3 * np.pi * MASSES * (MASSES / 1000) * DENSITY * 0.5)
    )
    table.write_text("mass,radiative fraction [%]\n100,10\n200,20\n")
    for fraction in (lambda m: m / 1000, {100: 0.1, 200: 0.2}, ([100, 200], [0.1, 0.2]), table):
        found = scan.dark_photon(radiative_fraction=fraction, branching=0.5)
        assert found["value_limit"] == pytest.approx(wanted, rel=2e-3)
    with pytest.warns(UserWarning, match="gaps of over 2σ"):
        found.save(tmp_path / "limit.lmt")
    rows = np.loadtxt(tmp_path / "limit.lmt")
    assert rows[rows[:, 1] < 1e5] == pytest.approx(
        np.transpose([MASSES / 1000, wanted**0.5]), rel=2e-3
    )
    # The efficiencies of categories cancel too.
    split = scan_in_mev(categories=2, method="wide").dark_photon(radiative_fraction=0.1)
    assert split["value"][0] == pytest.approx(
        scan.dark_photon(radiative_fraction=0.1)["value"][0], rel=0.01
    )
    with pytest.raises(lb.InputError, match="is a fraction"):
        scan.dark_photon(radiative_fraction=8)
    with pytest.raises(lb.InputError, match="dark_photon"):
        scan.save(tmp_path / "limit.lmt")


def by_pyhf(spec):
    """z and the 95% CLs limit, from pyhf's fits."""
    workspace = pyhf.Workspace(spec)
    model = workspace.model()
    data, poi = workspace.data(model), model.config.poi_index
    best, least = pyhf.infer.mle.fit(data, model, return_fitted_val=True)

    def rise(at, seen, lowest):
        return max(
            pyhf.infer.mle.fixed_poi_fit(at, seen, model, return_fitted_val=True)[1] - lowest, 0
        )

    null = pyhf.infer.mle.fixed_poi_fit(0.0, data, model)
    asimov = model.expected_data(null)
    floor = pyhf.infer.mle.twice_nll(null, asimov, model)[0]

    def cls(at):
        root = rise(at, data, least) ** 0.5
        return ndtr(-root) / ndtr(rise(at, asimov, floor) ** 0.5 - root) - 0.05

    start, end = max(best[poi], 0), model.config.suggested_bounds()[poi][1]
    return np.sign(best[poi]) * rise(0.0, data, least) ** 0.5, brentq(
        cls, start + 0.02 * (end - start), start + 0.15 * (end - start), rtol=2e-3
    )


SYSTEMATICS = lb.Systematics(efficiency=0.1, resolution=0.05, mass_scale=0.002)
ASYMMETRIC = lb.Systematics(
    efficiency=(-0.2, 0.05), shapes=(lb.Gaussian(0.9 * SIGMA), lb.Gaussian(1.2 * SIGMA))
)
HUNTS = {
    "plain": lambda **kind: toy_hunt(strength=4, **kind),
    "log link": lambda **kind: toy_hunt(
        strength=4, background=lb.LegendreBackground(link="log"), **kind
    ),
    "adapt": lambda **kind: toy_hunt(
        strength=4, background=lb.LegendreBackground(adapt=True), **kind
    ),
    "systematics": lambda **kind: toy_hunt(strength=4, systematics=SYSTEMATICS, **kind),
    "asymmetric": lambda **kind: toy_hunt(strength=8, systematics=ASYMMETRIC, **kind),
    "categories": lambda **kind: lb.CombinedHunt(
        [
            toy_hunt(strength=2, seed=k, background=lb.LegendreBackground(lmax=4), **kind)
            for k in (1, 2)
        ],
        efficiencies=[0.5, 0.5],
        systematics=lb.Systematics(efficiency=0.1),
    ),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pyhf's use of jsonschema
@pytest.mark.filterwarnings("ignore:This export holds the wide model")
@pytest.mark.parametrize("name", HUNTS)
def test_pyhf_reproduces_the_wide_model(name):
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-3))
    spec, wide = HUNTS[name]().fit(1.0).to_pyhf(), HUNTS[name](method="wide").fit(1.0)
    z, limit = by_pyhf(spec)
    assert z == pytest.approx(wide.significance, abs=0.02)
    assert limit == pytest.approx(wide.upper_limit(), rel=0.02)
    assert ("linearised" in spec["measurements"][0]["name"]) == (
        name in ("log link", "systematics", "asymmetric")
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pyhf_with_its_defaults_reproduces_a_submodel():
    pyhf.set_backend("numpy", "scipy")
    modes, fit = [0, 1, 2, 3, 5, 7, 9], toy_hunt(strength=4).fit(1.0)
    own = toy_hunt(strength=4, method=[modes]).fit(1.0)
    z, limit = by_pyhf(fit.to_pyhf(modes=modes))
    assert z == pytest.approx(own.significance, abs=0.02)
    assert limit == pytest.approx(own.upper_limit(), rel=0.02)
    with pytest.raises(lb.InputError, match="not a submodel"):
        fit.to_pyhf(modes=[0, 2])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("level", [1e2, 1e3, 2e4])
def test_pyhf_with_its_defaults_reproduces_the_limit_in_a_unit(level):
    pyhf.set_backend("numpy", "scipy")
    edges = np.linspace(0, 100, 201)
    counts = np.random.default_rng(0).poisson(level * np.exp(-edges[1:] / 60))
    fit = lb.BumpHunt((counts, edges), lb.Gaussian(2.0), method="wide").fit(50.0)
    workspace = pyhf.Workspace(fit.to_pyhf(unit=fit.upper_limit()))
    model = workspace.model()
    cls = pyhf.infer.hypotest(1.0, workspace.data(model), model, test_stat="q")
    assert cls == pytest.approx(0.05, abs=0.001)


def adapted(seed, events=1e6, **options):
    background = lb.LegendreBackground(adapt=True, **options)
    return lb.BumpHunt(long_spectrum(seed, events), lb.Gaussian(SIGMA), background=background)


def test_an_export_with_another_limit_says_so():
    fit = adapted(1).fit(2.0)
    with pytest.warns(UserWarning, match=rf'is {fit.upper_limit():.4g}.*modes="selected"'):
        fit.to_pyhf()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pyhf_holds_the_constrained_modes_and_two_exports_combine():
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-3))
    hunts = {"barrel": adapted(1, lump=False), "endcap": adapted(2, 1e5, lump=False)}
    for hunt in hunts.values():
        fit = hunt.fit(2.0)
        z, limit = by_pyhf(fit.to_pyhf(modes="selected"))
        assert z == pytest.approx(fit.significance, abs=0.01)
        assert limit == pytest.approx(fit.upper_limit(), rel=0.01)
    spaces = [pyhf.Workspace(hunt.fit(2.0).to_pyhf(name=name)) for name, hunt in hunts.items()]
    both = pyhf.Workspace.combine(*spaces, join="outer")
    limit = lb.CombinedHunt(list(hunts.values()), efficiencies=[1, 1]).fit(2.0).upper_limit()
    model = both.model()
    assert pyhf.infer.hypotest(limit, both.data(model), model, test_stat="q") == pytest.approx(
        0.05, abs=0.002
    )


def test_hepdata_holds_the_spectrum_and_its_curve(tmp_path):
    hunt = adapted(1)
    hunt.scan([2.0]).save(tmp_path / "out.zip")
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        data, curve = yaml.safe_load(archive.read("spectrum.yaml"))["dependent_variables"]
    assert [cell["value"] for cell in data["values"]] == hunt.spectrum.counts.tolist()
    assert [cell["value"] for cell in curve["values"]] == hunt.fit_background().expected.tolist()


def test_a_fit_has_every_column_of_a_scan():
    hunt = lb.CombinedHunt([adapted(1), adapted(2)], efficiencies=[0.3, 0.5])
    fit, scan = hunt.fit(2.0), hunt.scan([2.0])
    assert set(fit.keys()) == set(scan)
    for name in scan:
        if isinstance(fit[name], str):
            assert fit[name] == scan[name].item()
        else:
            assert fit[name] == pytest.approx(scan[name].item(), rel=1e-4, nan_ok=True)
        if name not in ("upper_limit", "modes", "flags", "background"):  # those are richer in a fit
            assert getattr(fit, name) == pytest.approx(fit[name], nan_ok=True)


def test_a_workspace_that_cannot_follow_the_model_warns():
    signal = lb.Gaussian(lb.Floating(SIGMA, limits=(0.3 * SIGMA, 2 * SIGMA)))
    fit = lb.BumpHunt(toy_hunt(strength=2).spectrum, signal).fit(1.0)
    with pytest.warns(UserWarning, match="far from linear"):
        fit.to_pyhf(modes="selected")


def test_hepdata_holds_the_profile(tmp_path):
    hunt = toy_hunt(strength=3)
    hunt.scan([1.0, 1.0 + SIGMA]).save(tmp_path / "out.zip", profiles=True)
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        (name,) = (own for own in archive.namelist() if "profile" in own)
        table = yaml.safe_load(archive.read(name))
    mass, yields, rises = (
        np.array([cell["value"] for cell in own["values"]])
        for own in table["independent_variables"] + table["dependent_variables"]
    )
    assert rises[mass == 1] == pytest.approx(hunt.fit(1.0).profile(yields[mass == 1]), abs=2e-3)
