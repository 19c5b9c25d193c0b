"""Resuming. A checkpoint is a result that ends early, so it holds the whole history."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from tdbem_mpi.case.problem import MAX_STEPS, Case
from tdbem_mpi.errors import CaseError
from tdbem_mpi.results.hdf5 import opened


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


def continued_case(case: Case, path: Path) -> Case:
    """The case as it continues the run in `path`. Only its end may differ, and only by growing."""
    with opened(path) as file:
        old = json.loads(file.attrs["case"])
    new = json.loads(json.dumps(case.document))
    end, step = new["time"]["end"], old["time"]["step"]
    if not case.step_given and end != old["time"]["end"]:  # the default step depends on the end
        steps = int(np.ceil(end / step - 1e-9))
        if steps <= MAX_STEPS:
            case = dataclasses.replace(case, step=step, steps=steps)
    elif not case.step_given and abs(case.step - step) * case.steps < 2 * step:
        case = dataclasses.replace(case, step=step, steps=int(np.ceil(end / step - 1e-9)))
    new["time"]["step"] = case.step
    old["time"]["end"] = max(end, old["time"]["end"])
    times = old.pop("time"), new.pop("time")
    found = _difference(old, new) or _difference(*times, "time")
    if found:
        key, before, now = found
        raise CaseError(
            f"{case.source}: {key} is {json.dumps(now)[:80]}, but it was {json.dumps(before)[:80]}"
            f" in {path}. A resumed run may only end later or use another number of ranks. Undo"
            " the change, or start afresh without --resume."
        )
    return dataclasses.replace(case, document=new | {"time": times[1]})
