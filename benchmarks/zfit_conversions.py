"""The time of each script in examples/zfit/, converted over plain, without the import of zfit."""

import contextlib
import io
import runpy
import sys
import time
from pathlib import Path

import zfit

EXAMPLES = Path(__file__).parents[1] / "examples" / "zfit"


def seconds(path):
    zfit.run.clear_graph_cache()
    start = time.process_time()
    with contextlib.redirect_stdout(sys.stdout if "--print" in sys.argv else io.StringIO()):
        runpy.run_path(str(path))
    return time.process_time() - start


if __name__ == "__main__":
    names = [path.name.removesuffix("_plain.py") for path in sorted(EXAMPLES.glob("*_plain.py"))]
    for kind in ("plain", "converted"):  # imports, and the loading of compiled code
        seconds(EXAMPLES / f"fraction_{kind}.py")
    for name in [name for name in names if name in sys.argv] or names:
        plain, converted = (
            seconds(EXAMPLES / f"{name}_{kind}.py") for kind in ("plain", "converted")
        )
        print(f"| {name} | {plain:.1f} s | {converted / plain:.2f} |", flush=True)
