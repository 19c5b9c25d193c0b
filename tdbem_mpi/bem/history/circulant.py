"""The circulant store, for a 2D mesh with rotational symmetry: a disk, a ring, a cavity, a gear.

A rotation by 2 pi / g maps such a mesh onto itself, and divides it into g sectors. With each vector
in the frame of its own sector, every block S(l) is circulant in the sectors. A Fourier transform
over the sectors then splits it into g/2 + 1 small matrices, which are stored as one tile each.
Loads and supports need not be symmetric.

Here a "function" is a vector-valued shape function, which has two dofs.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints, off_round, owned_range
from tdbem_mpi.bem.element_pairs import JOB, Band, ElementPairs, element_pairs, padded
from tdbem_mpi.bem.function_space import FunctionSpace, make_clusters
from tdbem_mpi.bem.history import Memory, Store, StorePlan
from tdbem_mpi.bem.history.compression import DenseTile, PackedBlocks, spatial_tolerance
from tdbem_mpi.bem.history.convolution import Convolution
from tdbem_mpi.bem.history.tile_plans import find_tail
from tdbem_mpi.bem.history.tiled import (
    FIRST_BLOCK_BYTES_2D,
    MatrixCounts,
    count_matrices_2d,
    one_block,
    window_bytes_2d,
)
from tdbem_mpi.bem.history.tiling import STEPS_PER_PRODUCT, Tiles
from tdbem_mpi.bem.tail import tail_start
from tdbem_mpi.runtime.compiled import kernel
from tdbem_mpi.runtime.parallel import Comm, exchange

_MIN_SECTORS = 16  # with fewer, the tiled store saves as much by following the fronts
_ASSEMBLY_COPIES = 3  # of the uncompressed modes, beside the stored ones; from measured runs
_SYMMETRY_TOLERANCE = 1e-10  # on the positions of nodes, relative to the shortest element
_BORDER_ANGLE = off_round(0, 0.0137)  # radians between the x axis and the border of a sector
_SORTING_ANGLE = off_round(0.7, 0.031)  # of the direction along which a sector's nodes are sorted


@kernel
def _to_sector_frames(x: Floats, dofs: Ints, rotations: Complexes) -> Floats:
    """Return the dof vector `x` as (sectors, dofs of one), each row in its own sector's frame.

    `dofs` and `rotations` are those of `Sectors`.
    """
    local = np.empty((dofs.shape[0], 2 * dofs.shape[1]))
    for s, f in np.ndindex(dofs.shape[:2]):
        i = dofs[s, f, 0]
        j = dofs[s, f, 1]
        z = complex(x[i] if i >= 0 else 0.0, x[j] if j >= 0 else 0.0) * rotations[s, 0].conjugate()
        local[s, 2 * f] = z.real
        local[s, 2 * f + 1] = z.imag
    return local


@kernel
def _from_sector_frames(local: Floats, dofs: Ints, rotations: Complexes, out: Floats) -> None:
    """Rotate `local` (sectors, 2 * functions) back to the fixed axes, into the dof vector `out`."""
    for s, f in np.ndindex(dofs.shape[:2]):
        z = complex(local[s, 2 * f], local[s, 2 * f + 1]) * rotations[s, 0]
        for axis, value in enumerate((z.real, z.imag)):
            if dofs[s, f, axis] >= 0:
                out[dofs[s, f, axis]] = value


@dataclass(frozen=True, eq=False)
class Sectors:
    """The division of a rotationally symmetric mesh into equal sectors.

    A sector's vector-valued shape functions, or "functions", are those of its tractions, and then
    those of the displacements at its elements' first nodes.
    """

    # (elements, functions of one element): each one's number, counted sector by sector; or -1.
    functions: Ints
    dofs: Ints  # (sectors, functions of one sector, 2); -1 where there is no dof

    @property
    def order(self) -> int:
        """The number of sectors."""
        return len(self.dofs)

    @cached_property
    def rotations(self) -> Complexes:
        """The rotation from the first sector to each, as a complex factor: (sectors, 1)."""
        return np.exp(2j * np.pi * np.arange(self.order) / self.order)[:, None]

    @property
    def modes(self) -> int:
        """The number of Fourier modes of real data on the sectors."""
        return self.order // 2 + 1

    @property
    def mode_size(self) -> int:
        """The real unknowns of one mode: a real and an imaginary part for each dof of a sector."""
        return 2 * self.dofs[0].size

    def to_modes(self, x: Floats) -> Floats:
        """Return the Fourier transform of a dof vector over the sectors.

        It is flat, in the order (modes, functions, components, real and imaginary part).
        """
        local = _to_sector_frames(x, self.dofs, self.rotations)
        return np.fft.rfft(local, axis=0).ravel().view(float)

    def from_modes(self, modes: Floats, out: Floats) -> None:
        """Put into `out` the dof vector whose transform by `to_modes` is `modes`."""
        local = np.fft.irfft(modes.view(complex).reshape(self.modes, -1), self.order, axis=0)
        _from_sector_frames(local, self.dofs, self.rotations, out)

    def mode_rows(self, rows: Floats, modes: slice) -> Floats:
        """Transform one shape function's rows of the blocks into its rows of the Fourier `modes`.

        `rows` (2, sectors, functions, 2, matrices) belong to a function of the first sector. The
        last axis runs over the lags, and then the tail. The result is (modes, 4, 4 * functions,
        matrices), since each of the two components has a real and an imaginary part.
        """
        local = (rows[:, :, :, 0] + 1j * rows[:, :, :, 1]) / self.rotations[:, :, None]
        spectrum = np.fft.rfft(np.stack([local.real, local.imag], axis=3), axis=1)[:, modes]
        # Each complex factor becomes a real 2 x 2 matrix.
        out = np.empty((spectrum.shape[1], 2, 2, *spectrum.shape[2:4], 2, spectrum.shape[4]))
        spectrum = spectrum.swapaxes(0, 1)
        out[:, :, 0, :, :, 0] = out[:, :, 1, :, :, 1] = spectrum.real
        out[:, :, 0, :, :, 1] = spectrum.imag
        out[:, :, 1, :, :, 0] = -spectrum.imag
        return out.reshape(len(out), 4, 4 * rows.shape[2], rows.shape[4])


def _elements_by_sector(ends: Complexes, order: int, tolerance: float) -> Ints | None:
    """Return a table (sectors, elements of one) in which each column is an element's images.

    `ends` (elements, 2) are complex positions about the centre. Return None if the rotation by
    2 pi / `order` does not map the elements onto each other.
    """
    angle = np.angle(ends[:, 0] * np.exp(1j * _BORDER_ANGLE)) * order / (2 * np.pi)
    sector = np.floor(angle).astype(np.int64) % order
    rotated = ends * np.exp(-2j * np.pi * sector / order)[:, None]
    along = (rotated[:, 0] * np.exp(1j * _SORTING_ANGLE)).real
    table = np.lexsort((along, sector)).reshape(order, -1)
    if (sector[table] != np.arange(order)[:, None]).any():
        return None
    return table if np.abs(rotated[table] - rotated[table[0]]).max() < tolerance else None


def find_sectors(space: FunctionSpace) -> Sectors | None:
    """Return the sectors of the mesh's highest rotational symmetry.

    Return None for a 3D or cracked mesh, or if there are too few sectors to save any work.
    """
    mesh = space.mesh
    if mesh.dimension != 2 or mesh.cracks:
        return None
    ends = mesh.points[mesh.elements] @ np.array([1, 1j])
    tolerance = _SYMMETRY_TOLERANCE * mesh.measures.min()
    ends -= ends[:, 0].mean()
    radii = np.abs(ends[:, 0])
    # The order divides both the number of outermost nodes and the number of elements.
    highest = np.gcd(np.count_nonzero(radii > radii.max() - 10 * tolerance), len(ends))
    orders = np.arange(highest, _MIN_SECTORS - 1, -1)
    for order in orders[highest % orders == 0]:
        table = _elements_by_sector(ends, order, tolerance)
        if table is not None:
            return _number_functions(space, table)
    return None


def _number_functions(space: FunctionSpace, table: Ints) -> Sectors:
    """Number the shape functions sector by sector. Row s of `table` lists sector s's elements."""
    elements = space.mesh.elements
    order, count = table.shape
    shapes = space.traction.shape[1] if (space.traction >= 0).any() else 0
    numbers = np.arange(order * count * (shapes + 1)).reshape(order, -1)
    functions = np.full(space.local.shape[:2], -1)
    functions[table, :shapes] = numbers[:, : count * shapes].reshape(order, count, shapes)
    of_node = np.empty(len(elements), dtype=np.int64)
    of_node[elements[table, 0]] = numbers[:, count * shapes :]
    functions[:, -2:] = of_node[elements]
    dofs = np.empty((numbers.size, 2), dtype=np.int64)
    dofs[functions[functions >= 0]] = space.local[functions >= 0]
    return Sectors(functions, dofs.reshape(order, -1, 2))


