"""How kernels are compiled."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

from tdbem_mpi.runtime.caches import private_folder

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_LEAN: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (tdbem_mpi[.\w]*) import (.*)", re.MULTILINE)


@cache
def _sources(module: str) -> frozenset[Path]:
    """The file of one of our modules, and of those that it imports, and so on."""
    file = _ROOT / f"{module.replace('.', '/')}.py"
    if not file.is_file():
        return frozenset()
    found = {file}
    for package, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
        for name in (package, *(f"{package}.{name}" for name in names.split(", "))):
            found |= _sources(name)
    return frozenset(found)


@cache
def _digest(module: str) -> str:
    """Numba notices a change only in a kernel's own file, not in the files that it calls into."""
    content = b"".join(file.read_bytes() for file in sorted(_sources(module)))
    return hashlib.sha256(content).hexdigest()[:10]


class _Cache(FunctionCache):
    """A full disk or quota costs a compilation in the next run, and not this run."""

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def _find_cache(function: Callable[..., Any]) -> _Cache | None:
    """In one of numba's own places, or else in a private folder; None if none can be written."""
    with suppress(RuntimeError):  # numba's word for "no place"
        return _Cache(function)
    folder = private_folder("numba")
    if folder is None:
        return None
    settings: Any = numba.config
    before = settings.CACHE_DIR
    settings.CACHE_DIR = str(folder)
    try:
        return _Cache(function)
    except RuntimeError:
        return None
    finally:
        settings.CACHE_DIR = before  # the caller may use numba too


def cache_folder() -> Path | None:
    """Where the kernels of this file's folder are kept, if anywhere."""
    found = _find_cache(cache_folder)
    return Path(found.cache_path) if found else None


def cached(compiled: F) -> F:
    """Use this above `njit` in place of its cache=True, which fails where nothing is writable."""
    dispatcher: Any = compiled
    if is_jitted(compiled) and (found := _find_cache(dispatcher.py_func)):
        dispatcher._cache = found
    return compiled


def kernel(function: F) -> F:
    """Compile on first use and cache on disk. Sums keep their order, for exact cancellations."""
    function.__qualname__ += f"_{_digest(function.__module__)}"  # names the cache file
    return cached(numba.njit(**_OPTIONS)(function))  # type: ignore[no-any-return]


def inner(function: F) -> F:
    """A kernel that only other kernels call, and that neither makes nor returns arrays.

    It needs no way in from Python, no cache of its own and no counting of references, which
    saves time both in compiling and in running.
    """
    return numba.njit(**_OPTIONS, **_LEAN)(function)  # type: ignore[no-any-return]


def inlined(function: F) -> F:
    """An `inner` kernel whose arguments should stay in the caller's registers."""
    return numba.njit(**_OPTIONS, **_LEAN, forceinline=True)(function)  # type: ignore[no-any-return]


# Marks an integer constant as an ordinary argument; numba would compile once for each value.
runtime_int: Any = numba.int64
