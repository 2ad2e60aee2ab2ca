"""A real peak is reported wherever it lies, and units, order and spelling change no answer."""

import zipfile

import numpy as np
import pytest
import yaml
from scipy.stats import norm

import zfit_legendre_bump as lb

EDGES = np.linspace(50, 150, 401)
FALLING = 2e4 * np.exp(-EDGES[1:] / 50)
ADAPT = lb.LegendreBackground(adapt=True)


def peak(mass, sigma=1.0):
    return np.diff(norm.cdf(EDGES, mass, sigma))


def hunt(signal=0.0, seed=1, unit=1.0, shape=None, **options):
    counts = np.random.default_rng(seed).poisson(FALLING + signal)
    spectrum = lb.Spectrum(counts, EDGES * unit, label="m_{#mu#mu} [GeV]")
    return lb.BumpHunt(spectrum, shape or lb.Gaussian(unit), **options)


@pytest.mark.parametrize("background", [None, ADAPT])
@pytest.mark.parametrize("seed", range(3))
def test_where_a_peak_lies_between_test_masses(seed, background):
    mass = 100 + np.random.default_rng(seed).uniform(0.15, 0.35)
    search = hunt(1e5 * peak(mass), seed, background=background)
    scan = search.scan([99.5, 100.0, 100.5, 101.0])
    top = scan["significance"].argmax()
    assert scan["flags"][top] == ""
    assert search.fit(scan["mass"][top]).gof_pvalue == pytest.approx(
        scan["gof_pvalue"][top], rel=0.01
    )


def test_a_peak_of_the_wrong_shape_stays_flagged_and_has_no_global_p():
    scan = hunt(1e5 * peak(100.0, 1.5)).scan(np.arange(65.0, 105.0))
    assert "poor_fit" in scan["flags"][scan["significance"].argmax()]
    with pytest.warns(UserWarning, match="is at a flagged mass"):
        found = scan.global_pvalue(toys=250, rng=1)
    assert "NONE for the largest excess" in repr(found)


def test_the_summary_lists_a_peak_beside_a_stronger_one():
    scan = hunt(6e4 * peak(98) + 1e4 * peak(102), background=ADAPT).scan(np.arange(96.0, 104, 0.5))
    results = [line for line in repr(scan).splitlines() if "not a result" not in line]
    assert all(any(f"at mass {mass} " in line for line in results) for mass in (98, 102))


@pytest.mark.parametrize("background", [None, ADAPT])
def test_the_unit_of_mass(background):
    masses = np.random.default_rng(0).uniform(70, 130, 3)
    one, other = (hunt(unit=k, background=background).scan(k * masses) for k in (1.0, 1e3))
    assert other["upper_limit"] == pytest.approx(one["upper_limit"], rel=1e-3)


def test_the_order_of_categories_and_one_without_efficiency():
    hunts, shares = [hunt(), hunt(seed=2)], [1.0, lambda mass: max(mass / 50 - 2.1, 0.0)]
    one, other = (
        lb.CombinedHunt(hunts[::step], efficiencies=shares[::step]).scan([100.0, 120.0])
        for step in (1, -1)
    )
    assert other["upper_limit"] == pytest.approx(one["upper_limit"], rel=1e-4)
    assert one["upper_limit"][0] == pytest.approx(hunts[0].fit(100.0).upper_limit(), rel=1e-3)


def test_python_the_command_and_toml(command, tmp_path):
    shape = lb.Mixture([(0.7, lb.Gaussian(1.0)), (0.3, lb.Gaussian(2.0))])
    search = hunt(shape=shape, vetoes=[(85, 87)])
    np.savez(tmp_path / "h.npz", counts=search.spectrum.counts, edges=EDGES)
    words = "0.7 gaussian + 0.3 gaussian*2"
    options = ["--veto", 85, 87, "--range", 99, 101, "--normalisation", "40%", "--no-plot"]
    command("scan", tmp_path / "h.npz", "--sigma", 1, "--shape", words, *options, "-o", "a.json")
    (tmp_path / "s.toml").write_text(
        f'source = "h.npz"\nsigma = 1\nshape = "{words}"\nveto = [[85, 87]]\nrange = [99, 101]\n'
        'normalisation = "40%"\nno_plot = true\noutput = ["b.json"]\n'
    )
    command("run", tmp_path / "s.toml")
    wanted = search.scan(search.masses(99, 101))["upper_limit"] / 0.4
    for name in ("a.json", "b.json"):
        assert lb.load(name)["value_limit"] == pytest.approx(wanted, rel=1e-5)


