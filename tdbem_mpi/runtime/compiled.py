"""How kernels are compiled."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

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


def kernel(function: F) -> F:
    """Compile on first use and cache on disk. Sums keep their order, for exact cancellations."""
    function.__qualname__ += f"_{_sources_digest()}"  # names the cache file: no stale code loads
    options = {"cache": True, "error_model": "numpy", "fastmath": {"contract"}}
    return numba.njit(**options)(function)  # type: ignore[no-any-return, call-overload]


# Marks an integer constant as an ordinary argument; numba would compile once for each value.
whole: Any = numba.int64
