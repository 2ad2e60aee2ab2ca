"""Cuts and branches. Where the meaning of a cut is not plain, it is what TTree::Draw gives."""

import awkward as ak
import numpy as np
import pytest
import uproot
from samples import public

import zfit_legendre_bump as lb

RNG = np.random.default_rng(0)
m, f = RNG.uniform(0, 10, 500), RNG.normal(size=500).astype("f4").round(1)
bits, a, b = RNG.integers(0, [[16], [5], [5]], (3, 500))
small, big, ok = RNG.integers(-120, 120, 500), RNG.integers(0, 2**63, 500), RNG.random(500) < 0.5
LISTS = [RNG.normal(size=n).tolist() for n in RNG.integers(0, 3, 500)]
first, second = (np.array([[*own, np.nan, np.nan][k] for own in LISTS]) for k in range(2))


@pytest.fixture(scope="module", params=["mktree", "mkrntuple"])
def source(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("cuts") / "t.root"
    branches = {name: own.astype("u4") for name, own in {"bits": bits, "a": a, "b": b}.items()}
    branches |= {"m": m, "f": f, "small": small.astype("i1"), "big": big.astype("u8"), "pass": ok}
    dotted = {"mu.pt": m} if request.param == "mktree" else {"mu": ak.zip({"pt": m})}
    with uproot.recreate(path) as file:
        getattr(file, request.param)("t", branches | dotted | {"x": ak.Array(LISTS)})
    return f"{path}:t/"


CUTS = {
    "(bits & 0x4) != 0": bits & 4 != 0,
    "bits & 4 != 0": bits & 1 != 0,
    "bits & 1 << 2": bits & 4 != 0,
    "(bits >> 1) % 2": bits & 2 != 0,
    "~bits & 1": bits & 1 == 0,
    "big & 1": big & 1 == 1,
    "(a > 2) + (b > 2) == 2": (a > 2) & (b > 2),
    "a > 2 | b > 2 & m > 5": (a > 2) | ((b > 2) & (m > 5)),
    "abs(a - b) < 2": abs(a - b) < 2,
    "small * small > 1000": small * small > 1000,
    "a / 2 == 1": a == 2,
    "a / b == 0": (a == 0) | (b == 0),
    "-a^2 < -5": a > 2,
    "!a + 1 > 1": a == 0,
    "not a > 1 and ~(m > 5)": (a <= 1) & (m <= 5),
    "1 < m < 2": (m > 1) & (m < 2),
    "sqrt(f) > 0.5": abs(f) > 0.25,
    "TMath::Sqrt(f) > 0.5": f > 0.25,
    "TMath::Log(f) > -1": f > 0.37,
    "exp(f * 450) == 0": f * 450 < -700,
    "min(1, TMath::Sqrt(f)) > 0.5": (f > 0.25) | (f < 0),
    "TMath::Min(1, TMath::Sqrt(f)) > 0.5": f > 0.25,
    "TMath::Sqrt(f) / a == 0": (f == 0) | (a == 0),
    "acos(f) < 1": (f > 0.55) | (f < -1),
    "Entry$ % 3 == 0 && @x.size() > 1": (np.arange(500) % 3 == 0) & np.isfinite(second),
    "int(m) == 3 && m < pi": (m >= 3) & (m < np.pi),
    "TMath::IsNaN(TMath::Sqrt(f))": f < 0,
    "f > 0.1": f.astype(float) > 0.1,
    "fabs(mu.pt) > 2.f &&\n pass == true": (m > 2) & ok,
    "pass ? a > 2 : TMath::Max(a, b) > 3": np.where(ok, a > 2, np.maximum(a, b) > 3),
    "x[0] > 0": first > 0,
    "!(x[0] > 0)": first <= 0,
    "x[1] > 0 || m > 5": np.isfinite(second) & ((second > 0) | (m > 5)),
    "Sum$(x > 0) >= 1 && Length$(x) == 2": np.isfinite(second) & ((first > 0) | (second > 0)),
    "Min$(x) == 0": np.isnan(first),
}


@pytest.mark.parametrize("cut", CUTS)
def test_cuts(source, cut):
    found = lb.read(source + "m", sigma=0.1, cut=cut, limits=(0, 10))
    assert found.counts.tolist() == np.histogram(m[CUTS[cut]], found.edges)[0].tolist()


@pytest.mark.parametrize(
    "cut",
    [
        "a % 3 * 2 == 2",
        "a > 0 ? x[0] > 0 : 1",
        "a",
        "a % b == 1",
        "!a^b < 1",
        "bits >> 1 > 2",
        "2^a^2 > 100",
        "a < b == pass",
        "a = 2",
        "(a > 1",
        "m[0]",
    ],
)
def test_cuts_that_have_no_one_meaning(source, cut):
    with pytest.raises(lb.InputError, match="cut"):
        lb.read(source + "m", sigma=0.1, cut=cut)


def test_parts_of_branches(source):
    assert lb.read(source + "x[1]", sigma=0.1).counts.sum() == np.isfinite(second).sum()
    assert lb.read(source + "mu.pt", sigma=0.1).counts.sum() == 500


@pytest.mark.parametrize(
    ("record", "part", "events"),
    [
        ("uproot-leaflist.root:tree/leaflist", ".x", 5),
        ("uproot-small-evnt-tree-fullsplit.root:tree/evt/P3", "/P3.Px", 100),
        ("rntuple_muons.root:Events/_collection0", ".Muon_pt", 2372),
    ],
)
def test_a_record_is_not_pooled(record, part, events):
    with pytest.raises(lb.InputError, match="is a record"):
        lb.read(public(f"formats/{record}"), sigma=1.0)
    assert lb.read(public(f"formats/{record}{part}"), sigma=1.0).counts.sum() == events
