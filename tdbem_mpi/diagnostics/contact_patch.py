"""The warning "too few nodes in contact": whether the mesh resolves a contact patch.

At the peak of an impact, the patch with the highest pressure is located, and the surfaces of both
bodies are examined there. A patch between curved surfaces needs about five contact points across
it; Hertz's theory gives its true width, and so the refinement to advise. At a corner the pressure
is singular and no refinement would settle it, so a note says that instead.
"""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints, off_round
from tdbem_mpi.diagnostics.finished_run import (
    FinishedRun,
    Note,
    contact_label,
    first_argmax,
    refine_advice,
)
from tdbem_mpi.mesh.features import curvatures, is_corner, sharp_edges
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import sums
from tdbem_mpi.mesh.proximity import project_on_segments
from tdbem_mpi.mesh.topology import components
from tdbem_mpi.model.case import Body, Circle, Clearance, Contact, OtherBody, history_of, sides_of

MIN_CONTACT_POINTS = {2: 5, 3: 17}  # in a resolved patch, by dimension: about five across it
_MIN_ELEMENTS_ACROSS = 3  # of the coarser of two bodies, across a resolved patch
_MAX_IMPACTS = 4  # for which one warning advises a refinement
_MAX_ELEMENTS_PER_RADIUS = 60  # of an advised refinement zone in 2D
# In elements, by dimension: a patch centred this near to a corner or a sharp edge lies on it.
_ON_CORNER = {2: 0.6, 3: off_round(0.1, 0.037)}
# A strip of contact is resolved if the standard deviation across it is this many element edges.
_RESOLVED_STRIP = off_round(0.8, 0.013)


class Patch(NamedTuple):
    """A connected area in contact."""

    centre: Floats  # (d,): the centre of pressure, in the deformed configuration
    spread: Floats  # (d - 1,): the principal standard deviations of the pressure, ascending; 2D: 0


class LocalSurface(NamedTuple):
    """The geometry and the mesh of one body at the centre of a contact patch."""

    body: Body
    at: Floats  # (d,): the centre of the patch, in the body's reference configuration
    size: float  # of the largest element at the nearest node
    shortest_edge: float  # of the elements at that node
    curvature: float
    corner_distance: float  # 3D: to a sharp edge. 2D: to that node if it is a corner, else infinite
    node_distance: float  # to the nearest node


class Resolution(NamedTuple):
    """The verdict on one contact patch. The default is a patch that is resolved."""

    remedies: Sequence[str] = ()  # refinements that would resolve it, worded to follow "Add"
    singular: bool = False  # a few uneven pressures on no curved surface; refining need not help


def _offset_to_surface(mesh: Mesh, weights: Floats) -> Floats:
    """Return the vector from a weighted mean of nodes out to the curved surface through them.

    `weights` (nodes,) sum to 1. Nodes on sharp edges add nothing.
    """
    normals = sums(mesh.elements.ravel(), mesh.true_normals.reshape(-1, 3))
    normals /= np.bincount(mesh.elements.ravel())[:, None]
    heights = ((mesh.true_points - weights @ mesh.true_points) * normals).sum(axis=1)
    smooth = (normals**2).sum(axis=1) > 0.999
    return np.asarray((weights * smooth) @ heights / 2 * (weights @ normals))


def _find_patch(run: FinishedRun, contact: Contact, pressure: Floats, u: Floats) -> Patch:
    """Return the patch of a contact that contains its highest pressure.

    `pressure` (contact points,) and the displacement `u` (nodes of all bodies, d) are of one time.
    """
    case = run.case
    mesh = case.bodies[contact.body].mesh
    nodes = run.gathered("contact/nodes") - case.node_starts[contact.body]
    positions = mesh.true_points + u[run.nodes(contact.body)]
    pressed = np.flatnonzero(pressure)
    peak = nodes[first_argmax(pressure)]
    if case.dimension == 2:
        return Patch(positions[peak].mean(axis=0), np.zeros(1))
    # A contact within one triangle is stored as forces at its nodes, whose centre is its position.
    at_points = (pressure * run.gathered("contact/weight"))[pressed]
    force = np.bincount(nodes[pressed, 0], at_points, len(positions))
    elements = mesh.elements
    edges = np.column_stack([elements.ravel(), np.roll(elements, 1, axis=1).ravel()])
    patches = components(len(positions), *edges[(force[edges] > 0).all(axis=1)].T)
    force[patches != patches[peak[0]]] = 0
    variances = np.linalg.eigvalsh(np.cov(positions.T, aweights=force, ddof=0))[1:]
    weights = force / force.sum()
    centre = weights @ positions + _offset_to_surface(mesh, weights)
    return Patch(centre, np.sqrt(np.maximum(variances, 0)))


