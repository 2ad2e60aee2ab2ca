"""How LLVM is run on the kernels: once for each unit or entry, and not again for every function in it.

By itself numba optimises each function three times and makes machine code of it. It then does all that
again inside each caller, and inside the caller's caller. Most of the time of a first search went there.
"""

from typing import Any

from numba.core import compiler
from numba.core.codegen import JITCodeLibrary


class _Whole(JITCodeLibrary):
    """A function that is called from outside, with all that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """numba's two earlier passes serve its counting of references, which kernels do without."""
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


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


class WholeCompiler(compiler.Compiler):
    library_class = _Whole

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class PartCompiler(WholeCompiler):
    library_class = _Part
