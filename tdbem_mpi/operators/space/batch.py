"""Neighbouring tiles that are filled together.

A third of a cluster's triangles also belong to another cluster. Tile by tile, each pair of
triangles would be integrated more than twice.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.operators.spaces import Clusters
from tdbem_mpi.runtime.compiled import inlined
from tdbem_mpi.runtime.lanes import fetch
from tdbem_mpi.runtime.simd import Stack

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
    listed, owner = np.concatenate(each), np.repeat(np.arange(chosen.size), [r.size for r in each])
    elements, at = np.unique(clusters.elements[listed], return_inverse=True)
    cluster, slots = np.full((elements.size, 4), chosen.size), np.full((elements.size, 4, 3), -1)
    entry, function = np.nonzero((clusters.slots[listed] >= 0).any(axis=2))
    cluster[at[entry], function] = owner[entry]
    slots[at[entry], function] = clusters.slots[listed[entry], function]
    # Neighbours follow each other, so that consecutive pairs add to the same entries.
    order = KDTree(centres[elements], leafsize=1).indices
    cluster, slots = cluster[order], slots[order]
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
    across, down = np.unique(jobs["columns"]), np.unique(jobs["rows"])
    if mirrored:
        across = down = np.union1d(across, down)
    i, j = np.searchsorted(down, jobs["rows"]), np.searchsorted(across, jobs["columns"])
    address = out.ctypes.data + 8 * (jobs["offset"] - jobs["first"])
    row, end = (
        np.diff(columns.offsets)[jobs["columns"]] * jobs["stride"],
        jobs["first"] + jobs["stride"],
    )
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
    rows, columns = batch.rows, batch.columns
    for b in range(1, 4):
        for a in range(1, 4 * columns.fresh[q, b - 1]):
            place = batch.places[rows.cluster[p, a], columns.cluster[q, b]]
            stride, across = min(place.row, place.column), max(place.row, place.column)
            at = rows.slots[p, a, 0] * place.row + columns.slots[q, b, 0] * place.column
            start = place.address + 8 * (at + place.end - stride)
            for i in range(3):
                fetch(Stack(start + 8 * i * across, stride, 1, 0, 8), 3)
