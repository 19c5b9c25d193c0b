"""How functions are compiled by numba, and how the compiled code is cached on disk.

Use `kernel` for a function that Python calls, and `inner` or `inlined` for one that only compiled
code calls. With NUMBA_BOUNDSCHECK=1 in the environment, every array index and the matrix products
of simd.py are checked; those kernels are cached beside the fast ones.
"""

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

from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime.caches import private_folder

F = TypeVar("F", bound=Callable[..., Any])
_SETTINGS: Any = numba.config
CHECK_BOUNDS = bool(_SETTINGS.BOUNDSCHECK)
# Division by zero gives inf, as in NumPy. Products and sums may be fused, but never reordered.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# No entry from Python or C, and no counting of references to arrays.
_LEAN: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
_ROOT = Path(__file__).parents[2]
# Imports are found by patterns, since parsing every file would slow each start.
_FROM_IMPORT = re.compile(r"^from (tdbem_mpi[.\w]*) import (\([^)]*\)|.*)", re.MULTILINE)
_PLAIN_IMPORT = re.compile(r"^import (tdbem_mpi[.\w]*)", re.MULTILINE)
_COMMENT = re.compile("#.*")

if _SETTINGS.DISABLE_JIT:
    raise CaseError(
        "NUMBA_DISABLE_JIT is set, but the solver's kernels use vector instructions that Python"
        " cannot interpret. Unset it. To debug a kernel, set NUMBA_BOUNDSCHECK=1 instead."
    )


def _file_of(module: str) -> Path | None:
    """The source file of one of our modules or packages, or None if there is no such module."""
    stem = _ROOT / module.replace(".", "/")
    candidates = (stem / "__init__.py", stem.with_suffix(".py"))
    return next((file for file in candidates if file.is_file()), None)


@cache
def _imported_by(file: Path) -> frozenset[Path]:
    """The files of our modules that a file imports by unindented lines.

    `from package import name` leads to the module of that name, or else to the package's own file.
    """
    text = _COMMENT.sub("", file.read_text(encoding="utf-8"))
    found = {_file_of(module) for module in _PLAIN_IMPORT.findall(text)}
    for module, names in _FROM_IMPORT.findall(text):
        for item in filter(str.strip, names.strip("()").split(",")):
            name = item.split()[0]  # without "as ..."
            found.add(_file_of(f"{module}.{name}") or _file_of(module))
    return frozenset(filter(None, found))


def _sources(module: str) -> frozenset[Path]:
    """The file of one of our modules, and those of our modules that it imports, directly or not."""
    found: set[Path] = set()
    new = set(filter(None, [_file_of(module)]))
    while new:
        found |= new
        new = {imported for file in new for imported in _imported_by(file)} - found
    return frozenset(found)


@cache
def _digest(module: str) -> str:
    """A hash of all source code that the kernels of a module can depend on.

    Numba notices a change only in a kernel's own file, not in the files that it calls into. Nor
    does it notice whether bounds are checked.
    """
    content = b"".join(file.read_bytes() for file in sorted(_sources(module)))
    return hashlib.sha256(content).hexdigest()[:10] + ("_checked" if CHECK_BOUNDS else "")


class _Cache(FunctionCache):
    """Numba's disk cache, but a full disk or quota does not stop the run."""

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def _find_cache(function: Callable[..., Any]) -> _Cache | None:
    """A function's cache in one of numba's usual folders, or else in a private temporary one.

    Return None if no folder can be written.
    """
    with suppress(RuntimeError):  # numba raises this if it finds no writable folder
        return _Cache(function)
    folder = private_folder("numba")
    if folder is None:
        return None
    before = _SETTINGS.CACHE_DIR
    _SETTINGS.CACHE_DIR = str(folder)
    try:
        return _Cache(function)
    except RuntimeError:
        return None
    finally:
        _SETTINGS.CACHE_DIR = before  # the caller may use numba too


def cache_folder() -> Path | None:
    """The folder in which the kernels of `runtime` are cached, or None if none can be written."""
    found = _find_cache(cache_folder)
    return Path(found.cache_path) if found else None


def cached(compiled: F) -> F:
    """Give a jitted function a disk cache. Numba's cache=True fails where nothing is writable."""
    dispatcher: Any = compiled
    if is_jitted(compiled) and (found := _find_cache(dispatcher.py_func)):
        dispatcher._cache = found
    return compiled


def kernel(function: F) -> F:
    """Compile a function on its first call from Python, and cache the machine code on disk."""
    function.__qualname__ += f"_{_digest(function.__module__)}"  # names the cache file
    return cached(numba.njit(**_OPTIONS)(function))  # type: ignore[no-any-return]


def inner(function: F) -> F:
    """Compile a function that only other kernels call, and that allocates no array.

    It needs no entry from Python, no cache of its own and no counting of references, which
    saves time both in compiling and in running.
    """
    return numba.njit(**_OPTIONS, **_LEAN)(function)  # type: ignore[no-any-return]


def inlined(function: F) -> F:
    """Like `inner`, but copied into each caller, so that the arguments stay in registers."""
    return numba.njit(**_OPTIONS, **_LEAN, forceinline=True)(function)  # type: ignore[no-any-return]


# Marks an integer constant as an ordinary argument; numba would compile once for each value.
runtime_int: Any = numba.int64
