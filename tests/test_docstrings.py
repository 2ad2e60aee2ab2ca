"""The examples in the docstrings."""

import doctest
import importlib

from samples import ROOT


def test_the_examples_in_the_docstrings_run():
    paths = [p for p in (ROOT / "zfit_legendre_bump").rglob("*.py") if ">>> " in p.read_text()]
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert len(results) > 4
    assert [(result.failed, result.attempted > 0) for result in results] == [(0, True)] * len(names)
