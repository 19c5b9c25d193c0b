"""One rank's share of a body's Toeplitz blocks, packed as its tiles are integrated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.operators.compression import SOURCE, pack
from tdbem_mpi.operators.parts import PART
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.operators.tiling import LONGEST_BURST
from tdbem_mpi.runtime.simd import link

# With a tighter `method.compression`, single precision and factors in space would be too coarse.
_SPATIAL_FROM = 1e-8
_FEW_UNKNOWNS = 300  # so small a body fits the processor's cache, and packing would not pay
SINGLE_FROM_LAG = 8
# Errors add up over many lags and entries. With these shares of `method.compression`,
# displacements change by about ten times its value.
_TAIL_SHARE, _ENTRY_SHARE = 0.1, 0.03


@dataclass(frozen=True)
class Placement:
    """Where a tile goes among this rank's unknowns, and where its integrated matrices lie."""

    top: int
    left: int
    height: int
    breadth: int
    bounds: list[int]  # the lags at which its parts start, and the end of the last
    offset: int  # as in a JOB
    stride: int
    size: float  # of an entry whose kernel is 1
    linear: int = -1  # the first lag of a part whose matrices are linear in the lag


def tail_tolerance(compression: float) -> float:
    """The errors of a tail add up over many lags, so it takes only a share of a loose tolerance."""
    return compression * (_TAIL_SHARE if compression >= _SPATIAL_FROM else 1)


def spatial_tolerance(compression: float, unknowns: int) -> float:
    """The error allowed in a kernel's value, or 0 if parts stay whole, in double precision."""
    worthwhile = compression >= _SPATIAL_FROM and unknowns > _FEW_UNKNOWNS
    return _ENTRY_SHARE * compression * worthwhile


def burst_of(lag: int) -> int:
    return min(1 << max(lag.bit_length() - 1, 0), LONGEST_BURST)


class Blocks:
    def __init__(self, compression: float, unknowns: int) -> None:
        link()
        self._tolerance = spatial_tolerance(compression, unknowns)
        self._parts = [np.zeros(0, PART)]
        self._values: list[Floats] = []  # the parts point into these
        self._room = np.zeros(0)
        self.tails: dict[int, Tail] = {}  # by their start

    @property
    def parts(self) -> Any:
        return np.concatenate(self._parts)

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in self._values)

    def _plan(self, tile: Placement, tail: Tail | None) -> list[tuple[Any, Any]]:
        """A PART and a SOURCE for each part of a tile. Lag 0 is not part of the history."""
        place, first = (tile.top, tile.left, tile.height, tile.breadth), tile.bounds[0]
        tolerance = self._tolerance * tile.size
        late = 4 if self._tolerance else 8
        plans = []
        for lag, end in zip(tile.bounds, tile.bounds[1:], strict=False):
            size = late if lag >= SINGLE_FROM_LAG else 8
            depth, span = (2, end - lag) if lag == tile.linear else (end - lag, 0)
            part = *place, lag, -1, depth, span, burst_of(lag), 0, 0, size, 0
            source = tile.offset + lag - first, tile.stride, tolerance * (end - lag >= 4)
            plans += [(part, source)] if lag else []
        if tail is not None:
            at, burst = tile.offset + tile.bounds[-1] - first, burst_of(tail.start - 1)
            plans.append(((*place, tail.start, 0, 1, 0, burst, 0, 0, 8, 0), (at, tile.stride, 0)))
            if tail.depth > 1:
                part = *place, tail.start, 1, tail.depth - 1, 0, burst, 0, 0, late, 0
                plans.append((part, (at + 1, tile.stride, tolerance / math.sqrt(tail.start))))
        return plans

    def add(self, dense: Floats, tiles: Sequence[Placement], tail: Tail | None) -> None:
        """Pack integrated tiles that share a tail."""
        plans = [plan for tile in tiles for plan in self._plan(tile, tail)]
        if not plans:
            return
        parts: Any = np.array([part for part, _ in plans], PART)
        numbers = parts["height"] * parts["breadth"] * parts["depth"]
        if self._room.size < numbers.max():
            self._room = np.empty(2 * numbers.max())
        sources = np.array([source for _, source in plans], SOURCE)
        values = np.empty(((numbers * parts["bytes"] + 7) // 8).sum())  # factors take less
        values.resize(pack(dense, sources, parts, self._room, values), refcheck=False)
        parts["address"] += values.ctypes.data
        self._values.append(values)
        self._parts.append(parts[parts["depth"] > 0])
        if tail is not None:
            self.tails[tail.start] = tail
