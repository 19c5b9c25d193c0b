"""The reader of a user's arrays: `nodes`, `cells` and `sides`.

Arrays do not state their cell type, and one width can mean two: four nodes are a tetrahedron or a
quadrilateral. The type is inferred from how the cells connect and where their nodes lie, and every
later message names it. Libraries also differ in their node order, which is converted to Gmsh's.

The schema has made the arrays rectangular, finite and, for indices, whole and not negative.
"""

from collections.abc import Mapping

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import topology
from tdbem_mpi.mesh.io.raw_mesh import EDGES, FACES, NONE, Block, CellType, RawMesh, cell_type
from tdbem_mpi.mesh.proximity import (
    coincidence_tolerance,
)
from tdbem_mpi.runtime.messages import BadKeyError, brief, format_point

TRANSPOSE_HINT = "If each column is a cell, as in scikit-fem, give the transpose."
# The shapes that a cell with so many nodes may have. A second-order shape comes first.
_SHAPES = {
    2: ("line",),
    3: ("line", "triangle"),
    4: ("quad", "tetra"),
    5: ("pyramid",),
    6: ("triangle", "prism"),
    8: ("quad", "hexahedron"),
    9: ("quad",),
    10: ("tetra",),
    13: ("pyramid",),
    14: ("pyramid",),
    15: ("prism",),
    18: ("prism",),
    20: ("hexahedron",),
    27: ("hexahedron",),
}
_NOUNS = {
    "line": ("segment", "segments"),
    "triangle": ("triangle", "triangles"),
    "quad": ("quadrilateral", "quadrilaterals"),
    "tetra": ("tetrahedron", "tetrahedra"),
    "pyramid": ("pyramid", "pyramids"),
    "prism": ("wedge", "wedges"),
    "hexahedron": ("hexahedron", "hexahedra"),
}
# By the case's dimension, and whether the mesh is a crack: the dimensions that its cells may have.
_ALLOWED_CELLS = {
    (2, False): ((1, 2), "segments (2 nodes), triangles (3) or quadrilaterals (4)"),
    (3, False): (
        (2, 3),
        "triangles (3 nodes), quadrilaterals or tetrahedra (4), wedges (6) or hexahedra (8)",
    ),
    (2, True): ((1,), "segments (2 nodes)"),
    (3, True): ((2,), "triangles (3 nodes) or quadrilaterals (4)"),
}
# The columns that put a hexahedron's corners into Gmsh's order, from each order in use.
_HEXAHEDRON_ORDERS = (
    (0, 1, 2, 3, 4, 5, 6, 7),  # Gmsh, VTK, meshio and Abaqus
    (0, 1, 4, 2, 3, 5, 7, 6),  # scikit-fem
    (0, 1, 3, 2, 4, 5, 7, 6),  # tensor product, as in DOLFINx and deal.II
)
# For each corner of a hexahedron, its three neighbours, as a right-handed triple.
_HEXAHEDRON_NEIGHBOURS = np.array(
    [[1, 3, 4], [2, 0, 5], [3, 1, 6], [0, 2, 7], [7, 5, 0], [4, 6, 1], [5, 7, 2], [6, 4, 3]]
)
_SAMPLE = 1000  # cells from which the node order is inferred
# A mid-edge node lies this close to the middle of its chord, in chord lengths: along the chord,
# which admits quarter-point elements, and across it, which admits a third of a circle.
_MID_EDGE_ALONG = 0.3
_MID_EDGE_ACROSS = 0.4
_WARP = 0.2  # height over width above which four nodes are a tetrahedron; chosen by trial


def _cell_error(cells: Ints, table_key: str, text: str) -> BadKeyError:
    """Return an error with the message `text`, plus a hint if `cells` may be transposed."""
    if len(cells) in _SHAPES:
        text += f" {TRANSPOSE_HINT}"
    return BadKeyError(f"{table_key}.cells", text)


def _check_range(indices: Ints, count: int, key: str) -> None:
    """Refuse node indices beyond the `count` nodes, and tell if they seem to start at 1."""
    if indices.max() < count:
        return
    remedy = "Give indices of rows of nodes, counted from 0."
    if indices.max() == count and indices.min() > 0:
        remedy = "The indices seem to start at 1. Subtract 1: nodes are counted from 0."
    row = int(indices.max(axis=1).argmax())
    raise BadKeyError(
        key,
        f"row {row} uses node {indices.max()}, which is out of range: there are {count} nodes. "
        f"{remedy}",
    )


