"""The blocks of three dimensions, which end when the S front has passed.

From then on V and K are zero, and W is the static operator. So W is differenced once more, and
acts on the displacement u instead of its increment U. To keep the blocks symmetric, the first
equation is summed over the steps. With V' the running sum of V, and W' the difference of W,

    V' psi - K u = 0,        -K^T psi + W' u = -F.

These are the blocks that are stored. Their sum over all lags is the static system, and between the
P and the S front they are linear in the lag.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history.tiled import TiledStore


class IncrementForm:
    """Undoes the sum and the difference, which brings lag 0 into the history: -V(0), and W(0)."""

    def __init__(self, nodal: Floats, carried: Callable[[Any], Any]) -> None:
        """`nodal` is 1 for a displacement and 0 for a traction. `carried` applies that lag."""
        self._nodal = nodal
        self._carried = carried
        self.reset()

    def reset(self) -> None:
        self._state: Any = 0.0  # psi and u of the last step
        self._summed: Any = 0.0  # its sum in the first equation

    def source(self, last: Any) -> Any:
        """What the stored blocks take in, for x(n - 1)."""
        self._state = self._state * self._nodal + last
        return self._state

    def finish(self, sums: Any, due: bool) -> None:
        """Turn the stored blocks' sums into the paper's, if they are `due`."""
        before = self._summed
        self._summed = sums * (1 - self._nodal)
        if due:
            sums += self._carried(self._state) - before


class FiniteStore:
    """A `Store` that gives the paper's history sum from the `stored` blocks."""

    def __init__(self, space: FunctionSpace, stored: TiledStore) -> None:
        self._stored = stored
        self.touched = stored.touched
        self.first_block = stored.first_block
        self.settled = stored.settled
        nodal = np.isin(np.arange(space.size), space.displacement)
        self._nodal = nodal[self.touched].astype(float)
        block = stored.first_block
        kept = nodal[block.row] == nodal[block.col]
        place = np.searchsorted(self.touched, np.arange(space.size)).astype(np.int32)
        rows = place[block.row[kept]]
        columns = place[block.col[kept]]
        values = block.data[kept] * (2 * self._nodal[rows] - 1)
        self._carried = sp.csr_matrix((values, (rows, columns)), (self.touched.size,) * 2)
        self._undoing = IncrementForm(self._nodal, self._carried.dot)

    @property
    def nbytes(self) -> int:
        return self._stored.nbytes

    @property
    def multiplications(self) -> int:
        return self._stored.multiplications

    def reset(self) -> None:
        self._stored.reset()
        self._undoing.reset()

    def advance(self, n: int, left: int, last: Floats, out: Floats) -> None:
        self._stored.advance(n, left, self._undoing.source(last), out)
        self._undoing.finish(out, left > 0)

    def steady_sums(self, x: Floats, horizon: int) -> Floats:
        """For an x without tractions."""
        total, moment = self._stored.lag_moments(x)
        nodal = self._nodal[:, None]
        first = self._carried @ x
        static = (total + first) * nodal
        return np.array([static, np.where(nodal, static / 2 - moment - first, total)])
