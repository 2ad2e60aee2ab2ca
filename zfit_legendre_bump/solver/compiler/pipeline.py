"""numba's pipeline, without the work that made a first search wait twice as long.

By itself numba optimises each function three times and makes machine code of it. It then does all that
again inside each caller. Here LLVM runs once for each unit or entry. numba also works out anew, at every
`a + b`, which addition is meant. Here that is remembered.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding as llvm
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.typed_passes import NativeLowering

from .elements import ElementLowering

# They find nothing in a kernel, which has no closure, no array expression and no with statement.
_IDLE_PASSES = (
    "InlineClosureLikes",
    "NopythonRewrites",
    "WithLifting",
    "MakeFunctionToJitFunction",
)
_SIGNATURES: dict[Any, Any] = {}


class _Whole(JITCodeLibrary):
    """A function that is called from outside, with all that it calls."""

    vectorises = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """numba's two earlier passes serve its counting of references, which kernels do without."""
        options = llvm.create_pipeline_tuning_options()
        options.speed_level = 2
        options.loop_vectorization = options.loop_interleaving = self.vectorises
        options.loop_unrolling = options.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Vectorised(_Whole):
    vectorises = True


class _NoEngine:
    """In the place of numba's engine, which has no code of a part."""

    def set_env(self, name: str, environment: Any) -> None:
        """Only Python's calls need an environment."""


class _Part(_Whole):
    """A function that only other kernels call. It stays unoptimised IR, to be linked into them."""

    def _optimize_final_module(self) -> None:
        """Its callers do that."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return _NoEngine()


@contextmanager
def _remembering_signatures() -> Iterator[None]:
    """numba holds its lock meanwhile, so no other compilation sees this."""
    resolve = types.BaseFunction.get_call_type

    def remembered(function: Any, context: Any, arguments: Any, options: Any) -> Any:
        if options:
            return resolve(function, context, arguments, options)
        key = id(function), function, tuple(arguments)
        if key not in _SIGNATURES:
            _SIGNATURES[key] = resolve(function, context, arguments, options)
        return _SIGNATURES[key]

    types.BaseFunction.get_call_type = remembered
    try:
        yield
    finally:
        types.BaseFunction.get_call_type = resolve


class WholeCompiler(compiler.Compiler):
    """For a unit or an entry whose hot loops are written in lanes."""

    library_class: type[_Whole] = _Whole

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (ElementLowering if kind is NativeLowering else kind, description)
            for kind, description in pipeline.passes
            if kind.__name__ not in _IDLE_PASSES
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        if isinstance(self, PartCompiler):  # its caller remembers already
            return super().compile_extra(function)
        with _remembering_signatures():
            return super().compile_extra(function)


class VectorisingCompiler(WholeCompiler):
    """For one with long plain loops, which LLVM should vectorise."""

    library_class = _Vectorised


class PartCompiler(WholeCompiler):
    """For a function that only kernels call."""

    library_class = _Part
