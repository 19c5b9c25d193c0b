"""Warnings, before a run, about unbounded surfaces whose mesh has to end somewhere.

The mesh of a half-plane or a half-space ends in an absorbing layer of dashpots, the absorber. That
of a line ends at clamped sides. Either end can reflect waves, and make the body too stiff.
"""

from collections.abc import Iterator

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.proximity import bounding_diagonal, closest_points
from tdbem_mpi.model.case import (
    Body,
    Case,
    Circle,
    Clearance,
    Contact,
    CrackFaces,
    Field,
    OtherBody,
    Plane,
)
from tdbem_mpi.model.fields import (
    element_centres,
    fixed_components,
    sample_field,
    sample_times,
    scalar_loads,
)
from tdbem_mpi.model.intervals import element_bounds
from tdbem_mpi.runtime.messages import body_key, format_point

# An absorber is too short below this fraction of the length that the case needs. On a half-space,
# the second fraction applies to the distance from the centre of the surface. Chosen by trial.
_MIN_ABSORBER = 0.4
_MIN_RADIUS = 0.7
_ONSET = 0.01  # a load starts to send out waves when it reaches this fraction of its peak
_RAYLEIGH = 0.92  # the speed of a Rayleigh wave over cS, within a few percent for usual materials


def short_absorber(
    key: str,
    length: float,
    *,
    wavelength: float,
    static_length: float,
    surface_width: float | None,
    advised: float,
    advised_is_costly: bool,
) -> Iterator[str]:
    """Warn if the `length` of an absorbing layer is too short. Called while the case is read.

    The layer should be about as long as the longest `wavelength` that the case excites, and as the
    `static_length` that a start from equilibrium needs. `surface_width` is given for a half-space
    only, where waves also decay on their way across the surface. `advised` is the length to
    recommend, and `advised_is_costly` adds a hint on saving memory.
    """
    decayed = surface_width is not None and length + surface_width / 2 >= _MIN_RADIUS * wavelength
    if length < _MIN_ABSORBER * wavelength and not decayed:
        message = (
            f"{key}: waves of length {wavelength:.3g}, which this case excites, echo from an"
            f" absorber of {length:g}. Lengthen it to {advised:.3g}, or shorten time.end."
        )
        if advised_is_costly:
            message += " A long absorber takes less memory with a larger h and a refine zone."
        yield message
    elif length < _MIN_ABSORBER * static_length:
        yield (
            f"{key}: with an absorber of length {length:g}, the mesh ends so near that the body is"
            f" too stiff in its initial static equilibrium. Lengthen it to {advised:.3g}."
        )


def cracks_beneath_absorbers(case: Case) -> Iterator[str]:
    """Warn of cracks in a half-plane or a half-space that reach beyond its free surface."""
    for body in case.bodies:
        mesh = body.mesh
        if body.dashpots is None or not mesh.cracks:
            continue
        free = (body.dashpots == 0) & ~mesh.crack_elements
        surface = mesh.points[mesh.elements[free].ravel(), :-1]  # horizontal coordinates
        key = body_key(body.name, "geometry")
        for number, table in enumerate(case.document["crack"]):
            if table["name"] not in mesh.cracks:
                continue
            points = mesh.points[np.unique(mesh.elements[mesh.cracks[table["name"]]])]
            horizontal = points[:, :-1]
            beyond = np.abs(horizontal - np.clip(horizontal, surface.min(0), surface.max(0)))
            if beyond.max() > 1e-6 * bounding_diagonal(surface):
                farthest = format_point(points[beyond.max(axis=1).argmax()])
                yield (
                    f"crack[{number}]: at {farthest} the crack lies beneath the absorber, where the"
                    f" surface is damped and not free. Move {key}.from and {key}.to further out, so"
                    " that the free surface covers the crack."
                )


def _onset_times(body: Body, field: Field, elements: Ints, times: Floats) -> Floats:
    """Return when a load `field` first exceeds 1% of its peak on each element, or infinity."""
    low, high = element_bounds(field, body.mesh, elements, times[:-1], times[1:])
    sizes = np.maximum(-low, high)
    acting = sizes > _ONSET * sizes[np.isfinite(sizes)].max(initial=0)
    return np.where(acting.any(axis=0), times[acting.argmax(axis=0)], np.inf)


