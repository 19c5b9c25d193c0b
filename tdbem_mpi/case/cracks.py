"""The [[crack]] tables. Cracks join their body's layout as further segments, and as sides."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import crack_lines, schema
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.layout import Layout, read_zones
from tdbem_mpi.case.sides import find_owner
from tdbem_mpi.geometry import meshing
from tdbem_mpi.geometry.cracks.joining import with_cracks
from tdbem_mpi.geometry.meshing import Subdivision
from tdbem_mpi.geometry.outline import straight_outline

Stated = Mapping[str, schema.Crack]  # one body's tables, by their keys


def _own_dimension(dimension: int) -> ModuleType:
    if dimension == 2:
        return crack_lines
    from tdbem_mpi.case import crack_surfaces  # a plane case needs none of it

    return crack_surfaces


def cracks_by_body(tables: Sequence[schema.Crack], bodies: Sequence[str]) -> list[Stated]:
    found: list[dict[str, schema.Crack]] = [{} for _ in bodies]
    for i, table in enumerate(tables):
        key = f"crack[{i}]"
        found[find_owner(table.body, bodies, f"{key}.body")][key] = table
    return list(found)


def cracked(bare: Layout, geometry: schema.Geometry, stated: Stated, context: Context) -> Layout:
    reader, zones = _own_dimension(context.dimension), read_zones(geometry)
    cracks = tuple(reader.read_crack(table, key, zones) for key, table in stated.items())
    mesh = with_cracks(bare.outline.mesh, {crack.name: crack.outline.mesh for crack in cracks})
    return replace(
        bare,
        outline=replace(
            straight_outline(mesh), numbers=bare.outline.numbers, ignored=bare.outline.ignored
        ),
        counts=np.r_[bare.counts, np.ones(len(mesh.elements) - len(bare.counts), np.int64)],
        longest=min(bare.longest, *(float(crack.outline.mesh.sizes.max()) for crack in cracks)),
        cracks=cracks,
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
    return Subdivision(mesh, parent, boundary.fractions), np.concatenate(sags)
