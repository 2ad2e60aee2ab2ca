"""How kernels are compiled and cached. Every JIT option is set here."""

import ctypes
import gc
import hashlib
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import add_symbol
from llvmlite.ir import FunctionType, GlobalVariable
from numba.core import event
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.extending import lower_builtin, register_jitable, type_callable

from ...errors import InputError
from ...execution.interrupts import check_not_halted
from .pipeline import PartCompiler, VectorisingCompiler, WholeCompiler
from .struct import signature_of

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    # Kernels allocate nothing, so they need not count references. They must not, either: the
    # fields of a struct own nothing, and numba 0.68 would free an array that is still in use.
    "_nrt": False,
}
_OF_PARTS = OPTIONS | {"no_cfunc_wrapper": True, "pipeline_class": PartCompiler}
VECTORISED = (
    "exponential",
    "curved_newton",
    "signal",
    "border",
    "scoring",
    "parabolas",
    "tabulated",
)
_SOLVER = Path(__file__).parents[1]
_FIRST_CALL = threading.Lock()
_UNLINKED: dict[str, list[Callable[[], None]]] = defaultdict(list)
_LINKED: list[Any] = []  # keeps the machine code alive


@cache
def _digest_of_sources(folder: str) -> str:
    folders = (_SOLVER.name, "compiler", folder)
    paths = [path for path in sorted(_SOLVER.rglob("*.py")) if path.parent.name in folders]
    sources = b"".join(path.read_bytes() for path in paths)
    return hashlib.sha256(sources + repr(numba.config.BOUNDSCHECK).encode()).hexdigest()[:12]


def _digest(function: Callable[..., Any]) -> str:
    """Of all that the function may call: the linear solver, and the modules of its own folder."""
    return _digest_of_sources(function.__module__.split(".")[-2])


def _compiler_for(function: Callable[..., Any]) -> type:
    """Vectorising is slow to compile, so it is kept for the modules that gain from it."""
    return VectorisingCompiler if function.__module__.endswith(VECTORISED) else WholeCompiler


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    compiled = numba.njit(no_cpython_wrapper=True, **_OF_PARTS)(function)
    return cast(Function, compiled)


def portable(function: Function) -> Function:
    """Keep a function as plain Python, and let kernels call a compiled copy."""
    return register_jitable(**_OF_PARTS)(function)


class _CompileNotice(event.Listener):
    """Explains the pause, once, when nothing is found in the cache."""

    text = "Compiling the fit engine. This takes under a minute, and is cached for next time."

    def on_start(self, _: event.Event) -> None:
        if self.text:
            print(self.text, file=sys.stderr, flush=True)
            self.text = ""

    def on_end(self, _: event.Event) -> None:
        check_not_halted()


_NOTICE = _CompileNotice()


@cache
def _tell_once(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _even_if_read_only(locator: type) -> type:
    return type(locator.__name__, (locator,), {"ensure_cache_path": lambda _: None})


class _PreparedFolder(CompileResultCacheImpl):
    """NUMBA_CACHE_DIR, or else the one beside the source. numba skips those if it cannot write there."""

    _locator_classes = tuple(map(_even_if_read_only, CompileResultCacheImpl._locator_classes[:2]))


class _PreparedCache(FunctionCache):
    """What `legendre-bump compile` has left in a container image or a shared folder. It is only read."""

    _impl_class = _PreparedFolder
    cache_path = None  # where anything new is kept

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # a file that was cut short can raise any kind
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """The notice of compiling has said that nothing is kept."""


class _DispensableCache(FunctionCache):
    """A cache that is full or damaged costs a compilation, and nothing else."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # a file that was cut short can raise any kind
            with suppress(OSError):
                self.flush()  # so that a new index can be written
            return None
        return compiled or _PreparedCache(self._py_func).load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # the index is read first, and may be damaged still
            reason = getattr(error, "strerror", None) or "it is damaged"
            _tell_once(f"The compiled engine cannot be kept in its cache: {reason}.")


def _cache_of(function: Callable[..., Any]) -> Any:
    """Beside the source, or else in the user's cache folder, or else none."""
    # numba checks only the function's own file for changes, so the name stands for all the others.
    function.__qualname__ += f"_{_digest(function)}"
    try:
        return _DispensableCache(function)
    except (RuntimeError, OSError):
        _NOTICE.text = "Compiling the fit engine. To keep the result, set NUMBA_CACHE_DIR."
    try:
        return _PreparedCache(function)
    except (RuntimeError, OSError):  # the package has no files, as in a zip archive
        return NullCache()


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes millions of objects that stay, and Python would search them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # these two make the new objects old, so that they are not searched at once
        gc.unfreeze()
        if was_enabled:
            gc.enable()


@contextmanager
def _compiling() -> Iterator[None]:
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the fit engine runs only when it is compiled. Unset "
            "it. To look for a bad index in a kernel, set NUMBA_BOUNDSCHECK=1 instead."
        )
    with _FIRST_CALL, event.install_listener("numba:run_pass", _NOTICE), _without_collection():
        yield


def link(group: str) -> None:
    """Compile a group of units, or load it from the cache. None of them may be called before."""
    if _UNLINKED[group]:
        with _compiling():
            while _UNLINKED[group]:
                _UNLINKED[group][0]()
                del _UNLINKED[group][0]


def unit(group: str = "core") -> Callable[[Function], Function]:
    """Compile a large kernel on its own, and let others call it through a named pointer.

    numba would optimise its whole body again inside every function that leads to it, which
    triples the time of the first compilation. And a group that is not needed is not compiled.
    The types come from the annotations.
    """

    def declare(function: Function) -> Function:
        name = f"legendre_bump_{group}_{function.__name__}_{_digest(function)}"
        pointer = ctypes.c_void_p()
        add_symbol(name, ctypes.addressof(pointer))
        signature = signature_of(function)
        stored = _cache_of(function)

        def fill_pointer() -> None:
            types = signature.args, signature.return_type
            compiled = CFunc(
                function,
                types,
                locals={},
                options=dict(OPTIONS),
                pipeline_class=_compiler_for(function),
            )
            compiled._cache = stored
            compiled.compile()
            pointer.value = compiled.address
            _LINKED.append((compiled, pointer))

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            returned, *taken = map(context.get_value_type, (signature.return_type, *signature.args))
            kind = FunctionType(returned, taken).as_pointer()
            variable = builder.module.globals.get(name) or GlobalVariable(
                builder.module, kind, name
            )
            return builder.call(builder.load(variable), arguments)

        _UNLINKED[group].append(fill_pointer)
        type_callable(function)(lambda _: wraps(function)(lambda *given: signature))
        lower_builtin(function, *signature.args)(generate)
        return function

    return declare


def entry(function: Function) -> Function:
    """Compile a function that Python calls, always with the same types, and cache it on disk."""
    stored = _cache_of(function)
    options = OPTIONS | {
        "nogil": True,
        "no_cfunc_wrapper": True,
        "pipeline_class": _compiler_for(function),
    }
    compiled = numba.njit(**options)(function)
    compiled._cache = stored

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if not getattr(compiled, "overloads", None):
            with _compiling():
                compiled.compile(tuple(numba.typeof(argument) for argument in arguments))
        answer = compiled(*arguments)
        check_not_halted()  # the answer may be unfinished
        return answer

    return cast(Function, call)
