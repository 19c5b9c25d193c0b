"""One side of a 3D body as cubic patches, and its contact with rigid obstacles between the nodes.

This file builds the records of `patches_3d` from a mesh and moves them with the body. Against a
plane, a sphere or a profile, each vertex has one sub-element constraint, for the minimum of the
gap that is nearest to it.
"""

from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.search.common import (
    ClearanceFunction,
    LowestPoints,
    ProfilePeaks,
    is_between_nodes,
)
from tdbem_mpi.contact.search.patches_3d import (
    CONCAVE,
    CONVEX,
    DAMPING,
    FACE,
    NORMAL_MISFIT,
    PAIR,
    SHARP_EDGE,
    SMOOTH,
    VERTEX,
    add_interpolation,
    clamp,
    empty_pairs,
    is_leading,
    lowest_on_edge,
    nearest_corner,
    normal_at,
    patch_offset,
    position_at,
    project,
    set_pair,
    solve_parallel_normal,
    start_constraints,
)
from tdbem_mpi.mesh import vectors
from tdbem_mpi.mesh.box_tree import BoxTree, make_box_tree
from tdbem_mpi.mesh.features import curvatures
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import COPLANAR, unit
from tdbem_mpi.mesh.proximity_kernels import closest_displaced_elements
from tdbem_mpi.mesh.topology import opposite_half_edges
from tdbem_mpi.mesh.vectors import Vector, blend, cross, dot, minus, plus, plus_times, row
from tdbem_mpi.runtime.compiled import inner, kernel

# The tolerances were chosen by trial.
_CORNER_COSINE = np.cos(np.radians(off_round(40, 0.3)))  # a sharp edge that bends more has a corner
_MIN_COORDINATE = off_round(-0.01, -0.0037)  # a point this far outside a face lies on its edge
_MIN_CENTRE_DISTANCE = off_round(0.5, 0.013)  # in radii: a nearer sphere has passed through a face
# A triangle's minimum of a profile may lie above the lowest one nearby by this part of its depth.
_PEAK_TOLERANCE = off_round(0.05, 0.0013)

# A profile is sampled on a barycentric lattice, and the best sample refined by a pattern search.
_DIVISIONS = 8
_HALVINGS = 7
_LATTICE = np.array(
    [(i, j, _DIVISIONS - i - j) for i in range(_DIVISIONS + 1) for j in range(_DIVISIONS + 1 - i)]
)
_PATTERN = np.array([(0, 0, 0), *permutations((1, -1, 0))])


def _tangent_offsets(corners: Floats, normals: Floats, shift: int) -> Floats:
    """Return the patch's tangent minus the chord, from each corner k to corner k + `shift`.

    The tangent is that of the cubic curve which best fits a circular arc. All arrays are
    (elements, 3, 3).
    """
    chord = np.roll(corners, -shift, axis=1) - corners
    sine = (unit(chord) * normals).sum(axis=2, keepdims=True)
    cosine = np.sqrt(np.maximum(1 - sine**2, 0.25))
    tangent = chord - (chord * normals).sum(axis=2, keepdims=True) * normals
    return np.asarray(2 / (cosine * (1 + cosine)) * tangent - chord)


def _inward_conormals(mesh: Mesh) -> Floats:
    """Return the unit vector from each edge into its triangle's patch, (elements, 3, 3)."""
    corners = mesh.true_points[mesh.elements]
    normals = mesh.true_normals
    chords = np.roll(corners, -1, axis=1) - corners
    return unit(np.cross(normals + np.roll(normals, -1, axis=1), chords))


