"""The invariants of the text reader, on seeded tables of every layout."""

import csv
import io
import random

import numpy as np
import pytest

import zfit_legendre_bump as lb
from zfit_legendre_bump.model.tables import read_against_mass

NOTES = ["", "", "", "from MC", "12", "0.5", "1,5", "a;b", "x|y", "run #3", "-", "n/a", "nan"]
NOTES += ['5" wide', "two\nlines", "50%", "2016-2018", "it's", "1 2 3", "> 5", "µ"]
TITLES = ["", "Dimuon spectrum", "Run 2018, preliminary", "# made by hand", "13 TeV"]
EDGES = np.linspace(100, 110, 21)
COUNTS = np.random.default_rng(0).poisson(300, 20)


def table(seed, columns, damaged=None):
    """With one or two unused columns anywhere. damaged is the row that loses its last value."""
    rng = random.Random(seed)
    rows = len(next(iter(columns.values())))
    parts = [[title, *map(str, values)] for title, values in columns.items()]
    if damaged is not None:
        parts[-1][damaged + 1] = rng.choice(["n/a", "?", "oops", *[""] * (len(parts) > 1)])
    for title in rng.sample(["note", "comment", "iso", "source"], rng.randint(1, 2)):
        kinds = rng.choice([NOTES, [""], ["", "0.1"], rng.sample(NOTES[3:], 1) + [""] * 5])
        cells = [rng.choice(kinds) for _ in range(rows)]
        cells[rng.randrange(rows)] = ""  # a whole column of numbers could be the counts
        parts.insert(rng.randint(0, len(parts)), [title, *cells])
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=rng.choice(",;\t|"), quoting=quoting, lineterminator="\n")
    writer.writerows(zip(*parts, strict=True))
    return f"{rng.choice(TITLES)}\n{text.getvalue()}"


