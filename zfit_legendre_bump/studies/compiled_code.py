"""Where numba keeps the solver's compiled code, and whether all of it is there."""

import inspect
import os
import pkgutil
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from .. import solver
from ..errors import InputError
from ..solver.compiler import jit


def _dispatchers() -> Iterator[Any]:
    """The numba dispatcher of each function that the solver marks with `entry`."""
    for module in pkgutil.walk_packages(solver.__path__, f"{solver.__name__}."):
        for member in vars(import_module(module.name)).values():
            is_entry = inspect.isfunction(member) and member.__code__.co_filename == jit.__file__
            if is_entry and member.__module__ == module.name != jit.__name__:
                yield inspect.getclosurevars(member).nonlocals["compiled"]


def cache_folders() -> list[Path]:
    """NUMBA_CACHE_DIR if it is set, or else the folders that numba has chosen.

    It raises InputError if the code cannot be kept there. numba itself would say nothing.
    """
    paths = {dispatcher._cache.cache_path for dispatcher in _dispatchers()}
    folders = sorted(Path(path).resolve() for path in paths if path)
    if asked := os.environ.get("NUMBA_CACHE_DIR"):
        wanted = Path(asked).resolve()
        if None in paths or not all(folder.is_relative_to(wanted) for folder in folders):
            raise InputError(
                f"The compiled code cannot be kept in NUMBA_CACHE_DIR={asked}. "
                "Set it to a folder in which you may write."
            )
        return [wanted]
    if None in paths:
        raise InputError(
            "The compiled code can be kept neither beside the package nor in your cache folder. "
            "Set NUMBA_CACHE_DIR to a folder in which you may write."
        )
    return folders


def _is_kept(cache: Any, signature: Any, context: Any) -> bool:
    """True if the code of this signature can be loaded from the disk."""
    return cache.load_overload(signature, context) is not None


def check_compiled_code_is_kept() -> None:
    """Raise InputError unless all that this process has compiled can be loaded from the disk."""
    kept = [
        _is_kept(dispatcher._cache, signature, dispatcher.targetctx)
        for dispatcher in _dispatchers()
        for signature in dispatcher.signatures
    ]
    kept += [
        _is_kept(unit._cache, unit._sig, unit._targetdescr.target_context)
        for unit, _ in jit._LINKED
    ]
    if not all(kept):
        raise InputError(
            f"{kept.count(False)} of the {len(kept)} compiled functions could not be kept in "
            f"{', '.join(map(str, cache_folders()))}. Make room there, or set NUMBA_CACHE_DIR to "
            "another folder."
        )
