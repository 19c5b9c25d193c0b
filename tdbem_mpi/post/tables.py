"""Histories as CSV."""

import csv
from pathlib import Path

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.cracks import required_cracks
from tdbem_mpi.post.files import replacing
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.post.interior.probes import probe_fields
from tdbem_mpi.post.stress import COMPONENTS
from tdbem_mpi.results.result import Result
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
    names, d = list(result.probes), result._dimension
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
    columns, none = {}, np.zeros((len(result.time), result._dimension))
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
