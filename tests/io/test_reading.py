import gzip
from itertools import pairwise

import boost_histogram as bh
import numpy as np
import pytest
import uproot
from samples import public

import zfit_legendre_bump as lb

EDGES = 150 + 0.125 * np.arange(41)
COUNTS = np.arange(40) * 37 + 400
CENTRES = 0.5 * (EDGES[1:] + EDGES[:-1])


def table(form="{m} {n}", header="mass count", order=1):
    rows = [
        form.format(m=m, n=n, lo=lo, hi=hi, e=n**0.5)
        for m, n, lo, hi in zip(CENTRES, COUNTS, EDGES, EDGES[1:], strict=False)
    ]
    return "\n".join([header, *rows[::order]]) + "\n"


def hepdata(title="Events", values=COUNTS):
    lines = ["dependent_variables:", f"- header: {{name: {title}}}", "  values:"]
    lines += [f"  - {{value: {n}}}" for n in values]
    lines += ["independent_variables:", "- header: {name: m, units: GeV}", "  values:"]
    lines += [f"  - {{low: {lo}, high: {hi}}}" for lo, hi in pairwise(EDGES)]
    return "\n".join(lines)


def read(tmp_path, content, name="data.txt"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return lb.read(tmp_path / name)


SAME = {
    "plain": table(),
    "no header": table(header=""),
    "bounds": table("{lo},{hi},{n}", "low,high,count"),
    "bounds, no header": table("{lo} {hi} {n}", ""),
    "low edges": table("{lo}\t{n}", "# low_edge\tN"),
    "all edges": table("{lo} {n}", "edge counts") + f"{EDGES[-1]}\n",
    "errors": table("{m} {n} {e:.1f}", ""),
    "swapped, upper case": table("{n},{m}", "COUNT,MASS"),
    "byte-order mark": table("{m},{n}", "").lstrip().encode("utf-8-sig"),
    "UTF-16": table().encode("utf-16"),
    "UTF-16, unmarked": table().encode("utf-16-be"),
    "code page": table(header="m(µµ) count").encode("cp1252"),
    "CRLF": table().replace("\n", "\r\n"),
    "decimal commas": table("{m};{n}", "Masse;Anzahl").replace(".", ","),
    "thousands": table('{m},"{n:,}"', "mass,count"),
    "title": "Run 2, 2016 data\n\n" + table("{m},{n}", "mass,count"),
    "empty rows": table("{m},{n}\n,\n", "mass,count"),
    "descending": table("{lo} {hi} {n}", "low high count", order=-1),
    "gzip": gzip.compress(table().encode()),
    "HEPData CSV": table(
        "{m},{lo},{hi},{n},{e},-{e}", "#: name: T\nM,M LOW,M HIGH,N,stat +,stat -"
    ),
}


@pytest.mark.parametrize("variant", SAME)
def test_tables_as_people_save_them(tmp_path, variant):
    spectrum = read(tmp_path, SAME[variant])
    assert spectrum.counts.tolist() == COUNTS.tolist()
    assert spectrum.edges == pytest.approx(EDGES, abs=1e-10)


@pytest.mark.parametrize("form", ["{m:.2f} {n}", "{lo:.2f} {hi:.2f} {n}"])
def test_rounded_masses_give_even_bins(tmp_path, form):
    edges = read(tmp_path, table(form, "")).edges
    assert edges == pytest.approx(EDGES, abs=0.001)
    assert np.diff(edges, 2) == pytest.approx(0, abs=1e-9)


def test_uneven_bins_stay_uneven(tmp_path):
    edges = np.cumsum(np.arange(1, 30)) / 10
    text = "\n".join(f"{a} {b} 5" for a, b in pairwise(edges))
    assert read(tmp_path, text).edges == pytest.approx(edges)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("just words", "No rows of numbers"),
        (table().replace("150.3125 474\n", ""), "--gaps empty or veto"),
        (table("{lo} {hi} {n}", "").replace("150.25 150.375 474\n", ""), "leave a gap"),
        (table().replace("150.3125", "151.3125"), "out of order"),
        (table().replace(" 474", " many"), "Line 4: 'many'"),
        (table().replace(" 400", " n/a"), "Line 2: 'n/a'"),
        (table().replace(" 474", " nan"), "NaN"),
        (table().replace("150.0625", "n/a"), "Line 2: 'n/a'"),
        (table().replace("154.9375", "#DIV/0!"), "Line 41"),
        ("100.1\n#N/A\n101.2\n102.3\n", "Line 2"),
        (table().replace(" 474", " -474"), "negative"),
        (table().replace(" 474", " 474.5"), "not whole"),
        (table().replace(" 474", ""), "Line 4 has 1 numbers"),
        (table(header="").rpartition(" ")[0], "truncated"),
        (table("{m:.3f}\t{n}").replace(".", ","), "decimals or thousands"),
        (table("{m},{n}", "m [GeV],Events / GeV"), "density"),
        (table("{m} {n} {n}", "mass count error"), "weighted"),
        (table("{m} {n} {n}", ""), "which of the 3 columns"),
        (gzip.compress(table().encode())[:-20], "truncated"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_bad_tables(tmp_path, content, message):
    with pytest.raises(lb.InputError, match=message):
        read(tmp_path, content)


def test_hepdata_yaml(tmp_path):
    spectrum = read(tmp_path, hepdata("Events / 125 MeV"), "t.yaml")
    assert (spectrum.counts.tolist(), spectrum.label) == (COUNTS.tolist(), "m [GeV]")
    assert spectrum.edges == pytest.approx(EDGES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (hepdata("Events / GeV"), "density"),
        (hepdata(values=COUNTS[1:]), "40 bins but 39 counts"),
        (hepdata(values=["'-'", *COUNTS[1:]]), "has '-' for its value.*--gaps"),
        (hepdata(values=["many", *COUNTS[1:]]), "not a number"),
        (hepdata()[:-5], "invalid or truncated"),
        ("[" * 50 + "]" * 50, "limit"),
        ("!!python/object/apply:os.getcwd []", "invalid"),
    ],
    ids=range(7),
)
def test_bad_yaml(tmp_path, content, message):
    with pytest.raises(lb.InputError, match=message):
        read(tmp_path, content, "t.yaml")


def test_npz(tmp_path):
    np.savez(tmp_path / "a.npz", counts=COUNTS + 0.5, edges=EDGES)
    assert lb.read(tmp_path / "a.npz", asimov=True).counts[0] == 400.5
    np.savez(tmp_path / "b.npz", counts=np.array([{}]), edges=EDGES)
    with pytest.raises(lb.InputError, match="Python objects"):
        lb.read(tmp_path / "b.npz")
    np.savez(tmp_path / "c.npz", x=COUNTS)
    with pytest.raises(lb.InputError, match="holds: x"):
        lb.read(tmp_path / "c.npz")


def test_root_directories_and_cycles(tmp_path):
    path = tmp_path / "a:b.root"
    with path.open("w+b") as stream, uproot.recreate(stream) as file:
        file["dir/h"] = (COUNTS * 1.0, EDGES)
        file["dir/h"] = (COUNTS * 2.0, EDGES)
        file["plane"] = bh.Histogram(bh.axis.Regular(2, 0, 1), bh.axis.Regular(2, 0, 1))
    assert lb.read(path).counts[0] == lb.read(f"{path}:dir/h").counts[0] == 800
    assert lb.read(f"{path}:dir/h;1").counts[0] == 400
    for name, message in [
        ("plane", "2D"),
        ("h", r"holds: dir/h \(TH1D\)"),
        ("dir/h;3", "no histogram"),
    ]:
        with pytest.raises(lb.InputError, match=message):
            lb.read(f"{path}:{name}")
    with pytest.raises(lb.InputError, match=r"truncated|damaged"):
        read(tmp_path, path.read_bytes()[:-200], "cut.root")


@pytest.mark.parametrize(
    ("name", "events"),
    [("apex_2010_binned.txt", 770_509), ("cms_2010_dimuon.root:demo/GMmass", 519_602)],
)
def test_public_spectra(name, events):
    assert lb.read(public(name)).counts.sum() == events


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cms_2010_dimuon.root:demo/GM_mass_log", "weighted"),
        ("formats/atlas_diphoton_per_gev.yaml", "density"),
        ("formats/Table3.csv", "density"),
        ("atlas_diphoton_signal_shape.yaml", "not a number"),
    ],
)
def test_public_files_that_are_not_counts(name, message):
    with pytest.raises(lb.InputError, match=message):
        lb.read(public(name))
