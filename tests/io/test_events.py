"""Lists of events, trees and cuts."""

import gzip
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from samples import DATA, long_spectrum, public

import zfit_legendre_bump as lb
from zfit_legendre_bump.io.root import trees
from zfit_legendre_bump.io.text import event_table

MASSES = np.random.default_rng(1).uniform(1, 2, 5000).round(6)


def binned(spectrum, masses):
    return spectrum.counts.tolist() == np.histogram(masses, spectrum.edges)[0].tolist()


@pytest.mark.parametrize("form", ["plain", "gzip", "UTF-16 with a header and decimal commas"])
def test_lists_of_masses(tmp_path, monkeypatch, form):
    monkeypatch.setattr(event_table, "CHUNK", 1000)
    text = "\n".join(map(str, MASSES))
    content = {"plain": text.encode(), "gzip": gzip.compress(text.encode())}.get(form)
    (tmp_path / "m").write_bytes(content or f"Masse\n{text.replace('.', ',')}".encode("utf-16"))
    spectrum = lb.read(tmp_path / "m", sigma=lambda m: 0.02 * m)
    assert binned(spectrum, MASSES)
    assert spectrum.counts.sum() == 5000
    assert np.diff(spectrum.edges) == pytest.approx(0.02 * spectrum.edges[:-1] / 8, rel=0.01)


def test_a_bad_line_deep_in_a_list_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(event_table, "CHUNK", 1000)
    (tmp_path / "m").write_text("\n".join([*map(str, MASSES[:4000]), "oops", "1.5"]))
    with pytest.raises(lb.InputError, match="Line 4001: 'oops'"):
        lb.read(tmp_path / "m", sigma=0.02)


@pytest.mark.parametrize("kind", ["mktree", "mkrntuple"])
def test_trees_with_a_cut_over_many_files(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(trees, "CHUNK", 700)
    eta = np.linspace(-3, 3, 5000)
    for k in range(2):
        with uproot.recreate(tmp_path / f"run{k}.root") as file:
            pairs = ak.unflatten(np.repeat(MASSES[k::2], 2), 2)
            getattr(file, kind)("dir/events", {"m": MASSES[k::2], "eta": eta[k::2], "pairs": pairs})
    source, cut = f"{tmp_path}/run*.root:dir/events/", "abs(eta) < 2 && !(m > 1.9)"
    passed = MASSES[(np.abs(eta) < 2) & (MASSES <= 1.9)]
    assert binned(lb.read(source + "m", sigma=0.02, cut=cut, limits=(1.1, 2)), passed)
    with pytest.warns(UserWarning, match="exactly twice"):
        assert binned(lb.read(source + "pairs", sigma=0.02, cut=cut), np.repeat(passed, 2))
    for cut, message in [
        ("etta > 1", "Did you mean 'eta'"),
        ("__import__('os').getcwd()", "not arithmetic"),
        ("m.real", "not arithmetic"),
        ("-" * 100 + "m", "nested"),
        ("m > 5", "no events"),
        ("pairs > 1", "several values"),
    ]:
        with pytest.raises(lb.InputError, match=message):
            lb.read(source + "m", sigma=0.02, cut=cut)


def test_histograms_are_summed_once_each(tmp_path):
    for name, bins in (("a", 400), ("b", 400), ("c", 200)):
        np.savez(
            tmp_path / name,
            counts=long_spectrum(bins=bins).counts,
            edges=long_spectrum(bins=bins).edges,
        )
    with pytest.warns(UserWarning, match="b.npz is a duplicate of"):
        summed = lb.read([tmp_path / "a.npz", tmp_path / "b.npz"])
    assert summed.counts.tolist() == (2 * long_spectrum().counts).tolist()
    for other, message in (("c.npz", "same bins"), ("a.npz", "twice")):
        with pytest.raises(lb.InputError, match=message):
            lb.read([tmp_path / "a.npz", tmp_path / other])


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("apex_2010_events.txt.gz", 770_509),
        ("formats/reg.json:one", 9),
        ("formats/reg.json", "holds: one, two"),
        ("formats/2d.json", "2D"),
        ("formats/mean.json:mean", "profile"),
        ("formats/uproot-histograms.root:one", 10_000),
        ("formats/uproot-Zmumu.root:events/M", 2304),
        ("formats/uproot-Zmumu.root", "Name the branch"),
        ("formats/uproot-Zmumu.root:events/Type", "not hold numbers"),
        ("reference.json", "not a UHI histogram"),
    ],
)
def test_public_formats(name, outcome):
    if isinstance(outcome, str):
        with pytest.raises(lb.InputError, match=outcome):
            lb.read(public(name), sigma=1.0)
    else:
        assert lb.read(public(name), sigma=1.0).counts.sum() == outcome


def test_no_public_file_crashes_the_reader():
    public("reference.json")
    outcomes = set()
    for path in filter(Path.is_file, DATA.rglob("*")):
        try:
            outcomes.add(type(lb.read(path, sigma=1.0)))
        except lb.InputError as error:
            outcomes.add(type(error))
    assert outcomes == {lb.Spectrum, lb.InputError}
