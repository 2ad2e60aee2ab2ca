"""Generated cuts on lists and aliases, against the stored answers of TTree::Draw."""

import json
import re
from pathlib import Path

import awkward as ak
import pytest
import uproot

import zfit_legendre_bump as lb
from zfit_legendre_bump.io.cuts import Expression
from zfit_legendre_bump.io.root.trees import _chunk

TREE = Path(__file__).with_name("root_cuts.root")
ANSWERS = json.loads(TREE.with_suffix(".json").read_text())["answers"]
# Beside a list, ROOT 6.40 selects nothing at all if one index is computed for the whole entry.
ONE_COMPUTED_INDEX = re.compile(r"\[(k|n|Length)")


@pytest.fixture(scope="module")
def tree():
    with uproot.open(TREE) as file:
        arrays = {b.name: ak.from_regular(b.array(), axis=None) for b in file["t"].branches}
        return arrays, dict(file["t"].aliases)


def selected(mass, cut, **options):
    return lb.read(f"{TREE}:t/{mass}", cut=cut, sigma=8.0, limits=(0, 100), **options).counts.sum()


def test_every_cut_selects_what_root_does_or_is_refused(tree):
    arrays, aliases = tree
    compared = 0
    for mass, cut, answer in ANSWERS:
        if answer == [0, 0] and ONE_COMPUTED_INDEX.search(cut):
            continue
        try:
            masses, _ = _chunk(arrays, Expression(mass, aliases), Expression(cut, aliases), None)
        except lb.InputError:
            continue
        assert [len(masses), masses.sum()] == answer, (mass, cut)
        compared += 1
    assert compared > 550


def test_one_computed_index_beside_a_list(tree):
    entries = zip(*(tree[0][name].tolist() for name in ("k", "x", "masses")), strict=True)
    right = sum(len(masses) for k, x, masses in entries if 0 <= k < len(x) and x[k] > 1)
    assert selected("masses", "k >= 0 && k < n && x[k] > 1") == right > 0


def test_aliases_as_the_mass_the_cut_and_the_weight():
    by_alias = selected("mirrored", "twice > 1", weights="total")
    assert by_alias == selected("m", "a + k > 0.5", weights="a + k") > 0


@pytest.mark.parametrize(
    ("cut", "reason"),
    [
        ("x[k] > 0", "outside its list"),
        ("x > other", "unequal length"),
        ("other > 0", "unequal length"),
        ("x[-1] > 0", "misreads"),
    ],
)
def test_refusals_name_their_cause(cut, reason):
    with pytest.raises(lb.InputError, match=reason):
        selected("masses", cut)


def test_an_alias_cannot_be_made_of_itself():
    assert Expression("a", {"a": "b + 1", "b": "a + 1"}).branches == {"a"}