def _distance_to_edges(point: Floats, start: Floats, end: Floats) -> float:
    """Return the distance from a point to the nearest of the edges from `start` to `end` (n, 3)."""
    offsets = project_on_segments(point, start, end)[1]
    return float(np.linalg.norm(offsets, axis=1).min(initial=np.inf))


def _local_surface(
    run: FinishedRun, side: Contact | OtherBody, u: Floats, centre: Floats
) -> LocalSurface:
    """Examine one side of a contact at the `centre` of a patch, for the displacement `u`."""
    body = run.case.bodies[side.body]
    mesh = body.mesh
    u = u[run.nodes(side.body)]
    positions = mesh.true_points + u
    distances = np.linalg.norm(positions - centre, axis=1)
    nodes = np.unique(mesh.elements[side.elements])
    node = nodes[first_argmax(-distances[nodes])]
    around: Ints = side.elements[(mesh.elements[side.elements] == node).any(axis=1)]
    corners = mesh.points[mesh.elements[around]]
    if mesh.dimension == 3:
        corner_distance = _distance_to_edges(centre, *positions[sharp_edges(mesh).T])
    else:
        corner_distance = distances[node] if is_corner(mesh, node) else np.inf
    return LocalSurface(
        body=body,
        at=centre - u[node],
        size=float(mesh.sizes[around].max()),
        shortest_edge=float(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min()),
        curvature=float(curvatures(mesh)[around].mean()),
        corner_distance=float(corner_distance),
        node_distance=distances[node],
    )


def _is_on_corner(surfaces: list[LocalSurface], dimension: int) -> bool:
    """Return whether a corner or a sharp edge itself touches, and not a large element beside it.

    `surfaces` describes each deformable body at the centre of the contact patch.
    """
    limit = _ON_CORNER[dimension]
    finest = min(surface.size for surface in surfaces)
    if min(surface.corner_distance for surface in surfaces) >= limit * finest:
        return False
    return dimension == 3 or all(each.node_distance < limit * each.size for each in surfaces)


def _hertz_half_width(
    force: float, curvature: float, surfaces: list[LocalSurface], line: bool
) -> float:
    """Return the half-width a of a Hertzian contact, for the relative `curvature` 1 / R.

    A point contact has a = (3 F R / (4 E*))^(1/3). A `line` contact has a = sqrt(4 F R / (pi E*)),
    where F is the force per unit length. E* is the contact modulus of the materials of the
    `surfaces`.
    """
    materials = [surface.body.material for surface in surfaces]
    compliance = sum(1 / (4 * m.density * m.cs**2 * (1 - (m.cs / m.cp) ** 2)) for m in materials)
    if line:
        return float(np.sqrt(4 * force * compliance / (np.pi * curvature)))
    return float(np.cbrt(0.75 * force * compliance / curvature))


def _refine_patch(surfaces: list[LocalSurface], half_width: float, dimension: int) -> Resolution:
    """Advise a refinement zone on each body that is too coarse for a patch of this half-width."""
    if dimension == 2:
        radius = 1.5 * half_width + surfaces[0].size / 2  # the true centre may lie between nodes
        h = max(half_width / 4, radius / _MAX_ELEMENTS_PER_RADIUS)
    else:  # about 400 more triangles. A coarse run overestimates the force, and so the width.
        radius = 1.1 * half_width
        h = half_width / 4
    h = min(h, max(surface.size for surface in surfaces) / 2)
    return Resolution(
        [refine_advice(each.body, each.at, radius, h) for each in surfaces if each.size > h]
    )


def _refine_strip(
    surfaces: list[LocalSurface], spread: Floats, force: float, curvature: float
) -> Resolution:
    """Judge whether a long, narrow patch in 3D, as under a roller, is resolved; advise if not.

    `spread` holds the standard deviations of the pressure across and along the strip. The advice is
    a mesh file, since round refinement zones along the strip would take too many triangles.
    """
    if spread[0] > _RESOLVED_STRIP * max(surface.shortest_edge for surface in surfaces):
        return Resolution()
    length = np.sqrt(12) * spread[1]  # of a uniform distribution with that standard deviation
    half_width = _hertz_half_width(force / length, 2 * curvature, surfaces, line=True)
    remedy = (
        f"elements that are {half_width / 3:.2g} wide across the strip of contact, which is about"
        f" {2 * half_width:.2g} wide, in a mesh file; or solve the cross-section in 2D"
    )
    return Resolution([remedy])