def test_a_veto_of_the_whole_search_applies_where_there_are_data(command, tmp_path):
    counts = hunt().spectrum.counts
    np.savez(tmp_path / "a.npz", counts=counts, edges=EDGES)
    np.savez(tmp_path / "b.npz", counts=counts[200:], edges=EDGES[200:])
    tables = "".join(f'[[category]]\nsource = "{n}.npz"\nefficiency = 0.5\n' for n in "ab")
    (tmp_path / "s.toml").write_text(
        'sigma = 1\nrange = [115, 116]\nveto = [[85, 95]]\nresonance = ["70"]\nno_plot = true\n'
        f'output = ["s.json"]\n{tables}'
    )
    command("run", tmp_path / "s.toml")
    assert [own["vetoes"] for own in lb.load("s.json").settings["categories"]] == [[[85, 95]], []]


def test_a_mixture_against_scipy():
    wide = lb.Gaussian(lb.Floating(2.5, error=0.2))
    shape = lb.Mixture([(lambda m: m / 125, lb.Gaussian(1.0)), (lambda m: 1 - m / 125, wide)])
    signal = 0.8 * peak(100) + 0.2 * peak(100, 2.5)
    fit = lb.BumpHunt((np.rint(FALLING + 2e4 * signal), EDGES), shape).fit(100.0)
    assert fit.signal_yield == pytest.approx(2e4, rel=0.01)
    assert fit.parameters["part2_sigma"] == pytest.approx(2.5, abs=0.02)
    assert fit.sigma == pytest.approx(0.25 / (2 * np.pi**0.5 * signal @ signal), rel=0.01)
    with pytest.raises(lb.InputError, match="add up"):
        lb.Mixture([(0.7, wide), (0.7, wide)])


def test_templates_that_are_cut_or_a_little_negative():
    with pytest.raises(lb.InputError, match="wider range"):
        lb.Template((peak(51.0), EDGES), mass=51.0)
    with pytest.raises(lb.InputError, match="wider range"):
        lb.MorphedSignal({m: (peak(m), EDGES) for m in (100, 149)})
    values = peak(100.0)
    values[215] = -1e-4
    assert lb.Template((values, EDGES), mass=100.0).sigma_at(100.0) == pytest.approx(1, rel=0.01)


def test_bins_much_wider_than_sigma():
    spectrum = hunt().spectrum
    for merged, flagged in ((8, False), (16, True)):
        fit = lb.BumpHunt(spectrum.merged(merged), lb.Gaussian(1.0), background=ADAPT).fit(100.0)
        assert ("wide_bins" in fit.flags) == flagged


def test_a_table_in_another_unit_is_refused(tmp_path):
    (tmp_path / "f.csv").write_text("mass [MeV],fraction\n0,0.12\n250,0.03\n")
    with pytest.raises(lb.InputError, match="in MeV, and the spectrum in GeV"):
        hunt().scan([100.0]).dark_photon(radiative_fraction=tmp_path / "f.csv")


def test_darkcast_excludes_only_what_was_tested(tmp_path):
    masses = np.r_[np.arange(64.0, 70), np.arange(94.0, 100)]
    scan = hunt(1e5 * peak(100.0, 0.5)).scan(masses).dark_photon(radiative_fraction=0.1)
    with pytest.warns(UserWarning, match="at 6 of 12 masses"):
        scan.save(tmp_path / "limit.lmt")
    rows = np.loadtxt(tmp_path / "limit.lmt").T
    assert np.interp([10, 63.9, 69.1, 80, 96, 500], *rows).min() == 1e5
    assert np.interp(masses[:6], *rows) == pytest.approx(scan["value_limit"][:6] ** 0.5, rel=1e-3)


def test_hepdata_tables_are_split_and_have_units(tmp_path, monkeypatch):
    monkeypatch.setattr("zfit_legendre_bump.io.export.hepdata.LARGEST_TABLE", 4000)
    masses = np.arange(80.0, 100)
    hunt().scan(masses).save(tmp_path / "s.zip")
    with zipfile.ZipFile(tmp_path / "s.zip") as archive:
        listed = list(yaml.safe_load_all(archive.read("submission.yaml")))[1:]
        every_text = {table["name"]: archive.read(table["data_file"]) for table in listed}
    texts = [text for name, text in every_text.items() if name.startswith("Scan")]
    axes = [yaml.safe_load(text)["independent_variables"][0] for text in texts]
    assert len(texts) > 1
    assert max(map(len, every_text.values())) <= 4000
    assert [entry["value"] for axis in axes for entry in axis["values"]] == masses.tolist()
    assert axes[0]["header"] == {"name": r"$m_{\mu\mu}$", "units": "GeV"}
