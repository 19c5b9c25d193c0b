"""What an earlier run left under a name. A file that could not be read is never deleted."""

import itertools
import json
import logging
import os
from pathlib import Path
from typing import Any

from tdbem_mpi.case.problem import Case
from tdbem_mpi.errors import DamagedError, storage_errors
from tdbem_mpi.results.checkpoint import with_stored_method
from tdbem_mpi.results.hdf5 import opened
from tdbem_mpi.results.migration import stored_case

_LOG = logging.getLogger("tdbem_mpi")


def _stored_case(path: Path) -> dict[str, Any] | None:
    """None if the file is damaged. Any other failure to read it is refused, with its cause."""
    try:
        with opened(path) as file:
            return stored_case(file.attrs["case"])
    except (DamagedError, json.JSONDecodeError):
        return None


def holds(path: Path, case: Case) -> bool:
    """Whether `path` is a whole result or checkpoint of this case."""
    stored = _stored_case(path) if os.path.isfile(path) else None
    if stored is None:
        return False
    return bool(stored == json.loads(json.dumps(with_stored_method(case, stored).document)))


def is_damaged(path: Path) -> bool:
    return os.path.isfile(path) and _stored_case(path) is None


def set_aside_if_damaged(path: Path) -> None:
    """Give a damaged file a free name, so that no run replaces it."""
    if not is_damaged(path):
        return
    names = (path.with_name(f"{path.name}.damaged-{count}") for count in itertools.count(1))
    aside = next(name for name in names if not os.path.lexists(name))
    with storage_errors(aside):
        path.rename(aside)
    _LOG.warning(f"{path} is damaged, or no result. It is kept as {aside.name}.")
