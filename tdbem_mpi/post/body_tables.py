"""The CSV columns of `--bodies` and `--contacts`."""

import json
from pathlib import Path

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.post.stored_loads import derived_motion, stored_bodies
from tdbem_mpi.post.tables import vector_columns
from tdbem_mpi.results.result import Result
from tdbem_mpi.results.supports import reactions, supported_sides


def body_columns(result: Result, steps: Ints, folder: Path) -> dict[str, Floats]:
    """`folder` is where an older result's series files are looked for."""
    motion = result if "bodies/velocity" in result else derived_motion(result, folder)
    columns: dict[str, Floats] = {}
    for index, part in enumerate(result._parts):
        name, spin = part.body.name or "body", motion["bodies/spin"][steps, index]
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
        names, forces = json.loads(result._attributes["supports"]), result["supports/force"]
    else:
        supports = supported_sides(stored_bodies(result, folder)[0])
        names, forces = [side.name for side in supports], reactions(supports, result.traction)
    for index, name in enumerate(names):
        columns |= vector_columns("reaction_f", f"_{name}", forces[steps, index])
    return columns
