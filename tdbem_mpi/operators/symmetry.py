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
                out[unknowns[s, f, axis]] += value


@dataclass(frozen=True, eq=False)
class Sectors:
    """A sector's vector-valued functions are its tractions, then the nodes that start elements."""

    elements: Ints  # (sectors, elements of one)
    functions: Ints  # (all elements, degree + 3): sector * functions of one + place within it
    unknowns: Ints  # (sectors, functions of one, 2); -1 where clamped
    tractions: int  # of one sector

    @cached_property
    def turns(self) -> Complexes:
        return np.exp(2j * np.pi * np.arange(len(self.elements)) / len(self.elements))[:, None]

    @property
    def modes(self) -> int:
        return len(self.elements) // 2 + 1

    def to_modes(self, x: Floats) -> Floats:
        """Flat (modes, functions, components, real and imaginary part)."""
        own = _to_sectors(x, self.unknowns, self.turns)
        return np.fft.rfft(own, axis=0).ravel().view(float)

    def add_modes(self, modes: Floats, out: Floats) -> None:
        """Add the inverse of `to_modes` to `out`."""
        own = np.fft.irfft(modes.view(complex).reshape(self.modes, -1), len(self.elements), axis=0)
        _from_sectors(own, self.unknowns, self.turns, out)

    def add_rows(self, element: int, rows: Floats, modes: slice, out: Floats) -> None:
        """Add the rows (matrices, 2 * local functions, 2 * all functions) of one element, and of
        its images, to `out` (modes, matrices, 4 * functions, 4 * functions).
        """
        order, count = self.unknowns.shape[:2]
        for local, function in enumerate(self.functions[element]):
            sector, place = divmod(int(function), count)
            x, y = (
                rows[:, 2 * local + axis].view(complex).reshape(-1, order, count) for axis in (0, 1)
            )
            cos, sin = self.turns[sector, 0].real, self.turns[sector, 0].imag
            for axis, row in enumerate((cos * x + sin * y, cos * y - sin * x)):
                own = np.roll(row / self.turns, -sector, axis=1).view(float)
                spectrum = np.fft.rfft(own, axis=1)[:, modes].transpose(1, 0, 2)
                at = 4 * place + 2 * axis
                out[:, :, at].view(complex)[:] += spectrum
                out[:, :, at + 1].view(complex)[:] += 1j * spectrum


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
    ends, tolerance = space.ends - space.ends[:, 0].mean(), 1e-10 * space.lengths.min()
    radii = np.abs(ends[:, 0])
    most = np.gcd(np.count_nonzero(radii > radii.max() - 10 * tolerance), len(ends))
    orders = np.arange(most, _LEAST_ORDER - 1, -1)
    found = (_orbits(ends, order, tolerance) for order in orders[most % orders == 0])
    table = next((table for table in found if table is not None), None)
    if table is None:
        return None
    (order, count), shapes = table.shape, space.degree + 1
    numbers = np.arange(order * count * (shapes + 1)).reshape(order, -1)
    functions = np.empty((len(ends), shapes + 2), dtype=np.int64)
    functions[table, :shapes] = numbers[:, : count * shapes].reshape(order, count, shapes)
    of_node = np.empty(len(ends), dtype=np.int64)
    of_node[space.elements[table, 0]] = numbers[:, count * shapes :]
    functions[:, shapes:] = of_node[space.elements]
    unknowns = np.empty((numbers.size, 2), dtype=np.int64)
    unknowns[functions] = space.local
    return Sectors(table, functions, unknowns.reshape(order, -1, 2), count * shapes)
