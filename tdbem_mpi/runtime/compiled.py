"""How kernels are compiled."""

import hashlib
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


@cache
def _sources_digest() -> str:
    """Numba notices a change only in a kernel's own file, not in the files that it calls into."""
    here, layers = Path(__file__), ("operators", "marching", "contact", "post/interior")
    package = here.parents[1]
    files = [
        here.with_name("blas.py"),
        *sorted(file for name in layers for file in (package / name).rglob("*.py")),
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]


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
    before, settings.CACHE_DIR = settings.CACHE_DIR, str(folder)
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
    function.__qualname__ += f"_{_sources_digest()}"  # names the cache file: no stale code loads
    compile_lazily: Any = numba.njit(error_model="numpy", fastmath={"contract"})
    return cached(compile_lazily(function))  # type: ignore[no-any-return]


# Marks an integer constant as an ordinary argument; numba would compile once for each value.
whole: Any = numba.int64
