"""Asks ROOT what generated cuts select, and stores the tree and its answers for test_root_cuts.py.

It runs in an environment that has ROOT, and needs nothing else.
"""

import json
import os
import random
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
TREE = """
void fill(const char* path) {
    TFile file(path, "recreate");
    TTree tree("t", "");
    TRandom3 random(1);
    double m, a;
    int k, n;
    double pairs[4][2];
    std::vector<double> x, y, masses, other;
    std::vector<int> order, first;
    std::vector<std::vector<double>> hits;
    tree.Branch("m", &m);
    tree.Branch("a", &a);
    tree.Branch("k", &k);
    tree.Branch("n", &n);
    tree.Branch("pairs", pairs, "pairs[n][2]/D");
    tree.Branch("x", &x);
    tree.Branch("y", &y);
    tree.Branch("masses", &masses);
    tree.Branch("other", &other);
    tree.Branch("order", &order);
    tree.Branch("first", &first);
    tree.Branch("hits", &hits);
    auto small = [&] { return 0.5 * random.Integer(12) - 2; };
    for (int entry = 0; entry < 120; entry++) {
        m = random.Integer(100) + 0.5;
        a = small();
        k = int(random.Integer(5)) - 1;
        n = random.Integer(4);
        x.clear(); y.clear(); masses.clear(); order.clear(); first.clear();
        other.clear(); hits.clear();
        for (int i = random.Integer(5); i > 0; i--) other.push_back(small());
        for (int i = 0; i < n; i++) {
            x.push_back(small());
            y.push_back(small());
            masses.push_back(random.Integer(100) + 0.5);
            order.push_back(random.Integer(n));
            first.push_back(int(random.Integer(5)) - 1);
            pairs[i][0] = small();
            pairs[i][1] = small();
            hits.emplace_back();
            for (int j = random.Integer(4); j > 0; j--) hits.back().push_back(small());
        }
        tree.Fill();
    }
    tree.SetAlias("total", "a + k");
    tree.SetAlias("twice", "2 * total");
    tree.SetAlias("good", "x > 0 || y > 1");
    tree.SetAlias("lead", "x[0]");
    tree.SetAlias("renamed", "x");
    tree.SetAlias("mirrored", "100 - m");
    tree.Write();
}
"""
SCALARS = ["a", "k", "n", "total", "twice", "lead", "x[0]", "y[1]", "other[2]", "x[k]", "other[n]"]
SCALARS += ["x[order[0]]", "x[n-1]", "other[k+1]", "other[1+k]", "x[Length$(x)-1]", "@other.size()"]
SCALARS += ["pairs[0][1]", "hits[1][0]", "@hits.size()", "x[-1]", "renamed[1]", "hits[k][0]"]
LISTS = ["x", "y", "x[order]", "other[first]", "y[order[order]]", "x[first]", "good", "renamed"]
LISTS += ["x", "y", "order", "other"]
NESTED = ["hits", "pairs", "hits[0]", "pairs[1]", "hits[k]", "hits * a", "(hits > x)", "pairs + x"]
GUARDED = [
    ("k >= 0 && k < n &&", "x[k]"),
    ("n == 0 ||", "x[n-1]"),
    ("@other.size() > k + 1 &&", "other[k+1]"),
    ("Length$(hits[1]) > 0 &&", "hits[1][0]"),
    ("first >= 0 && first < @other.size() &&", "other[first]"),
    ("first < 0 || first >= n ||", "x[first]"),
]


def number(rng, lists, depth):
    """An expression; one for each element if lists is true."""
    kind = rng.randrange(6 if depth else 3)
    if kind < 2:
        return rng.choice(LISTS if lists and rng.random() < 0.7 else SCALARS)
    if kind == 2:
        inner = rng.choice(NESTED) if rng.random() < 0.4 else number(rng, True, min(depth, 1))
        return f"{rng.choice(['Sum$', 'Max$', 'Min$', 'Length$'])}({inner})"
    if kind == 3:
        return f"abs({number(rng, lists, depth - 1)})"
    one, two = (number(rng, lists, depth - 1) for _ in range(2))
    return f"({one} {rng.choice('+-*/')} {two})"


def condition(rng, lists, depth):
    if rng.random() < 0.25:
        guard, value = rng.choice(GUARDED if lists else GUARDED[:4])
        return f"({guard} {value} {rng.choice('<>')} {rng.choice([0, 1, 2])})"
    kind = rng.randrange(5 if depth else 1)
    if kind < 2:
        symbol = rng.choice(["<", ">", ">=", "<=", "!=", "=="])
        return f"{number(rng, lists, 1)} {symbol} {rng.choice([0, 1, 2])}"
    if kind == 2:
        return f"!({condition(rng, lists, depth - 1)})"
    one, two = (condition(rng, lists, depth - 1) for _ in range(2))
    return f"({one} {rng.choice(['&&', '||'])} {two})"


def drawn(tree, mass, cut):
    """The number and the sum of the selected masses, or None if ROOT crashes, as it does on some cuts."""
    reader, writer = os.pipe()
    if not os.fork():
        count = tree.Draw(mass, cut, "goff")
        total = sum(tree.GetV1()[k] for k in range(count))
        os.write(writer, json.dumps([count, total]).encode())
        os._exit(0)
    os.close(writer)
    os.wait()
    with os.fdopen(reader) as stream:
        return json.loads(stream.read() or "null")


def main():
    import ROOT

    ROOT.gErrorIgnoreLevel = ROOT.kFatal
    os.chdir(tempfile.mkdtemp())
    ROOT.gInterpreter.GenerateDictionary("vector<vector<double> >", "vector")
    ROOT.gInterpreter.Declare(TREE)
    ROOT.fill(str(HERE / "root_cuts.root"))
    ROOT.gSystem.ResetSignals()
    file = ROOT.TFile(str(HERE / "root_cuts.root"))
    tree = file.Get("t")
    tree.LoadBaskets()
    tree.Draw("m", "Sum$(hits) > 0", "goff")  # ROOT sets itself up once
    rng = random.Random(0)
    answers = {}
    while len(answers) < 1000:
        mass = rng.choice(["m", "masses", "masses", "mirrored", "masses[order]"])
        cut = condition(rng, "masses" in mass, rng.randrange(3))
        answers[mass, cut] = [mass, cut, drawn(tree, mass, cut)]
    lines = ",\n".join(map(json.dumps, answers.values()))
    version = json.dumps(ROOT.gROOT.GetVersion())
    (HERE / "root_cuts.json").write_text(f'{{"root": {version}, "answers": [\n{lines}\n]}}\n')


if __name__ == "__main__":
    main()
