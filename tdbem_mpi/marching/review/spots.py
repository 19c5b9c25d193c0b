"""Where a contact presses hardest, and what the bodies' surfaces are like there."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Body, Contact, OtherBody
from tdbem_mpi.geometry.features import creases, curvatures, is_corner
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.solid.facets import sums
from tdbem_mpi.geometry.solid.files.graphs import components
from tdbem_mpi.marching.review.run import Run, first_greatest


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


def find_patch(run: Run, contact: Contact, pressure: Floats, u: Floats) -> Patch:
    """Collective. The piece of a contact that holds its greatest `pressure` (points,)."""
    case, nodes = run.case, run.whole("contact/nodes")
    places = np.vstack([body.mesh.true_points for body in case.bodies]) + u
    peak = nodes[first_greatest(pressure)]
    if case.dimension == 2:
        return Patch(places[peak].mean(axis=0), np.zeros(1))
    # A contact within one triangle is stored at its nodes, with that place as their centre.
    force = np.bincount(nodes[:, 0], pressure * run.whole("contact/weight"), len(u))
    elements = case.bodies[contact.body].mesh.elements + case.node_starts[contact.body]
    edges = np.column_stack([elements.ravel(), np.roll(elements, 1, axis=1).ravel()])
    pieces = components(len(u), *edges[(force[edges] > 0).all(axis=1)].T)
    force *= pieces == pieces[peak[0]]
    variances = np.linalg.eigvalsh(np.cov(places.T, aweights=force, ddof=0))[1:]
    shares, own = force / force.sum(), run.nodes(contact.body)
    centre = shares @ places + _bulge(case.bodies[contact.body].mesh, shares[own])
    return Patch(centre, np.sqrt(np.maximum(variances, 0)))


def _distance(place: Floats, start: Floats, end: Floats) -> float:
    """To the nearest of some segments."""
    arms, along = place - start, end - start
    fractions = np.clip((arms * along).sum(axis=1) / (along**2).sum(axis=1), 0, 1)
    return float(np.linalg.norm(arms - fractions[:, None] * along, axis=1).min(initial=np.inf))


def find_spot(run: Run, side: Contact | OtherBody, u: Floats, place: Floats) -> Spot:
    body, u = run.case.bodies[side.body], u[run.nodes(side.body)]
    mesh, moved = body.mesh, body.mesh.true_points + u
    distances = np.linalg.norm(moved - place, axis=1)
    nodes = np.unique(mesh.elements[side.elements])
    node = nodes[first_greatest(-distances[nodes])]
    around: Ints = side.elements[(mesh.elements[side.elements] == node).any(axis=1)]
    corners = mesh.points[mesh.elements[around]]
    corner = distances[node] if is_corner(mesh, node) else np.inf
    if mesh.dimension == 3:
        corner = _distance(place, *moved[creases(mesh).T])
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
    finest, corner = min(spot.size for spot in spots), min(spot.corner for spot in spots)
    if len(spots[0].at) == 3:
        return corner < 0.137 * finest
    return corner < 0.6 * finest and all(spot.distance < 0.6 * spot.size for spot in spots)
