"""Weights, densities, gaps and titles, as files bring them."""

import awkward as ak
import numpy as np
import pytest
import uproot
import yaml

import zfit_legendre_bump as lb
from zfit_legendre_bump.io.counting import unit_of
from zfit_legendre_bump.io.labels import as_latex, as_plain_text, name_and_unit

RNG = np.random.default_rng(3)
m, w, sf = RNG.uniform(0, 10, 400), RNG.uniform(0.1, 2, 400), RNG.uniform(0.9, 1.1, 400)
EDGES = np.append(np.arange(100.0, 160, 2), np.arange(160.0, 261, 5))
COUNTS = RNG.poisson(40 * np.diff(EDGES))


@pytest.fixture(params=["tree", "table"])
def events(request, tmp_path):
    if request.param == "table":
        header = "mass,w,sf"
        np.savetxt(tmp_path / "e.csv", np.c_[m, w, sf], delimiter=",", header=header, comments="")
        return f"{tmp_path}/e.csv:mass"
    with uproot.recreate(tmp_path / "e.root") as file:
        file.mktree("t", {"mass": m, "w": w, "sf": sf})
    return f"{tmp_path}/e.root:t/mass"


@pytest.mark.parametrize(
    ("text", "cut", "weights"),
    [
        ("w", None, w),
        ("w * sf", "mass > 3", w * sf * (m > 3)),
        ("w * (mass > 3)", "Entry$ % 2 == 0", w * (m > 3) * (np.arange(400) % 2 == 0)),
        ("0.5", None, np.full(400, 0.5)),
    ],
)
def test_weights(events, text, cut, weights):
    found = lb.read(events, sigma=1.0, weights=text, cut=cut, limits=(0, 10))
    assert found.counts == pytest.approx(np.histogram(m, found.edges, weights=weights)[0])
    assert found.variances == pytest.approx(np.histogram(m, found.edges, weights=weights**2)[0])


def test_a_weight_in_a_cut_is_refused(events):
    with pytest.raises(lb.InputError, match="not a condition"):
        lb.read(events, sigma=1.0, cut="w * (mass > 3)", weights="sf")


def test_an_event_s_weight_goes_to_each_of_its_masses(tmp_path):
    masses = ak.Array([[1.0, 2.0], [], [3.0], [4.0, 9.0]])
    with uproot.recreate(tmp_path / "e.root") as file:
        file.mktree("t", {"mass": masses, "w": np.array([0.5, 7.0, 0.25, 2.0])})
    options = {"sigma": 1.0, "limits": (0, 10), "weights": "w"}
    for name, cut, total in [("mass", "mass < 5", 3.25), ("mass[1]", "w < 1", 0.5)]:
        assert lb.read(f"{tmp_path}/e.root:t/{name}", cut=cut, **options).counts.sum() == total


@pytest.mark.parametrize("title", ["sWeight", "weight_nominal", "nsig_sw", "puWeight"])
def test_a_column_that_may_hold_weights_is_questioned(tmp_path, title):
    np.savetxt(tmp_path / "e.csv", np.c_[m, w], delimiter=",", header=f"mass,{title}", comments="")
    with pytest.raises(lb.InputError, match="may hold weights"):
        lb.read(f"{tmp_path}/e.csv:mass", sigma=1.0)


def test_counts_that_were_filled_as_weights(tmp_path):
    np.savez(tmp_path / "h.npz", counts=COUNTS, edges=EDGES, variances=COUNTS**2)
    found = lb.read(tmp_path / "h.npz")
    assert found.variances is None
    assert "as the weight" in found.notes[-1]


