"""Checkpoints: whether a file belongs to a case, and the case that resumes from it.

A checkpoint is a result that ends early, so it holds the whole history. It also stores its case,
as JSON, and a resumed run must have the same one. A damaged file is renamed, and never deleted.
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
from tdbem_mpi.io.hdf5 import opened, verify
from tdbem_mpi.io.migration import stored_case
from tdbem_mpi.model.case import MAX_STEPS, Case

_LOG = logging.getLogger("tdbem_mpi")
# The keys of [method] whose defaults differ between releases. A resumed run keeps the stored value.
_CHANGED_DEFAULTS = "compression", "free_traction"


def checkpoint_path(result: Path) -> Path:
    return result.with_name(f"{result.name}.checkpoint")


def _first_difference(old: Any, new: Any, key: str = "") -> tuple[str, Any, Any] | None:
    """Return the first key at which two JSON documents differ, and both values; or None."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(f"{key}.{k}".lstrip("."), old.get(k), new.get(k)) for k in {**old, **new}]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = [(f"{key}[{i}]", *pair) for i, pair in enumerate(zip(old, new, strict=True))]
    else:
        return None if old == new else (key, old, new)
    return next(filter(None, (_first_difference(a, b, name) for name, a, b in pairs)), None)


def _with_stored_method(case: Case, stored: dict[str, Any]) -> Case:
    """Return the case with an earlier run's `compression` and `free_traction`, unless it sets them.

    Their defaults differ between releases. `stored` is the earlier run's case, as parsed JSON.
    """
    method = stored.get("method", {})
    choices = {
        k: method[k] for k in _CHANGED_DEFAULTS if f"method.{k}" in case.defaults and k in method
    }
    document = {**case.document, "method": case.document["method"] | choices}
    return dataclasses.replace(
        case, method=dataclasses.replace(case.method, **choices), document=document
    )


def _is_default_for_some_end(step: float, default: float, end: float) -> bool:
    """Return whether a stored time `step` could be the `default` one, adjusted to another end time.

    The test is that the step counts end / step and end / default differ by less than two.
    """
    return abs(default - step) * end < 2 * step * default


def _with_stored_step(case: Case, stored_time: dict[str, float]) -> Case:
    """Return the case with the stored run's time step, unless the case sets a step of its own.

    The default step depends on the end time, which a resumed run may raise. `stored_time` is the
    [time] table of the stored run.
    """
    if "time.step" not in case.defaults:
        return case
    end = case.document["time"]["end"]
    step = stored_time["step"]
    steps = int(np.ceil(end / step - 1e-9))
    if end != stored_time["end"]:
        adopt = steps <= MAX_STEPS
    else:  # the stored run may itself have been extended
        defaults = (case.step, case.crossing_step)
        adopt = any(_is_default_for_some_end(step, default, end) for default in defaults)
    return dataclasses.replace(case, step=step, steps=steps) if adopt else case


def continued_case(case: Case, path: Path) -> Case:
    """Return the case with the defaults that let it resume the run stored in `path`.

    Raise CaseError if it differs from the stored case in anything but a later end time.
    """
    with opened(path) as file:
        old = stored_case(file.attrs["case"])
    case = _with_stored_step(_with_stored_method(case, old), old["time"])
    new = json.loads(json.dumps(case.document))
    old_time = old.pop("time")
    new_time = new.pop("time")
    new_time["step"] = case.step
    old_time["end"] = max(new_time["end"], old_time["end"])
    found = _first_difference(old, new) or _first_difference(old_time, new_time, "time")
    if not found:
        return dataclasses.replace(case, document=new | {"time": new_time})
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


def read_stored_case(path: Path) -> dict[str, Any] | None:
    """Return the case that a result or checkpoint stores, or None if it cannot be read as one.

    Any other failure to read the file raises an error with its cause.
    """
    try:
        with opened(path) as file:
            return stored_case(file.attrs["case"])
    except (DamagedError, json.JSONDecodeError):
        return None


def holds(path: Path, case: Case) -> bool:
    """Return whether `path` is a result or checkpoint of exactly this case.

    Raise DamagedError if it can be read as a result, but its contents are not as they were written.
    """
    stored = read_stored_case(path) if os.path.isfile(path) else None
    if stored is None:
        return False
    verify(path)
    return bool(stored == json.loads(json.dumps(_with_stored_method(case, stored).document)))


def is_damaged(path: Path) -> bool:
    """Return whether `path` is a file that cannot be read as a result or a checkpoint."""
    return os.path.isfile(path) and read_stored_case(path) is None


def set_aside_if_damaged(path: Path) -> None:
    """Rename a damaged file to NAME.damaged-N, so that no run overwrites it."""
    if not is_damaged(path):
        return
    names = (path.with_name(f"{path.name}.damaged-{count}") for count in itertools.count(1))
    aside = next(name for name in names if not os.path.lexists(name))
    with storage_errors(aside):
        path.rename(aside)
    _LOG.warning(f"{path} is damaged, or is not a result. It is kept as {aside.name}.")
