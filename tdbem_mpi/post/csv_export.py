"""Histories as CSV.

The CSV columns of `--bodies` and `--contacts`.

The loads and supports of a result of the first release, read again from its stored case.
"""

import csv
import json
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
from tdbem_mpi.io.balances import Balance, derived_velocities, reactions, supported_sides
from tdbem_mpi.io.result import Result
from tdbem_mpi.mesh.outline import straight_outline
from tdbem_mpi.model.case import Body
from tdbem_mpi.post.cracks import required_cracks
from tdbem_mpi.post.files import replacing
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.post.interior.probes import probe_fields
from tdbem_mpi.post.stress import COMPONENTS
from tdbem_mpi.runtime.parallel import Comm

# A probe's name always follows a prefix, so that no spreadsheet takes a heading for a formula.
Columns = dict[str, Floats]


def vector_columns(prefix: str, suffix: str, values: Floats) -> Columns:
    """A column for each axis of `values` (rows, d)."""
    return {prefix + axis + suffix: column for axis, column in zip("xyz", values.T, strict=False)}


def history_columns(result: Result, steps: Ints) -> Columns:
    """The time, each probe's displacement, the contact force and the work."""
    columns = {"t": result.time}
    for name, u in result.probes.items():
        columns |= vector_columns("u", f"_{name}", u)
    columns |= vector_columns("contact_f", "", result.contact_force)
    columns["work"] = result.work
    return {heading: values[steps] for heading, values in columns.items()}


def probe_columns(result: Result, steps: Ints, comm: Comm) -> Columns:
    """Velocity and stress at the probes, with those inside the bodies first. Every rank calls."""
    if not result.probes:
        raise CaseError(
            "--interior: the result has no probes. Add a [[probe]] to the case and run it "
            "again, or export to .xdmf for the fields everywhere."
        )
    fields = probe_fields(result, steps, comm)
    table = np.dstack([fields.velocity, fields.stress, fields.von_mises])
    names = list(result.probes)
    d = result._dimension
    prefixes = [*("vx", "vy", "vz")[:d], *(f"s{name}" for name in COMPONENTS[d]), "mises"]
    order = np.argsort(result["probes/inside"] == 0, kind="stable")
    return {f"{p}_{names[i]}": table[:, i, k] for i in order for k, p in enumerate(prefixes)}


def energy_columns(result: Result, steps: Ints, comm: Comm) -> Columns:
    """The energy check. Every rank calls."""
    energy = energy_balance(result, steps, comm)
    return {
        "kinetic_energy": energy.kinetic,
        "strain_energy": energy.strain,
        "supplied_energy": energy.supplied,
    }


def crack_columns(result: Result, steps: Ints) -> Columns:
    """The stress intensity factors. Where a crack ends at the boundary there is none: 0."""
    columns = {}
    none = np.zeros((len(result.time), result._dimension))
    for crack in required_cracks(result, "--cracks"):
        always = dict.fromkeys(("_start", "_end") if result._dimension == 2 else ("",), none)
        for end, factors in (always | crack.intensities()).items():
            for mode, values in enumerate(factors[steps].T, 1):
                columns[f"k{mode}_{crack.name}{end}"] = values
    return columns


def write_csv(path: Path, columns: Columns) -> None:
    """UTF-8, with the digits that give every number back exactly."""
    rows = np.column_stack(list(columns.values())) + 0.0  # no "-0.0"
    with (
        replacing(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream,
    ):
        plain = all(heading.isprintable() and ";" not in heading for heading in columns)
        writer = csv.writer(
            stream,
            lineterminator="\n",
            quoting=csv.QUOTE_MINIMAL if plain else csv.QUOTE_NONNUMERIC,
        )
        writer.writerow(columns)
        writer.writerows(row.tolist() for row in rows)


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
    bodies = [part.body for part in result._parts]
    case = result.case
    outlines = {body.name: straight_outline(body.mesh) for body in bodies}
    context = Context("the stored case", folder, case["time"]["end"])
    conditions = [Conditions() for _ in bodies]
    unknown = set()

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


def body_columns(result: Result, steps: Ints, folder: Path) -> dict[str, Floats]:
    """`folder` is where an older result's series files are looked for."""
    motion = result if "bodies/velocity" in result else derived_motion(result, folder)
    columns: dict[str, Floats] = {}
    for index, part in enumerate(result._parts):
        name = part.body.name or "body"
        spin = motion["bodies/spin"][steps, index]
        columns |= vector_columns("v", f"_{name}", motion["bodies/velocity"][steps, index])
        if np.ndim(spin) == 1:
            columns[f"spin_{name}"] = spin
        else:
            columns |= vector_columns("spin", f"_{name}", spin)
        columns[f"rigid_energy_{name}"] = motion["bodies/rigid_energy"][steps, index]
    return columns


def contact_columns(result: Result, steps: Ints, folder: Path) -> dict[str, Floats]:
    """Each contact's totals, and then the reaction of each supported side."""
    columns: dict[str, Floats] = {}
    for index, name in enumerate(json.loads(result._attributes["contacts"])):
        columns |= vector_columns("f", f"_{name}", result["contacts/force"][steps, index])
        for total in ("peak_pressure", "area"):
            columns[f"{total}_{name}"] = result[f"contacts/{total}"][steps, index]
    if "supports/force" in result:
        names = json.loads(result._attributes["supports"])
        forces = result["supports/force"]
    else:
        supports = supported_sides(stored_bodies(result, folder)[0])
        names = [side.name for side in supports]
        forces = reactions(supports, result.traction)
    for index, name in enumerate(names):
        columns |= vector_columns("reaction_f", f"_{name}", forces[steps, index])
    return columns
