"""The narrow phase between two 2D sides, whose meshes need not match.

There are three kinds of constraint, in this order:

1. Node-to-segment, at each contact point of the slave. The gap is measured from the node to the
   master's true curve. Where a whole slave element lies on the master, the master's displacement
   is weighted with that element's dual shape functions (mortar coupling), so that a uniform
   pressure loads both sides uniformly.
2. Arc-to-arc, one for each slave element if either side is convex: where the curves come closest
   between the slave's nodes.
3. Node-to-segment the other way round, at each convex corner of the master.

Element ends are numbered as in `surface_2d`: `end` lies on element end // 2, at s = end % 2.
"""

from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.contact.constraints import (
    MORTAR_CAPACITY,
    Constraints,
    add_contact_point,
    add_term,
    clear_constraint,
)
from tdbem_mpi.contact.search.common import (
    EDGE_MARGIN,
    FACING,
    MAX_PENETRATION,
    OVERHANG,
    PARALLEL,
    SAME_NORMAL,
    SEARCH_RADIUS,
    is_between_nodes,
)
from tdbem_mpi.contact.search.surface_2d import (
    Arcs,
    Surface2D,
    add_interpolation,
    arc_offset,
    cross,
    displaced_chord,
    dot,
    normal_at,
    project,
    reference_position,
    rotated_normal_at,
    set_frame,
    start_and_change,
    unit,
    update_rotation,
)
from tdbem_mpi.mesh.box_tree import BoxTree, first_leaf, next_leaf
from tdbem_mpi.runtime.compiled import inner, kernel

# Mortar coupling needs a slave element to cover at least this much of the master, in its own
# lengths, and at most so many master elements that two slave elements fit in one constraint.
_MIN_MORTAR_COVER = off_round(0.3, 0.013)
_MAX_MORTAR_SEGMENTS = MORTAR_CAPACITY[2] // 2 - 3
_GAUSS_POINTS = 0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3)

# The projection of an element end on the opposite side.
PROJECTION = np.dtype(
    [
        ("element", np.int64),  # -1 if there is none
        ("fraction", np.float64),
        ("cosine", np.float64),  # between the normals of both sides
    ]
)

# The closest approach of a slave element's arc to the master.
ARC_PAIR = np.dtype(
    [
        ("master_element", np.int64),  # -1 if there is none
        ("slave_fraction", np.float64),
        ("master_fraction", np.float64),
    ]
)


class _Pairs(NamedTuple):
    """The nodes and arcs of this rank's constraints, and their partners from the last search."""

    point_ends: Ints  # (slave points, 2): the element ends of each; the second may be -1
    slave_ends: Ints  # the element ends whose projections those points need, in ascending order
    arc_elements: Ints  # of the slave; empty if neither side is convex
    master_corners: Ints  # the master's element ends at convex corners
    on_master: Any  # a PROJECTION of each element end of the slave
    on_slave: Any  # a PROJECTION of each element end of the master; only corners are projected
    arc_pairs: Any  # an ARC_PAIR for each of the `arc_elements`


@inner
def _can_pair(
    target: Arcs, element: int, s: float, size: float, into_faces: complex, smooth: bool
) -> bool:
    """Return whether a node may be paired with a target element, given its projection s on it.

    The node is an end of an element of the other side, and `into_faces` is the unit vector from it
    along that element. `smooth` is False if the node is a corner. The tolerances are multiples of
    the element length `size`. The node may project beyond a convex corner of the target only if
    its element lies flat on the target.
    """
    tangent = start_and_change(target.corners, element)[1] / target.lengths[element]
    for end in range(2):
        inside = (1 - s if end else s) * target.lengths[element] / size
        least = -1e-9 if target.smooth_neighbour[element, end] >= 0 else -OVERHANG
        if target.convex[element, end]:
            alignment = dot(into_faces, -tangent if end else tangent)
            if smooth:
                alignment = abs(alignment)
            if not alignment > PARALLEL:
                least = EDGE_MARGIN
        if inside < least:
            return False
    return True