def dimension_of_arrays(nodes: Floats, cells: Ints, table_key: str) -> int:
    """Return 2 if the cells lie in a plane of constant z, as for a mesh file, and otherwise 3."""
    _check_range(cells, len(nodes), f"{table_key}.cells")
    if nodes.shape[1] == 2:
        return 2
    return 2 if has_constant_z(nodes[np.unique(cells)]) else 3


def has_constant_z(points: Floats) -> bool:
    """Return whether `points` (count, 3) lie in one plane z = constant, up to rounding."""
    return bool(np.ptp(points[:, 2]) <= 100 * coincidence_tolerance(points[:, :2]))


def _check_distinct(cells: Ints, table_key: str) -> None:
    """Refuse a cell that repeats a node, and two cells with the same nodes."""
    ordered = np.sort(cells, axis=1)
    repeats = (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
    if repeats.any():
        row = int(repeats.argmax())
        raise _cell_error(
            cells,
            table_key,
            f"row {row}, {brief(cells[row].tolist())}, has a repeated node. Give each cell "
            "distinct nodes, and remove the cells that have collapsed.",
        )
    first, second = topology.equal_pairs(topology.row_labels(ordered))
    if first.size:
        raise _cell_error(
            cells,
            table_key,
            f"rows {first[0]} and {second[0]} are duplicates: they have the same nodes. "
            "Give each cell once.",
        )


def _local_indices(parts: tuple[str, ...]) -> Ints:
    """Turn local corner lists such as ("012", "0341") into an array, padded with NONE."""
    width = max(map(len, parts))
    return np.array([[*map(int, part), NONE][:width] for part in parts])


def _count_shared(cells: Ints, parts: tuple[str, ...]) -> int:
    """Count the repeated edges or faces of the cells. `parts` is an entry of EDGES or FACES."""
    local = _local_indices(parts)
    labels = topology.face_labels(cells[:, local].reshape(-1, local.shape[1]))
    return len(labels) - int(labels.max()) - 1


def _share_faces(cells: Ints) -> bool:
    """Return whether cells of four nodes commonly share three, as connected tetrahedra do."""
    return 2 * _count_shared(cells, FACES["tetra"]) >= len(cells)


def _are_tetrahedra(points: Floats, cells: Ints) -> bool:
    """Return whether cells of four nodes are tetrahedra, and not quadrilaterals in 3D.

    Connected tetrahedra share faces, and connected quadrilaterals share only edges. If the cells
    share neither, it is their flatness that decides.
    """
    if _share_faces(cells):
        return True
    if 2 * _count_shared(cells, EDGES["quad"]) >= len(cells):
        return False
    arms = points[cells[:, 1:]] - points[cells[:, :1]]
    boxes = np.linalg.norm(arms, axis=2).prod(axis=1)
    return bool(np.mean(np.abs(np.linalg.det(arms)) > _WARP * boxes) > 0.5)


def _as_quadratic_segments(cells: Ints) -> Ints | None:
    """Return three-node cells as quadratic segments (start, end, middle), or None if they are not.

    Segments join only at their ends, in pairs. The triangles of a body share whole edges.
    """
    if _count_shared(cells, EDGES["triangle"]):
        return None
    uses = np.bincount(cells.ravel())[cells]
    for columns in ([0, 1, 2], [0, 2, 1]):
        if uses.max() == 2 and (uses[:, columns[2]] == 1).all():
            return cells[:, columns]
    return None


def _hexahedra_in_gmsh_order(points: Floats, cells: Ints, table_key: str) -> Ints:
    """Return hexahedra with their corners in Gmsh's order.

    The given order is taken to be the first known one in which most cells are not twisted: their
    Jacobian has the same sign at all eight corners.
    """
    sample = cells[:: 1 + len(cells) // _SAMPLE]
    for order in _HEXAHEDRON_ORDERS:
        corners = points[sample[:, order]]
        jacobians = np.linalg.det(corners[:, _HEXAHEDRON_NEIGHBOURS] - corners[:, :, None])
        untwisted = (jacobians > 0).all(axis=1) | (jacobians < 0).all(axis=1)
        if untwisted.mean() > 0.5:
            return np.column_stack([cells[:, order], cells[:, 8:]])
    raise _cell_error(
        cells,
        table_key,
        "read as hexahedra, these cells are twisted. List four corners in order around one face, "
        "then the four opposite them in the same order.",
    )


def _near_middle(start: Floats, end: Floats, node: Floats) -> Bools:
    """Return whether each `node` can be the mid-edge node of the edge from `start` to `end`."""
    chord = end - start
    offset = node - (start + end) / 2
    square = (chord**2).sum(axis=-1)
    along = np.abs((offset * chord).sum(axis=-1))
    across = np.linalg.norm(np.cross(offset, chord), axis=-1)
    return np.asarray((along <= _MID_EDGE_ALONG * square) & (across <= _MID_EDGE_ACROSS * square))


def _as_quadratic(points: Floats, cells: Ints, shape: str, table_key: str) -> Ints | None:
    """Return second-order cells of this shape in Gmsh's order, or None if they are not such cells.

    The corners must come first. Each edge takes the column whose nodes lie nearest to its middle.
    Nodes inside a face or a cell are dropped, as they are for files.
    """
    count = cell_type(shape).corners
    edges = _local_indices(EDGES[shape])
    sample = points[cells[:: 1 + len(cells) // _SAMPLE]]
    middles = sample[:, edges].mean(axis=2)
    distances = np.linalg.norm(middles[:, :, None] - sample[:, None, count:], axis=3)
    columns = count + np.median(distances, axis=0).argmin(axis=1)
    if len(set(columns)) < len(edges):
        return None
    start = points[cells[:, edges[:, 0]]]
    end = points[cells[:, edges[:, 1]]]
    fits = _near_middle(start, end, points[cells[:, columns]]).all(axis=1)
    if fits.mean() <= 0.5:
        return None
    if not fits.all():
        raise _cell_error(
            cells,
            table_key,
            f"row {fits.argmin()} has a mid-edge node far from the middle of its edge, unlike the "
            f"other second-order {_NOUNS[shape][1]}. List the nodes of all cells in one order.",
        )
    return np.column_stack([cells[:, :count], cells[:, columns]])


def _block_of(points: Floats, cells: Ints, shapes: list[str], table_key: str) -> Block:
    """Return the cells with their type, which is one of `shapes`, and in Gmsh's node order."""
    if shapes == ["quad", "tetra"]:
        return Block(cell_type("tetra" if _are_tetrahedra(points, cells) else "quad"), cells)
    if "line" in shapes and cells.shape[1] == 3:
        segments = _as_quadratic_segments(cells)
        if segments is not None and _as_quadratic(points, segments, "line", table_key) is not None:
            return Block(cell_type("line", quadratic=True), segments)
        if "triangle" in shapes:
            return Block(cell_type("triangle"), cells)
    for shape in shapes:
        if shape == "hexahedron":
            cells = _hexahedra_in_gmsh_order(points, cells, table_key)
        if cells.shape[1] == cell_type(shape).corners:
            return Block(cell_type(shape), cells)
        quadratic = _as_quadratic(points, cells, shape, table_key)
        if quadratic is not None:
            return Block(cell_type(shape, quadratic=True), quadratic)
    raise _cell_error(
        cells,
        table_key,
        f"with {cells.shape[1]} nodes each, these must be second-order {_NOUNS[shapes[0]][1]}, but "
        "their last nodes do not lie near the middles of their edges. List the corners first, and "
        "then the mid-edge nodes.",
    )


def _facets_of(block: Block, dimension: int) -> Ints:
    """Return the cells' facets: (facets, 2 or 3) segments in 2D, or (facets, 4) corners in 3D.

    An interior facet appears twice. If the cells are boundary elements, each is its own facet.
    """
    cell = block.cell
    if dimension == 2:
        local = _local_indices(EDGES[cell.shape])
        if cell.order == 2:
            local = np.column_stack([local, cell.corners + np.arange(len(local))])
    else:
        local = np.array([[*map(int, face), NONE][:4] for face in FACES[cell.shape]])
    return np.where(local == NONE, NONE, block.nodes[:, local]).reshape(-1, local.shape[1])


def _side_error(name: str, given: Ints, row: int, interior: bool, table_key: str) -> BadKeyError:
    """Return the error for the side `name`, whose facet `given[row]` is not on the boundary.

    `interior` is true if the facet lies between two cells, and false if no cell has it.
    """
    problem = "is no facet of any cell"
    remedy = "Give the nodes of one boundary facet in each row, counted from 0 as in cells."
    if interior:
        problem = "lies between two cells"
        remedy = "Leave out the interior facets; state a crack in a [[crack]] table."
    elif len(given) <= 4:
        remedy += " If each column is a facet, as in scikit-fem, give the transpose."
    return BadKeyError(
        f"{table_key}.sides.{name}",
        f"row {row}, {brief(given[row].tolist())}, is not on the boundary: it {problem}. {remedy}",
    )


def _side_blocks(
    body: Block, sides: Mapping[str, Ints], dimension: int, table_key: str
) -> list[Block]:
    """Return the sides as physical groups 1, 2, ... of boundary facets.

    A facet is matched by its corners, in any order, so it may list or omit its mid-edge nodes.
    """
    facets = _facets_of(body, dimension)
    corners = facets[:, :2] if dimension == 2 else facets
    parts = [corners, *sides.values()]
    width = max(part.shape[1] for part in parts)
    padded = [np.pad(p, [(0, 0), (0, width - p.shape[1])], constant_values=NONE) for p in parts]
    nodes = np.concatenate(padded)
    mid_edge = np.isin(nodes, body.nodes[:, body.cell.corners :])
    labels = topology.face_labels(np.where(mid_edge, NONE, nodes))
    own, *wanted = np.split(labels, np.cumsum([len(part) for part in parts])[:-1])
    uses = np.bincount(own, minlength=labels.max() + 1)
    blocks = []
    for number, (name, side) in enumerate(zip(sides, wanted, strict=True), 1):
        if (uses[side] != 1).any():
            row = int(np.argmax(uses[side] != 1))
            raise _side_error(name, sides[name], row, uses[side[row]] > 1, table_key)
        found = facets[np.isin(own, side)]
        if dimension == 2:
            line = cell_type("line", quadratic=body.cell.order == 2)
            blocks.append(Block(line, found, groups=(number,)))
        else:
            triangle = found[:, 3] == NONE
            blocks.append(Block(cell_type("triangle"), found[triangle, :3], groups=(number,)))
            blocks.append(Block(cell_type("quad"), found[~triangle], groups=(number,)))
    return [block for block in blocks if len(block.nodes)]


def _check_crack_nodes(nodes: Floats, cells: Ints, dimension: int, table_key: str) -> None:
    """Refuse the nodes of a crack that do not have the dimension of its body."""
    key = f"{table_key}.nodes"
    if nodes.shape[1] < dimension:
        raise BadKeyError(key, "found 2 coordinates, but the geometry is 3D. Give x, y and z.")
    if dimension_of_arrays(nodes, cells, table_key) > dimension:
        highest = nodes[cells.flat[nodes[cells, 2].argmax()]]
        raise BadKeyError(
            key,
            f"z varies, and is highest at {format_point(highest)}, but the geometry is 2D. "
            "Give only x and y.",
        )


def _describe(cell: CellType, count: int) -> str:
    noun = _NOUNS[cell.shape][0 if count == 1 else 1]
    return f"the mesh of {count:,} {'second-order ' if cell.order == 2 else ''}{noun}"


def read_arrays(
    nodes: Floats,
    cells: Ints,
    sides: Mapping[str, Ints],
    dimension: int,
    table_key: str,
    crack: bool = False,
) -> RawMesh:
    """Return the mesh of `nodes` (n, 2 or 3) and `cells` (m, nodes of a cell), for a body or crack.

    Each side is an array (facets, nodes of a facet). `dimension` is that of the case, and
    `table_key` is the case table that holds the arrays, such as "geometry", for messages.
    """
    _check_range(cells, len(nodes), f"{table_key}.cells")
    for name, facets in sides.items():
        _check_range(facets, len(nodes), f"{table_key}.sides.{name}")
    if crack:
        _check_crack_nodes(nodes, cells, dimension, table_key)
    allowed, choices = _ALLOWED_CELLS[dimension, crack]
    shapes = [s for s in _SHAPES.get(cells.shape[1], ()) if cell_type(s).dimension in allowed]
    if not shapes:
        raise _cell_error(
            cells,
            table_key,
            f"found the shape {cells.shape}, but no cell of a {dimension}D "
            f"{'crack' if crack else 'body'} has {cells.shape[1]} nodes. Give one row for each "
            f"cell: {choices}, or second-order ones.",
        )
    _check_distinct(cells, table_key)
    points = np.pad(nodes, [(0, 0), (0, 3 - nodes.shape[1])])
    if crack and cells.shape[1] == 4 and _share_faces(cells):
        raise _cell_error(cells, table_key, f"these are tetrahedra. For a crack, give {choices}.")
    body = _block_of(points, cells, shapes, table_key)
    side_blocks = _side_blocks(body, sides, dimension, table_key) if sides else []
    return RawMesh(
        points,
        [body, *side_blocks],
        names={(dimension - 1, number): name for number, name in enumerate(sides, 1)},
        name=_describe(body.cell, len(cells)),
        format="arrays",
    )
