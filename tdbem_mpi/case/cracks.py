"""The [[crack]] tables. Cracks join their body's layout as further segments, and as sides."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import crack_lines, schema
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.crack_checks import check_cracks
from tdbem_mpi.case.crack_keys import StatedCrack
from tdbem_mpi.case.dimension import body_key
from tdbem_mpi.case.layout import Layout
from tdbem_mpi.case.sides import find_owner
from tdbem_mpi.geometry import meshing
from tdbem_mpi.geometry.cracks.crack import Crack
from tdbem_mpi.geometry.cracks.joining import with_cracks
from tdbem_mpi.geometry.meshing import Subdivision
from tdbem_mpi.geometry.outline import WHOLE, straight_outline
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name

MAX_CRACKS = 1000


def _own_dimension(dimension: int) -> ModuleType:
    if dimension == 2:
        return crack_lines
    from tdbem_mpi.case import crack_surfaces  # a plane case needs none of it

    return crack_surfaces


def cracks_by_body(
    tables: Sequence[schema.Crack], bodies: Mapping[str, schema.Body]
) -> dict[str, list[StatedCrack]]:
    if len(tables) > MAX_CRACKS:
        raise BadKeyError("crack", f"there are over {MAX_CRACKS}. Leave out the small ones.")
    names, taken = list(bodies), {"", WHOLE}
    owners = [names[find_owner(t.body, names, f"crack[{i}].body")] for i, t in enumerate(tables)]
    found: dict[str, list[StatedCrack]] = {name: [] for name in names}
    for i, (table, owner) in enumerate(zip(tables, owners, strict=True)):
        if (name := table.name.strip().casefold()) in taken:
            raise BadKeyError(
                f"crack[{i}].name", f"found {brief(table.name)}. Give each crack a name of its own."
            )
        taken.add(name)
        geometry, key = bodies[owner].geometry, body_key(owner, "geometry")
        found[owner].append(
            StatedCrack(table, f"crack[{i}]", geometry, key, owners.count(owner) == 1)
        )
    return found


def read_cracks(stated: Sequence[StatedCrack], context: Context) -> tuple[Crack, ...]:
    return tuple(_own_dimension(context.dimension).read_crack(own, context) for own in stated)


def cracked(bare: Layout) -> Layout:
    """The layout of a boundary, with its cracks joined to it."""
    outline, cracks = bare.outline, bare.cracks
    for crack in cracks:
        if match_name(crack.name, [*outline.mesh.sides, *outline.numbers]):
            raise BadKeyError(
                f"{crack.key}.name",
                f"{brief(crack.name)} names a side of the boundary. Choose another name; a crack"
                " cannot lie on the boundary.",
            )
    mesh = with_cracks(outline.mesh, {crack.name: crack.outline.mesh for crack in cracks})
    return replace(
        bare,
        outline=replace(straight_outline(mesh), numbers=outline.numbers, ignored=outline.ignored),
        counts=np.r_[bare.counts, np.ones(len(mesh.elements) - len(bare.counts), np.int64)],
        longest=min(bare.longest, *(float(crack.outline.mesh.sizes.max()) for crack in cracks)),
        bare=bare,
    )


def add_cracks(
    layout: Layout, boundary: Subdivision, sag: Floats, level: int
) -> tuple[Subdivision, Floats]:
    """A body's final mesh and the sag of its elements, from those of its boundary."""
    whole, mesher = layout.outline.mesh, _own_dimension(boundary.mesh.dimension)
    meshes, parents, sags = {}, [boundary.parent], [sag]
    for crack in layout.cracks:
        own, own_sag = mesher.crack_mesh(crack, level)
        meshing.check_smallest(own.mesh, f"{crack.key}.{'grading' if crack.grading else 'h'}")
        meshes[crack.name] = own.mesh
        parents.append(whole.cracks[crack.name][own.parent])
        sags.append(own_sag)
        meshing.check_count(sum(map(len, parents)), f"{crack.key}.grading")
    parent = np.concatenate(parents)
    sides = {name: np.flatnonzero(np.isin(parent, own)) for name, own in whole.sides.items()}
    mesh = replace(with_cracks(boundary.mesh, meshes), sides=sides)
    check_cracks(mesh, layout.cracks)
    return Subdivision(mesh, parent, boundary.fractions), np.concatenate(sags)
