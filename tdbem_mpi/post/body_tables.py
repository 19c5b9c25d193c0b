"""The CSV columns of `--bodies` and `--contacts`."""

import json
from pathlib import Path

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.post.stored_loads import derived_motion, stored_bodies
from tdbem_mpi.results.result import Result
from tdbem_mpi.results.supports import reactions, supported_sides


def _components(prefix: str, name: str, values: Floats) -> dict[str, Floats]:
    return {f"{prefix}{axis}_{name}": column for axis, column in zip("xyz", values.T, strict=False)}


def body_columns(result: Result, steps: Ints, folder: Path) -> dict[str, Floats]:
    """`folder` is where an older result's series files are looked for."""
    motion = result if "bodies/velocity" in result else derived_motion(result, folder)
    columns: dict[str, Floats] = {}
    for index, part in enumerate(result._parts):
        name, spin = part.body.name or "body", motion["bodies/spin"][steps, index]
        columns |= _components("v", name, motion["bodies/velocity"][steps, index])
        columns |= {f"spin_{name}": spin} if np.ndim(spin) == 1 else _components("spin", name, spin)
        columns[f"rigid_energy_{name}"] = motion["bodies/rigid_energy"][steps, index]
    return columns


def contact_columns(result: Result, steps: Ints, folder: Path) -> dict[str, Floats]:
    """Each contact's totals, and then the reaction of each supported side."""
    columns: dict[str, Floats] = {}
    for index, name in enumerate(json.loads(result._attributes["contacts"])):
        columns |= _components("f", name, result["contacts/force"][steps, index])
        for total in ("peak_pressure", "area"):
            columns[f"{total}_{name}"] = result[f"contacts/{total}"][steps, index]
    if "supports/force" in result:
        names, forces = json.loads(result._attributes["supports"]), result["supports/force"]
    else:
        supports = supported_sides(stored_bodies(result, folder)[0])
        names, forces = [side.name for side in supports], reactions(supports, result.traction)
    for index, name in enumerate(names):
        columns |= _components("reaction_f", name, forces[steps, index])
    return columns