@inner
def _project_end(
    source: Arcs, end: int, target: Arcs, tree: BoxTree, u: Floats, travel: float, out: Any
) -> None:
    """Project an element end of `source` on the closest element of `target` that faces it.

    `tree` holds the boxes of the target. `out` receives the element (-1 if none is near), the
    fraction along it, and the cosine between the two normals.
    """
    element = end // 2
    local = end % 2
    start, chord = displaced_chord(source, u, element)
    length = source.lengths[element]
    point = start + local * chord
    normal = normal_at(source, element, float(local))
    into_faces = (1 - 2 * local) * start_and_change(source.corners, element)[1] / length
    smooth = source.smooth_neighbour[element, local] >= 0
    radius = SEARCH_RADIUS * length + travel
    least = radius
    out.element = -1
    leaf = first_leaf(tree, (point.real, point.imag), radius)
    while leaf >= 0:
        candidate = tree.elements[leaf]
        leaf = next_leaf(tree, (point.real, point.imag), radius, leaf)
        s, gap = project(target, u, candidate, point)
        size = min(length, target.lengths[candidate])
        in_range = -MAX_PENETRATION * size < gap and abs(gap) < least
        if in_range and _can_pair(target, candidate, s, size, into_faces, smooth):
            cosine = dot(normal, normal_at(target, candidate, s))
            if cosine < FACING:
                out.element = candidate
                out.fraction = s
                out.cosine = cosine
                least = abs(gap)


@inner
def _closest_approach(
    slave: Arcs, element: int, master: Arcs, candidate: int, u: Floats
) -> tuple[float, float]:
    """Return the fractions (s, t) at which a slave arc and a master arc have a common normal.

    Newton's method solves f = n(s) x m(t) = 0 and g = (x(s) - y(t)) x m(t) = 0, for the positions
    x, y and the normals n, m of slave and master.
    """
    x, dx = displaced_chord(slave, u, element)
    n0, dn = start_and_change(slave.normals, element)
    y, dy = displaced_chord(master, u, candidate)
    m0, dm = start_and_change(master.normals, candidate)
    s = 0.5
    t = 0.5
    for _ in range(6):
        n = n0 + s * dn
        m = m0 + t * dm
        offset = x + s * dx - y - t * dy
        f = cross(n, m)
        f_s = cross(dn, m)
        f_t = cross(n, dm)
        g = cross(offset, m)
        g_s = cross(dx, m)
        g_t = cross(offset, dm) - cross(dy, m)
        determinant = f_s * g_t - f_t * g_s
        s -= (f * g_t - g * f_t) / determinant
        t -= (g * f_s - f * g_s) / determinant
        if not abs(s - 0.5) + abs(t - 0.5) < 4:  # far off both elements, or not a number
            break
    return s, t


@inner
def _pair_arc(
    slave: Arcs, element: int, master: Arcs, tree: BoxTree, u: Floats, travel: float, out: Any
) -> None:
    """Find the least gap to the master between the nodes of a slave element.

    `out` receives the master element (-1 if none is near), and the fractions along both elements.
    """
    start, chord = displaced_chord(slave, u, element)
    length = slave.lengths[element]
    middle = start + chord / 2
    radius = 1.1 * length + travel  # half the element, and a little over SEARCH_RADIUS
    least = SEARCH_RADIUS * length + travel
    out.master_element = -1
    leaf = first_leaf(tree, (middle.real, middle.imag), radius)
    while leaf >= 0:
        candidate = tree.elements[leaf]
        leaf = next_leaf(tree, (middle.real, middle.imag), radius, leaf)
        bend = length * (slave.curvature[element] + master.curvature[candidate])
        if bend <= 0:
            continue
        s, t = _closest_approach(slave, element, master, candidate, u)
        if not (is_between_nodes(max(s, 1 - s), bend) and -1e-9 <= t <= 1 + 1e-9):
            continue
        normal = normal_at(master, candidate, t)
        master_start, master_chord = displaced_chord(master, u, candidate)
        on_slave = start + s * chord + arc_offset(slave, element, s)
        on_master_chord = master_start + t * master_chord
        gap = dot(on_slave - on_master_chord - arc_offset(master, candidate, t), normal)
        facing = dot(normal, normal_at(slave, element, s)) < 0
        if facing and -MAX_PENETRATION * min(length, master.lengths[candidate]) < gap < least:
            least = gap
            out.master_element = candidate
            out.slave_fraction = s
            out.master_fraction = t


