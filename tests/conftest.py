import os

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ["ZFIT_DISABLE_TF_WARNINGS"] = "1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the tests already run on every core


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run legendre-bump in an empty folder."""
    from click.testing import CliRunner

    from zfit_legendre_bump.cli import main

    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
