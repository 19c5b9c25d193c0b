"""Whether the mesh resolves the patch in which two things touch."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Body, Circle, Clearance, Contact, OtherBody, history_of
from tdbem_mpi.geometry.features import curvatures, is_corner
from tdbem_mpi.marching.review.impacts import Impact
from tdbem_mpi.marching.review.run import Run, contact_label, first_greatest, refinement

ENOUGH_ACROSS = 5  # points across a patch
_ENOUGH_OPPOSITE = 3  # elements of the other body across it
_MOST_PLACES = 4  # in one warning
_MOST_ACROSS = 60  # elements over the radius of an advised refinement


class _Spot(NamedTuple):
    """One body's surface where it is touched."""

    body: Body
    at: Floats  # in the reference shape
    size: float  # of its elements
    curvature: float
    corner: bool  # whether the nearest node is one
    distance: float  # to that node


def _spot(run: Run, side: Contact | OtherBody, u: Floats, place: Floats) -> _Spot:
    body, u = run.case.bodies[side.body], u[run.nodes(side.body)]
    mesh = body.mesh
    distances = np.linalg.norm(mesh.points + u - place, axis=1)
    nodes = np.unique(mesh.elements[side.elements])
    node = nodes[first_greatest(-distances[nodes])]
    around: Ints = side.elements[(mesh.elements[side.elements] == node).any(axis=1)]
    size = float(mesh.diameters[around].max())
    curvature = float(curvatures(mesh)[around].mean())
    return _Spot(body, place - u[node], size, curvature, is_corner(mesh, node), distances[node])


def _on_corner(spots: list[_Spot]) -> bool:
    """Whether a corner itself touches, and not the coarse element beside it."""
    finest = min(spot.size for spot in spots)
    near = any(spot.corner and spot.distance < 0.6 * finest for spot in spots)
    return near and all(spot.distance < 0.6 * spot.size for spot in spots)


def _hertz_radius(force: float, curvature: float, spots: list[_Spot]) -> float:
    """The half-width of Hertz's patch."""
    materials = [spot.body.material for spot in spots]
    compliance = sum(1 / (4 * m.density * m.cs**2 * (1 - (m.cs / m.cp) ** 2)) for m in materials)
    if len(spots[0].at) == 2:
        return float(np.sqrt(4 * force * compliance / (np.pi * curvature)))
    return float(np.cbrt(0.75 * force * compliance / curvature))


def _refinements(run: Run, index: int, row: int, force: float) -> list[str] | None:
    """Collective. The tables that resolve the patch of one row; none if it is resolved.

    None stands for a few uneven pressures on no curve, where refining need not settle the peak.
    """
    case, contact, d = run.case, run.case.contacts[index], run.case.dimension
    obstacle, pressed = contact.obstacle, run.whole("contacts/pressed")[row, index]
    few = pressed < ENOUGH_ACROSS ** (d - 1)
    if not few and not isinstance(obstacle, OtherBody):
        return []
    pressure = run.row("contact/pressure", row) * (run.whole("contact/group") == index)
    u, nodes = run.row("displacement", row), run.whole("contact/nodes")[first_greatest(pressure)]
    place = (run.whole("mesh/points") + u)[nodes].mean(axis=0)
    spots = [_spot(run, contact, u, place)]
    curvature = spots[0].curvature
    if isinstance(obstacle, OtherBody):
        spots.append(_spot(run, obstacle, u, place))
        curvature += spots[1].curvature
    elif isinstance(obstacle, Circle):
        curvature += 1 / history_of(obstacle.radius, case.time[row : row + 1])[0]
    coarsest = max(spot.size for spot in spots)
    width = run.whole("contacts/area")[row, index] ** (1 / (d - 1))
    even = len(np.unique(run.whole("contact/nodes")[pressure > 0])) > 1
    even &= pressure.max() < 1.2 * pressure[pressure > 0].min()
    if _on_corner(spots):
        return None if few and not even else []
    if curvature * coarsest > 1e-6:
        if not few and width >= _ENOUGH_OPPOSITE * spots[-1].size:
            return []
        half = min(_hertz_radius(force, curvature, spots), 2 * max(width, coarsest))
    elif isinstance(obstacle, Clearance) and pressed < (run.whole("contact/group") == index).sum():
        half = width / 2  # its profile may be curved
    else:
        return None if few and not even else []
    radius = 1.5 * half + spots[0].size / 2  # the true centre may lie between two nodes
    h = max(half / 4, radius / _MOST_ACROSS)
    h = min(h, coarsest / 2)
    return [refinement(spot.body, spot.at, radius, h) for spot in spots if spot.size > h]


def review_patches(
    run: Run, index: int, load: Floats, impacts: list[Impact]
) -> tuple[list[str], list[str]]:
    """Collective. The warnings and the notes on one contact, from its hardest impacts."""
    label = contact_label(run.case.contacts[index])
    pressed = run.whole("contacts/pressed")[:, index]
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
