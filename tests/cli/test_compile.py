"""legendre-bump compile reaches all of the compiled code, and says if it cannot be kept."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import zfit_legendre_bump as lb
from zfit_legendre_bump.solver.compiler import jit
from zfit_legendre_bump.studies.compiled_code import check_compiled_code_is_kept

SOLVER = Path(lb.__file__).parent / "solver"
# In a process of its own, where no other test has called an entry.
COMPILE_AND_INSPECT = """
import json, sys
from zfit_legendre_bump.cli import main
main(["compile"], standalone_mode=False)
from zfit_legendre_bump.solver.compiler import jit
from zfit_legendre_bump.studies.compiled_code import _dispatchers
entries = {f"{d.py_func.__module__}.{d.__name__}": len(d.signatures) for d in _dispatchers()}
imported = sorted({"tensorflow", "zfit", "hepstats"} & set(sys.modules))
print(json.dumps({"entries": entries, "units": len(jit._LINKED), "imported": imported}))
"""


def decorated(name):
    """How many functions of the solver have this decorator."""
    sources = "\n".join(path.read_text(encoding="utf-8") for path in SOLVER.rglob("*.py"))
    return len(re.findall(rf"^\s*@{name}\b", sources, re.MULTILINE))


def test_every_entry_and_every_unit_is_compiled():
    done = subprocess.run(
        [sys.executable, "-c", COMPILE_AND_INSPECT], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    *_, last_message, state = done.stdout.splitlines()
    state = json.loads(state)
    assert len(state["entries"]) == decorated("entry")
    assert [name for name, signatures in state["entries"].items() if signatures != 1] == []
    assert state["units"] == decorated("unit")
    assert state["imported"] == []
    assert any(Path(last_message.removeprefix("The compiled code is kept in ")).rglob("*.nbc"))


def test_a_cache_folder_that_cannot_be_made_is_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    done = subprocess.run(
        [sys.executable, "-m", "zfit_legendre_bump", "compile"],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert "cannot be kept in NUMBA_CACHE_DIR" in done.stderr


def test_code_that_did_not_reach_the_disk_is_an_error(monkeypatch):
    lb.project(lb.Gaussian(1.0), mass=0.0)
    monkeypatch.setattr(jit._DispensableCache, "load_overload", lambda *_: None)
    with pytest.raises(lb.InputError, match="could not be kept"):
        check_compiled_code_is_kept()
