"""Resuming. A checkpoint is a result that ends early, so it holds the whole history."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from tdbem_mpi.errors import CaseError
from tdbem_mpi.marching.forcing import free_flight
from tdbem_mpi.marching.loop import Loop
from tdbem_mpi.marching.unknowns import Unknowns
from tdbem_mpi.model.case import MAX_STEPS, Case
from tdbem_mpi.results.hdf5 import opened
from tdbem_mpi.results.record import Record

_ROWS = 256  # read at a time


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


def restore(path: Path, case: Case, unknowns: Unknowns, loop: Loop, record: Record) -> None:
    """Collective. Bring a new loop and record to the last step stored in `path`."""
    with opened(path) as file:
        steps = len(file["time"]) - 1
        for start in range(0, steps, _ROWS):
            rows = {name: file[name][start + 1 : start + 1 + _ROWS] for name in record.histories}
            rows["probes/displacement"][:, file["probes/inside"][()] == 1] = (
                0  # filled in at the end
            )
            count = len(rows["work"])
            total = np.r_[record.last["displacement"][None], rows["displacement"]]
            flight = free_flight(case, case.step * np.arange(start, start + count + 1.0))
            increments = np.diff(total.reshape(count + 1, -1) - flight, axis=0)
            x = np.zeros((count, unknowns.size))
            x[:, unknowns.traction] = rows["traction"] / unknowns.stress
            x[:, unknowns.displacement] = increments[:, unknowns.nodal]
            loop.replay(x, steps)
            record.append(rows)
    if loop.coupling:
        last = record.last
        loop.moved = (loop.coupling.from_nodes @ last["displacement"].ravel()).view(complex)
        both = np.column_stack([last["contact/pressure"], last["contact/shear"]])
        loop.multipliers = both[:, : loop.coupling.width].copy()
