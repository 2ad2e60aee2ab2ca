"""Which column is which, and what is left out."""

import json
from pathlib import Path

import numpy as np
import pytest
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x

import zfit_legendre_bump as lb

EDGES = np.linspace(100, 120, 41)
LOW, HIGH, MID = EDGES[:-1], EDGES[1:], EDGES[:-1] + 0.25
SMOOTH = np.round(2500 * np.exp(-(MID - 100) / 10)).astype(int)
N = np.random.default_rng(0).poisson(SMOOTH)
ERROR = np.sqrt(N).round(2)
PERCENT = [f"{100 / error:.2f}%" for error in ERROR]
MASSES = np.random.default_rng(1).uniform(60, 120, 3000).round(4)


def text(header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows, ""])


@pytest.fixture
def read(tmp_path):
    def read(content, name="", file="t.csv", **options):
        (tmp_path / file).write_text(content)
        return lb.read(f"{tmp_path / file}{name}", **options)

    return read


def is_right(spectrum):
    return np.allclose(spectrum.edges, EDGES) and spectrum.counts.tolist() == N.tolist()


CERTAIN = [
    text("mass,Nobs,N_bkg", MID, N, SMOOTH),
    text("mass,Expected events,Obs.", MID, SMOOTH, N),
    text("mass,data,fit", MID, N, SMOOTH + 0.3),
    text("mass,mass_err,count,count_err", MID, 0 * MID + 0.25, N, ERROR),
    text("mass,count,y_low,y_high", MID, N, N - ERROR, N + ERROR),
    text("M,M LOW,M HIGH,Events,stat +,stat -", MID, LOW, HIGH, N, PERCENT, PERCENT),
    text("M,M LOW,M HIGH,Events,stat,sys", MID, LOW, HIGH, N, ERROR, 0.3 * N),
    text("mass,2018", MID, N),
    text("# xlow xhigh val errminus errplus", LOW, HIGH, N, ERROR, ERROR, separator="\t"),
    text("region,mass,count", ["SR"] * 40, MID, N),
    text(",mass,count", range(40), MID, N),
    text(",0,1", range(40), MID, N),
    text("bin,a,b,width,c", range(1, 41), LOW, HIGH, HIGH - LOW, N),
    text("c,b,a", N, HIGH, LOW),
    text("mlow,count", LOW, N),
    text("upper edge [GeV],Events / 0.5 GeV", HIGH, N),
    text("low edge,count\nGeV,events", LOW, N),
    text("Low-mass search\nmass,count", MID, N),
    text("low,high,count", [-np.inf, *LOW, 120], [100, *HIGH, np.inf], [5, *N, 7]),
    text("low,high,count", ["Underflow", *LOW], ["Underflow", *HIGH], [5, *N]),
]
AMBIGUOUS = [
    (text("mass,a,b", MID, SMOOTH, N), {"counts": "b"}),
    (text("mass,events,run2", MID, SMOOTH, N), {"counts": "run2"}),
    (text("mass,N,data", MID, SMOOTH, N), {"counts": 3}),
    (text("Low-mass dimuon mass [GeV],Events", MID, N), {"centre": 1}),
    (text("m_jj^min [GeV],Events", MID, N), {"centre": 1}),
    (text("# lower edge [GeV] events", LOW, N, separator=" "), {"low": 1}),
    (text("Masses are lower bin edges\nmass,count", LOW, N), {"low": "mass"}),
    (text("edge,count", HIGH, N), {"high": "edge"}),
]


@pytest.mark.parametrize("content", CERTAIN, ids=lambda content: content[:30])
def test_what_is_certain_is_read(read, content):
    assert is_right(read(content))


@pytest.mark.parametrize(("content", "columns"), AMBIGUOUS, ids=range(len(AMBIGUOUS)))
def test_what_is_open_is_refused_until_it_is_said(read, content, columns):
    with pytest.raises(lb.InputError, match=r"The columns are: 1.*--columns"):
        read(content)
    assert is_right(read(content, columns=columns))


