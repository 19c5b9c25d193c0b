"""V, K and W on a pair of triangles, from the kernels' integrals. Eight lags go at a time.

For u = phi e_j on a triangle with the normal n, let c = n x grad phi. Then the Guenter derivative
is D u = c x e_j, and the surface curl is c . e_j. With mu = cS^2,

    V[k](a, b) = II a . G[k] b
    B[k](a, u) = II a . (gamma_P[k] (n_y . u) e + gamma_S[k] (n_y x u) x e)

A 3 x 3 matrix is a Triple of columns: a column belongs to a component at y.

What the pairs need of each triangle, worked out once.

Neighbouring tiles that are filled together.

A third of a cluster's triangles also belong to another cluster. Tile by tile, each pair of
triangles would be integrated more than twice.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.dim3.kernels import A1, A2, A3, CURL, EP2, EP3, FP, FS
from tdbem_mpi.bem.dim3.moments import ROWS, load_vector, store_vector
from tdbem_mpi.bem.function_space import Clusters
from tdbem_mpi.mesh.vectors import Triple, Vector, cross, dot, plus, times, triple_of
from tdbem_mpi.runtime.compiled import inlined, inner, runtime_int
from tdbem_mpi.runtime.lanes import Lanes, add_to, fetch, leading, load
from tdbem_mpi.runtime.simd import Stack, shifted

# Entry (i, j) of lag l lies at address + 8 (i row + j column + l), for the lags before `end`.
PLACE = np.dtype([(name, np.int64) for name in ("address", "row", "column", "end")], align=True)


RUN = 48  # of the columns' elements meet all the rows', so that their entries stay in the cache


class Members(NamedTuple):
    """The elements of some clusters. An element's functions are its traction, then its corners'."""

    elements: Ints
    cluster: Ints  # (elements, 4): of each function, among these clusters; or else their number
    slots: Ints  # (elements, 4, 3): as in `Clusters`
    loaded: Ints  # 1 if its traction is among these clusters' unknowns, else 0
    fresh: Bools  # (elements, 3): no earlier element of its RUN has this corner


class Batch(NamedTuple):
    rows: Members
    columns: Members
    places: Any  # (row clusters + 1, column clusters + 1) of PLACE; `end` is 0 without a tile
    mirrored: bool  # rows and columns are the same, and half of the pairs do


def _members(clusters: Clusters, chosen: Ints, centres: Floats) -> Members:
    each = [np.arange(*clusters.starts[index : index + 2]) for index in chosen]
    listed = np.concatenate(each)
    owner = np.repeat(np.arange(chosen.size), [r.size for r in each])
    elements, at = np.unique(clusters.elements[listed], return_inverse=True)
    cluster = np.full((elements.size, 4), chosen.size)
    slots = np.full((elements.size, 4, 3), -1)
    entry, function = np.nonzero((clusters.slots[listed] >= 0).any(axis=2))
    cluster[at[entry], function] = owner[entry]
    slots[at[entry], function] = clusters.slots[listed[entry], function]
    # Neighbours follow each other, so that consecutive pairs add to the same entries.
    order = KDTree(centres[elements], leafsize=1).indices
    cluster = cluster[order]
    slots = slots[order]
    runs = np.arange(order.size)[:, None] // RUN
    nodes = (runs * (chosen.size + 1) + cluster[:, 1:]) * (slots.max() + 2) + slots[:, 1:].max(
        axis=2
    )
    fresh = np.zeros(nodes.shape, bool)
    fresh.flat[np.unique(nodes, return_index=True)[1]] = True
    loaded = (cluster[:, 0] < chosen.size).astype(np.int64)
    return Members(elements[order], cluster, slots, loaded, fresh)


def make_batch(rows: Clusters, columns: Clusters, jobs: Any, out: Floats, centres: Floats) -> Batch:
    """For `Band.fill`. `centres` (elements, 3) are those of the whole mesh."""
    mirrored = rows is columns and bool(np.isin(jobs["rows"], jobs["columns"]).any())
    across = np.unique(jobs["columns"])
    down = np.unique(jobs["rows"])
    if mirrored:
        across = down = np.union1d(across, down)
    i = np.searchsorted(down, jobs["rows"])
    j = np.searchsorted(across, jobs["columns"])
    address = out.ctypes.data + 8 * (jobs["offset"] - jobs["first"])
    row = np.diff(columns.offsets)[jobs["columns"]] * jobs["stride"]
    end = jobs["first"] + jobs["stride"]
    places = np.zeros((down.size + 1, across.size + 1), PLACE)
    if mirrored:
        places[j, i] = np.rec.fromarrays([address, jobs["stride"], row, end], PLACE)
    places[i, j] = np.rec.fromarrays([address, row, jobs["stride"], end], PLACE)
    return Batch(
        _members(rows, down, centres), _members(columns, across, centres), places, mirrored
    )


@inlined
def wanted_end(batch: Batch, p: int, q: int) -> int:
    """The lag after the last that any tile wants of a pair."""
    end = 0
    for a in range(4):
        for b in range(4):
            end = max(end, batch.places[batch.rows.cluster[p, a], batch.columns.cluster[q, b]].end)
    return end


@inlined
def fetch_entries(batch: Batch, p: int, q: int) -> None:
    """Ask for those entries of W that a pair will add to, and that the last pairs did not."""
    rows = batch.rows
    columns = batch.columns
    for b in range(1, 4):
        for a in range(1, 4 * columns.fresh[q, b - 1]):
            place = batch.places[rows.cluster[p, a], columns.cluster[q, b]]
            stride = min(place.row, place.column)
            across = max(place.row, place.column)
            at = rows.slots[p, a, 0] * place.row + columns.slots[q, b, 0] * place.column
            start = place.address + 8 * (at + place.end - stride)
            for i in range(3):
                fetch(Stack(start + 8 * i * across, stride, 1, 0, 8), 3)


class Element(NamedTuple):
    corners: Triple
    curls: Triple  # n x grad phi, of each corner's hat function
    normal: Vector
    centre: Vector
    radius: float
    area: float


def list_elements(corners: Floats) -> Floats:
    """From (elements, 3, 3) to (elements, 3, 3, 3), which `element_at` reads."""
    opposite = corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]]
    normals = np.cross(opposite[:, 0], opposite[:, 1])
    twice_area = np.linalg.norm(normals, axis=1, keepdims=True)
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1, keepdims=True)
    rest = np.hstack([normals / twice_area, centres, radii, twice_area / 2, 0 * radii])
    return np.stack([corners, opposite / twice_area[:, None], rest.reshape(-1, 3, 3)], axis=1)


def centres_of(listed: Floats) -> Floats:
    return listed[:, 2, 1]


@inlined
def element_at(listed: Floats, index: int) -> Element:
    corners = triple_of(listed[index, 0])
    curls = triple_of(listed[index, 1])
    normal, centre, (radius, area, _) = triple_of(listed[index, 2])
    return Element(corners, curls, normal, centre, radius, area)


SCRATCH = 27  # rows that `add_hypersingular` needs


class Function(NamedTuple):
    """A traction, or the hat function of a corner; as in `Members`."""

    cluster: int
    slots: Vector


class Triangle(NamedTuple):
    normal: Vector
    curls: Triple  # the c of each corner's hat function
    traction: Function
    nodes: tuple[Function, Function, Function]


class Target(NamedTuple):
    places: Any  # as in a Batch
    lag: int  # the first of the eight
    weight: float


@inlined
def _function(members: Members, index: int, function: int) -> Function:
    slots = members.slots[index, function]
    return Function(members.cluster[index, function], (slots[0], slots[1], slots[2]))


@inlined
def make_triangle(element: Element, members: Members, index: int) -> Triangle:
    traction = _function(members, index, runtime_int(0))
    nodes = (
        _function(members, index, runtime_int(1)),
        _function(members, index, runtime_int(2)),
        _function(members, index, runtime_int(3)),
    )
    return Triangle(element.normal, element.curls, traction, nodes)


@inlined
def present(function: Function) -> bool:
    return bool(max(function.slots) >= 0)


@inlined
def _transposed(m: Triple) -> Triple:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@inlined
def _sum(a: Triple, b: Triple) -> Triple:
    return plus(a[0], b[0]), plus(a[1], b[1]), plus(a[2], b[2])


@inlined
def _scaled(factor: Lanes, m: Triple) -> Triple:
    return times(factor, m[0]), times(factor, m[1]), times(factor, m[2])


@inlined
def _outer(a: Vector, b: Vector) -> Triple:
    return times(b[0], a), times(b[1], a), times(b[2], a)


@inlined
def _with_diagonal(m: Triple, value: Lanes) -> Triple:
    (a, b, c), (d, e, f), (g, h, i) = m
    return (a + value, b, c), (d, e + value, f), (g, h, i + value)


@inlined
def _against_derivative(m: Triple, c: Vector) -> Triple:
    """The matrix of (D v) . m u."""
    return cross(m[0], c), cross(m[1], c), cross(m[2], c)


@inlined
def _add(target: Target, x: Function, y: Function, matrix: Triple) -> None:
    place = target.places[x.cluster, y.cluster]
    if place.end <= target.lag:
        return
    factor = leading(place.end - target.lag) * target.weight
    tile = Stack(place.address + 8 * target.lag, place.row, 1, 0, 8)
    for j in range(3):
        for i in range(3):
            if min(x.slots[i], y.slots[j]) >= 0:
                add_to(shifted(tile, y.slots[j] * place.column), x.slots[i], factor * matrix[j][i])


@inlined
def _single_layer(integrals: Stack, kernel: int) -> Triple:
    """The matrix of V[k], for the kernel a_k."""
    xx, yy, zz = load_vector(integrals, ROWS[kernel + 1])
    yz, zx, xy = load_vector(integrals, ROWS[kernel + 1] + 3)
    return _with_diagonal(((xx, xy, zx), (xy, yy, yz), (zx, yz, zz)), load(integrals, ROWS[kernel]))


@inlined
def _normal_part(integrals: Stack, kernel: int, hat: int, n: Vector) -> Triple:
    """The matrix of B[k], for the kernel gamma_P[k]. x's hat functions are 0 to 2, y's 3 to 5."""
    p = load_vector(integrals, ROWS[kernel] + 3 * hat)
    s = load_vector(integrals, ROWS[kernel + 1] + 3 * hat)
    return _with_diagonal(_sum(_outer(p, n), _outer(times(-1.0, n), s)), dot(n, s))


@inlined
def _double_layer(integrals: Stack, kernel: int, hat: int, n: Vector, c: Vector) -> Triple:
    """B[k](a, u) + V[k](a, D u), for the kernel a_k. Both are linear in their vector, n or c."""
    derivative = _transposed(_against_derivative(_single_layer(integrals, kernel), c))
    return _sum(_normal_part(integrals, kernel + EP2 - A2, hat, n), derivative)


@inner
def add_with_tractions(x: Triangle, y: Triangle, mu: float, integrals: Stack, out: Target) -> None:
    """Add V = V[1], -K and -K^T, where K(a, u) = B[2](a, u) + 2 mu V[2](a, D u)."""
    at_x = present(x.traction)
    at_y = present(y.traction)
    if at_x and at_y:
        _add(out, x.traction, y.traction, _single_layer(integrals, A1))
    for b in range(3):
        if at_x and present(y.nodes[b]):
            n = times(-1.0, y.normal)
            c = times(-2 * mu, y.curls[b])
            _add(out, x.traction, y.nodes[b], _double_layer(integrals, A2, 3 + b, n, c))
        if at_y and present(x.nodes[b]):  # the reversed pair has -e for e
            block = _double_layer(integrals, A2, b, x.normal, times(-2 * mu, x.curls[b]))
            _add(out, x.nodes[b], y.traction, _transposed(block))


@inlined
def add_hypersingular(
    x: Triangle, y: Triangle, mu: float, integrals: Stack, out: Target, scratch: Stack
) -> None:
    """Add W. No integral in it is hypersingular:

    W(v, u) = -II (g_P[1] (n_x . v)(n_y . u) + g_S[1] (n_x x v) . (n_y x u))
              - mu II g_S[3] curl v curl u
              + 2 mu (B[3](D v, u) + B[3](D u, v)) + 4 mu^2 V[3](D v, D u)
    """
    for a in range(3):
        if present(x.nodes[a]):
            reversed_b = _normal_part(integrals, EP3, a, times(-2 * mu, x.normal))
            for j in range(3):
                store_vector(scratch, 9 * a + 3 * j, reversed_b[j])
    normals = _outer(times(-1.0, x.normal), y.normal)
    tangents = _with_diagonal(_outer(y.normal, x.normal), -dot(x.normal, y.normal))
    for b in range(3):
        if not present(y.nodes[b]):
            continue
        c = y.curls[b]
        pulled = _double_layer(integrals, A3, 3 + b, times(2 * mu, y.normal), times(4 * mu * mu, c))
        curl = times(load(integrals, ROWS[CURL]), times(-mu, c))
        for a in range(3):
            if not present(x.nodes[a]):
                continue
            first = 9 * a
            reversed_b = (
                load_vector(scratch, first),
                load_vector(scratch, first + 3),
                load_vector(scratch, first + 6),
            )
            p = load(integrals, ROWS[FP] + 3 * a + b)
            s = load(integrals, ROWS[FS] + 3 * a + b)
            block = _sum(_scaled(p, normals), _scaled(s, tangents))
            block = _sum(block, _outer(x.curls[a], curl))
            block = _sum(block, _against_derivative(pulled, x.curls[a]))
            block = _sum(block, _transposed(_against_derivative(reversed_b, c)))
            _add(out, x.nodes[a], y.nodes[b], block)
