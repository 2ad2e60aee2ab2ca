"""The docs show what their code gives. Blocks that are marked sh or text need other things."""

import doctest
import re
import shlex

import pytest
from samples import ROOT, write_demo_file

from zfit_legendre_bump.inference.flags.raising import FLAGS

PAGES = {
    str(path.relative_to(ROOT)): path.read_text()
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
COMMANDS = {
    line: output
    for text in PAGES.values()
    for line, output in re.findall(r"```console\n\$ legendre-bump (.*?[^\\])\n(.*?)```", text, re.S)
}
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")


class SameButForRounding(doctest.OutputChecker):
    def check_output(self, want, got, optionflags=0):
        words = [NUMBER.sub(" # ", text).split() for text in (want, got)]
        shown, found = ([*map(float, NUMBER.findall(text))] for text in (want, got))
        return words[0] == words[1] and found == pytest.approx(shown, rel=0.02, abs=0.011)


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if ">>> " in text])
def test_python_gives_what_is_shown(page, command):
    text = PAGES[page].replace("```", "")  # the blank line ends an output
    test = doctest.DocTestParser().get_doctest(text, {}, page, page, 0)
    assert doctest.DocTestRunner(SameButForRounding(), verbose=False).run(test).failed == 0


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[0])
def test_a_command_gives_what_is_shown(line, command):
    write_demo_file()
    printed = command(*shlex.split(line.replace("\\\n", ""))).stdout
    assert SameButForRounding().check_output(COMMANDS[line], printed), printed


def anchors(text):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", text, flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            path = (ROOT / page).parent / target if target else ROOT / page
            assert path.exists(), (page, target)
            assert not anchor or anchor in anchors(path.read_text()), (page, target, anchor)


def test_every_page_is_in_both_tables_of_contents():
    site = (ROOT / "mkdocs.yml").read_text()
    for path in [*ROOT.glob("docs/*.md"), *ROOT.glob("docs/*.ipynb")]:
        assert f" {path.name}\n" in site
        assert f"](docs/{path.name}" in PAGES["README.md"]


def test_every_flag_has_its_advice():
    rows = " ".join(re.findall(r"^\| (.*?) \|", PAGES["docs/flags.md"], re.M))
    assert set(re.findall(r"`(\w+)`", rows)) == set(FLAGS)
