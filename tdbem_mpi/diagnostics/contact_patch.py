"""Where a contact presses hardest, and what the bodies' surfaces are like there.

Whether the mesh resolves the patch in which two things touch.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.diagnostics.contact import Impact
from tdbem_mpi.diagnostics.finished_run import (
    FinishedRun,
    contact_label,
    first_greatest,
    refinement,
    sides_of,
)
from tdbem_mpi.mesh.features import curvatures, is_corner, sharp_edges
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import sums
from tdbem_mpi.mesh.topology import components
from tdbem_mpi.model.case import Body, Circle, Clearance, Contact, OtherBody, history_of


class Spot(NamedTuple):
    """One body's surface where it is touched."""

    body: Body
    at: Floats  # in the reference shape
    size: float  # of its elements
    shortest: float  # of their edges
    curvature: float
    corner: float  # the distance to a crease; in the plane, to the nearest node if it is a corner
    distance: float  # to the nearest node


class Patch(NamedTuple):
    centre: Floats  # in the present shape
    spread: Floats  # (d - 1,): the standard deviations of the pressure's place, rising


def _bulge(mesh: Mesh, shares: Floats) -> Floats:
    """From a mean of nodes out to the true surface."""
    normals = sums(mesh.elements.ravel(), mesh.curve_normals.reshape(-1, 3))
    normals /= np.bincount(mesh.elements.ravel())[:, None]
    heights = ((mesh.true_points - shares @ mesh.true_points) * normals).sum(axis=1)
    smooth = (normals**2).sum(axis=1) > 0.999
    return np.asarray((shares * smooth) @ heights / 2 * (shares @ normals))


def find_patch(run: FinishedRun, contact: Contact, pressure: Floats, u: Floats) -> Patch:
    """Collective. The piece of a contact that holds its greatest `pressure` (points,)."""
    case = run.case
    nodes = run.gathered("contact/nodes")
    places = np.vstack([body.mesh.true_points for body in case.bodies]) + u
    peak = nodes[first_greatest(pressure)]
    if case.dimension == 2:
        return Patch(places[peak].mean(axis=0), np.zeros(1))
    # A contact within one triangle is stored at its nodes, with that place as their centre.
    force = np.bincount(nodes[:, 0], pressure * run.gathered("contact/weight"), len(u))
    elements = case.bodies[contact.body].mesh.elements + case.node_starts[contact.body]
    edges = np.column_stack([elements.ravel(), np.roll(elements, 1, axis=1).ravel()])
    pieces = components(len(u), *edges[(force[edges] > 0).all(axis=1)].T)
    force *= pieces == pieces[peak[0]]
    variances = np.linalg.eigvalsh(np.cov(places.T, aweights=force, ddof=0))[1:]
    shares = force / force.sum()
    own = run.nodes(contact.body)
    centre = shares @ places + _bulge(case.bodies[contact.body].mesh, shares[own])
    return Patch(centre, np.sqrt(np.maximum(variances, 0)))


def _distance(place: Floats, start: Floats, end: Floats) -> float:
    """To the nearest of some segments."""
    arms = place - start
    along = end - start
    fractions = np.clip((arms * along).sum(axis=1) / (along**2).sum(axis=1), 0, 1)
    return float(np.linalg.norm(arms - fractions[:, None] * along, axis=1).min(initial=np.inf))


def find_spot(run: FinishedRun, side: Contact | OtherBody, u: Floats, place: Floats) -> Spot:
    body = run.case.bodies[side.body]
    u = u[run.nodes(side.body)]
    mesh = body.mesh
    moved = body.mesh.true_points + u
    distances = np.linalg.norm(moved - place, axis=1)
    nodes = np.unique(mesh.elements[side.elements])
    node = nodes[first_greatest(-distances[nodes])]
    around: Ints = side.elements[(mesh.elements[side.elements] == node).any(axis=1)]
    corners = mesh.points[mesh.elements[around]]
    corner = distances[node] if is_corner(mesh, node) else np.inf
    if mesh.dimension == 3:
        corner = _distance(place, *moved[sharp_edges(mesh).T])
    return Spot(
        body,
        place - u[node],
        float(mesh.sizes[around].max()),
        float(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min()),
        float(curvatures(mesh)[around].mean()),
        float(corner),
        distances[node],
    )


def on_corner(spots: list[Spot]) -> bool:
    """Whether a corner or a crease itself touches, and not the coarse element beside it."""
    finest = min(spot.size for spot in spots)
    corner = min(spot.corner for spot in spots)
    if len(spots[0].at) == 3:
        return corner < 0.137 * finest
    return corner < 0.6 * finest and all(spot.distance < 0.6 * spot.size for spot in spots)


ENOUGH_POINTS = {2: 5, 3: 17}  # in a patch; in space too, that is about five across it
_ENOUGH_OPPOSITE = 3  # elements of the coarser body across it
_MOST_PLACES = 4  # in one warning
_MOST_ACROSS = 60  # elements over the radius of an advised refinement in the plane


