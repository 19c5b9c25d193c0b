"""Resuming. A checkpoint is a result that ends early, so it holds the whole history.

What an earlier run left under a name. A file that could not be read is never deleted.
"""

import dataclasses
import itertools
import json
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from tdbem_mpi.errors import CaseError, DamagedError, storage_errors
from tdbem_mpi.io.hdf5 import opened
from tdbem_mpi.io.migration import stored_case
from tdbem_mpi.model.case import MAX_STEPS, Case

_CHANGED_DEFAULTS = "compression", "free_traction"


def checkpoint_path(result: Path) -> Path:
    return result.with_name(f"{result.name}.checkpoint")


def _difference(old: Any, new: Any, key: str = "") -> tuple[str, Any, Any] | None:
    """The first key at which two documents differ, and its two values."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(f"{key}.{k}".lstrip("."), old.get(k), new.get(k)) for k in {**old, **new}]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = [(f"{key}[{i}]", *pair) for i, pair in enumerate(zip(old, new, strict=True))]
    else:
        return None if old == new else (key, old, new)
    return next(filter(None, (_difference(a, b, name) for name, a, b in pairs)), None)


def with_stored_method(case: Case, stored: dict[str, Any]) -> Case:
    """The case with a stored run's choices, where it leaves them to a default that has changed."""
    method = stored.get("method", {})
    kept = {
        k: method[k] for k in _CHANGED_DEFAULTS if f"method.{k}" in case.defaults and k in method
    }
    document = {**case.document, "method": case.document["method"] | kept}
    return dataclasses.replace(
        case, method=dataclasses.replace(case.method, **kept), document=document
    )


def _is_about(step: float, default: float, end: float) -> bool:
    """Whether a `default` step becomes this one for some end; within two steps over the run."""
    return abs(default - step) * end < 2 * step * default


def continued_case(case: Case, path: Path) -> Case:
    """The case as it continues the run in `path`. Only its end may differ, and only by growing."""
    with opened(path) as file:
        old = stored_case(file.attrs["case"])
    case = with_stored_method(case, old)
    new = json.loads(json.dumps(case.document))
    end = new["time"]["end"]
    step = old["time"]["step"]
    default_step = "time.step" in case.defaults
    if default_step and end != old["time"]["end"]:  # the default step depends on the end
        steps = int(np.ceil(end / step - 1e-9))
        if steps <= MAX_STEPS:
            case = dataclasses.replace(case, step=step, steps=steps)
    elif default_step and any(_is_about(step, own, end) for own in (case.step, case.crossing_step)):
        case = dataclasses.replace(case, step=step, steps=int(np.ceil(end / step - 1e-9)))
    new["time"]["step"] = case.step
    old["time"]["end"] = max(end, old["time"]["end"])
    times = old.pop("time"), new.pop("time")
    found = _difference(old, new) or _difference(*times, "time")
    if found:
        key, before, now = found
        if key.endswith(".absorber") and key in case.defaults:
            raise CaseError(
                f"{case.source}: this run needs {key} = {now!r}, but it was {before!r} in {path}."
                " Start afresh without --resume, or give the old value and accept its echoes."
            )
        raise CaseError(
            f"{case.source}: {key} is {json.dumps(now)[:80]}, but it was {json.dumps(before)[:80]}"
            f" in {path}. A resumed run may only end later or use another number of ranks. Undo"
            " the change, or start afresh without --resume."
        )
    return dataclasses.replace(case, document=new | {"time": times[1]})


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