@pytest.fixture
def written(tmp_path):
    def write(text, name="t.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return write


BINS = {"low [GeV]": EDGES[:-1], "high [GeV]": EDGES[1:], "counts": COUNTS}


def test_unused_columns_change_no_bin(written):
    for seed in range(300):
        spectrum = lb.read(written(text := table(seed, BINS)))
        assert spectrum.counts.tolist() == COUNTS.tolist(), text
        assert (spectrum.edges.tolist(), spectrum.label) == (EDGES.tolist(), "mass [GeV]"), text


def test_unused_columns_lose_no_event(written):
    masses = np.random.default_rng(1).uniform(50, 150, 3000).round(4)
    for seed in range(100):
        text = table(seed, {"mass": masses[: 3000 if seed < 12 else 40]})
        spectrum = lb.read(written(text) + ":mass", sigma=5.0, limits=(50, 150))
        assert spectrum.counts.sum() == (3000 if seed < 12 else 40), text[:600]


def test_titles_keep_their_units(written):
    for seed in range(300):
        rows = 2 + seed % 4
        what, title, value = [("efficiency", "efficiency [%]", 40), ("sigma", "σ [MeV]", 400)][
            seed % 2
        ]
        text = table(seed, {"mass [GeV]": 60 + 20 * np.arange(rows), title: [value] * rows})
        curve = read_against_mass(what, written(text))
        assert (curve.values, curve.unit) == (pytest.approx([0.4] * rows), 1e9), text


def test_a_damaged_row_is_refused_wherever_it_is(written):
    for seed in range(200):
        row = [0, 1, 10, 19][seed % 4]
        with pytest.raises(lb.InputError, match="Line"):
            lb.read(written(table(seed, BINS, damaged=row)))
        with pytest.raises(lb.InputError, match="Line"):
            lb.read(written(table(seed, {"mass": EDGES**1.1}, damaged=row)) + ":mass", sigma=1.0)


@pytest.mark.parametrize(
    ("form", "separator"),
    [("{}-{}", ","), ("({}, {}]", ","), ('"[{}, {})"', ","), ("{} to {}", ";"), ("({}, {}]", " ")],
)
def test_bins_as_intervals(written, form, separator):
    bins = ["<100", *map(form.format, EDGES[:-1], EDGES[1:]), ">110"]
    rows = [f"{each}{separator}{n}" for each, n in zip(bins, [7, *COUNTS, 9], strict=True)]
    spectrum = lb.read(written("\n".join([f"mass[GeV]{separator}events", *rows])))
    assert (spectrum.counts.tolist(), spectrum.edges.tolist()) == (COUNTS.tolist(), EDGES.tolist())
    assert spectrum.label == "mass[GeV]"


def test_dashes_are_bins_that_were_not_measured(written):
    counts = ["-", *COUNTS[1:8], "-", "-", *COUNTS[10:]]
    source = written(table(0, BINS | {"counts": counts}))
    assert lb.read(source, gaps="veto")._vetoes == ((100, 100.5), (104, 105))
    assert lb.read(source, gaps="empty").counts[[0, 8, 9]].tolist() == [0, 0, 0]
    with pytest.raises(lb.InputError, match="--gaps"):
        lb.read(source)


def test_rows_that_begin_like_comments(written):
    def events(*rows):
        text = "\n".join(["note,mass", *rows, *(f"mu,{m}" for m in (61.5, 93.25, 72.1, 88.3))])
        return lb.read(written(text) + ":mass", sigma=1.0).counts.sum()

    assert (events("#3 again,70.5"), events("#mu,70.5"), events("# a comment")) == (5, 4, 4)


def test_spaces_cannot_show_which_cell_is_empty(written):
    with pytest.raises(lb.InputError, match="Line 3 has 1 numbers"):
        lb.read(written("mass pt\n91.2 40\n 35\n88.1 52\n70.4 33\n") + ":mass", sigma=1.0)


@pytest.mark.parametrize(
    ("what", "text", "reason"),
    [
        *(
            ("sigma", f"mass,{title}\n60,2\n90,2", "not a standard deviation")
            for title in ("full width", "half_width", "2 sigma", "σ²", "m/sigma", "Γ [GeV]")
        ),
        ("sigma", "mass,sigma x 10^3\n60,2\n90,2", "has a factor"),
        ("sigma", "mass and its resolution [MeV]\n60 2\n90 2", "has a unit"),
        ("efficiency", "mass,efficiency\n60,40%\n90,0.4", "Only some"),
        ("mass_scale", "mass,shift [GeV]\n60,0.1\n90,0.1", "is a fraction"),
    ],
)
def test_tables_that_say_they_are_something_else(written, what, text, reason):
    with pytest.raises(lb.InputError, match=reason):
        read_against_mass(what, written(text))


@pytest.mark.parametrize(
    "title", ["sigma", "resolution [GeV/c^2]", "σ [GeVc^{-2}]", "sigma_gammagamma", "width", "RMS"]
)
def test_titles_of_a_sigma(written, title):
    assert read_against_mass("sigma", written(f"mass [GeV],{title}\n60,2\n90,2")).values == (2, 2)


def test_an_efficiency_above_1_warns_unless_its_title_explains_it(written):
    with pytest.warns(UserWarning, match="above 1"):
        read_against_mass("efficiency", written("mass,efficiency\n60,40\n90,45"))
    assert read_against_mass("efficiency", written("mass,factor\n60,40\n90,45")).values == (40, 45)


def test_first_rows_of_another_length_are_rows(written):
    notes = ["from MC", *[""] * 19]
    rows = map("{} {} {} {}".format, EDGES[:-1], EDGES[1:], COUNTS, notes)
    spectrum = lb.read(written("\n".join(["low high counts note", *rows])))
    assert spectrum.counts.tolist() == COUNTS.tolist()
    rows = [f"{mass}{',0.1' * (k > 5)}" for k, mass in enumerate(EDGES**1.1)]
    assert lb.read(written("\n".join(["mass,iso", *rows])) + ":mass", sigma=1.0).counts.sum() == 21