def _diameter(space: FunctionSpace) -> float:
    """Return the greatest distance between two nodes of a rotationally symmetric mesh."""
    points = space.mesh.points
    outermost = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()]
    return float(np.linalg.norm(points - outermost, axis=1).max())


@dataclass(frozen=True, eq=False)
class CirculantStorePlan(StorePlan):
    """The plan of a circulant store. Its first block is assembled as a sparse matrix."""

    sectors: Sectors

    def assemble(self, comm: Comm) -> Store:
        pairs = element_pairs(self.space, self.method.quadrature)
        compression = self.method.compression
        return CirculantStore(self.space, self.sectors, pairs, self.steps, compression, comm)

    def work(self) -> float:
        lags = min(_diameter(self.space) / self.space.cs, self.steps)
        return self.sectors.modes * self.sectors.mode_size**2 * lags

    @cached_property
    def _all_modes(self) -> Tiles:
        """One tile that stands for those of all Fourier modes, in the predictions of memory."""
        zero = np.zeros(1, np.int64)
        farthest = np.array([_diameter(self.space)])
        return Tiles(
            rows=zero,
            columns=zero,
            entries=np.array([self.sectors.modes * self.sectors.mode_size**2]),
            nearest=np.zeros(1),
            farthest=farthest,
            stop=tail_start(farthest, self.space.cs),
            square=zero,
        )

    @cached_property
    def _counts(self) -> MatrixCounts:
        return count_matrices_2d(self._all_modes, self.steps, self.method.compression)

    @property
    def _depth(self) -> float:
        """The number of matrices of one mode."""
        return float(self._counts.lags[0] + self._counts.tail_terms[0])

    def memory(self) -> Memory:
        number_bytes = 4 if spatial_tolerance(self.method.compression, self.space.size) else 8
        stored = number_bytes * self._all_modes.entries[0] * self._depth
        # S(0) couples dofs whose supports lie within cP dt.
        lengths = self.space.mesh.measures
        coupled = min((2 + 3 * lengths.mean()) / lengths.sum(), 1) * self.space.size**2
        window = window_bytes_2d(self.space.size, self._counts)
        return Memory(float(stored + FIRST_BLOCK_BYTES_2D * coupled + window), 0.0)

    def assembly_bytes(self, ranks: int) -> float:
        # All modes are integrated and then packed at once, so they exist in several copies.
        modes = _ASSEMBLY_COPIES * 8 * float(self._all_modes.entries[0]) * self._depth / ranks
        pairs = element_pairs(self.space, self.method.quadrature)
        return modes + pairs.band_bytes(self._all_modes.distances, self._depth)


