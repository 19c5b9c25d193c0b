"""The loads and supports of a result of the first release, read again from its stored case."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.case.conditions import Conditions, read_boundary
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.problem import Body
from tdbem_mpi.errors import CaseError
from tdbem_mpi.geometry.outline import straight_outline
from tdbem_mpi.operators.resultants import load_resultants
from tdbem_mpi.results.earlier_motion import derived_velocities
from tdbem_mpi.results.motion import Balance
from tdbem_mpi.results.result import Result

_LOG = logging.getLogger("tdbem_mpi")


def _with_zeros(table: dict[str, Any]) -> dict[str, Any]:
    """The same sides and components, without the values."""
    held = [
        "free" if str(value).lower() == "free" else 0.0
        for value in table.get("displacement", ("free", "free"))
    ]
    return {"on": table["on"], "displacement": held}


def stored_bodies(result: Result, folder: Path) -> tuple[list[Body], set[int]]:
    """The bodies with their conditions, and those with a load that can no longer be evaluated.

    Such a load was a Python callable, or a series whose file is not in `folder`.
    """
    bodies, case = [part.body for part in result._parts], result.case
    outlines = {body.name: straight_outline(body.mesh) for body in bodies}
    context = Context("the stored case", folder, case["time"]["end"])
    conditions, unknown = [Conditions() for _ in bodies], set()

    def read(table: dict[str, Any], key: str, into: list[Conditions]) -> None:
        read_boundary(schema.Boundary.model_validate(table), key, outlines, into, context)

    for index, table in enumerate(case.get("boundary", ())):
        key = f"boundary[{index}]"
        try:
            read(_with_zeros(table), key, conditions)
        except CaseError:  # the numbers of a mesh file's named groups were not stored
            _LOG.warning(f"{key} is left out: the result does not know its sides by number.")
            unknown |= set(range(len(bodies)))
            continue
        load = {name: value for name, value in table.items() if name != "displacement"}
        try:
            read(load | {"displacement": ["free", "free"]}, key, conditions)
        except CaseError:
            loaded = [Conditions() for _ in bodies]
            read({"on": table["on"], "pressure": 0.0}, key, loaded)
            unknown |= {body for body, found in enumerate(loaded) if found.tractions}
    return [
        replace(body, tractions=tuple(own.tractions), displacements=tuple(own.displacements))
        for body, own in zip(bodies, conditions, strict=True)
    ], unknown


def derived_motion(result: Result, folder: Path) -> dict[str, Floats]:
    """The datasets of /bodies."""
    bodies, unknown = stored_bodies(result, folder)
    balance = Balance(bodies)
    loads = load_resultants(bodies, result.time)
    velocities = derived_velocities(result, bodies, balance, loads)
    for index in sorted(unknown):
        if shape := balance.shapes[index]:
            _LOG.warning(
                f"The loads on {bodies[index].name or 'the body'} cannot be evaluated again, so its"
                " motion is estimated from that of its boundary. For the exact one, put their"
                " series files beside the result, or run the case again."
            )
            increments = np.diff(result.displacement[:, result._parts[index].nodes], axis=0)
            velocities[1:, index] = np.tensordot(increments, shape.fit) / result.time[1]
    return balance.datasets(velocities)