@kernel
def _find_pairs(
    slave: Arcs,
    master: Arcs,
    slave_tree: BoxTree,
    master_tree: BoxTree,
    u: Floats,
    travel: float,
    pairs: _Pairs,
) -> None:
    """Fill in `pairs` for the displacement u: slave nodes, slave arcs and master corners."""
    update_rotation(slave, u)
    update_rotation(master, u)
    for end in pairs.slave_ends:
        previous = slave.smooth_neighbour[end // 2, 0]
        if end % 2 == 0 and 0 <= previous < end // 2:  # this node and normal are done already
            pairs.on_master[end] = pairs.on_master[2 * previous + 1]
        else:
            _project_end(slave, end, master, master_tree, u, travel, pairs.on_master[end])
    for k, element in enumerate(pairs.arc_elements):
        _pair_arc(slave, element, master, master_tree, u, travel, pairs.arc_pairs[k])
    for end in pairs.master_corners:
        _project_end(master, end, slave, slave_tree, u, travel, pairs.on_slave[end])


@inner
def _is_redundant(source: Arcs, end: int, target: Arcs, projections: Any) -> bool:
    """Return whether an element end at a corner should go without a constraint.

    If both ends at a corner project on the same face of `target`, their constraints would be
    equal. Only the end whose element faces the target more squarely keeps one.
    """
    other_end = source.other_end[end // 2, end % 2]
    if other_end < 0 or projections[other_end].element < 0:
        return False
    this = projections[end]
    other = projections[other_end]
    normal = normal_at(target, this.element, this.fraction)
    same_face = dot(normal, normal_at(target, other.element, other.fraction)) > SAME_NORMAL
    tie_break = 1e-6 if end % 2 else -1e-6
    return bool(same_face and other.cosine + tie_break < this.cosine)


@inner
def _covered_length(master: Arcs, first: Any, last: Any) -> float:
    """Return the length of the master between the projected points `first` and `last`.

    It is 0 if no short, smooth chain of elements connects them.
    """
    element = first.element
    start = first.fraction
    length = 0.0
    for _ in range(_MAX_MORTAR_SEGMENTS):
        if element < 0:
            break
        if element == last.element:
            return float(length + (last.fraction - start) * master.lengths[element])
        length += (1 - start) * master.lengths[element]
        element = master.smooth_neighbour[element, 1]
        start = 0.0
    return 0.0


@inner
def _subtract_master(
    out: Constraints, i: int, slave: Arcs, end: int, master: Arcs, on_master: Any, weight: float
) -> None:
    """Subtract `weight` times the master's displacement at a slave element end from constraint i.

    If the slave element lies flat on the master, that displacement is the mortar integral with
    the dual shape function 3 N - 1 of the end. Otherwise it is the value at the projection.
    """
    slave_element = end // 2
    first = on_master[2 * slave_element + 1]  # the master runs in the opposite direction
    last = on_master[2 * slave_element]
    covered = 0.0
    if min(first.element, last.element) >= 0 and max(first.cosine, last.cosine) < -PARALLEL:
        covered = _covered_length(master, first, last)
    if covered < _MIN_MORTAR_COVER * slave.lengths[slave_element]:
        add_interpolation(out, i, master, on_master[end].element, on_master[end].fraction, -weight)
        return
    element = first.element
    start = first.fraction
    done = 0.0  # the fraction of the slave element that earlier master elements cover
    while True:
        stop = last.fraction if element == last.element else 1.0
        width = (stop - start) * master.lengths[element] / covered
        for gauss in _GAUSS_POINTS:
            s = start + gauss * (stop - start)
            along = done + gauss * width
            slave_shape = 1 - along if end % 2 else along
            for local in range(2):
                factor = weight * width * (s if local else 1 - s)
                add_term(out, i, master.nodes[element, local], -factor * (3 * slave_shape - 1))
                add_contact_point(out, i, master.point[element, local], factor * slave_shape)
        if element == last.element:
            return
        element = master.smooth_neighbour[element, 1]
        start = 0.0
        done += width


@inner
def _contact_normal(slave: Arcs, end: int, master: Arcs, projection: Any) -> complex:
    """Return the direction in which the master pushes a slave element end.

    It is the master's normal, except between two convex curves. There it joins their centres of
    curvature, so the normal of the flatter one counts more.
    """
    element = end // 2
    master_normal = rotated_normal_at(master, projection.element, projection.fraction)
    master_curvature = master.curvature[projection.element]
    neighbour = slave.smooth_neighbour[element, end % 2]
    if master_curvature <= 0 or neighbour < 0:
        return master_normal
    slave_curvature = max(slave.curvature[element] + slave.curvature[neighbour], 0.0) / 2
    slave_normal = rotated_normal_at(slave, element, float(end % 2))
    return unit(slave_curvature * master_normal - master_curvature * slave_normal)


@inner
def _constrain_slave_point(
    out: Constraints, i: int, slave: Arcs, ends: Ints, master: Arcs, on_master: Any
) -> None:
    """Write constraint i for a slave contact point, which consists of one or two element `ends`.

    It is the mean over the ends that have a projection, weighted by their elements' lengths.
    """
    total_length = 0.0
    for end in ends:
        if end >= 0 and on_master[end].element >= 0:
            if ends[1] < 0 and _is_redundant(slave, end, master, on_master):
                return
            total_length += slave.lengths[end // 2]
    if total_length == 0:
        return
    normal = 0j
    offset = 0j
    for end in ends:
        if end >= 0 and on_master[end].element >= 0:
            element = end // 2
            projection = on_master[end]
            weight = slave.lengths[element] / total_length
            slave_position = reference_position(slave, element, float(end % 2))
            master_position = reference_position(master, projection.element, projection.fraction)
            normal += weight * _contact_normal(slave, end, master, projection)
            offset += weight * (slave_position - master_position)
            add_term(out, i, slave.nodes[element, end % 2], weight)
            _subtract_master(out, i, slave, end, master, on_master, weight)
    add_contact_point(out, i, slave.point[ends[0] // 2, ends[0] % 2], 1.0)
    set_frame(out, i, unit(normal))
    out.offset[i] = dot(unit(normal), offset)


@inner
def _constrain_point_pair(
    out: Constraints,
    i: int,
    slave: Arcs,
    slave_place: tuple[int, float],
    master: Arcs,
    master_place: tuple[int, float],
    normal: complex,
) -> None:
    """Write constraint i between one point on each side, given as (element, fraction).

    `normal` is the direction in which the slave is pushed.
    """
    slave_element, s = slave_place
    master_element, t = master_place
    slave_position = reference_position(slave, slave_element, s)
    set_frame(out, i, normal)
    out.offset[i] = dot(normal, slave_position - reference_position(master, master_element, t))
    add_interpolation(out, i, slave, slave_element, s, 1.0)
    add_interpolation(out, i, master, master_element, t, -1.0)


@kernel
def _write_constraints(
    out: Constraints, first: int, slave: Arcs, master: Arcs, pairs: _Pairs
) -> None:
    """Write the constraints of the slave points, slave arcs and master corners, in this order."""
    i = first
    for ends in pairs.point_ends:
        clear_constraint(out, i)
        _constrain_slave_point(out, i, slave, ends, master, pairs.on_master)
        i += 1
    for k, element in enumerate(pairs.arc_elements):
        clear_constraint(out, i)
        pair = pairs.arc_pairs[k]
        if pair.master_element >= 0:
            normal = rotated_normal_at(master, pair.master_element, pair.master_fraction)
            master_place = pair.master_element, pair.master_fraction
            slave_place = element, pair.slave_fraction
            _constrain_point_pair(out, i, slave, slave_place, master, master_place, normal)
        i += 1
    for end in pairs.master_corners:
        clear_constraint(out, i)
        projection = pairs.on_slave[end]
        if projection.element >= 0 and not _is_redundant(master, end, slave, pairs.on_slave):
            normal = -rotated_normal_at(slave, projection.element, projection.fraction)
            slave_place = projection.element, projection.fraction
            master_place = end // 2, float(end % 2)
            _constrain_point_pair(out, i, slave, slave_place, master, master_place, normal)
        i += 1


@inner
def _rotation_range(arcs: Arcs, u: Floats) -> float:
    """Return the difference between the greatest and least rotation of a side's elements."""
    low = np.inf
    high = -np.inf
    for element, length in enumerate(arcs.lengths):
        start = arcs.nodes[element, 0]
        end = arcs.nodes[element, 1]
        chord = start_and_change(arcs.corners, element)[1]
        change = complex(u[end, 0] - u[start, 0], u[end, 1] - u[start, 1])
        angle = cross(chord, change) / length**2
        low = min(low, angle)
        high = max(high, angle)
    return high - low


@kernel
def _bound_sliding_penetration(
    out: Constraints, first: int, count: int, slave: Arcs, master: Arcs, u: Floats, du: Floats
) -> None:
    """Set `out.sliding_penetration` to the slip under the increment du times the steepest slope."""
    slope = _rotation_range(slave, u) + _rotation_range(master, u)
    for i in range(first, first + count):
        slip = 0.0
        for term in range(out.terms[i]):
            for axis in range(2):
                slip += out.factor[i, term] * out.frame[i, 1, axis] * du[out.node[i, term], axis]
        out.sliding_penetration[i] = abs(slip) * slope


def _point_ends(arcs: Arcs) -> Ints:
    """Return the one or two element ends of each contact point, as (points, 2) padded with -1."""
    points = (arcs.point - arcs.point.min()).ravel()
    ends = np.argsort(points, kind="stable")
    is_second = np.r_[0, np.diff(points[ends]) == 0]
    point_ends = np.full((points.max() + 1, 2), -1)
    point_ends[points[ends], is_second] = ends
    return point_ends


def _ends_to_project(arcs: Arcs, point_ends: Ints) -> Ints:
    """Return the element ends whose projections the contact points with `point_ends` need.

    These are both ends of their elements, and those from which `_find_pairs` copies a projection.
    """
    elements = point_ends[point_ends >= 0] // 2
    previous = arcs.smooth_neighbour[elements, 0]
    return np.unique(np.r_[2 * elements, 2 * elements + 1, 2 * previous[previous >= 0] + 1])


class Pairing2D:
    """The `driver.SurfacePairing` of two 2D sides."""

    def __init__(self, slave: Surface2D, master: Surface2D, owns: Bools) -> None:
        self._trees = slave.tree, master.tree
        self._slave = slave.arcs
        self._master = master.arcs
        convex = (slave.arcs.curvature > 0).any() or (master.arcs.curvature > 0).any()
        point_ends = _point_ends(slave.arcs)
        arc_elements = np.arange(len(slave.nodes) if convex else 0)
        master_corners = np.flatnonzero(master.arcs.convex)
        owns_point = owns[slave.nodes.ravel()[point_ends[:, 0]]]
        owns_arc = owns[slave.subelement_nodes[arc_elements]]
        owns_corner = owns[master.nodes.ravel()[master_corners]]
        self.owned = np.flatnonzero(np.concatenate([owns_point, owns_arc, owns_corner]))
        self._pairs = _Pairs(
            point_ends=point_ends[owns_point],
            slave_ends=_ends_to_project(slave.arcs, point_ends[owns_point]),
            arc_elements=arc_elements[owns_arc],
            master_corners=master_corners[owns_corner],
            on_master=np.zeros(slave.nodes.size, PROJECTION),
            on_slave=np.zeros(master.nodes.size, PROJECTION),
            arc_pairs=np.zeros(owns_arc.sum(), ARC_PAIR),
        )
        arc_weights = slave.subelement_weights[arc_elements]
        self.subelement_weights = np.r_[arc_weights, master.subelement_weights[master_corners // 2]]
        self.element_size = float(max(slave.arcs.lengths.max(), master.arcs.lengths.max()))

    def find_pairs(self, u: Floats, travel: float) -> None:
        _find_pairs(self._slave, self._master, *self._trees, u, travel, self._pairs)

    def write_constraints(self, out: Constraints, first: int, travel: float) -> None:
        _write_constraints(out, first, self._slave, self._master, self._pairs)

    def bound_sliding_penetration(
        self, out: Constraints, first: int, u: Floats, increment: Floats, travel: float
    ) -> None:
        count = self.owned.size
        _bound_sliding_penetration(out, first, count, self._slave, self._master, u, increment)
