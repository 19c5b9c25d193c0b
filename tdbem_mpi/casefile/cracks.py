"""The [[crack]] tables, in the part that 2D and 3D share.

A body's cracks are appended to its base mesh as further segments and named sides, so that loads and
contacts can refer to them. Once meshed, they are checked to lie inside the body and clear of each
other. crack_shapes.py reads and meshes the shape of one crack.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.conditions import find_owner
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.crack_shapes import StatedCrack, crack_mesh, read_crack
from tdbem_mpi.casefile.geometry_2d import BaseMesh
from tdbem_mpi.fracture.crack_mesh import CrackGeometry, with_cracks
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.generate import subdivision
from tdbem_mpi.mesh.generate.subdivision import Subdivision
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import WHOLE_BOUNDARY, straight_outline
from tdbem_mpi.mesh.proximity import (
    bounding_diagonal,
    closest_barycentric,
    closest_points,
    coincidence_tolerance,
    from_barycentric,
)
from tdbem_mpi.runtime.messages import BadKeyError, body_key, brief, format_point, match_name

MAX_CRACKS = 1000  # in one case
# About so many elements of a crack are tested for lying inside the body. A sample is enough, since
# the crack is known by then not to cross the boundary.
_SAMPLE = 16


def cracks_by_body(
    tables: Sequence[schema.Crack], bodies: Mapping[str, schema.Body]
) -> dict[str, list[StatedCrack]]:
    """Group the [[crack]] tables by the name of their body, and refuse repeated crack names."""
    if len(tables) > MAX_CRACKS:
        raise BadKeyError(
            "crack",
            f"there are over {MAX_CRACKS} cracks, which is the limit. Leave out the small ones.",
        )
    names = list(bodies)
    taken = {"", WHOLE_BOUNDARY}
    owners = [names[find_owner(t.body, names, f"crack[{i}].body")] for i, t in enumerate(tables)]
    found: dict[str, list[StatedCrack]] = {name: [] for name in names}
    for i, (table, owner) in enumerate(zip(tables, owners, strict=True)):
        name = table.name.strip().casefold()
        if name in taken:
            raise BadKeyError(
                f"crack[{i}].name", f"found {brief(table.name)}. Give each crack a name of its own."
            )
        taken.add(name)
        geometry = bodies[owner].geometry
        key = body_key(owner, "geometry")
        found[owner].append(
            StatedCrack(table, f"crack[{i}]", geometry, key, owners.count(owner) == 1)
        )
    return found


def read_cracks(stated: Sequence[StatedCrack], context: Context) -> tuple[CrackGeometry, ...]:
    """Read the shapes of the cracks in one body."""
    return tuple(read_crack(own, context) for own in stated)


def join_cracks(bare: BaseMesh) -> BaseMesh:
    """Return a base mesh with its cracks appended to its outline, each as a named side.

    `bare` lists the cracks, but its outline is still that of the boundary alone.
    """
    outline = bare.outline
    cracks = bare.cracks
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
    base: BaseMesh, boundary: Subdivision, sag: Floats, level: int
) -> tuple[Subdivision, Floats]:
    """Mesh a body's cracks, halved `level` times, and append them to its final `boundary` mesh.

    `sag` (elements,) tells how far the true boundary may lie from each element. Return the complete
    mesh, and the sag of all its elements.
    """
    outline_mesh = base.outline.mesh
    meshes = {}
    parents = [boundary.parent]
    sags = [sag]
    for crack in base.cracks:
        own, own_sag = crack_mesh(crack, level)
        subdivision.check_smallest(own.mesh, f"{crack.key}.{'grading' if crack.grading else 'h'}")
        meshes[crack.name] = own.mesh
        parents.append(outline_mesh.cracks[crack.name][own.parent])
        sags.append(own_sag)
        subdivision.check_count(sum(map(len, parents)), f"{crack.key}.grading")
    parent = np.concatenate(parents)
    sides = {name: np.flatnonzero(np.isin(parent, own)) for name, own in outline_mesh.sides.items()}
    mesh = replace(with_cracks(boundary.mesh, meshes), sides=sides)
    _check_cracks(mesh, base.cracks)
    return Subdivision(mesh, parent, boundary.fractions), np.concatenate(sags)


def _crack_of_elements(mesh: Mesh) -> Ints:
    """Return the index of the crack to which each element belongs, or -1 for the boundary."""
    counts = [len(mesh.boundary.elements), *map(len, mesh.cracks.values())]
    return np.repeat(np.arange(len(counts)) - 1, counts)


def _distances(corners: Floats, points: Floats) -> Floats:
    """Return the distance from a point to each element with these `corners` (elements, d, d)."""
    closest = from_barycentric(closest_barycentric(corners, points), corners)
    return np.asarray(np.linalg.norm(closest - points, axis=1))


def _may_touch(mesh: Mesh, tolerance: float) -> Bools:
    """Return the mask of the elements that may intersect another crack or the boundary.

    Bounding boxes decide, so a crack far from all else needs no test of triangles, however large.
    """
    corners = mesh.points[mesh.elements]
    owners = _crack_of_elements(mesh)
    low = corners.min(axis=1) - tolerance
    high = corners.max(axis=1) + tolerance

    def near(mask: Bools) -> Bools:
        start = low[mask].min(0, initial=np.inf)
        end = high[mask].max(0, initial=-np.inf)
        return np.asarray(((low <= end) & (high >= start)).all(axis=1))

    found = np.zeros(owners.size, dtype=bool)
    for crack in range(len(mesh.cracks)):
        own = owners == crack
        others = near(own) & ~own
        found |= others | (near(others) & own)
    return found


def _find_intersection(mesh: Mesh, tolerance: float) -> Floats | None:
    """Return a point where non-adjacent elements meet within `tolerance`, or None.

    `mesh` holds a body's boundary and all its cracks.
    """
    if mesh.dimension == 2:
        return polygons.self_intersection(mesh.points, mesh.welded, tolerance)
    from tdbem_mpi.mesh.surface_3d import find_crossing  # a 2D case compiles none of it

    mask = _may_touch(mesh, tolerance)
    return find_crossing(mesh.points, mesh.elements[mask], tolerance) if mask.any() else None


def _check_clear(mesh: Mesh, cracks: Sequence[CrackGeometry]) -> None:
    """Refuse a crack that crosses or touches itself, another crack, or the boundary."""
    points = mesh.points[mesh.crack_nodes]
    # Coordinates typed to six digits still count as touching.
    tolerance = min(
        1e-6 * bounding_diagonal(points),
        0.03 * (mesh.measures / mesh.diameters ** (mesh.dimension - 2)).min(),
    )
    point = _find_intersection(mesh, tolerance)
    if point is None:
        return
    distances = _distances(mesh.points[mesh.elements], point)
    there = distances <= 3 * tolerance + coincidence_tolerance(points)
    *others, last = np.unique(_crack_of_elements(mesh)[there])
    where = format_point(np.round(point, 4 - int(np.floor(np.log10(bounding_diagonal(points))))))
    if last < 0:
        problem = (
            f"the boundary touches itself at {where}, to within a millionth of the size of the"
            " cracks. Widen the gap there."
        )
    elif not others:
        problem = f"it crosses or touches itself at {where}. Put its points in order of travel."
    elif others[-1] >= 0:
        problem = (
            f"it crosses or touches the crack '{cracks[others[-1]].name}' at {where}. Keep them"
            " apart; if one goes on from the end of the other, state them as one."
        )
    else:
        remedy = {2: "Only its ends may lie on the boundary", 3: "A 3D crack must lie inside it"}
        problem = (
            f"it leaves the body, or touches its boundary, at {where}. {remedy[mesh.dimension]}."
            " Shorten or move it; beside a curved boundary, a lower geometry.h may do."
        )
    raise BadKeyError(cracks[last].key, problem)


def _check_inside(mesh: Mesh, crack: CrackGeometry) -> None:
    """Refuse a crack that lies outside its body."""
    own = mesh.cracks[crack.name]
    centres = mesh.points[mesh.elements[own[:: 1 + own.size // _SAMPLE]]].mean(axis=1)
    depth = closest_points(mesh.boundary, centres).depth
    if depth.min() <= 0:
        raise BadKeyError(
            crack.key,
            f"it lies outside the body, for example at {format_point(centres[depth.argmin()])}."
            " Move it inside.",
        )


def _check_one_piece(mesh: Mesh, cracks: Sequence[CrackGeometry]) -> None:
    """Refuse cracks that cut a 2D body in two.

    A crack with both ends on the boundary may connect two separate loops of it, such as a hole and
    the outside. It cuts the body if the boundary or other cracks already connect its ends.
    """
    from tdbem_mpi.mesh.topology import components

    loops = components(len(mesh.points), *mesh.welded[~mesh.crack_elements].T)
    for crack in cracks:
        if len(crack.mouths) != 2:
            continue
        ends = mesh.welded[mesh.cracks[crack.name][[0, -1]], [0, 1]]
        first, second = loops[ends]
        if first == second:
            start, end = map(format_point, mesh.points[ends])
            raise BadKeyError(
                crack.key,
                f"it cuts the body in two, from {start} to {end}. End it inside the body, or state"
                " the pieces as two [bodies] with a [[contact]] between them.",
            )
        loops[loops == second] = first


def _check_cracks(mesh: Mesh, cracks: Sequence[CrackGeometry]) -> None:
    """Refuse cracks that are misplaced in a body's final mesh, or too coarse to open."""
    _check_clear(mesh, cracks)
    for crack in cracks:
        if mesh.boundary.elements.size:
            _check_inside(mesh, crack)
        if np.isin(mesh.elements[mesh.cracks[crack.name]], mesh.tips).all():
            raise BadKeyError(
                f"{crack.key}.h",
                "the crack has no node that can open, because all its nodes lie on its tips or its"
                " front. Lower h.",
            )
    if mesh.mouths.size:
        _check_one_piece(mesh, cracks)
