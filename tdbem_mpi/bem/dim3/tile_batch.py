"""A batch of neighbouring tiles that are assembled together, and where a pair's entries go in it.

A third of the triangles of a cluster of dofs also belong to another cluster. If the tiles were
assembled one by one, each pair of triangles would be integrated more than twice.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.function_space import Clusters
from tdbem_mpi.mesh.vectors import Triple, Vector
from tdbem_mpi.runtime.compiled import inlined
from tdbem_mpi.runtime.lanes import add_to, leading_ones, prefetch_rows
from tdbem_mpi.runtime.simd import MatrixView, shifted, view_of, with_row_stride

# Where a tile lies in the batch's flat array: entry (i, j) of lag l is at
# start + i * row + j * column + l, for the lags before `end`.
_PLACE = np.dtype([(name, np.int64) for name in ("start", "row", "column", "end")], align=True)
# The column elements are taken in runs of this many. Each run is paired with all row elements
# before the next one starts, so that its entries stay in the processor's cache. Chosen by trial.
COLUMN_RUN = 48


class BatchElements(NamedTuple):
    """The elements on which the dofs of some clusters live.

    An element has four functions: its constant traction, and then the displacements of its corners.
    """

    elements: Ints
    cluster: Ints  # (elements, 4): each function's cluster, or the number of clusters if in none
    slots: Ints  # (elements, 4, 3): each dof's index within its cluster, or -1
    has_traction: Ints  # 1 if its traction is among these clusters' dofs, else 0
    first_use: Bools  # (elements, 3): no earlier element of its COLUMN_RUN has this corner


class TileBatch(NamedTuple):
    """The tiles between some clusters of rows and some clusters of columns."""

    rows: BatchElements
    columns: BatchElements
    places: Any  # (row clusters + 1, column clusters + 1) of _PLACE; `end` is 0 without a tile
    mirrored: bool  # rows and columns are the same, so half of the pairs suffice
    entries: Floats  # the flat array of all tiles


def _batch_elements(clusters: Clusters, selected: Ints, centres: Floats) -> BatchElements:
    """List the elements of the `selected` clusters, in an order that keeps neighbours together."""
    each = [np.arange(*clusters.starts[index : index + 2]) for index in selected]
    listed = np.concatenate(each)
    owner = np.repeat(np.arange(selected.size), [r.size for r in each])
    elements, at = np.unique(clusters.elements[listed], return_inverse=True)
    cluster = np.full((elements.size, 4), selected.size)
    slots = np.full((elements.size, 4, 3), -1)
    entry, function = np.nonzero((clusters.slots[listed] >= 0).any(axis=2))
    cluster[at[entry], function] = owner[entry]
    slots[at[entry], function] = clusters.slots[listed[entry], function]
    # Neighbours follow each other, so that consecutive pairs add to the same entries.
    order = KDTree(centres[elements], leafsize=1).indices
    cluster = cluster[order]
    slots = slots[order]
    runs = np.arange(order.size)[:, None] // COLUMN_RUN
    nodes = (runs * (selected.size + 1) + cluster[:, 1:]) * (slots.max() + 2) + slots[:, 1:].max(
        axis=2
    )
    first_use = np.zeros(nodes.shape, bool)
    first_use.flat[np.unique(nodes, return_index=True)[1]] = True
    has_traction = (cluster[:, 0] < selected.size).astype(np.int64)
    return BatchElements(elements[order], cluster, slots, has_traction, first_use)


def make_batch(
    rows: Clusters, columns: Clusters, jobs: Any, out: Floats, centres: Floats
) -> TileBatch:
    """Group the tiles that `jobs` list into a batch, whose entries go into the flat array `out`.

    `jobs` has the dtype `JOB` of bem/element_pairs.py. `centres` are those of all the mesh's
    elements.
    """
    mirrored = rows is columns and bool(np.isin(jobs["rows"], jobs["columns"]).any())
    across = np.unique(jobs["columns"])
    down = np.unique(jobs["rows"])
    if mirrored:
        across = down = np.union1d(across, down)
    i = np.searchsorted(down, jobs["rows"])
    j = np.searchsorted(across, jobs["columns"])
    start = jobs["offset"] - jobs["first"]
    row = np.diff(columns.offsets)[jobs["columns"]] * jobs["stride"]
    end = jobs["first"] + jobs["stride"]
    places = np.zeros((down.size + 1, across.size + 1), _PLACE)
    if mirrored:
        places[j, i] = np.rec.fromarrays([start, jobs["stride"], row, end], _PLACE)
    places[i, j] = np.rec.fromarrays([start, row, jobs["stride"], end], _PLACE)
    return TileBatch(
        _batch_elements(rows, down, centres),
        _batch_elements(columns, across, centres),
        places,
        mirrored,
        out,
    )


@inlined
def wanted_end(batch: TileBatch, p: int, q: int) -> int:
    """One more than the last lag that any tile needs of the row element p and column element q."""
    end = 0
    for a in range(4):
        for b in range(4):
            end = max(end, batch.places[batch.rows.cluster[p, a], batch.columns.cluster[q, b]].end)
    return end


@inlined
def prefetch_entries(batch: TileBatch, p: int, q: int) -> None:
    """Prefetch the entries of W that the pair (p, q) adds to, unless recent pairs used them."""
    rows = batch.rows
    columns = batch.columns
    entries = view_of(batch.entries, 0, 0, 0)
    for b in range(1, 4):
        if not columns.first_use[q, b - 1]:
            continue
        for a in range(1, 4):
            place = batch.places[rows.cluster[p, a], columns.cluster[q, b]]
            stride = min(place.row, place.column)
            across = max(place.row, place.column)
            at = rows.slots[p, a, 0] * place.row + columns.slots[q, b, 0] * place.column
            start = place.start + at + place.end - stride
            for i in range(3):
                prefetch_rows(with_row_stride(shifted(entries, start + i * across), stride), 3)


class ShapeFunction(NamedTuple):
    """The three dofs of an element's traction, or of one corner's displacement, in a batch."""

    cluster: int
    slots: Vector  # the index of each component within the cluster, or -1


class Target(NamedTuple):
    """Where the entries of a pair of elements are added, for eight lags, and with what weight."""

    entries: MatrixView  # of the flat array of all tiles
    places: Any  # as in `TileBatch`
    lag: int  # the first of the eight
    weight: float


@inlined
def shape_function(members: BatchElements, index: int, function: int) -> ShapeFunction:
    """The dofs of one shape function of the element number `index` of a batch's `members`.

    `function` is 0 for the traction, and 1 to 3 for the displacements of the corners.
    """
    slots = members.slots[index, function]
    return ShapeFunction(members.cluster[index, function], (slots[0], slots[1], slots[2]))


@inlined
def has_dofs(function: ShapeFunction) -> bool:
    """Whether any component of a function is among the dofs of the batch."""
    return bool(max(function.slots) >= 0)


@inlined
def add_block(target: Target, x: ShapeFunction, y: ShapeFunction, matrix: Triple) -> None:
    """Add the 3 x 3 `matrix` between the functions x and y to their tile, for eight lags."""
    place = target.places[x.cluster, y.cluster]
    if place.end <= target.lag:
        return
    factor = leading_ones(place.end - target.lag) * target.weight
    tile = with_row_stride(shifted(target.entries, place.start + target.lag), place.row)
    for j in range(3):
        for i in range(3):
            if min(x.slots[i], y.slots[j]) >= 0:
                add_to(shifted(tile, y.slots[j] * place.column), x.slots[i], factor * matrix[j][i])
