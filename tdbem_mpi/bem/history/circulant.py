"""The store of a body with rotational symmetry: one tile for each Fourier mode.

Bodies that a turn by 2 pi / g maps onto themselves: disks, rings, cavities, gears.

With vectors in the frame of their own sector, every block is circulant in the sectors. A Fourier
transform over the sectors splits it into g/2 + 1 small matrices, whatever the loads and supports.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints, owned_range
from tdbem_mpi.bem.element_pairs import JOB, ElementPairs, padded
from tdbem_mpi.bem.function_space import FunctionSpace, make_clusters
from tdbem_mpi.bem.history.compression import Blocks, Placement
from tdbem_mpi.bem.history.convolution import Convolution
from tdbem_mpi.bem.history.tile_plans import find_tail
from tdbem_mpi.bem.history.tiled import one_block
from tdbem_mpi.bem.history.tiling import BURSTS, tail_start
from tdbem_mpi.runtime.compiled import kernel

_LEAST_ORDER = 16  # with fewer sectors, following the fronts tile by tile saves as much


@kernel
def _to_sectors(x: Floats, dofs: Ints, turns: Complexes) -> Floats:
    own = np.empty((dofs.shape[0], 2 * dofs.shape[1]))
    for s, f in np.ndindex(dofs.shape[:2]):
        i = dofs[s, f, 0]
        j = dofs[s, f, 1]
        z = complex(x[i] if i >= 0 else 0.0, x[j] if j >= 0 else 0.0) * turns[s, 0].conjugate()
        own[s, 2 * f] = z.real
        own[s, 2 * f + 1] = z.imag
    return own


@kernel
def _from_sectors(own: Floats, dofs: Ints, turns: Complexes, out: Floats) -> None:
    for s, f in np.ndindex(dofs.shape[:2]):
        z = complex(own[s, 2 * f], own[s, 2 * f + 1]) * turns[s, 0]
        for axis, value in enumerate((z.real, z.imag)):
            if dofs[s, f, axis] >= 0:
                out[dofs[s, f, axis]] = value


@dataclass(frozen=True, eq=False)
class Sectors:
    """A sector's vector-valued functions are its tractions, then the nodes that start elements."""

    functions: Ints  # as `Space.local`, without the axis: sector * functions of one + place, or -1
    dofs: Ints  # (sectors, functions of one, 2); -1 where there is none

    @property
    def order(self) -> int:
        return len(self.dofs)

    @cached_property
    def turns(self) -> Complexes:
        return np.exp(2j * np.pi * np.arange(self.order) / self.order)[:, None]

    @property
    def modes(self) -> int:
        return self.order // 2 + 1

    def to_modes(self, x: Floats) -> Floats:
        """Flat (modes, functions, components, real and imaginary part)."""
        own = _to_sectors(x, self.dofs, self.turns)
        return np.fft.rfft(own, axis=0).ravel().view(float)

    def from_modes(self, modes: Floats, out: Floats) -> None:
        """The inverse of `to_modes`."""
        own = np.fft.irfft(modes.view(complex).reshape(self.modes, -1), self.order, axis=0)
        _from_sectors(own, self.dofs, self.turns, out)

    def mode_rows(self, rows: Floats, modes: slice) -> Floats:
        """The rows (modes, 4, 4 * functions, matrices) of one function in the modes' matrices.

        `rows` (2, sectors, functions, 2, matrices) are its rows for the first sector.
        """
        own = (rows[:, :, :, 0] + 1j * rows[:, :, :, 1]) / self.turns[:, :, None]
        spectrum = np.fft.rfft(np.stack([own.real, own.imag], axis=3), axis=1)[:, modes]
        # Each complex factor becomes a real 2 x 2 matrix.
        out = np.empty((spectrum.shape[1], 2, 2, *spectrum.shape[2:4], 2, spectrum.shape[4]))
        spectrum = spectrum.swapaxes(0, 1)
        out[:, :, 0, :, :, 0] = out[:, :, 1, :, :, 1] = spectrum.real
        out[:, :, 0, :, :, 1] = spectrum.imag
        out[:, :, 1, :, :, 0] = -spectrum.imag
        return out.reshape(len(out), 4, 4 * rows.shape[2], rows.shape[4])


def _orbits(ends: Complexes, order: int, tolerance: float) -> Ints | None:
    """Elements by sector and place, if the turn maps them onto each other."""
    # The odd constants keep sector borders and ties away from the nodes of regular meshes.
    angle = np.angle(ends[:, 0] * np.exp(0.0137j)) * order / (2 * np.pi)
    sector = np.floor(angle).astype(np.int64) % order
    turned = ends * np.exp(-2j * np.pi * sector / order)[:, None]
    table = np.lexsort(((turned[:, 0] * np.exp(0.731j)).real, sector)).reshape(order, -1)
    if (sector[table] != np.arange(order)[:, None]).any():
        return None
    return table if np.abs(turned[table] - turned[table[0]]).max() < tolerance else None


