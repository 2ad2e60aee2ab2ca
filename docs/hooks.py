"""What the site generates: the first page, the API, the commands, and formulas that need no script."""

import os
import re
from html import unescape
from pathlib import Path

import click
from latex2mathml.converter import convert

from zfit_legendre_bump.cli import main

ROOT = Path(__file__).parents[1]
# The notebooks' kernels inherit these, which keep their imports quiet.
os.environ |= {"PYTHONWARNINGS": "ignore:IProgress not found", "ZFIT_DISABLE_TF_WARNINGS": "1"}


def _definition(name):
    for path in sorted((ROOT / "zfit_legendre_bump").rglob("*.py")):
        if re.search(rf"^(class|def) {name}\b", path.read_text(encoding="utf-8"), re.M):
            yield ".".join([*path.relative_to(ROOT).with_suffix("").parts, name])


def _api():
    """The names that the tests pin, and no others."""
    stub = (ROOT / "zfit_legendre_bump/__init__.pyi").read_text()
    exported = {
        name: f"zfit_legendre_bump{module}.{name}"
        for module, name in re.findall(r"from (\S+) import (\w+)", stub)
    }
    pinned = (ROOT / "tests/public_api.txt").read_text()
    for name, lines in re.findall(r"^(\w+).*\n((?:  .*\n)*)", pinned, re.M):
        (path,) = [exported[name]] if name in exported else _definition(name)
        members = re.findall(r"^  \.(\w+)", lines, re.M)
        yield f"::: {path}\n    options: {{members: {members}}}\n"


def _commands():
    top = click.Context(main, info_name="legendre-bump", terminal_width=90)
    for name in main.list_commands(top):
        command = main.get_command(top, name)
        text = command.get_help(click.Context(command, info_name=name, parent=top))
        yield f"### {name}\n\n```text\n{text}\n```\n"


def _readme():
    """Its introduction, with links that work from inside docs/. The site has its own table of contents."""
    text, _, _ = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Documentation")
    yield text.replace("](docs/", "](")


def on_page_markdown(markdown, **_):
    marks = {"<!-- api -->": _api, "<!-- commands -->": _commands, "<!-- readme -->": _readme}
    for mark, parts in marks.items():
        if mark in markdown:
            markdown = markdown.replace(mark, "\n".join(parts()))
    return markdown


def on_page_content(html, **_):
    def formula(match):
        tag, latex = match.groups()
        display = "block" if tag == "div" else "inline"
        return f"<{tag}>{convert(unescape(latex), display=display)}</{tag}>"

    return re.sub(r'<(span|div) class="arithmatex">\\.(.*?)\\.</\1>', formula, html, flags=re.S)