class CirculantStore:
    """The `BoundedStore` of a rotationally symmetric body. Each rank holds some Fourier modes.

    A mode mixes element pairs at all distances. So its lags start at 0, and there is one tail.
    """

    def __init__(
        self,
        space: FunctionSpace,
        sectors: Sectors,
        pairs: ElementPairs,
        steps: int,
        compression: float,
        comm: Comm,
    ) -> None:
        """Collective. Integrate and compress this rank's modes, for a run of `steps` steps."""
        self._sectors = sectors
        size = sectors.mode_size
        modes = owned_range(sectors.modes, comm.rank, comm.size)
        self._owned = slice(size * modes.start, size * modes.stop)  # of a flat transform
        self.touched = np.arange(space.size)
        self.first_block = one_block(space, pairs, 0, comm.rank, comm.size)
        farthest = _diameter(space)
        self.settled = int(tail_start(farthest, space.cs))
        stop = min(self.settled, steps) if compression else steps
        tail = find_tail(space.cs, self.settled, self.settled, steps, compression)
        band = pairs.band((0.0, farthest), range(stop), tail)
        stride = padded(stop + (tail.depth if tail else 0))
        dense = _integrate_modes(sectors, band, stride, modes, comm)

        bounds = [0, *(lag for lag in STEPS_PER_PRODUCT if lag < stop), stop]
        tiles = [
            DenseTile(
                top=start,
                left=start,
                height=size,
                width=size,
                bounds=bounds,
                offset=start * size * stride,
                stride=stride,
                scale=0,
            )
            for start in range(0, size * len(dense), size)
        ]
        blocks = PackedBlocks(compression, space.size)
        blocks.add(dense.ravel(), tiles, tail)
        self._sum = Convolution(blocks, size * len(dense))
        self._mode_sums = np.zeros(size * sectors.modes)  # those of other ranks stay zero
        self.reset = self._sum.reset

    @property
    def nbytes(self) -> int:
        return self._sum.blocks.nbytes

    @property
    def multiplications(self) -> int:
        return self._sum.multiplications

    def advance(self, n: int, remaining: int, last: Floats, out: Floats) -> None:
        modes = self._sectors.to_modes(last)
        self._sum.advance(n, remaining, modes[self._owned], self._mode_sums[self._owned])
        self._sectors.from_modes(self._mode_sums, out)

    def steady_sums(self, x: Floats, horizon: int) -> Floats:
        modes = np.column_stack([self._sectors.to_modes(column.copy()) for column in x.T])
        sums = np.zeros((2, *modes.shape))
        out = np.empty((2, *x.shape[::-1]))
        sums[:, self._owned] = self._sum.steady_sums(modes[self._owned], horizon)
        for which, column in np.ndindex(out.shape[:2]):
            self._sectors.from_modes(sums[which, :, column].copy(), out[which, column])
        return out.swapaxes(1, 2)


