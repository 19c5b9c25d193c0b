"""Whether the mesh resolves the patch in which two things touch."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Circle, Clearance, OtherBody, history_of
from tdbem_mpi.marching.review.impacts import Impact
from tdbem_mpi.marching.review.run import Run, contact_label, refinement, sides_of
from tdbem_mpi.marching.review.spots import Spot, find_patch, find_spot, on_corner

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
        radius, h = 1.1 * half, half / 4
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


def _refinements(run: Run, index: int, row: int, force: float) -> list[str] | None:
    """Collective. What to add so as to resolve the patch of one row; nothing if it is resolved.

    None stands for a few uneven pressures on no curve, where refining need not settle the peak.
    """
    case, contact, d = run.case, run.case.contacts[index], run.case.dimension
    obstacle, pressed = contact.obstacle, run.whole("contacts/pressed")[row, index]
    few = pressed < ENOUGH_POINTS[d]
    if not few and d == 2 and not isinstance(obstacle, OtherBody):
        return []
    pressure = run.row("contact/pressure", row) * (run.whole("contact/group") == index)
    u = run.row("displacement", row)
    place, spread = find_patch(run, contact, pressure, u)
    spots = [find_spot(run, side, u, place) for side in sides_of(contact)]
    curvature, coarsest = sum(spot.curvature for spot in spots), max(spot.size for spot in spots)
    if isinstance(obstacle, Circle):
        curvature += 1 / history_of(obstacle.radius, case.time[row : row + 1])[0]
    area = run.whole("contacts/area")[row, index]
    width = area if d == 2 else np.sqrt(4 * area / np.pi)
    even = len(np.unique(run.whole("contact/nodes")[pressure > 0])) > 1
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
    partly = pressed < (run.whole("contact/group") == index).sum()
    if isinstance(obstacle, Clearance) and few and partly:  # its profile may be curved
        return _tables(spots, width / 2)
    return None if few and not even else []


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
