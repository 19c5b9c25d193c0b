"""Checks that cracks lie inside their body, and clear of each other."""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.cracks.crack import Crack
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.simplices import at_shares, nearest_shares
from tdbem_mpi.runtime.messages import BadKeyError, place

_SAMPLE = 16  # elements of a crack that crosses nothing, to find the side that it is on


def _owners(mesh: Mesh) -> Ints:
    """The crack of each element, counted from 0; -1 is the boundary."""
    counts = [len(mesh.boundary.elements), *map(len, mesh.cracks.values())]
    return np.repeat(np.arange(len(counts)) - 1, counts)


def _distances(corners: Floats, points: Floats) -> Floats:
    feet = at_shares(nearest_shares(corners, points), corners)
    return np.asarray(np.linalg.norm(feet - points, axis=1))


def _may_touch(mesh: Mesh, slack: float) -> Bools:
    """The elements within the box of another piece. A lone crack of any size then costs nothing."""
    corners, owners = mesh.points[mesh.elements], _owners(mesh)
    low, high = corners.min(axis=1) - slack, corners.max(axis=1) + slack

    def near(some: Bools) -> Bools:
        start, end = low[some].min(0, initial=np.inf), high[some].max(0, initial=-np.inf)
        return np.asarray(((low <= end) & (high >= start)).all(axis=1))

    found = np.zeros(owners.size, dtype=bool)
    for crack in range(len(mesh.cracks)):
        own = owners == crack
        others = near(own) & ~own
        found |= others | (near(others) & own)
    return found


def _touch(mesh: Mesh, slack: float) -> Floats | None:
    if mesh.dimension == 2:
        return planar.self_contact(mesh.points, mesh.welded, slack)
    from tdbem_mpi.geometry.solid.files.crossing import find_crossing  # the plane needs none of it

    some = _may_touch(mesh, slack)
    return find_crossing(mesh.points, mesh.elements[some], slack) if some.any() else None


def _check_clear(mesh: Mesh, cracks: Sequence[Crack]) -> None:
    points = mesh.points[mesh.crack_nodes]
    # Coordinates typed to six digits still count as touching.
    slack = min(
        1e-6 * planar.size(points),
        0.03 * (mesh.measures / mesh.diameters ** (mesh.dimension - 2)).min(),
    )
    point = _touch(mesh, slack)
    if point is None:
        return
    there = _distances(mesh.points[mesh.elements], point) <= 3 * slack + planar.tolerance(points)
    *others, last = np.unique(_owners(mesh)[there])
    where = place(np.round(point, 4 - int(np.floor(np.log10(planar.size(points))))))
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
            f"it lies outside the body, as at {place(centres[depth.argmin()])}. Move it inside.",
        )


def _check_one_piece(mesh: Mesh, cracks: Sequence[Crack]) -> None:
    """A crack with two mouths may join two loops of the boundary, but not close a ring of them."""
    from tdbem_mpi.geometry.solid.files.graphs import components

    loops = components(len(mesh.points), *mesh.welded[~mesh.crack_elements].T)
    for crack in (crack for crack in cracks if len(crack.mouths) == 2):
        ends = mesh.welded[mesh.cracks[crack.name][[0, -1]], [0, 1]]
        first, second = loops[ends]
        if first == second:
            start, end = map(place, mesh.points[ends])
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
