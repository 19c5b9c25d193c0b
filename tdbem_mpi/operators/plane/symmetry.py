"""Bodies that a turn by 2 pi / g maps onto themselves: disks, rings, cavities, gears.

With vectors in the frame of their own sector, every block is circulant in the sectors. A Fourier
transform over the sectors splits it into g/2 + 1 small matrices, whatever the loads and supports.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.runtime.compiled import kernel

_LEAST_ORDER = 16  # with fewer sectors, following the fronts tile by tile saves as much


@kernel
def _to_sectors(x: Floats, unknowns: Ints, turns: Complexes) -> Floats:
    own = np.empty((unknowns.shape[0], 2 * unknowns.shape[1]))
    for s, f in np.ndindex(unknowns.shape[:2]):
        i, j = unknowns[s, f, 0], unknowns[s, f, 1]
        z = complex(x[i] if i >= 0 else 0.0, x[j] if j >= 0 else 0.0) * turns[s, 0].conjugate()
        own[s, 2 * f], own[s, 2 * f + 1] = z.real, z.imag
    return own


@kernel
def _from_sectors(own: Floats, unknowns: Ints, turns: Complexes, out: Floats) -> None:
    for s, f in np.ndindex(unknowns.shape[:2]):
        z = complex(own[s, 2 * f], own[s, 2 * f + 1]) * turns[s, 0]
        for axis, value in enumerate((z.real, z.imag)):
            if unknowns[s, f, axis] >= 0:
                out[unknowns[s, f, axis]] = value


@dataclass(frozen=True, eq=False)
class Sectors:
    """A sector's vector-valued functions are its tractions, then the nodes that start elements."""

    functions: Ints  # as `Space.local`, without the axis: sector * functions of one + place, or -1
    unknowns: Ints  # (sectors, functions of one, 2); -1 where there is none

    @property
    def order(self) -> int:
        return len(self.unknowns)

    @cached_property
    def turns(self) -> Complexes:
        return np.exp(2j * np.pi * np.arange(self.order) / self.order)[:, None]

    @property
    def modes(self) -> int:
        return self.order // 2 + 1

    def to_modes(self, x: Floats) -> Floats:
        """Flat (modes, functions, components, real and imaginary part)."""
        own = _to_sectors(x, self.unknowns, self.turns)
        return np.fft.rfft(own, axis=0).ravel().view(float)

    def from_modes(self, modes: Floats, out: Floats) -> None:
        """The inverse of `to_modes`."""
        own = np.fft.irfft(modes.view(complex).reshape(self.modes, -1), self.order, axis=0)
        _from_sectors(own, self.unknowns, self.turns, out)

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
        out[:, :, 0, :, :, 1], out[:, :, 1, :, :, 0] = spectrum.imag, -spectrum.imag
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


def find_sectors(space: Space) -> Sectors | None:
    """The finest rotational symmetry of the mesh, if it is worth using."""
    mesh = space.mesh
    if mesh.dimension != 2 or mesh.cracks:
        return None
    ends, tolerance = mesh.points[mesh.elements] @ np.array([1, 1j]), 1e-10 * mesh.measures.min()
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
    unknowns = np.empty((numbers.size, 2), dtype=np.int64)
    unknowns[functions[functions >= 0]] = space.local[functions >= 0]
    return Sectors(functions, unknowns.reshape(order, -1, 2))
