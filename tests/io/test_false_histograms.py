"""Histograms and events that are not what they seem, and ordinary ones in unusual forms."""

import json
import zipfile

import boost_histogram as bh
import numpy as np
import pytest
import uhi.io.json
import uhi.io.zip
import uproot
import yaml
from uproot.writing.identify import to_TAxis, to_TH1x

import zfit_legendre_bump as lb
from zfit_legendre_bump.io.labels import as_latex, as_plain_text

EDGES = np.linspace(50, 150, 201)
SHAPE = -np.diff(np.exp(-EDGES / 50))
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(3e5 * SHAPE)
MASSES = RNG.uniform(50, 150, 20_000)


@pytest.fixture
def th1(tmp_path):
    def write(values, *, kind="f8", entries=None, total=None, sumw2=None, ends=(50, 150), **more):
        total = float(np.sum(values, dtype=float) if total is None else total)
        squares = np.empty(0) if sumw2 is None else np.pad(sumw2, 1).astype(float)
        axis = to_TAxis("xaxis", "m [MeV]", len(values), *ends)
        statistics = float(entries or total), total, total, 0.0, 0.0
        histogram = to_TH1x(
            "h", "", np.pad(values, 1).astype(kind), *statistics, squares, axis, **more
        )
        if more:
            histogram._bases[0]._speedbump1 = b"\x01"  # tells ROOT that the buffer follows
        with uproot.recreate(tmp_path / "h.root") as file:
            file["h"] = histogram
        return tmp_path / "h.root"

    return write


def events(tmp_path, masses, **options):
    with uproot.recreate(tmp_path / "e.root") as file:
        file.mktree("t", {"m": masses.dtype}).extend({"m": masses})
    return lb.read(f"{tmp_path}/e.root:t/m", **({"sigma": 1.0} | options))


@pytest.mark.parametrize("kind", ["f4", "f8"])
@pytest.mark.parametrize("weight", [1.0, 0.25])
def test_saturation_shows_after_merging_and_weighting(th1, kind, weight):
    large, small = RNG.poisson([1e10 * SHAPE, 1e9 * SHAPE])
    told = {"kind": kind, "entries": (large + small).sum(), "total": weight * (large + small).sum()}
    told["sumw2"] = None if weight == 1 else weight**2 * (large + small)
    with pytest.raises(lb.InputError, match="saturated"):
        lb.read(th1(weight * (np.minimum(large, 2**24) + small), **told))
    whole = lb.read(th1(weight * (large + small), **told))
    assert whole.counts == pytest.approx(weight * (large + small), rel=1e-7)


def test_entries_in_the_buffer(th1):
    weights = np.linspace(1, 2, 500)
    buffer = np.append(500, np.column_stack([weights, MASSES[:500]])).astype(">f8")
    stored = {"fBufferSize": len(buffer), "fBuffer": buffer}
    spectrum = lb.read(th1(np.zeros(200), **stored))
    assert spectrum.counts == pytest.approx(np.histogram(MASSES[:500], EDGES, weights=weights)[0])
    assert spectrum.variances.sum() == pytest.approx(weights @ weights)
    with pytest.raises(lb.InputError, match="BufferEmpty"):
        lb.read(th1(np.zeros(200), ends=(0, 0), **stored))


@pytest.mark.parametrize("counts", [2 * COUNTS, 10 * COUNTS, 2 * RNG.poisson(1.0, 200)])
def test_a_whole_factor(th1, tmp_path, counts):
    np.savez(tmp_path / "h.npz", counts=counts, edges=EDGES)
    for source in (th1(counts), tmp_path / "h.npz"):
        with pytest.raises(lb.InputError, match="multiple of"):
            lb.read(source)
    assert "not_counts" in lb.BumpHunt((counts, EDGES), lb.Gaussian(1.0)).fit(100.0).flags


@pytest.mark.parametrize("kind", ["f4", "f8"])
@pytest.mark.parametrize(("copies", "repeated"), [(1, 20_000), (2, 20_000), (1, 4000)])
def test_duplicated_events(tmp_path, kind, copies, repeated):
    masses = np.append(MASSES, np.tile(MASSES[:repeated], copies)).astype(kind)
    with pytest.warns(UserWarning, match="duplicated"):
        events(tmp_path, masses)


@pytest.mark.parametrize("decimals", [0, 1, 2, 3, 4])
def test_rounding_is_no_duplication(tmp_path, decimals):
    assert "duplicated" not in " ".join(events(tmp_path, MASSES.round(decimals)).notes)


@pytest.mark.parametrize("bits", [7, 10, 12])
def test_bins_follow_a_short_mantissa(tmp_path, bits):
    masses = RNG.uniform(20, 300, 300_000)
    fractions, octaves = np.frexp(masses)
    short = np.ldexp(np.rint(np.ldexp(fractions, bits)), octaves - bits)
    found = events(tmp_path, short.astype("f4"), sigma=lambda m: 0.015 * m)
    assert found.counts.tolist() == np.histogram(masses, found.edges)[0].tolist()


def test_integer_axes_and_uhi_zips(tmp_path):
    histogram = bh.Histogram(bh.axis.Integer(10, 210))
    histogram.view()[:] = COUNTS
    (tmp_path / "h.json").write_text(json.dumps(histogram, default=uhi.io.json.default))
    with zipfile.ZipFile(tmp_path / "h.zip", "w") as archive:
        uhi.io.zip.write(archive, "adc", histogram)
    spectra = [lb.read(tmp_path / name) for name in ("h.json", "h.zip", "h.zip:adc")]
    for spectrum in (*spectra, lb.BumpHunt(histogram, lb.Gaussian(2.0)).spectrum):
        assert spectrum.counts.tolist() == COUNTS.tolist()
        assert spectrum.edges.tolist() == list(range(10, 211))


def test_an_uproot_histogram_keeps_its_title(th1):
    with uproot.open(th1(COUNTS)) as file:
        assert lb.BumpHunt(file["h"], lb.Gaussian(1.0)).spectrum.label == "m [MeV]"


def test_hepdata_dashes_open_bins_and_units(tmp_path):
    bins = [{"value": f"{low}-{low + 0.5}"} for low in EDGES[:-1].tolist()]
    values = [5, *COUNTS[:198].tolist(), "-", "-", 7]
    axis = {"header": {"name": "m", "units": "GeVc^{-2}"}}
    axis["values"] = [{"value": "< 50"}, *bins, {"value": "$\\geq 150$"}]
    counts = {
        "header": {"name": "Events / 0.5 GeVc^{-2}"},
        "values": [{"value": v} for v in values],
    }
    table = {"independent_variables": [axis], "dependent_variables": [counts]}
    (tmp_path / "t.yaml").write_text(yaml.safe_dump(table))
    spectrum = lb.read(tmp_path / "t.yaml", gaps="veto")
    assert (spectrum.counts.sum(), spectrum._vetoes) == (COUNTS[:198].sum(), ((149, 150),))


def test_accents():
    assert (as_latex("#bar{p} mass"), as_plain_text("p#bar{p}")) == (r"$\bar{p}$ mass", "pp̄")