def _edge_kinds(mesh: Mesh, opposite: Ints, wings: Floats) -> Ints:
    """Classify each edge (elements, 3) as SMOOTH, CONVEX or CONCAVE.

    `opposite` has the same edge in the adjacent triangle, as 3 * element + edge, or -1. `wings`
    has the unit vector from each edge into its triangle.
    """
    start = mesh.true_normals
    end = np.roll(mesh.true_normals, -1, axis=1)
    jump = np.maximum(
        np.abs(start - end.reshape(-1, 3)[opposite]), np.abs(end - start.reshape(-1, 3)[opposite])
    )
    convex = ((start + end) * wings.reshape(-1, 3)[opposite]).sum(axis=2) < 0
    smooth = (jump.max(axis=2) < 2 * COPLANAR) | (opposite < 0)
    return np.where(smooth, SMOOTH, np.where(convex, CONVEX, CONCAVE))


def _continues(mesh: Mesh, opposite: Ints, sharp: Bools) -> Bools:
    """Return whether a sharp edge runs on past the start and end of each edge, (elements, 3, 2).

    It does at a node where exactly two of the `sharp` (elements, 3) edges meet at a shallow angle.
    """
    ends = np.stack([mesh.elements, np.roll(mesh.elements, -1, axis=1)], axis=2)
    distinct = ends[sharp & (opposite > np.arange(opposite.size).reshape(-1, 3))]
    tangents = unit(mesh.true_points[distinct[:, 1]] - mesh.true_points[distinct[:, 0]])
    sums = np.zeros(mesh.true_points.shape)
    np.add.at(sums, distinct, np.stack([tangents, -tangents], axis=1))
    two_meet = np.bincount(distinct.ravel(), minlength=len(sums)) == 2
    shallow = (sums**2).sum(axis=1) < 2 - 2 * _CORNER_COSINE
    return np.asarray((two_meet & shallow)[ends])


def _make_faces(mesh: Mesh, elements: Ints) -> Any:
    """Return the cubic patches over the `elements`, with only their reference geometry set."""
    corners = mesh.true_points[mesh.elements[elements]]
    normals = mesh.true_normals[elements]
    faces = np.zeros(elements.size, FACE)
    faces["corners"] = corners
    offsets = np.stack([_tangent_offsets(corners, normals, shift) for shift in (1, 2)], axis=1)
    faces["tangent_offsets"] = offsets
    faces["area"] = mesh.measures[elements]
    faces["size"] = mesh.sizes[elements]
    from_centroid = corners - corners.mean(axis=1, keepdims=True)
    faces["radius"] = np.linalg.norm(from_centroid, axis=2).max(axis=1)

    # The bubble lifts the centroid to a height that is exact on a sphere and on a cylinder.
    mean = normals.mean(axis=1)
    height = (normals * from_centroid).sum(axis=2).mean(axis=1) / (1 + np.linalg.norm(mean, axis=1))
    height -= (offsets.sum(axis=(1, 2)) * unit(mean)).sum(axis=1) / 18
    faces["bubble"][:, 0] = 27 * height[:, None] * unit(mean)

    bend = np.linalg.norm(normals - np.roll(normals, 1, axis=1), axis=2).max(axis=1)
    curved = bend > 1e-9
    faces["bend"] = np.where(curved, bend, 0.0)
    faces["curvature"] = np.where(curved, curvatures(mesh)[elements], 0.0)
    return faces


def _make_vertices(faces: Any, normals: Floats) -> Any:
    """Return the normal, tributary area, size and curvature at each contact point of the `faces`.

    `normals` (faces, 3, 3) are those of the true surface at the faces' corners.
    """
    vertex = faces["vertices"]
    first_corner = np.unique(vertex, return_index=True)[1]
    vertices: Any = np.zeros(first_corner.size, VERTEX)
    vertices["face"], vertices["corner"] = np.divmod(first_corner, 3)
    vertices["node"] = faces["nodes"].ravel()[first_corner]

    def sum_over_faces(name: str) -> Floats:
        return np.asarray(np.bincount(vertex.ravel(), np.repeat(faces[name], 3)), float)

    counts = np.bincount(vertex.ravel())
    vertices["area"] = sum_over_faces("area") / 3
    vertices["size"] = sum_over_faces("size") / counts
    vertices["curvature"] = sum_over_faces("curvature") / counts
    convex = faces["edge_kinds"] == CONVEX
    vertices["sharp"][vertex[convex | np.roll(convex, 1, axis=1)]] = True

    into_face = unit(faces["corners"].mean(axis=1, keepdims=True) - faces["corners"])
    np.add.at(vertices["directions"][:, 0], vertex, normals)
    np.add.at(vertices["directions"][:, 1], vertex, into_face)
    vertices["directions"] = unit(vertices["directions"])
    vertices["directions"][~vertices["sharp"], 1] = 0
    return vertices


