"""The tiles of a surface in a plane z = constant, in which half of all entries vanish.

There V and W couple tangential components with tangential ones, and normal with normal; K couples
tangential with normal. So V, K and W have no entries between these two families of dofs:

    tangential tractions, normal displacements  |  normal tractions, tangential displacements

A tile is therefore stored as two, one for each family, each with a quarter of its entries.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history.compression import DenseTile


def is_flat(space: FunctionSpace) -> bool:
    """Return whether a body's mesh lies exactly in a plane z = constant, as a half-space's does."""
    return space.mesh.dimension == 3 and not np.ptp(space.mesh.points[:, 2])


def in_second_family(space: FunctionSpace) -> Bools:
    """Return the mask (size,) of the normal tractions and the tangential displacements."""
    members = np.r_[space.traction[..., 2].ravel(), space.displacement[:, :2].ravel()]
    return np.isin(np.arange(space.size), members)


def split_by_family(
    dense: Floats, tiles: Sequence[DenseTile], second: Bools
) -> tuple[Floats, list[DenseTile]]:
    """Return the matrices and the descriptions of the two nonzero quarters of each tile.

    `second` marks the second family among the dofs that the `tiles` number. The quarters number
    them anew: in each cluster, the first family comes first.
    """
    kept = np.empty(dense.size)
    quarters = []
    end = 0
    for tile in tiles:
        entries = dense[tile.offset :][: tile.height * tile.width * tile.stride]
        top = tile.top
        left = tile.left
        for family in (False, True):
            rows = np.flatnonzero(second[tile.top : tile.top + tile.height] == family)
            columns = np.flatnonzero(second[tile.left : tile.left + tile.width] == family)
            wanted = np.add.outer(rows * tile.width, columns).ravel()
            if wanted.size:
                out = kept[end : end + wanted.size * tile.stride].reshape(-1, tile.stride)
                entries.reshape(-1, tile.stride).take(wanted, axis=0, out=out, mode="clip")
                moved = replace(tile, top=top, left=left, offset=end)
                quarters.append(replace(moved, height=rows.size, width=columns.size))
                end += out.size
            top += rows.size
            left += columns.size
    return kept, quarters
