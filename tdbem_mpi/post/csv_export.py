"""The histories of a result as a CSV table, with a group of columns for each flag of the export.

Results of the first release hold neither the bodies' rigid-body motion nor the supports'
reactions. For those, the last part of this file derives them from the stored case.
"""

import csv
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.loads import load_resultants
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.conditions import Conditions, read_boundary
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.migration import derived_velocities
from tdbem_mpi.io.result import Result, stored_run
from tdbem_mpi.mesh.outline import straight_outline
from tdbem_mpi.model.case import Body
from tdbem_mpi.model.momentum_balance import MomentumBalance, supported_sides, traction_resultants
from tdbem_mpi.post.cracks import required_cracks
from tdbem_mpi.post.files import replacing
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.post.interior.probes import probe_fields
from tdbem_mpi.post.stress import COMPONENTS
from tdbem_mpi.runtime.parallel import Comm

_LOG = logging.getLogger("tdbem_mpi")

# Values by heading. A name from the case always follows a prefix in a heading, so that no
# spreadsheet takes it for a formula.
Columns = dict[str, Floats]


def _vector_columns(prefix: str, suffix: str, values: Floats) -> Columns:
    """Return a column for each axis of `values` (rows, d), headed prefix + axis + suffix."""
    return {prefix + axis + suffix: column for axis, column in zip("xyz", values.T, strict=False)}


def history_columns(result: Result, steps: Ints) -> Columns:
    """Return the columns that every export has: time, probe displacements, contact force, work."""
    columns = {"t": result.time}
    for name, u in result.probes.items():
        columns |= _vector_columns("u", f"_{name}", u)
    columns |= _vector_columns("contact_f", "", result.contact_force)
    columns["work"] = result.work
    return {heading: values[steps] for heading, values in columns.items()}


def probe_columns(result: Result, steps: Ints, comm: Comm) -> Columns:
    """Return the velocity and stress at the probes, interior probes first. Collective."""
    if not result.probes:
        raise CaseError(
            "--interior: the result has no probes. Add a [[probe]] to the case and run it "
            "again, or export to .xdmf for the fields everywhere."
        )
    fields = probe_fields(result, steps, comm)
    table = np.dstack([fields.velocity, fields.stress, fields.von_mises])
    names = list(result.probes)
    d = stored_run(result).dimension
    prefixes = [*("vx", "vy", "vz")[:d], *(f"s{name}" for name in COMPONENTS[d]), "mises"]
    return {
        f"{prefix}_{names[probe]}": table[:, probe, column]
        for probe in np.argsort(result["probes/inside"] == 0, kind="stable")
        for column, prefix in enumerate(prefixes)
    }


def energy_columns(result: Result, steps: Ints, comm: Comm) -> Columns:
    """Return the kinetic, strain and supplied energy of all bodies together. Collective."""
    energy = energy_balance(result, steps, comm)
    return {
        "kinetic_energy": energy.kinetic,
        "strain_energy": energy.strain,
        "supplied_energy": energy.supplied,
    }


def body_columns(result: Result, steps: Ints, folder: Path) -> Columns:
    """Return the velocity, spin and kinetic energy of each body's rigid-body motion.

    For a result of the first release, the loads' time series are looked for in `folder`.
    """
    motion = result if "bodies/velocity" in result else _derived_motion(result, folder)
    columns: Columns = {}
    for body in stored_run(result).bodies:
        name = body.name or "body"
        spin = motion["bodies/spin"][steps, body.index]
        columns |= _vector_columns("v", f"_{name}", motion["bodies/velocity"][steps, body.index])
        if np.ndim(spin) == 1:
            columns[f"spin_{name}"] = spin
        else:
            columns |= _vector_columns("spin", f"_{name}", spin)
        columns[f"rigid_energy_{name}"] = motion["bodies/rigid_energy"][steps, body.index]
    return columns


def contact_columns(result: Result, steps: Ints, folder: Path) -> Columns:
    """Return each contact's force, peak pressure and area, and then each support's reaction.

    For a result of the first release, the loads' time series are looked for in `folder`.
    """
    run = stored_run(result)
    columns: Columns = {}
    for index, name in enumerate(run.contact_names):
        columns |= _vector_columns("f", f"_{name}", result["contacts/force"][steps, index])
        for total in ("peak_pressure", "area"):
            columns[f"{total}_{name}"] = result[f"contacts/{total}"][steps, index]
    if "supports/force" in result:
        names = run.support_names
        forces = result["supports/force"]
    else:
        bodies, _ = _bodies_with_conditions(result, folder)
        supports = supported_sides(bodies)
        names = [side.name for side in supports]
        forces = traction_resultants(supports, result.traction)
    for index, name in enumerate(names):
        columns |= _vector_columns("reaction_f", f"_{name}", forces[steps, index])
    return columns