def _judge_patch(run: FinishedRun, index: int, row: int, force: float) -> Resolution:
    """Judge whether the mesh resolves the patch of contact `index` at the step `row`.

    This rank must own that row. `force` is the contact's total force then.
    """
    case = run.case
    d = case.dimension
    contact = case.contacts[index]
    obstacle = contact.obstacle
    in_contact = run.gathered("contacts/pressed")[row, index]
    few = in_contact < MIN_CONTACT_POINTS[d]
    if not few and d == 2 and not isinstance(obstacle, OtherBody):
        return Resolution()

    own = run.gathered("contact/group") == index
    pressure = np.where(own, run.owned_row("contact/pressure", row), 0.0)
    u = run.owned_row("displacement", row)
    centre, spread = _find_patch(run, contact, pressure, u)
    surfaces = [_local_surface(run, side, u, centre) for side in sides_of(contact)]
    coarsest = max(surface.size for surface in surfaces)
    curvature = sum(surface.curvature for surface in surfaces)
    if isinstance(obstacle, Circle):
        curvature += 1 / history_of(obstacle.radius, case.time[row : row + 1])[0]
    area = run.gathered("contacts/area")[row, index]
    width = area if d == 2 else np.sqrt(4 * area / np.pi)
    several_nodes = len(np.unique(run.gathered("contact/nodes")[pressure > 0])) > 1
    uniform = several_nodes and pressure.max() < 1.2 * pressure[pressure > 0].min()

    if _is_on_corner(surfaces, d):
        return Resolution(singular=few and not uniform)
    if curvature * coarsest > 1e-6:
        if spread[-1] > max(3 * spread[0], *(surface.shortest_edge for surface in surfaces)):
            return _refine_strip(surfaces, spread, force, curvature)
        if not few and (len(surfaces) == 1 or width >= _MIN_ELEMENTS_ACROSS * coarsest):
            return Resolution()
        half_width = _hertz_half_width(force, curvature, surfaces, line=d == 2)
        return _refine_patch(surfaces, min(half_width, 2 * max(width, coarsest)), d)
    if isinstance(obstacle, Clearance) and few and in_contact < own.sum():
        return _refine_patch(surfaces, width / 2, d)  # the clearance may describe a curved punch
    return Resolution(singular=few and not uniform)


def judge_patches(
    run: FinishedRun, loads: Floats, rows: list[list[int]]
) -> list[dict[int, Resolution]]:
    """Collective. Return for each contact the verdicts on its patches, by time step.

    `loads` (steps + 1, contacts) are the contacts' forces. `rows` holds each contact's time steps
    to check. Each is judged by the rank that owns it.
    """
    for name in ("contacts/pressed", "contacts/area"):
        run.gathered(name)  # now, while all ranks take part
    owned = {
        (index, row): _judge_patch(run, index, row, loads[row, index])
        for index, of_contact in enumerate(rows)
        for row in of_contact
        if row % run.comm.size == run.comm.rank
    }
    verdicts = ChainMap(*run.comm.allgather(owned))
    return [{row: verdicts[index, row] for row in each} for index, each in enumerate(rows)]


def too_few_nodes(run: FinishedRun, index: int, verdicts: dict[int, Resolution]) -> Iterator[str]:
    """Yield at most one warning or note on contact `index`, from the `verdicts` on its patches."""
    label = contact_label(run.case.contacts[index])
    in_contact = run.gathered("contacts/pressed")[:, index]
    coarse = [row for row in verdicts if verdicts[row].remedies][:_MAX_IMPACTS]
    singular = [row for row in verdicts if verdicts[row].singular]
    if coarse:
        remedies = dict.fromkeys(remedy for row in coarse for remedy in verdicts[row].remedies)
        yield (
            f"{label}: too few nodes in contact. At t = {coarse[0] * run.case.step:.4g} a curved"
            f" surface is in contact at {in_contact[coarse[0]]} point(s), over too few elements to"
            " resolve it, so the pressure, the force and the rebound may all be far off."
            f" Add {'; and '.join(remedies)}."
        )
    elif singular:
        yield Note(
            f"{label} touches at only {in_contact[singular[0]]} point(s) of a corner or a flat"
            " face, so its peak pressure is a mean over about one element. Under a sharp corner"
            " the true pressure is unbounded, and the peak force and the duration of an impact"
            " depend on the mesh."
        )