def _hertz_radius(force: float, curvature: float, spots: list[Spot], line: bool) -> float:
    """The half-width of Hertz's patch. Along a `line`, the force is that on a unit length."""
    materials = [spot.body.material for spot in spots]
    compliance = sum(1 / (4 * m.density * m.cs**2 * (1 - (m.cs / m.cp) ** 2)) for m in materials)
    if line:
        return float(np.sqrt(4 * force * compliance / (np.pi * curvature)))
    return float(np.cbrt(0.75 * force * compliance / curvature))


def _tables(spots: list[Spot], half: float) -> list[str]:
    """The refinements for a patch of this half-width."""
    if len(spots[0].at) == 2:
        radius = 1.5 * half + spots[0].size / 2  # the true centre may lie between two nodes
        h = max(half / 4, radius / _MOST_ACROSS)
    else:  # some 400 triangles more. A coarse run overrates the force, and so the width
        radius = 1.1 * half
        h = half / 4
    h = min(h, max(spot.size for spot in spots) / 2)
    return [refinement(spot.body, spot.at, radius, h) for spot in spots if spot.size > h]


def _for_a_strip(spots: list[Spot], spread: Floats, force: float, curvature: float) -> list[str]:
    """Round zones along all of it would take too many triangles."""
    if spread[0] > 0.813 * max(spot.shortest for spot in spots):
        return []
    length = np.sqrt(12) * spread[1]
    half = _hertz_radius(force / length, 2 * curvature, spots, True)
    return [
        f"elements that are {half / 3:.2g} wide across the strip of contact, which is about"
        f" {2 * half:.2g} wide, in a mesh file; or solve its cross-section in two dimensions"
    ]


def _refinements(run: FinishedRun, index: int, row: int, force: float) -> list[str] | None:
    """Collective. What to add so as to resolve the patch of one row; nothing if it is resolved.

    None stands for a few uneven pressures on no curve, where refining need not settle the peak.
    """
    case = run.case
    contact = run.case.contacts[index]
    d = run.case.dimension
    obstacle = contact.obstacle
    pressed = run.gathered("contacts/pressed")[row, index]
    few = pressed < ENOUGH_POINTS[d]
    if not few and d == 2 and not isinstance(obstacle, OtherBody):
        return []
    pressure = run.row("contact/pressure", row) * (run.gathered("contact/group") == index)
    u = run.row("displacement", row)
    place, spread = find_patch(run, contact, pressure, u)
    spots = [find_spot(run, side, u, place) for side in sides_of(contact)]
    curvature = sum(spot.curvature for spot in spots)
    coarsest = max(spot.size for spot in spots)
    if isinstance(obstacle, Circle):
        curvature += 1 / history_of(obstacle.radius, case.time[row : row + 1])[0]
    area = run.gathered("contacts/area")[row, index]
    width = area if d == 2 else np.sqrt(4 * area / np.pi)
    even = len(np.unique(run.gathered("contact/nodes")[pressure > 0])) > 1
    even &= pressure.max() < 1.2 * pressure[pressure > 0].min()
    if on_corner(spots):
        return None if few and not even else []
    if curvature * coarsest > 1e-6:
        if spread[-1] > max(3 * spread[0], *(spot.shortest for spot in spots)):
            return _for_a_strip(spots, spread, force, curvature)
        if not few and (len(spots) == 1 or width >= _ENOUGH_OPPOSITE * coarsest):
            return []
        half = _hertz_radius(force, curvature, spots, d == 2)
        return _tables(spots, min(half, 2 * max(width, coarsest)))
    partly = pressed < (run.gathered("contact/group") == index).sum()
    if isinstance(obstacle, Clearance) and few and partly:  # its profile may be curved
        return _tables(spots, width / 2)
    return None if few and not even else []


def review_patches(
    run: FinishedRun, index: int, load: Floats, impacts: list[Impact]
) -> tuple[list[str], list[str]]:
    """Collective. The warnings and the notes on one contact, from its hardest impacts."""
    label = contact_label(run.case.contacts[index])
    pressed = run.gathered("contacts/pressed")[:, index]
    rows = [impact.peak for impact in impacts if load[impact.peak] >= 0.5 * load.max()]
    found = {row: _refinements(run, index, row, load[row]) for row in rows}
    if coarse := [row for row, tables in found.items() if tables][:_MOST_PLACES]:
        tables = dict.fromkeys(table for row in coarse for table in found[row] or ())
        return [
            f"{label}: too few nodes in contact. At t = {coarse[0] * run.case.step:.4g} a curved"
            f" contact presses on {pressed[coarse[0]]} point(s), over too few elements to give the"
            " peak pressure; the force and the rebound suffer far less."
            f" Add {'; and '.join(tables)}."
        ], []
    if sharp := [row for row, tables in found.items() if tables is None]:
        return [], [
            f"{label} presses on {pressed[sharp[0]]} point(s) of a corner or a flat face, so its"
            " peak pressure is a mean over about an element. Under a sharp corner the true one is"
            " unbounded."
        ]
    return [], []
