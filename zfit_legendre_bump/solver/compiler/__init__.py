"""All that the solver needs from numba. No other part of the package imports numba or llvmlite.

kernel, unit, entry, portable
    Compile a function; `jit.py` says which is for what.
struct, placer, method_of, view and the array types
    State that kernels share without allocating or counting references; see `struct.py`.
blocks, live, within, indices, repeated
    Loops that take eight numbers at a time, in NumPy's spelling; see `lanes.py`.

`pipeline.py` and `elements.py` make the compilation quicker, and change no meaning.

These files use private parts of numba, so pyproject.toml bounds its version from above. Before
raising that bound, start from an empty NUMBA_CACHE_DIR and do three things:

1. Run `.ci/run`, which also runs the solver's tests with bounds checking.
2. Run `benchmarks/speed.py targets` under the old and the new numba, and compare the rows.
3. Run `benchmarks/compiling.py`, to check that the first search still compiles as quickly.
"""

from numba.types import int64  # int64(0) is not a literal, for which numba would compile again

from .jit import entry, kernel, link, portable, unit
from .lanes import WIDTH, Block, Lanes, blocks, indices, live, repeated, split_float, within
from .struct import (
    IndexTable,
    Indices,
    Masks,
    Matrix,
    Vector,
    allocator,
    method_of,
    placer,
    record,
    struct,
    view,
    words_of,
)