def crack_columns(result: Result, steps: Ints) -> Columns:
    """Return the stress intensity factors. A crack mouth is no tip, and gets columns of zeros."""
    d = stored_run(result).dimension
    zeros = dict.fromkeys(("_start", "_end") if d == 2 else ("",), np.zeros((len(result.time), d)))
    columns = {}
    for crack in required_cracks(result, "--cracks"):
        for suffix, factors in (zeros | crack.intensity_factors()).items():
            for mode, values in enumerate(factors[steps].T, 1):
                columns[f"k{mode}_{crack.name}{suffix}"] = values
    return columns


def write_csv(path: Path, columns: Columns) -> None:
    """Write the columns in UTF-8, with enough digits to give every number back exactly."""
    rows = np.column_stack(list(columns.values())) + 0.0  # no "-0.0"
    plain = all(heading.isprintable() and ";" not in heading for heading in columns)
    with (
        replacing(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream,
    ):
        writer = csv.writer(
            stream,
            lineterminator="\n",
            quoting=csv.QUOTE_MINIMAL if plain else csv.QUOTE_NONNUMERIC,
        )
        writer.writerow(columns)
        writer.writerows(row.tolist() for row in rows)


def _homogeneous_dirichlet(table: dict[str, Any]) -> dict[str, Any]:
    """Return a [[boundary]] table that fixes the same sides and components at 0, with no loads."""
    displacement = [
        "free" if str(value).lower() == "free" else 0.0
        for value in table.get("displacement", ("free", "free"))
    ]
    return {"on": table["on"], "displacement": displacement}


def _bodies_with_conditions(result: Result, folder: Path) -> tuple[list[Body], set[int]]:
    """Return the bodies of a first-release result, with the loads and supports of its case.

    Also return the indices of the bodies with a load that can no longer be evaluated: a Python
    function, or a time series whose file is not in `folder`.
    """
    bodies = [body.model for body in stored_run(result).bodies]
    case = result.case
    outlines = {body.name: straight_outline(body.mesh) for body in bodies}
    context = Context("the stored case", folder, case["time"]["end"])
    conditions = [Conditions() for _ in bodies]
    incomplete = set()

    def read(table: dict[str, Any], key: str, into: list[Conditions]) -> None:
        read_boundary(schema.Boundary.model_validate(table), key, outlines, into, context)

    for index, table in enumerate(case.get("boundary", ())):
        key = f"boundary[{index}]"
        try:
            read(_homogeneous_dirichlet(table), key, conditions)
        except CaseError:
            _LOG.warning(
                f"{key} is left out: it names its sides by their numbers in the mesh file, which"
                " the result does not hold."
            )
            incomplete |= set(range(len(bodies)))
            continue
        try:
            read(table | {"displacement": ["free", "free"]}, key, conditions)
        except CaseError:
            loaded = [Conditions() for _ in bodies]
            read({"on": table["on"], "pressure": 0.0}, key, loaded)
            incomplete |= {body for body, found in enumerate(loaded) if found.tractions}
    with_conditions = [
        replace(body, tractions=tuple(found.tractions), displacements=tuple(found.displacements))
        for body, found in zip(bodies, conditions, strict=True)
    ]
    return with_conditions, incomplete


def _derived_motion(result: Result, folder: Path) -> dict[str, Floats]:
    """Return the datasets of /bodies for a first-release result, from the balance of momentum."""
    bodies, incomplete = _bodies_with_conditions(result, folder)
    balance = MomentumBalance(bodies)
    loads = load_resultants(bodies, result.time)
    velocities = derived_velocities(result, bodies, balance, loads)
    for index in sorted(incomplete):
        if shape := balance.shapes[index]:
            _LOG.warning(
                f"The loads on {bodies[index].name or 'the body'} cannot be evaluated again, so its"
                " motion is estimated from that of its boundary. For the exact one, put their"
                " series files beside the result, or run the case again."
            )
            nodes = stored_run(result).bodies[index].nodes
            increments = np.diff(result.displacement[:, nodes], axis=0)
            velocities[1:, index] = np.tensordot(increments, shape.fit) / result.time[1]
    return balance.datasets(velocities)