@pytest.fixture(params=["csv", "yaml"])
def table(request, tmp_path):
    def written(low, high, values, title="events"):
        path = tmp_path / f"t.{request.param}"
        rows = np.c_[low, high, values].tolist()
        text = f"mass low,mass high,{title}\n" + "".join(f"{a},{b},{n:.5g}\n" for a, b, n in rows)
        if request.param == "yaml":
            bins = [{"low": a, "high": b} for a, b, _ in rows]
            entries = [{"value": float(f"{n:.5g}")} for *_, n in rows]
            axis = {"header": {"name": "mass"}, "values": bins}
            variable = {"header": {"name": title}, "values": entries}
            text = yaml.safe_dump(
                {"independent_variables": [axis], "dependent_variables": [variable]}
            )
        path.write_text(text)
        return path

    return written


def test_events_per_width(table):
    path = table(EDGES[:-1], EDGES[1:], 3 * COUNTS / np.diff(EDGES), "events / 3 GeV")
    assert lb.read(path, per=3).counts.tolist() == COUNTS.tolist()
    with pytest.raises(lb.InputError, match="--per"):
        lb.read(path)
    with pytest.raises(lb.InputError, match="not a whole number"):
        lb.read(path, per=7)


def test_bins_that_a_table_lacks(table):
    kept = ~np.isin(np.arange(len(COUNTS)), [5, 6, 7, 40])
    path = table(EDGES[:-1][kept], EDGES[1:][kept], COUNTS[kept])
    with pytest.raises(lb.InputError, match="--gaps"):
        lb.read(path)
    empty, vetoed = lb.read(path, gaps="empty"), lb.read(path, gaps="veto")
    assert empty.counts.tolist() == (COUNTS * kept).tolist()
    assert empty.edges == pytest.approx(EDGES)
    told = lb.BumpHunt(vetoed.merged(1), lb.Gaussian(4.0)).fit(150.0)
    by_hand = lb.BumpHunt(empty, lb.Gaussian(4.0), vetoes=[(110, 116), (210, 215)]).fit(150.0)
    assert told.upper_limit() == by_hand.upper_limit()


def test_centres_that_a_table_lacks(tmp_path):
    kept = np.arange(30) % 7 != 3
    np.savetxt(tmp_path / "t.txt", np.c_[EDGES[:30] + 1, COUNTS[:30]][kept], header="mass events")
    found = lb.read(tmp_path / "t.txt", gaps="empty")
    assert found.counts.tolist() == (COUNTS[:30] * kept).tolist()
    assert found.edges == pytest.approx(EDGES[:31])


@pytest.mark.parametrize("options", [{"per": 2}, {"gaps": "veto"}, {"weights": "w"}])
def test_an_option_that_a_file_cannot_honour(tmp_path, options):
    np.savez(tmp_path / "h.npz", counts=COUNTS, edges=EDGES)
    with pytest.raises(lb.InputError, match=r"per and gaps|Weights need"):
        lb.read(tmp_path / "h.npz", **options)


def test_a_first_row_on_two_lines_is_read(tmp_path):
    rows = "".join(f"7,GT,{mass:.4f}\n" for mass in m)
    (tmp_path / "e.csv").write_text(f'run,type,mass\n7,"GG\nmore",9.5\n{rows}')
    assert lb.read(f"{tmp_path}/e.csv:mass", sigma=1.0).counts.sum() == len(m) + 1


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        ("13 TeV dimuon mass [GeV]", 1e9),
        ("mass [MeV] at 13 TeV", 1e6),
        ("mass (13 TeV)", None),
        ("mass_keV", 1e3),
        ("m_{12} (GeV/c^{2})", 1e9),
    ],
)
def test_the_unit_is_the_axis_s(title, unit):
    assert unit_of(title) == unit


def test_tlatex():
    title = "m_{#gamma#gamma} of #mu^{+}#mu^{-} [GeV]"
    assert name_and_unit(title)[1] == "GeV"
    assert as_latex(title) == r"$m_{\gamma\gamma}$ of $\mu^{+}\mu^{-}$ [GeV]"
    assert as_plain_text(title) == "m_γγ of μ⁺μ⁻ [GeV]"
    assert as_plain_text("cost in $ of run #7") == "cost in $ of run #7"
