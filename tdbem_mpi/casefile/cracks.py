"""The [[crack]] tables. Cracks join their body's layout as further segments, and as sides.

Checks that cracks lie inside their body, and clear of each other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.casefile import cracks_2d, schema
from tdbem_mpi.casefile.conditions import find_owner
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.cracks_2d import StatedCrack
from tdbem_mpi.casefile.geometry_2d import BaseMesh
from tdbem_mpi.fracture.crack_mesh import Crack, with_cracks
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.generate import subdivision
from tdbem_mpi.mesh.generate.subdivision import Subdivision
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import WHOLE, straight_outline
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.mesh.simplices import closest_barycentric, from_barycentric
from tdbem_mpi.runtime.messages import BadKeyError, body_key, brief, format_point, match_name

_SAMPLE = 16  # elements of a crack that crosses nothing, to find the side that it is on


def _owners(mesh: Mesh) -> Ints:
    """The crack of each element, counted from 0; -1 is the boundary."""
    counts = [len(mesh.boundary.elements), *map(len, mesh.cracks.values())]
    return np.repeat(np.arange(len(counts)) - 1, counts)


def _distances(corners: Floats, points: Floats) -> Floats:
    feet = from_barycentric(closest_barycentric(corners, points), corners)
    return np.asarray(np.linalg.norm(feet - points, axis=1))


def _may_touch(mesh: Mesh, slack: float) -> Bools:
    """The elements within the box of another piece. A lone crack of any size then costs nothing."""
    corners = mesh.points[mesh.elements]
    owners = _owners(mesh)
    low = corners.min(axis=1) - slack
    high = corners.max(axis=1) + slack

    def near(some: Bools) -> Bools:
        start = low[some].min(0, initial=np.inf)
        end = high[some].max(0, initial=-np.inf)
        return np.asarray(((low <= end) & (high >= start)).all(axis=1))

    found = np.zeros(owners.size, dtype=bool)
    for crack in range(len(mesh.cracks)):
        own = owners == crack
        others = near(own) & ~own
        found |= others | (near(others) & own)
    return found


def _touch(mesh: Mesh, slack: float) -> Floats | None:
    if mesh.dimension == 2:
        return polygons.self_contact(mesh.points, mesh.welded, slack)
    from tdbem_mpi.mesh.checks import find_crossing  # the plane needs none of it

    some = _may_touch(mesh, slack)
    return find_crossing(mesh.points, mesh.elements[some], slack) if some.any() else None


def _check_clear(mesh: Mesh, cracks: Sequence[Crack]) -> None:
    points = mesh.points[mesh.crack_nodes]
    # Coordinates typed to six digits still count as touching.
    slack = min(
        1e-6 * polygons.size(points),
        0.03 * (mesh.measures / mesh.diameters ** (mesh.dimension - 2)).min(),
    )
    point = _touch(mesh, slack)
    if point is None:
        return
    there = _distances(mesh.points[mesh.elements], point) <= 3 * slack + polygons.tolerance(points)
    *others, last = np.unique(_owners(mesh)[there])
    where = format_point(np.round(point, 4 - int(np.floor(np.log10(polygons.size(points))))))
    if last < 0:
        problem = f"beside its size, the boundary touches itself at {where}. Widen the gap there."
    elif not others:
        problem = f"it crosses or touches itself at {where}. Put its points in order of travel."
    elif others[-1] >= 0:
        problem = (
            f"it crosses or touches the crack '{cracks[others[-1]].name}' at {where}. Keep them"
            " apart; if one goes on from the end of the other, state them as one."
        )
    else:
        remedy = {2: "Only its ends may lie on the boundary", 3: "A crack in space must lie inside"}
        problem = (
            f"it leaves the body, or touches its boundary, at {where}. {remedy[mesh.dimension]}."
            " Shorten or move it; beside a curved boundary, a lower geometry.h may do."
        )
    raise BadKeyError(cracks[last].key, problem)


def _check_inside(mesh: Mesh, crack: Crack) -> None:
    own = mesh.cracks[crack.name]
    centres = mesh.points[mesh.elements[own[:: 1 + own.size // _SAMPLE]]].mean(axis=1)
    depth = nearest(mesh.boundary, centres).depth
    if depth.min() <= 0:
        raise BadKeyError(
            crack.key,
            f"it lies outside the body, as at {format_point(centres[depth.argmin()])}. Move it inside.",
        )


def _check_one_piece(mesh: Mesh, cracks: Sequence[Crack]) -> None:
    """A crack with two mouths may join two loops of the boundary, but not close a ring of them."""
    from tdbem_mpi.mesh.topology import components

    loops = components(len(mesh.points), *mesh.welded[~mesh.crack_elements].T)
    for crack in (crack for crack in cracks if len(crack.mouths) == 2):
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


def check_cracks(mesh: Mesh, cracks: Sequence[Crack]) -> None:
    _check_clear(mesh, cracks)
    for crack in cracks:
        if mesh.boundary.elements.size:
            _check_inside(mesh, crack)
        if np.isin(mesh.elements[mesh.cracks[crack.name]], mesh.tips).all():
            raise BadKeyError(f"{crack.key}.h", "the crack has no node that can open. Lower h.")
    if mesh.mouths.size:
        _check_one_piece(mesh, cracks)


MAX_CRACKS = 1000


def _own_dimension(dimension: int) -> ModuleType:
    if dimension == 2:
        return cracks_2d
    from tdbem_mpi.casefile import cracks_3d  # a plane case needs none of it

    return cracks_3d


def cracks_by_body(
    tables: Sequence[schema.Crack], bodies: Mapping[str, schema.Body]
) -> dict[str, list[StatedCrack]]:
    if len(tables) > MAX_CRACKS:
        raise BadKeyError("crack", f"there are over {MAX_CRACKS}. Leave out the small ones.")
    names = list(bodies)
    taken = {"", WHOLE}
    owners = [names[find_owner(t.body, names, f"crack[{i}].body")] for i, t in enumerate(tables)]
    found: dict[str, list[StatedCrack]] = {name: [] for name in names}
    for i, (table, owner) in enumerate(zip(tables, owners, strict=True)):
        if (name := table.name.strip().casefold()) in taken:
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


def read_cracks(stated: Sequence[StatedCrack], context: Context) -> tuple[Crack, ...]:
    return tuple(_own_dimension(context.dimension).read_crack(own, context) for own in stated)


def cracked(bare: BaseMesh) -> BaseMesh:
    """The layout of a boundary, with its cracks joined to it."""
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
    layout: BaseMesh, boundary: Subdivision, sag: Floats, level: int
) -> tuple[Subdivision, Floats]:
    """A body's final mesh and the sag of its elements, from those of its boundary."""
    whole = layout.outline.mesh
    mesher = _own_dimension(boundary.mesh.dimension)
    meshes = {}
    parents = [boundary.parent]
    sags = [sag]
    for crack in layout.cracks:
        own, own_sag = mesher.crack_mesh(crack, level)
        subdivision.check_smallest(own.mesh, f"{crack.key}.{'grading' if crack.grading else 'h'}")
        meshes[crack.name] = own.mesh
        parents.append(whole.cracks[crack.name][own.parent])
        sags.append(own_sag)
        subdivision.check_count(sum(map(len, parents)), f"{crack.key}.grading")
    parent = np.concatenate(parents)
    sides = {name: np.flatnonzero(np.isin(parent, own)) for name, own in whole.sides.items()}
    mesh = replace(with_cracks(boundary.mesh, meshes), sides=sides)
    check_cracks(mesh, layout.cracks)
    return Subdivision(mesh, parent, boundary.fractions), np.concatenate(sags)