def _make_sharp_edges(
    mesh: Mesh, elements: Ints, faces: Any, opposite: Ints, wings: Floats, convex: Bools
) -> Any:
    """Return the sharp edges of the side's `elements`: those marked `convex` (all elements, 3).

    An edge between two faces of the side is listed once, with the face that shows best how it
    curves: the one with the larger tangent offset.
    """
    half_edges = 3 * elements[:, None] + np.arange(3)
    across = opposite[elements]
    bow = np.zeros(opposite.size)
    bow[half_edges] = (
        np.linalg.norm(faces["tangent_offsets"][:, 0], axis=2) / faces["size"][:, None]
    )
    preferred = bow[half_edges] - bow[across] + 1e-9 * np.sign(across - half_edges) > 0
    side_ends = ~np.isin(across // 3, elements)
    face, corner = np.nonzero(convex[elements] & (side_ends | preferred))
    listed = half_edges[face, corner]
    edges = np.zeros(listed.size, SHARP_EDGE)
    edges["face"] = face
    edges["corner"] = corner
    edges["continues"] = _continues(mesh, opposite, convex).reshape(-1, 2)[listed]
    edges["wings"] = wings.reshape(-1, 3)[np.column_stack([listed, opposite.ravel()[listed]])]
    return edges


def _rotation_fit(positions: Floats, areas: Floats) -> Floats:
    """Return the matrix (3, 3 * points) that maps flattened displacements to a mean rotation.

    That is the small rotation vector which fits them best, by least squares weighted with `areas`.
    """
    from_centre = positions - np.average(positions, axis=0, weights=areas)
    modes = np.cross(np.eye(3)[:, None], from_centre).reshape(3, -1)
    weighted = modes * np.repeat(areas, 3)
    return np.asarray(np.linalg.solve(weighted @ modes.T, weighted))


@kernel
def _displace_faces(faces: Any, u: Floats, normals: Floats, rotation: Floats) -> None:
    """Move the faces by the displacement u, and give them their reference `normals`, rotated."""
    for index in range(len(faces)):
        face = faces[index]
        for corner in range(3):
            normal = blend(rotation, row(normals[index], corner))
            for axis in range(3):
                face.x[corner, axis] = face.corners[corner, axis] + u[face.nodes[corner], axis]
                face.n[corner, axis] = normal[axis]


@inner
def _area_normal(corners: Floats) -> Vector:
    """Return the normal of a flat triangle, times twice its area."""
    return cross(minus(row(corners, 1), row(corners, 0)), minus(row(corners, 2), row(corners, 1)))


@kernel
def _largest_tilt(faces: Any, selected: Ints, rotation: Floats) -> float:
    largest = 0.0
    for index in selected:
        rotated = vectors.unit(blend(rotation, _area_normal(faces[index].corners)))
        change = minus(vectors.unit(_area_normal(faces[index].x)), rotated)
        largest = max(largest, dot(change, change))
    return float(np.sqrt(largest))


@inner
def _obstacle_normal(point: Vector, obstacle: Floats, curvature: float) -> Vector:
    """Return the normal of a plane or a sphere, continued to any point as a linear field.

    The rows of `obstacle` (2, 3) are an origin and the field's value there: any point and the
    normal for a plane, or the centre and zero for a sphere, whose `curvature` is 1 / radius.
    """
    return plus_times(row(obstacle, 1), curvature, minus(point, row(obstacle, 0)))


@kernel
def _pair_with_plane_or_sphere(
    faces: Any, edges: Any, searched: Ints, obstacle: Floats, curvature: float, pairs: Any
) -> None:
    """Find the minima of the gap to a plane or a sphere, within faces and along sharp edges.

    `pairs[v]` receives the lowest minimum near vertex v. The pair's `gap` is measured from the
    origin of `obstacle`; see `_obstacle_normal`. `searched` comes from `Surface3D.around`.
    """
    for number in searched:
        edge = number - len(faces)  # negative while the faces are searched
        index = edges[edge].face if edge >= 0 else number
        face = faces[index]
        bend = face.bend + 2 * face.radius * curvature
        m = (
            _obstacle_normal(row(face.x, 0), obstacle, curvature),
            _obstacle_normal(row(face.x, 1), obstacle, curvature),
            _obstacle_normal(row(face.x, 2), obstacle, curvature),
        )
        if edge >= 0:
            corner = edges[edge].corner
            place = lowest_on_edge(face, corner, m[corner], m[(corner + 1) % 3])
        elif face.curvature + curvature > 0:
            place = solve_parallel_normal(face, m[0], m[1], m[2], DAMPING)
        else:
            continue
        if min(place[0], place[1], place[2]) < _MIN_COORDINATE:
            continue
        place = clamp(place)
        position = position_at(face, place)
        field = _obstacle_normal(position, obstacle, curvature)
        normal = vectors.unit(field)
        if edge >= 0:
            touches = is_leading(edges[edge], normal)
        else:
            misfit = plus(normal, normal_at(face, place))
            touches = dot(misfit, misfit) < (NORMAL_MISFIT * min(bend, 1.0)) ** 2
        if not (touches and dot(field, field) > _MIN_CENTRE_DISTANCE**2):
            continue
        corner = nearest_corner(face, place)
        pair = pairs[face.vertices[corner]]
        gap = dot(minus(position, row(obstacle, 0)), normal)
        if is_between_nodes(place[corner], bend) and gap < pair.gap - 1e-12 * face.size:
            set_pair(pair, index, place, index, place, gap, normal)


@kernel
def _correct_for_patches(
    faces: Any, points: Floats, elements: Ints, distances: Floats, normals: Floats
) -> None:
    """Turn the `distances` of points from flat `elements` into those from their patches, in place.

    `normals` (points, 3) receives the patches' normals at the closest points.
    """
    for i in range(len(points)):
        face = faces[elements[i]]
        place = clamp(project(face, row(points, i))[0])
        normal = normal_at(face, place)
        distances[i] = max(distances[i] - dot(patch_offset(face, place), normal), 0.0)
        for axis in range(3):
            normals[i, axis] = normal[axis]


def _minimise_clearance(
    corners: Floats, clearance: ClearanceFunction, time: Floats
) -> tuple[Floats, Floats]:
    """Return where on each triangle the clearance is least at one `time` (1,), and its value.

    The triangles have the `corners` (count, 3, 3), and the points are barycentric (count, 3).
    """
    each = np.arange(len(corners))
    trials = np.broadcast_to(_LATTICE / _DIVISIONS, (len(corners), *_LATTICE.shape))
    for halving in range(1, _HALVINGS + 2):
        values = clearance((trials @ corners).reshape(-1, 3), time).reshape(len(corners), -1)
        best = values.argmin(axis=1)
        places = trials[each, best]
        trials = places[:, None] + _PATTERN / (_DIVISIONS << halving)
        trials = np.where((trials < 0).any(axis=2, keepdims=True), places[:, None], trials)
    return places, values[each, best]


def _peak_faces(vertices: Ints, places: Floats, least: Floats, threshold: Floats) -> Ints:
    """Return for each vertex the face that holds the profile's peak nearest to it, or -1.

    Each face has the `vertices` (faces, 3), and is lowest at the barycentric coordinates `places`,
    where its clearance is `least`. That is a peak if it is below `threshold`, and no face at the
    same vertex goes much lower: a face beside a peak has its minimum on an edge.
    """
    corner = (places - 1e-6 * vertices / vertices.max()).argmax(axis=1)  # ties go to the lower
    nearest = vertices[np.arange(len(vertices)), corner]
    least_around = np.full(vertices.max() + 1, np.inf)
    np.minimum.at(least_around, vertices, least[:, None])
    peaks = np.flatnonzero(least - least_around[nearest] < _PEAK_TOLERANCE * (threshold - least))
    peaks = peaks[np.argsort(-least[peaks], kind="stable")]
    faces = np.full(least_around.size, -1)
    faces[nearest[peaks]] = peaks  # of several at one vertex the last stays, which is the lowest
    return faces


class Surface3D:
    """The `driver.ContactSurface` of a 3D side: its patches, vertices and sharp edges."""

    def __init__(
        self, mesh: Mesh, elements: Ints, nodes: Ints, corner_points: Ints, recorded: Ints
    ) -> None:
        self.nodes = nodes
        self.corners = mesh.true_points[mesh.elements[elements]]
        self.normals = mesh.true_normals[elements]
        opposite = opposite_half_edges(mesh.elements)
        wings = _inward_conormals(mesh)
        kinds = _edge_kinds(mesh, opposite, wings)
        within_side = np.isin(opposite[elements] // 3, elements)

        self.faces = _make_faces(mesh, elements)
        self.faces["nodes"] = nodes
        self.faces["vertices"] = corner_points
        self.faces["points"] = recorded
        self.faces["edge_kinds"] = np.where(within_side, kinds[elements], CONVEX)
        self.vertices = _make_vertices(self.faces, self.normals)
        self.edges = _make_sharp_edges(mesh, elements, self.faces, opposite, wings, kinds == CONVEX)
        self.subelement_weights: Floats = np.array(self.vertices["area"])
        self.subelement_nodes: Ints = np.array(self.vertices["node"])

        self._reference_directions = self.vertices["directions"].copy()
        self._reference_wings = self.edges["wings"].copy()
        positions = self.corners[self.vertices["face"], self.vertices["corner"]]
        self._rotation_fit = _rotation_fit(positions, self.vertices["area"])
        self._rotation = np.eye(3)

    @cached_property
    def tree(self) -> BoxTree:
        """The bounding boxes of the faces, padded so that they hold the patches."""
        padding = np.linalg.norm(self.faces["tangent_offsets"], axis=3).max(axis=(1, 2)) / 3
        return make_box_tree(self.corners.mean(axis=1), padding)

    def displace(self, u: Floats) -> None:
        """Move the faces to the displacement u, and rotate all directions with the side as a whole.

        A node that slid along an unrotated tangent would penetrate. The matrix, which acts on row
        vectors, is the one by which the linearised rotation `angle x position` changes normals.
        """
        angle = self._rotation_fit @ u.take(self.subelement_nodes, axis=0).ravel()
        x, y, z = angle
        rotation = np.array([[1, z, -y], [-z, 1, x], [y, -x, 1]]) + np.outer(angle, angle)
        rotation /= np.sqrt(1 + angle @ angle)
        self._rotation = rotation
        _displace_faces(self.faces, u, self.normals, rotation)
        directions = self._reference_directions.reshape(-1, 3) @ rotation
        self.vertices["directions"] = directions.reshape(-1, 2, 3)
        self.edges["wings"] = self._reference_wings @ rotation

    def around(self, vertices: Ints) -> Ints:
        """Return the faces that have any of the `vertices`, and the sharp edges of those faces.

        The edges are numbered after all faces of the side.
        """
        marked = np.zeros(self.vertices.size, dtype=bool)
        marked[vertices] = True
        faces = marked[self.faces["vertices"]].any(axis=1)
        return np.flatnonzero(np.concatenate([faces, faces[self.edges["face"]]]))

    def largest_tilt(self, faces: Ints) -> float:
        """Return the largest angle of some displaced faces against the side as a whole."""
        return _largest_tilt(self.faces, faces, self._rotation)

    def closest_points(self, u: Floats, points: Floats) -> tuple[Floats, Ints, Floats]:
        distances, elements = closest_displaced_elements(
            self.tree, self.corners, self.nodes, u, points
        )
        normals = np.empty(points.shape)
        for k in range(len(u)):
            self.displace(u[k])
            _correct_for_patches(self.faces, points[k], elements[k], distances[k], normals[k])
        return distances, elements, normals

    def _pair_with_obstacle(
        self, vertices: Ints, origin: Floats, normal: Floats, curvature: float
    ) -> Any:
        """Return for some `vertices` the nearby minimum of the gap to a plane or sphere, as a pair.

        The other arguments describe the obstacle as in `_obstacle_normal`.
        """
        pairs = empty_pairs(self.vertices.size)
        obstacle = np.array([origin, normal])
        searched = self.around(vertices)
        _pair_with_plane_or_sphere(self.faces, self.edges, searched, obstacle, curvature, pairs)
        return pairs.take(vertices)

    def lowest_points(self, normal: Floats) -> LowestPoints:
        self.displace(np.zeros((self.nodes.max() + 1, 3)))
        pairs = self._pair_with_obstacle(np.arange(self.vertices.size), np.zeros(3), normal, 0.0)
        paired = np.flatnonzero(pairs["gap"] < np.inf)
        return LowestPoints(
            elements=pairs["faces"][paired, 0],
            coordinates=pairs["barycentric"][paired, 0],
            heights=pairs["gap"][paired],
            weights=self.subelement_weights[paired],
        )

    def find_peaks(
        self, clearance: ClearanceFunction, time: Floats, threshold: Floats
    ) -> ProfilePeaks:
        steps = []
        for k in range(time.size - 1):
            places, least = _minimise_clearance(self.corners, clearance, time[k + 1 : k + 2])
            faces = _peak_faces(self.faces["vertices"], places, least, threshold[k])
            has_peak = faces >= 0
            barycentric = places[faces, None]
            old = clearance((barycentric @ self.corners[faces])[:, 0], time[k : k + 1])[0]
            inward = -(barycentric @ self.normals[faces])[:, 0]
            peaks = ProfilePeaks(
                elements=np.where(has_peak, faces, 0),
                coordinates=barycentric[:, 0],
                inward=inward / np.linalg.norm(inward, axis=1, keepdims=True),
                clearance=np.where(has_peak, old, np.inf),
                approach=np.where(has_peak, old - least[faces], 0.0),
            )
            steps.append(peaks)
        return ProfilePeaks(*map(np.array, zip(*steps, strict=True)))

    def constrain_at(
        self, out: Constraints, first: int, elements: Ints, coordinates: Floats
    ) -> None:
        pairs = np.zeros(elements.size, PAIR)
        pairs["faces"][:, 0] = elements
        pairs["barycentric"][:, 0] = coordinates
        rows = slice(first, first + elements.size)
        out.terms[rows] = 0
        out.point_count[rows] = 0
        add_interpolation(out, first, self.faces, pairs, 0, np.ones(pairs.size))

    def constrain_to_circle(
        self, out: Constraints, first: int, owned: Ints, u: Floats, center: Floats, radius: Floats
    ) -> None:
        self.displace(u)
        pairs = self._pair_with_obstacle(owned, center[0], np.zeros(3), 1 / radius[1])
        rows = start_constraints(out, first, pairs)
        add_interpolation(out, first, self.faces, pairs, 0, np.ones(pairs.size))
        out.offset[rows] -= out.frame[rows, 0] @ center[0] + radius[0]
        out.motion[rows] = out.frame[rows] @ (center[1] - center[0])
        out.motion[rows, 0] += radius[1] - radius[0]
