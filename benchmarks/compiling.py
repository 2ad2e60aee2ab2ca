"""The CPU time of a first search, which compiles the engine.

python benchmarks/compiling.py [CHECKOUT]

The baseline of the same run is a fixed NumPy function that stock numba compiles in a new process. With the
path of another checkout, that one's first searches are timed too.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

SEARCH = """
import numpy as np, zfit_legendre_bump as lb
edges = np.linspace(1, 5, 401)
counts = np.random.default_rng(1).poisson(1e4 * np.exp(-edges[1:]))
background = lb.LegendreBackground(adapt={})
lb.BumpHunt((counts, edges), lb.Gaussian(0.04), background=background).scan([3.0, 3.1])
"""
BASELINE = """
import numba, numpy as np
numba.njit(lambda x: np.median(np.sort(x)[::2]) + np.interp(0.5, x, np.cumsum(x)))(np.arange(9.0))
"""


def cold_seconds(code, checkout):
    """Of a new process with an empty cache."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as cache:
        settings = {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout)}
        command = [sys.executable, "-c", code]
        subprocess.run(
            command, env=os.environ | settings, cwd=cache, check=True, capture_output=True
        )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


if __name__ == "__main__":
    here = Path(__file__).parents[1]
    baseline = cold_seconds(BASELINE, here)
    print(f"The baseline: {baseline:.1f} s")
    for name, adapt in (("A plain search", False), ("A search with adapt", True)):
        seconds = cold_seconds(SEARCH.format(adapt), here)
        line = f"{name}: {seconds:.1f} s, {seconds / baseline:.1f} baselines"
        for other in sys.argv[1:]:
            ratio = seconds / cold_seconds(SEARCH.format(adapt), Path(other).resolve())
            line += f", {ratio:.2f} of the other checkout's"
        print(line, flush=True)
