"""The warning for an open line whose clamped ends send a surface wave back."""

from collections.abc import Iterator, Sequence

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.conflicts import fixed_components, middles, sample
from tdbem_mpi.case.dimension import body_key
from tdbem_mpi.case.fields import scalar_loads
from tdbem_mpi.case.intervals import element_bounds
from tdbem_mpi.case.problem import Body, Circle, Clearance, Contact, Faces, Field, OtherBody, Plane
from tdbem_mpi.geometry import planar
from tdbem_mpi.runtime.messages import place

_SIGNIFICANT = 0.01  # of a load's peak
_RAYLEIGH = 0.92  # the speed of the surface wave over cS, within a few percent


def _onsets(body: Body, field: Field, elements: Ints, times: Floats) -> Floats:
    """When a field first matters on each of its elements; infinity if it never does."""
    low, high = element_bounds(field, body.mesh, elements, times[:-1], times[1:])
    sizes = np.maximum(-low, high)
    acting = sizes > _SIGNIFICANT * sizes[np.isfinite(sizes)].max(initial=0)
    return np.where(acting.any(axis=0), times[acting.argmax(axis=0)], np.inf)


def _first_to_touch(index: int, bodies: Sequence[Body], contact: Contact) -> Ints:
    """Those elements of a body that are about nearest to what they may touch."""
    mesh, other = bodies[index].mesh, contact.obstacle
    elements, start = contact.elements, np.zeros(1)
    if isinstance(other, OtherBody) and other.body == index:
        elements, other = other.elements, OtherBody(contact.body, contact.elements)
    elif contact.body != index:
        return elements[:0]
    points = middles(mesh, elements)
    if isinstance(other, Plane):
        gaps = points @ other.normal
    elif isinstance(other, Clearance):
        gaps = sample(other.room, points, start)[0]
    elif isinstance(other, Circle):
        gaps = planar.norm(points - [part(0.0, 0.0, 0.0) for part in other.center])
    else:
        gaps = -planar.nearest(bodies[other.body].mesh.boundary, points).depth
    return elements[gaps <= gaps.min() + 1e-3 * mesh.diameters.min()]


def _sources(
    index: int, bodies: Sequence[Body], contacts: Sequence[Contact], times: Floats
) -> Floats:
    """The time from which each element of the boundary sends out waves."""
    body = bodies[index]
    fields = [
        (field, load.elements)
        for load in body.tractions
        for field, _ in scalar_loads(load, body.mesh.normals)
    ]
    for force in body.forces:
        around = np.flatnonzero(np.isin(body.mesh.elements, force.nodes).any(axis=1))
        fields += [(field, around) for field in force.components]
    for support in body.displacements:
        fields += [(field, support.elements) for field in support.components if field is not None]
    onsets = np.full(len(body.mesh.elements), np.inf)
    for field, elements in fields:
        onsets[elements] = np.minimum(onsets[elements], _onsets(body, field, elements, times))
    for contact in contacts:
        if not isinstance(contact.obstacle, Faces):
            onsets[_first_to_touch(index, bodies, contact)] = 0
    inner = np.flatnonzero(body.mesh.crack_elements)
    if inner.size:  # a crack's waves start where they first meet the boundary
        element, _, depth = planar.nearest(body.mesh.boundary, middles(body.mesh, inner))
        np.minimum.at(onsets, element, onsets[inner] + depth / body.material.cp)
    return onsets[~body.mesh.crack_elements]


def echo_notices(
    bodies: Sequence[Body], contacts: Sequence[Contact], times: Floats
) -> Iterator[str]:
    """A line is taken as clamped on purpose if its clamped sides are at least half as long as the
    rest, and it is loaded or touched right up to them: a slit, or a bonded plate with a gap.
    """
    for index, body in enumerate(bodies):
        mesh = body.mesh.boundary
        if not mesh.rim.size or body.dashpots is not None:
            continue
        onsets = _sources(index, bodies, contacts, times)
        loose = np.flatnonzero(
            ~fixed_components(body)[: onsets.size].all(axis=1) | np.isfinite(onsets)
        )
        if not loose.size:
            continue
        along = np.r_[0, np.cumsum(mesh.measures)]
        first, last = along[loose[0]], along[loose[-1] + 1]
        wide = along[-1] - (last - first) >= (last - first) / 2
        if wide and np.isfinite(onsets[loose[[0, -1]]]).all():
            continue
        ways = np.abs([along[:-1] - first, last - along[1:]])
        arrivals = (onsets + ways / (_RAYLEIGH * body.material.cs)).min(axis=1)
        if arrivals.min() < times[-1]:
            key = body_key(body.name, "geometry")
            end = mesh.points[(loose[0], loose[-1] + 1)[arrivals.argmin()]]
            yield (
                f"{key}: a surface wave reaches the line's clamped end at {place(end)}"
                f" at about t = {arrivals.min():.2g}, and echoes from it. For a ground without ends"
                ' use shape = "half-plane", which absorbs; or lengthen the line.'
            )
