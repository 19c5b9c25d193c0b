"""The narrow phase between two 3D sides, whose meshes need not match.

There are four kinds of constraint, in this order:

1. Node-to-face, at each slave vertex. The gap is measured to the master's true surface. Where the
   sides lie flat on each other, `mortar_3d` supplies the master's displacement.
2. Face-to-face and edge-to-face, one for each slave vertex if either side is curved: at the
   minimum of the gap between the nodes that is nearest to that vertex.
3. Edge-to-edge, two for each sharp edge of the slave: where sharp edges of the master cross it.
4. Node-to-face the other way round, at each sharp vertex of the master.

The records FACE, VERTEX, SHARP_EDGE and PAIR are defined in `patches_3d`. A kernel that serves in
both directions projects from a `source` side on a `target` side.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.contact.constraints import Constraints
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
from tdbem_mpi.contact.search.mortar_3d import subtract_master
from tdbem_mpi.contact.search.patches_3d import (
    CENTROID,
    CONVEX,
    DAMPING,
    NORMAL_MISFIT,
    SMOOTH,
    TIE,
    add_interpolation,
    at_corner,
    clamp,
    empty_pairs,
    is_leading,
    lowest_on_edge,
    nearest_corner,
    normal_at,
    on_edge,
    position_at,
    project,
    set_pair,
    solve_parallel_normal,
    start_constraints,
)
from tdbem_mpi.contact.search.surface_3d import Surface3D
from tdbem_mpi.mesh.box_tree import BoxTree, first_leaf, next_leaf
from tdbem_mpi.mesh.vectors import (
    Vector,
    blend,
    cross,
    dot,
    minus,
    plus,
    plus_times,
    row,
    times,
    unit,
)
from tdbem_mpi.runtime.compiled import inner, kernel

if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm

# The tolerances were chosen by trial.
_GAP_TIE = 1e-9  # in element sizes: of two gaps this close, the first one found is taken
# A vertex may project beyond a convex edge if the cosine between two directions is above this: from
# the vertex into the faces that meet at it, and from the edge into the target face.
_MIN_OVERHANG_COSINE = off_round(-0.3, -0.013)
# A minimum of the gap may lie this far outside a face. Neighbouring faces locate it a little
# differently, and it must not be lost between them.
_MIN_COORDINATE = off_round(-0.05, -0.0013)
# Two faces are nowhere tangent if their normals miss being opposite by more than this, as a
# multiple of the angles by which the normals turn across the faces (the field `bend`).
_MAX_NORMAL_DIFFERENCE = off_round(1.1, 0.037)
_MUCH_SMALLER = off_round(0.7, 0.013)  # below this ratio of sizes, the smaller face is searched
_MIN_CROSSING_SINE = off_round(0.02, -0.0027)  # more parallel edges are left to node-to-face pairs
_ENTERING = off_round(0, 0.0137)  # an edge that points into the master by more than this enters it


@inner
def _overhang(face: Any, place: Vector, size: float, into_faces: Vector, parallel: bool) -> float:
    """Return how far outside a face a vertex projects, or infinity if too far to be paired with it.

    `place` has the barycentric coordinates of the projection, and the tolerances are multiples of
    the element size `size`. `into_faces` points from the vertex into the triangles that meet at it.
    The vertex may project beyond a convex edge of `face` only if those triangles are `parallel` to
    `face` and lie on it.
    """
    overhang = 0.0
    for k in range(3):
        chord = minus(row(face.x, (k + 1) % 3), row(face.x, k))
        inside = place[(k + 2) % 3] * 2 * face.area / np.sqrt(dot(chord, chord))
        least = -TIE if face.edge_kinds[k] == SMOOTH else -OVERHANG
        if face.edge_kinds[k] == CONVEX:
            into_face = unit(cross(row(face.n, k), chord))
            if not (parallel and dot(into_faces, into_face) > _MIN_OVERHANG_COSINE):
                least = EDGE_MARGIN
        if not inside >= least * size:
            return np.inf
        overhang = max(overhang, -inside)
    return overhang


@kernel
def _pair_nodes_with_faces(
    source_faces: Any, vertices: Any, target_faces: Any, tree: BoxTree, travel: float, pairs: Any
) -> None:
    """Pair each of the source's `vertices` with the closest target face that faces it.

    `tree` holds the boxes of the target. A pair's `gap` is the unsigned distance.
    """
    for number in range(len(vertices)):
        vertex = vertices[number]
        pair = pairs[number]
        point = row(source_faces[vertex.face].x, vertex.corner)
        vertex_normal = row(vertex.directions, 0)
        into_faces = row(vertex.directions, 1)
        radius = SEARCH_RADIUS * vertex.size + travel
        least = radius
        leaf = first_leaf(tree, point, radius)
        while leaf >= 0:
            index = tree.elements[leaf]
            face = target_faces[index]
            place, gap = project(face, point)
            distance = abs(gap)
            size = min(vertex.size, face.size)
            if -MAX_PENETRATION * size < gap and distance < least:
                face_normal = normal_at(face, place)
                cosine = dot(vertex_normal, face_normal)
                overhang = _overhang(face, place, size, into_faces, cosine < -PARALLEL)
                if cosine < FACING and distance + overhang < least:
                    least = distance + overhang - 1e-12 * size
                    normal = face_normal
                    # Between two convex surfaces, the normal joins their centres of curvature.
                    if face.curvature > 0 and not vertex.sharp:
                        normal = times(max(vertex.curvature, 0.0), face_normal)
                        normal = unit(plus_times(normal, -face.curvature, vertex_normal))
                    corner = at_corner(vertex.corner)
                    set_pair(pair, vertex.face, corner, index, place, distance, normal)
                    pair.cosine = cosine
                    for axis in range(3):
                        pair.normals[1, axis] = face_normal[axis]
            leaf = next_leaf(tree, point, min(radius, abs(least) + OVERHANG * vertex.size), leaf)


def _drop_redundant_pairs(nodes: Ints, pairs: Any) -> None:
    """Unpair all but one of the vertices of a node that project on the same face.

    Their constraints would be equal. The vertex that faces the target most squarely stays.
    `nodes` has the node of each pair's vertex; equal ones are consecutive.
    """
    paired = np.flatnonzero(pairs["gap"] < np.inf)
    target_normals = pairs["normals"][:, 1]
    cosines = pairs["cosine"]
    for shift in range(1, paired.size):
        couples = np.column_stack([paired[:-shift], paired[shift:]])
        first, second = couples[nodes[couples[:, 0]] == nodes[couples[:, 1]]].T
        if not first.size:
            return
        same_face = (target_normals[first] * target_normals[second]).sum(axis=1) > SAME_NORMAL
        worse = np.where(cosines[first] < cosines[second] + TIE, second, first)
        pairs["gap"][worse[same_face]] = np.inf


@inner
def _target_normals(source: Any, target: Any, direction: Vector) -> tuple[Vector, Vector, Vector]:
    """Return a target face's normals opposite the three corners of a source face.

    Each corner is projected along `direction` on the target's plane, to which the normals are
    extrapolated linearly.
    """
    origin = row(target.x, 0)
    a = minus(row(target.x, 1), origin)
    b = minus(row(target.x, 2), origin)
    scale = 1 / dot(cross(a, b), direction)
    gradients = times(scale, cross(b, direction)), times(scale, cross(direction, a))
    return (
        _extrapolate_normal(target, gradients, minus(row(source.x, 0), origin)),
        _extrapolate_normal(target, gradients, minus(row(source.x, 1), origin)),
        _extrapolate_normal(target, gradients, minus(row(source.x, 2), origin)),
    )


@inner
def _extrapolate_normal(face: Any, gradients: tuple[Vector, Vector], offset: Vector) -> Vector:
    """Return a face's linear normal field at an `offset` from its first corner.

    `gradients` are those of its second and third barycentric coordinates.
    """
    s = dot(offset, gradients[0])
    t = dot(offset, gradients[1])
    return blend(face.n, (1 - s - t, s, t))


@inner
def _closest_approach(source: Any, target: Any, corner: int) -> tuple[Vector, Vector, float]:
    """Return the barycentric coordinates of the closest points of two patches, and their gap.

    If `corner` is not negative, only the source's edge from that corner is searched. The gap is
    infinite if the minimum lies outside either face.
    """
    direction = blend(target.n, CENTROID)
    if corner >= 0:
        m = _target_normals(source, target, direction)
        on_source = lowest_on_edge(source, corner, m[corner], m[(corner + 1) % 3])
    else:
        m = _target_normals(source, target, minus(direction, blend(source.n, CENTROID)))
        on_source = solve_parallel_normal(source, m[0], m[1], m[2], DAMPING)
    if not min(on_source[0], on_source[1], on_source[2]) > _MIN_COORDINATE:
        return on_source, on_source, np.inf
    on_source = clamp(on_source)
    on_target, gap = project(target, position_at(source, on_source))
    if not min(on_target[0], on_target[1], on_target[2]) > _MIN_COORDINATE:
        gap = np.inf
    return on_source, on_target, gap


@inner
def _may_be_tangent(source: Any, target: Any) -> bool:
    """Return whether two patches can have opposite normals somewhere, at a minimum of the gap."""
    difference = plus(row(source.n, 0), row(target.n, 0))
    limit = _MAX_NORMAL_DIFFERENCE * (source.bend + target.bend)
    return dot(difference, difference) < limit**2 and source.curvature + target.curvature > 0


@kernel
def _pair_curved(
    source_faces: Any,
    edges: Any,
    searched: Ints,
    target_faces: Any,
    tree: BoxTree,
    travel: float,
    source_is_slave: bool,
    pairs: Any,
) -> None:
    """Find the minima of the gap between the nodes, on the source's faces and sharp `edges`.

    `searched` lists some of these, with the edges numbered after all faces. `pairs[v]` receives the
    lowest minimum near slave vertex v.
    """
    for number in searched:
        edge = number - len(source_faces)  # negative while the faces are searched
        index = edges[edge].face if edge >= 0 else number
        corner = edges[edge].corner if edge >= 0 else -1
        source = source_faces[index]
        centroid = blend(source.x, CENTROID)
        radius = source.radius * (1 + source.bend) + EDGE_MARGIN * source.size + travel
        leaf = first_leaf(tree, centroid, radius)
        while leaf >= 0:
            candidate = tree.elements[leaf]
            leaf = next_leaf(tree, centroid, radius, leaf)
            target = target_faces[candidate]
            if edge < 0 and not _may_be_tangent(source, target):
                continue
            if edge < 0 and target.size < _MUCH_SMALLER * source.size:
                on_target, on_source, gap = _closest_approach(target, source, corner)
            else:
                on_source, on_target, gap = _closest_approach(source, target, corner)
            if not -MAX_PENETRATION * min(source.size, target.size) < gap < radius:
                continue

            normal = normal_at(target, on_target)
            if edge >= 0:
                if not is_leading(edges[edge], normal):
                    continue
            else:
                source_normal = normal_at(source, on_source)
                misfit = plus(normal, source_normal)
                if dot(misfit, misfit) > (NORMAL_MISFIT * (source.bend + target.bend)) ** 2:
                    continue
                # The flatter face's normal counts more, as it depends less on the exact point.
                normal = times(max(source.curvature, 0.0), normal)
                normal = unit(plus_times(normal, -max(target.curvature, 0.0), source_normal))

            if source_is_slave:
                nearest = nearest_corner(source, on_source)
                pair = pairs[source.vertices[nearest]]
                bend = source.bend + source.size * target.bend / target.size
                is_lower = gap < pair.gap - _GAP_TIE * source.size
                if is_lower and is_between_nodes(on_source[nearest], bend):
                    set_pair(pair, index, on_source, candidate, on_target, gap, normal)
            else:
                pair = pairs[target.vertices[nearest_corner(target, on_target)]]
                if gap < pair.gap - _GAP_TIE * target.size:
                    set_pair(pair, candidate, on_target, index, on_source, gap, times(-1.0, normal))


@inner
def _edge_chord(edge: Any, face: Any) -> tuple[Vector, Vector]:
    """Return the displaced start of a sharp edge, and the vector from there to its end."""
    start = row(face.x, edge.corner)
    return start, minus(row(face.x, (edge.corner + 1) % 3), start)


@inner
def _is_on_edge(edge: Any, s: float) -> bool:
    """Return whether the fraction s lies on a sharp edge, and not near a corner of the body.

    Edge-to-edge contact is skipped near a corner. Node-to-face contact handles it, and an edge
    constraint there would lock sliding.
    """
    start_margin = -EDGE_MARGIN if edge.continues[0] else EDGE_MARGIN
    end_margin = -EDGE_MARGIN if edge.continues[1] else EDGE_MARGIN
    return s > start_margin and 1 - s > end_margin


@kernel
def _pair_edges(
    slave_faces: Any,
    slave_edges: Any,
    master_faces: Any,
    master_edges: Any,
    travel: float,
    pairs: Any,
) -> None:
    """Pair sharp edges that cross. The normal of such a pair is perpendicular to both.

    Slave edge k has two pairs: 2k where it leaves a face of the master, 2k + 1 where it enters one.
    """
    for number in range(len(slave_edges)):
        slave_edge = slave_edges[number]
        slave = slave_faces[slave_edge.face]
        slave_start, a = _edge_chord(slave_edge, slave)
        for candidate in range(len(master_edges)):
            master_edge = master_edges[candidate]
            master = master_faces[master_edge.face]
            master_start, b = _edge_chord(master_edge, master)
            offset = minus(master_start, slave_start)
            perpendicular = cross(a, b)
            square = dot(perpendicular, perpendicular)
            if square < _MIN_CROSSING_SINE**2 * dot(a, a) * dot(b, b):
                continue
            s = dot(cross(offset, b), perpendicular) / square
            t = dot(cross(offset, a), perpendicular) / square
            if not (_is_on_edge(slave_edge, s) and _is_on_edge(master_edge, t)):
                continue
            into_master = plus(row(master_edge.wings, 0), row(master_edge.wings, 1))
            normal = times(-np.sign(dot(perpendicular, into_master)), unit(perpendicular))
            if not (
                is_leading(slave_edge, normal) and is_leading(master_edge, times(-1.0, normal))
            ):
                continue
            on_slave = on_edge(slave_edge.corner, s)
            on_master = on_edge(master_edge.corner, t)
            gap = dot(minus(position_at(slave, on_slave), position_at(master, on_master)), normal)
            enters = dot(into_master, unit(a)) > _ENTERING
            pair = pairs[2 * number + 1 if enters else 2 * number]
            limit = min(SEARCH_RADIUS * slave.size + travel, pair.gap - _GAP_TIE * slave.size)
            if -MAX_PENETRATION * min(slave.size, master.size) < gap < limit:
                set_pair(pair, slave_edge.face, on_slave, master_edge.face, on_master, gap, normal)


class Pairing3D:
    """The `driver.SurfacePairing` of two 3D sides."""

    def __init__(self, slave: Surface3D, master: Surface3D, owns: Bools, comm: "Comm") -> None:
        self._slave = slave
        self._master = master
        self._comm = comm
        self.element_size = 2 * max(slave.faces["radius"].max(), master.faces["radius"].max())
        is_curved = slave.faces["bend"].any() or master.faces["bend"].any()
        curved = np.arange(slave.vertices.size if is_curved else 0)
        edges = slave.edges if master.edges.size else slave.edges[:0]
        corners = np.flatnonzero(master.vertices["sharp"])
        self.subelement_weights = np.r_[
            slave.subelement_weights[curved],
            np.repeat(slave.faces["area"][edges["face"]], 2),
            master.subelement_weights[corners],
        ]

        owns_vertex = owns[slave.vertices["node"]]
        owns_edge = owns[slave.nodes[edges["face"], edges["corner"]]]
        owns_corner = owns[master.vertices["node"][corners]]
        by_kind = [owns_vertex, owns_vertex[curved], np.repeat(owns_edge, 2), owns_corner]
        self.owned = np.flatnonzero(np.concatenate(by_kind))
        self._kind_starts = np.cumsum([mask.sum() for mask in by_kind[:-1]])
        self._vertices = np.flatnonzero(owns_vertex)
        self._around_vertices = slave.around(self._vertices)
        self._edges = np.flatnonzero(owns_edge)
        self._master_corners = corners[owns_corner]
        self._pairs = empty_pairs(self.owned.size)

    def find_pairs(self, u: Floats, travel: float) -> None:
        slave = self._slave
        master = self._master
        slave.displace(u)
        master.displace(u)
        self._pairs = empty_pairs(self.owned.size)
        at_nodes, curved, at_edges, at_corners = np.split(self._pairs, self._kind_starts)
        vertices = slave.vertices.take(self._vertices)
        _pair_nodes_with_faces(slave.faces, vertices, master.faces, master.tree, travel, at_nodes)
        _drop_redundant_pairs(vertices["node"], at_nodes)
        if curved.size:
            self._find_minima(travel).take(self._vertices, out=curved)
        if at_edges.size:
            edges = slave.edges.take(self._edges)
            _pair_edges(slave.faces, edges, master.faces, master.edges, travel, at_edges)
        self._pair_master_corners(travel, at_corners)

    def _find_minima(self, travel: float) -> Any:
        """Return a pair for each slave vertex. An owned one has the nearby minimum of the gap."""
        slave = self._slave
        master = self._master
        pairs = empty_pairs(slave.vertices.size)
        near = self._around_vertices
        _pair_curved(slave.faces, slave.edges, near, master.faces, master.tree, travel, True, pairs)
        # Face-to-face minima are the same in both directions, so only the master's edges remain.
        edges = master.faces.size + np.arange(master.edges.size)
        _pair_curved(
            master.faces, master.edges, edges, slave.faces, slave.tree, travel, False, pairs
        )
        return pairs

    def _pair_master_corners(self, travel: float, pairs: Any) -> None:
        """Project the master's sharp vertices on the slave, and store the pairs slave first."""
        slave = self._slave
        master = self._master
        vertices = master.vertices[self._master_corners]
        _pair_nodes_with_faces(master.faces, vertices, slave.faces, slave.tree, travel, pairs)
        _drop_redundant_pairs(vertices["node"], pairs)
        pairs["faces"] = pairs["faces"][:, ::-1]
        pairs["barycentric"] = pairs["barycentric"][:, ::-1]
        pairs["normals"] *= -1

    def write_constraints(self, out: Constraints, first: int, travel: float) -> None:
        slave = self._slave
        master = self._master
        pairs = self._pairs
        start_constraints(out, first, pairs)
        weights = np.ones(pairs.size)
        add_interpolation(out, first, slave.faces, pairs, 0, weights)

        # Mortar coupling is worth its cost only at vertices that can touch during this step.
        at_nodes = pairs[: self._vertices.size]
        can_touch = at_nodes["gap"] < travel + EDGE_MARGIN * slave.vertices["size"][self._vertices]
        selected = np.flatnonzero(can_touch & (at_nodes["cosine"] < -PARALLEL))
        pair_of = np.full(slave.vertices.size, -1)
        pair_of[self._vertices[selected]] = selected
        weights[: at_nodes.size] = subtract_master(
            out, first, slave.faces, slave.vertices, master.faces, master.tree, at_nodes, pair_of
        )
        add_interpolation(out, first, master.faces, pairs, 1, weights)

    def bound_sliding_penetration(
        self, out: Constraints, first: int, u: Floats, increment: Floats, travel: float
    ) -> None:
        """Bound the penetration by the slip times a slope: that of the most tilted face, plus the
        slope that curved faces gain over the length of the slip.
        """
        out.sliding_penetration[first : first + self.owned.size] = 0
        can_touch = np.flatnonzero(self._pairs["gap"] < travel)
        if not can_touch.size and self._comm.size == 1:
            return
        pairs = self._pairs[can_touch]
        increments = []
        slope = 0.0
        curvature = np.zeros(pairs.size)
        for side, surface in enumerate((self._slave, self._master)):
            faces = pairs["faces"][:, side].copy()
            at_corners = increment[surface.nodes[faces]]
            increments.append((pairs["barycentric"][:, side, None] @ at_corners)[:, 0])
            slope = max(slope, 2 * surface.largest_tilt(faces))
            curvature += surface.faces["bend"][faces] / surface.faces["size"][faces]
        slope = max(self._comm.allgather(slope))
        relative = increments[1] - increments[0]
        slip = np.linalg.norm(np.cross(pairs["normals"][:, 0], relative), axis=1)
        out.sliding_penetration[first + can_touch] = slip * (slope + slip * curvature)