@pytest.mark.parametrize(
    "title",
    [
        "Events [GeV$^{-1}$]",
        r"$\mathrm{Events}/\mathrm{GeV}$",
        r"$\frac{dN}{dm}$",
        "dNdm",
        "#frac{dN}{dm}",
    ],
)
def test_densities_are_refused(read, title):
    with pytest.raises(lb.InputError, match="density"):
        read(text(f"mass,{title}", MID, N))


def test_weighted_tables(read):
    with pytest.raises(lb.InputError, match="multiple of 2"):
        read(text("mass,y", MID, 2 * N))
    assert (
        read(text("low,high,count,variance", LOW, HIGH, N, 4 * N)).variances.tolist()
        == (4 * N).tolist()
    )
    scaled = text("mass,Events,stat", MID, 3 * N + 1, PERCENT)
    with pytest.raises(lb.InputError, match="--columns errors=3"):
        read(scaled)
    assert read(scaled, columns={"errors": "stat"}).variances == pytest.approx(9 * N, rel=0.02)


def test_hepdata_blocks_qualifiers_and_percentages(read):
    blocks = [
        text(f"#: Source,,,{source}\nM,M LOW,M HIGH,Events", MID, LOW, HIGH, counts)
        for source, counts in (("Fit", SMOOTH), ("Data", N))
    ]
    with pytest.raises(lb.InputError, match=r"1: .*'Fit'.*2: .*'Data'"):
        read("\n".join(blocks))
    assert all(is_right(read("\n".join(blocks), name)) for name in (":2", ":data"))

    def variable(qualifier, counts, errors):
        values = [
            {"value": int(n), "errors": [{"symerror": e}]}
            for n, e in zip(counts, errors, strict=True)
        ]
        return {
            "header": {"name": "Events"},
            "qualifiers": [{"name": "", "value": qualifier}],
            "values": values,
        }

    axis = {"header": {"name": "m", "units": "GeV"}, "values": [{"value": m} for m in MID.tolist()]}
    variables = [
        ("Data", N, PERCENT),
        ("Scaled", 3 * N + 1, PERCENT),
        ("Events / GeV", N, [0] * len(N)),
    ]
    variables.append(("Events per GeV", N, PERCENT))
    table = json.dumps(
        {"independent_variables": [axis], "dependent_variables": [variable(*v) for v in variables]}
    )
    assert is_right(read(table, ":Data", "t.yaml"))
    assert is_right(read(table, ":4", "t.yaml"))  # Poisson errors show that these are counts
    for name, message in ((":Scaled", "weighted"), (":3", "density"), ("", "Choose")):
        with pytest.raises(lb.InputError, match=message):
            read(table, name, "t.yaml")


def test_slightly_uneven_centres(read):
    def calibration(channel):
        return 0.5 + 0.38 * channel + 2e-6 * channel**2

    found = read(text("", calibration(np.arange(2000)).round(3), [50] * 2000))
    assert np.diff(found.edges) == pytest.approx(
        np.diff(calibration(np.arange(2001) - 0.5)), rel=1e-4
    )


def test_event_tables(read, monkeypatch):
    monkeypatch.setattr("zfit_legendre_bump.io.text.event_table.CHUNK", 5000)
    pt, passed = 20 + np.arange(3000) % 7, np.arange(3000) % 3 == 0
    table = text(
        "Event,Type,mu pt,ok,M,note", range(3000), ["GT"] * 3000, pt, passed, MASSES, [""] * 3000
    )
    found = read(table, ":M", sigma=1.0, cut="`mu pt` > 20 && ok")
    assert (
        found.counts.tolist() == np.histogram(MASSES[(pt > 20) & passed], found.edges)[0].tolist()
    )
    assert found.counts.sum() == ((pt > 20) & passed).sum()
    with pytest.raises(lb.InputError, match="Line 2902: 'oops'"):
        read(table.replace(f",{MASSES[2900]},", ",oops,"), ":M", sigma=1.0)
    with pytest.raises(lb.InputError, match="The columns are"):
        read(table, sigma=1.0)
    for content in (
        text(",mass", range(3000), np.rint(MASSES * 1e3)),
        text("0", MASSES * 1e3 + 0.5),
    ):
        assert read(content, sigma=1000.0).counts.sum() == 3000
    weighted = text("M,weight", MASSES, pt)
    with pytest.raises(lb.InputError, match="may hold weights"):
        read(weighted, ":M", sigma=1.0)
    found = read(weighted, sigma=1.0, columns={"events": "M", "weights": "weight"})
    assert (found.counts.sum(), found.variances.sum()) == (pt.sum(), pt @ pt)


