"""Neighbouring tiles that are filled together.

A third of a cluster's triangles also belong to another cluster. Tile by tile, each pair of
triangles would be integrated more than twice.
"""

from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.spaces import Clusters

# Entry (i, j) of lag l lies at address + 8 (i row + j column + l), for the lags before `end`.
PLACE = np.dtype([(name, np.int64) for name in ("address", "row", "column", "end")], align=True)


class Members(NamedTuple):
    """The elements of some clusters. An element's functions are its traction, then its corners'."""

    elements: Ints
    cluster: Ints  # (elements, 4): of each function, among these clusters; or else their number
    slots: Ints  # (elements, 4, 3): as in `Clusters`


class Batch(NamedTuple):
    rows: Members
    columns: Members
    places: Any  # (row clusters + 1, column clusters + 1) of PLACE; `end` is 0 without a tile
    mirrored: bool  # rows and columns are the same, and half of the pairs do


def _members(clusters: Clusters, chosen: Ints) -> Members:
    runs = [np.arange(*clusters.starts[index : index + 2]) for index in chosen]
    listed, owner = np.concatenate(runs), np.repeat(np.arange(chosen.size), [r.size for r in runs])
    elements, at = np.unique(clusters.elements[listed], return_inverse=True)
    found = Members(
        elements, np.full((elements.size, 4), chosen.size), np.full((elements.size, 4, 3), -1)
    )
    entry, function = np.nonzero((clusters.slots[listed] >= 0).any(axis=2))
    found.cluster[at[entry], function] = owner[entry]
    found.slots[at[entry], function] = clusters.slots[listed[entry], function]
    # In the order of their unknowns, so that consecutive pairs add to nearby entries.
    order = np.lexsort((found.slots[:, 1:, 0].sum(axis=1), found.cluster[:, 1:].min(axis=1)))
    return Members(*(array[order] for array in found))


def make_batch(rows: Clusters, columns: Clusters, jobs: Any, out: Floats) -> Batch:
    """For `Band.fill`."""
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
    return Batch(_members(rows, down), _members(columns, across), places, mirrored)