def find_sectors(space: FunctionSpace) -> Sectors | None:
    """The finest rotational symmetry of the mesh, if it is worth using."""
    mesh = space.mesh
    if mesh.dimension != 2 or mesh.cracks:
        return None
    ends = mesh.points[mesh.elements] @ np.array([1, 1j])
    tolerance = 1e-10 * mesh.measures.min()
    ends -= ends[:, 0].mean()
    radii = np.abs(ends[:, 0])
    most = np.gcd(np.count_nonzero(radii > radii.max() - 10 * tolerance), len(ends))
    orders = np.arange(most, _LEAST_ORDER - 1, -1)
    found = (_orbits(ends, order, tolerance) for order in orders[most % orders == 0])
    table = next((table for table in found if table is not None), None)
    if table is None:
        return None
    order, count = table.shape
    shapes = space.traction.shape[1] * bool((space.traction >= 0).any())
    numbers = np.arange(order * count * (shapes + 1)).reshape(order, -1)
    functions = np.full(space.local.shape[:2], -1)
    functions[table, :shapes] = numbers[:, : count * shapes].reshape(order, count, shapes)
    of_node = np.empty(len(ends), dtype=np.int64)
    of_node[mesh.elements[table, 0]] = numbers[:, count * shapes :]
    functions[:, -2:] = of_node[mesh.elements]
    dofs = np.empty((numbers.size, 2), dtype=np.int64)
    dofs[functions[functions >= 0]] = space.local[functions >= 0]
    return Sectors(functions, dofs.reshape(order, -1, 2))


if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm


def diameter(space: FunctionSpace) -> float:
    """Of a symmetric body."""
    points = space.mesh.points
    outermost = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()]
    return float(np.linalg.norm(points - outermost, axis=1).max())


class CirculantStore:
    """A `Store`. A mode mixes pairs at all distances, so its lags run from 0 to the one tail."""

    def __init__(
        self,
        space: FunctionSpace,
        sectors: Sectors,
        pairs: ElementPairs,
        steps: int,
        compression: float,
        comm: "Comm",
    ) -> None:
        """Collective. The ranks share the element pairs of one sector's rows, then the modes."""
        self._sectors = sectors
        self._size = 2 * sectors.dofs[0].size
        self._modes = modes = owned_range(sectors.modes, comm.rank, comm.size)
        self._entries = slice(self._size * modes.start, self._size * modes.stop)
        self.touched = np.arange(space.size)
        self.first_block = one_block(space, pairs, 0, comm.rank, comm.size)  # sparse as it is
        farthest = diameter(space)
        self.settled = int(tail_start(farthest, space.cs))
        stop = min(self.settled, steps) if compression else steps
        tail = find_tail(space.cs, self.settled, self.settled, steps, compression)
        band = pairs.band((0.0, farthest), range(stop), tail)

        stride = padded(stop + (tail.depth if tail else 0))
        order, functions, _ = sectors.dofs.shape
        local = np.where(
            sectors.functions[..., None] < 0, -1, 2 * sectors.functions[..., None] + [0, 1]
        )
        rows = make_clusters(local, 2 * np.arange(functions + 1))
        others = owned_range(order, comm.rank, comm.size)
        columns = make_clusters(local, 2 * functions * np.array([others.start, others.stop]))
        dense = np.empty((modes.stop - modes.start, self._size, self._size, stride))
        for function in range(functions):
            own = np.zeros((2, others.stop - others.start, functions, 2, stride))
            band.fill(rows, columns, np.array([(function, 0, 0, stride, 0)], JOB), own.ravel())
            whole = np.concatenate(comm.allgather(own), axis=1)
            dense[:, 4 * function : 4 * function + 4] = sectors.mode_rows(whole, modes)

        bounds = [0, *(lag for lag in BURSTS if lag < stop), stop]
        size = self._size
        blocks = Blocks(compression, space.size)
        starts = range(0, size * len(dense), size)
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
        sums = np.zeros((2, *modes.shape))
        out = np.empty((2, *x.shape[::-1]))
        sums[:, self._entries] = self._sum.steady_sums(modes[self._entries], horizon)
        for which, column in np.ndindex(out.shape[:2]):
            self._sectors.from_modes(sums[which, :, column].copy(), out[which, column])
        return out.swapaxes(1, 2)
