"""The store of a body with rotational symmetry: one tile for each Fourier mode."""

from typing import TYPE_CHECKING

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.operators.blocks import Blocks, Placement
from tdbem_mpi.operators.convolution import Convolution
from tdbem_mpi.operators.pairs import JOB, ElementPairs, padded
from tdbem_mpi.operators.plane.plan import find_tail
from tdbem_mpi.operators.plane.symmetry import Sectors
from tdbem_mpi.operators.spaces import Space, make_clusters
from tdbem_mpi.operators.tiled import one_block
from tdbem_mpi.operators.tiling import BURSTS, tail_start
from tdbem_mpi.runtime.shares import share

if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm


def diameter(space: Space) -> float:
    """Of a symmetric body."""
    points = space.mesh.points
    outermost = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()]
    return float(np.linalg.norm(points - outermost, axis=1).max())


class CirculantStore:
    """A `Store`. A mode mixes pairs at all distances, so its lags run from 0 to the one tail."""

    def __init__(
        self,
        space: Space,
        sectors: Sectors,
        pairs: ElementPairs,
        steps: int,
        compression: float,
        comm: "Comm",
    ) -> None:
        """Collective. The ranks share the element pairs of one sector's rows, then the modes."""
        self._sectors, self._size = sectors, 2 * sectors.unknowns[0].size
        self._modes = modes = share(sectors.modes, comm.rank, comm.size)
        self._entries = slice(self._size * modes.start, self._size * modes.stop)
        self.touched = np.arange(space.size)
        self.first_block = one_block(space, pairs, 0, comm.rank, comm.size)  # sparse as it is
        farthest = diameter(space)
        self.settled = int(tail_start(farthest, space.cs))
        stop = min(self.settled, steps) if compression else steps
        tail = find_tail(space.cs, self.settled, self.settled, steps, compression)
        band = pairs.band((0.0, farthest), range(stop), tail)

        stride, (order, functions, _) = (
            padded(stop + (tail.depth if tail else 0)),
            sectors.unknowns.shape,
        )
        local = np.where(
            sectors.functions[..., None] < 0, -1, 2 * sectors.functions[..., None] + [0, 1]
        )
        rows = make_clusters(local, 2 * np.arange(functions + 1))
        others = share(order, comm.rank, comm.size)
        columns = make_clusters(local, 2 * functions * np.array([others.start, others.stop]))
        dense = np.empty((modes.stop - modes.start, self._size, self._size, stride))
        for function in range(functions):
            own = np.zeros((2, others.stop - others.start, functions, 2, stride))
            band.fill(rows, columns, np.array([(function, 0, 0, stride, 0)], JOB), own.ravel())
            whole = np.concatenate(comm.allgather(own), axis=1)
            dense[:, 4 * function : 4 * function + 4] = sectors.mode_rows(whole, modes)

        bounds, size = [0, *(lag for lag in BURSTS if lag < stop), stop], self._size
        blocks, starts = Blocks(compression, space.size), range(0, size * len(dense), size)
        placed = [
            Placement(at, at, size, size, bounds, at * size * stride, stride, 0) for at in starts
        ]
        blocks.add(dense.ravel(), placed, tail)
        self._sum = Convolution(blocks, size * len(dense))
        self._sums = np.zeros(size * sectors.modes)
        self.reset = self._sum.reset

    @property
    def nbytes(self) -> int:
        return self._sum.blocks.nbytes

    @property
    def multiplications(self) -> int:
        return self._sum.multiplications

    def advance(self, n: int, left: int, last: Floats, out: Floats) -> None:
        modes = self._sectors.to_modes(last)
        self._sum.advance(n, left, modes[self._entries], self._sums[self._entries])
        self._sectors.from_modes(self._sums, out)

    def steady_sums(self, x: Floats, horizon: int) -> Floats:
        modes = np.column_stack([self._sectors.to_modes(column.copy()) for column in x.T])
        sums, out = np.zeros((2, *modes.shape)), np.empty((2, *x.shape[::-1]))
        sums[:, self._entries] = self._sum.steady_sums(modes[self._entries], horizon)
        for which, column in np.ndindex(out.shape[:2]):
            self._sectors.from_modes(sums[which, :, column].copy(), out[which, column])
        return out.swapaxes(1, 2)