def _integrate_modes(sectors: Sectors, band: Band, stride: int, modes: slice, comm: Comm) -> Floats:
    """Collective. Return the matrices (modes, mode size, mode size, stride) of this rank's `modes`.

    Only the first sector's rows of the blocks are integrated. Each rank takes the columns of some
    sectors, and the ranks exchange them before the transform. `band` is the integrator, and
    `stride` the padded number of matrices: the lags, and then those of the tail.
    """
    order, functions, _ = sectors.dofs.shape
    numbers = sectors.functions[..., None]
    local = np.where(numbers < 0, -1, 2 * numbers + [0, 1])
    rows = make_clusters(local, 2 * np.arange(functions + 1))
    owned = owned_range(order, comm.rank, comm.size)
    columns = make_clusters(local, 2 * functions * np.array([owned.start, owned.stop]))
    dense = np.empty((modes.stop - modes.start, sectors.mode_size, sectors.mode_size, stride))
    for function in range(functions):
        entries = np.zeros((2, owned.stop - owned.start, functions, 2, stride))
        band.fill(rows, columns, np.array([(function, 0, 0, stride, 0)], JOB), entries.ravel())
        gathered = np.concatenate(exchange([entries] * comm.size, comm), axis=1)
        dense[:, 4 * function : 4 * function + 4] = sectors.mode_rows(gathered, modes)
    return dense