@pytest.mark.parametrize("strays", [[0.0], [-999.0] * 300, [-1.0, -999.0], [99999.0]])
def test_codes_among_the_masses_get_no_bins(read, strays):
    found = read(text("M", [*MASSES, *strays]), sigma=lambda m: 0.01 * m)
    assert (found.edges[0], found.edges[-1]) == pytest.approx((60, 120), abs=0.1)
    assert f"left out {len(strays)} events" in repr(found)


@pytest.mark.parametrize(
    ("rounded", "sigma"),
    [
        (lambda m: m.round(2), 0.163),
        (lambda m: m.round(1), 0.163),
        (lambda m: m.round(2).astype("f4").astype(float), 0.1),
        (lambda m: 0.025 * np.rint(m / 0.025), 0.3),
        (lambda m: np.where(m < 10, m.round(3), m.round(2)), lambda m: 0.01 * m),
    ],
)
def test_bins_follow_the_rounding(read, rounded, sigma):
    masses = np.random.default_rng(0).uniform(5, 15, 200_000)
    found = read("\n".join(map(repr, rounded(masses).tolist())), sigma=sigma)
    assert found.counts.sum() == len(masses)
    # Each event is in the bin that it would have been in without rounding.
    assert np.abs(found.counts - np.histogram(masses, found.edges)[0]).max() <= 10


@pytest.mark.parametrize(("scale", "statistics"), [(1, True), (3, True), (3, False)])
def test_a_th1_that_was_scaled_without_sumw2(tmp_path, scale, statistics):
    moments = (scale * N.sum(), scale**2 * N.sum()) if statistics else (0, 0)
    axis, values = to_TAxis("xaxis", "", 40, 100, 120), np.pad(scale * N, 1).astype(float)
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = to_TH1x("h", "", values, N.sum(), *moments, 0, 0, np.empty(0), axis)
    if scale == 1:
        assert is_right(lb.read(tmp_path / "h.root"))
        return
    with pytest.raises(lb.InputError, match="by about 3, without Sumw2"):
        lb.read(tmp_path / "h.root")
    with uproot.open(tmp_path / "h.root") as file, pytest.raises(lb.InputError, match="Sumw2"):
        lb.BumpHunt(file["h"], lb.Gaussian(0.5))


@pytest.mark.parametrize(
    ("table", "name"),
    [
        ("sigma,mass\n0.4,100\n0.6,120", ""),
        (",mass,sigma\n0,100,0.4\n1,120,0.6", ""),
        ("mass [GeV],sigma [MeV]\n100,400\n120,600", ""),
        ("mass,sigma/m [%]\n100,0.5\n120,0.40909091", ""),
        ("mass,other,sigma\n100,1,0.4\n120,1,0.6", ":sigma"),
    ],
)
def test_the_command_says_what_it_understood(command, table, name):
    Path("sigma.csv").write_text(table)
    Path("t.csv").write_text(text("a,b,c", LOW, SMOOTH, N))
    words = "fit", "t.csv", "--mass", 110, "--no-plot", "--columns", "low=a,counts=c"
    output = command(*words, "--sigma", f"sigma.csv{name}").output
    assert f"Read {N.sum():,} events in 40 bins from 100 to 120, 0.5 wide" in output
    assert "low from column 1 ('a'), counts from column 3 ('c')" in output
    assert "(σ = 0.5)" in output