def _first_to_touch(case: Case, index: int, contact: Contact) -> Ints:
    """Return the elements of body `index` that have the smallest initial gap in a contact.

    There are none if the body takes no part in that contact.
    """
    mesh = case.bodies[index].mesh
    other = contact.obstacle
    elements = contact.elements
    if isinstance(other, OtherBody) and other.body == index:
        elements = other.elements
        other = OtherBody(contact.body, contact.elements)
    elif contact.body != index:
        return elements[:0]
    points = element_centres(mesh, elements)
    if isinstance(other, Plane):
        gaps = points @ other.normal
    elif isinstance(other, Clearance):
        gaps = sample_field(other.clearance, points, np.zeros(1))[0]
    elif isinstance(other, Circle):
        gaps = np.linalg.norm(points - [part(0.0, 0.0, 0.0) for part in other.center], axis=1)
    else:
        gaps = -closest_points(case.bodies[other.body].mesh.boundary, points).depth
    return elements[gaps <= gaps.min() + 1e-3 * mesh.diameters.min()]


def _emission_times(case: Case, index: int, times: Floats) -> Floats:
    """Return when each boundary element of body `index` starts to send out waves, or infinity.

    Loads, moving supports and cracks count from their onset, and contacts from t = 0.
    """
    body = case.bodies[index]
    mesh = body.mesh
    sources = [
        (field, load.elements)
        for load in body.tractions
        for field, _ in scalar_loads(load, mesh.normals)
    ]
    for force in body.forces:
        around = np.flatnonzero(np.isin(mesh.elements, force.nodes).any(axis=1))
        sources += [(field, around) for field in force.components]
    for support in body.displacements:
        sources += [(field, support.elements) for field in support.components if field is not None]
    onsets = np.full(len(mesh.elements), np.inf)
    for field, elements in sources:
        onsets[elements] = np.minimum(onsets[elements], _onset_times(body, field, elements, times))
    for contact in case.contacts:
        if not isinstance(contact.obstacle, CrackFaces):
            onsets[_first_to_touch(case, index, contact)] = 0
    cracks = np.flatnonzero(mesh.crack_elements)
    if cracks.size:  # the waves of a crack count from where they first meet the boundary
        element, _, depth = closest_points(mesh.boundary, element_centres(mesh, cracks))
        np.minimum.at(onsets, element, onsets[cracks] + depth / body.material.cp)
    return onsets[~mesh.crack_elements]


def echoes_from_line_ends(case: Case) -> Iterator[str]:
    """Warn if a Rayleigh wave reaches a clamped end of an open line during the run.

    The clamps count as intended if they are at least half as long as the rest of the line, and the
    line is loaded or in contact right up to them: a slit, or a bonded plate with a gap.
    """
    for index, body in enumerate(case.bodies):
        mesh = body.mesh.boundary
        if not mesh.rim.size or body.dashpots is not None:
            continue
        elements = sum(len(each.mesh.elements) for each in case.bodies)
        times = sample_times(case.step, case.steps, case.document["time"]["end"], elements)
        onsets = _emission_times(case, index, times)
        clamped = fixed_components(body)[: onsets.size].all(axis=1) & ~np.isfinite(onsets)
        unclamped = np.flatnonzero(~clamped)
        if not unclamped.size:
            continue
        arc_length = np.r_[0, np.cumsum(mesh.measures)]
        ends = (unclamped[0], unclamped[-1] + 1)  # the nodes at which the clamps begin
        first = arc_length[ends[0]]
        last = arc_length[ends[1]]
        long_clamps = arc_length[-1] - (last - first) >= (last - first) / 2
        if long_clamps and np.isfinite(onsets[unclamped[[0, -1]]]).all():
            continue
        distances = np.abs([arc_length[:-1] - first, last - arc_length[1:]])
        arrivals = (onsets + distances / (_RAYLEIGH * body.material.cs)).min(axis=1)
        if arrivals.min() < times[-1]:
            end = format_point(mesh.points[ends[arrivals.argmin()]])
            yield (
                f"{body_key(body.name, 'geometry')}: a surface wave reaches the line's clamped end"
                f" at {end} at about t = {arrivals.min():.2g}, and is reflected back into the"
                ' model. For a surface without ends, use shape = "half-plane", which absorbs'
                " outgoing waves; or lengthen the line."
            )
