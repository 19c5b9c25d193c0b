"""The history sum in 3D, from stored blocks that vanish once the S front has passed.

In the paper's form, which acts on the displacement increment U, V and K vanish behind the S front,
but W becomes the static operator and stays. So W is differenced once more in time, and acts on the
displacement u itself. To keep the blocks symmetric, the first equation is summed over the steps.
With the traction psi, the load F, the running sum V' of V over the lags, and the difference W' of W
between two lags,

    V' psi - K u = 0,        -K^T psi + W' u = -F.

These are the blocks that are stored. Their sum over all lags is the static system, and between the
P and the S front they are linear in the lag. `IncrementForm` turns their history sum back into the
paper's.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history import Store
from tdbem_mpi.bem.history.convolution import Convolution


class IncrementForm:
    """Converts between the paper's unknowns and sums, and those of the stored 3D blocks.

    `accumulate` adds up the paper's displacement increments U to the displacement u, on which the
    stored blocks act. `convert_sums` takes the difference of the first equation between two steps.
    The two conversions bring lag 0 into the history sum, as -V(0) and W(0) times the last step's
    traction and displacement. The arrays may be vectors of dofs, or their Fourier transforms.
    """

    def __init__(self, is_displacement: Floats, apply_lag_zero: Callable[[Any], Any]) -> None:
        """`is_displacement` is 1 at a displacement and 0 at a traction.

        `apply_lag_zero` multiplies by the block diagonal matrix of -V(0) and W(0).
        """
        self._is_displacement = is_displacement
        self._apply_lag_zero = apply_lag_zero
        self.reset()

    def reset(self) -> None:
        """Forget all recorded steps."""
        self._state: Any = 0.0  # psi and u of the last step
        self._first_equation: Any = 0.0  # that step's stored sum, in the rows of the tractions

    def accumulate(self, last: Any) -> Any:
        """Return step n - 1's tractions and total displacements, on which the stored blocks act.

        `last` holds that step's tractions and displacement increments.
        """
        self._state = self._state * self._is_displacement + last
        return self._state

    def convert_sums(self, sums: Any, needed: bool) -> None:
        """Turn the stored blocks' `sums` of step n into the paper's, in place, if `needed`.

        Call it in every step, since the next step's conversion uses these sums.
        """
        previous = self._first_equation
        self._first_equation = sums * (1 - self._is_displacement)
        if needed:
            sums += self._apply_lag_zero(self._state) - previous


class FiniteBlocks(Store, Protocol):
    """A store of the 3D blocks in the form that vanishes once the S front has passed."""

    def lag_moments(self, x: Floats) -> Floats:
        """Return the sums over l >= 1 of S(l) x and of l S(l) x, as (2, touched, count)."""

    def for_cases(self, count: int) -> Convolution:
        """Return a history sum over the same blocks for `count` cases that march together."""


class IncrementStore:
    """The `BoundedStore` of 3D tiles: it gives the paper's history sum from the `stored` blocks."""

    def __init__(self, space: FunctionSpace, stored: FiniteBlocks) -> None:
        self._stored = stored
        self.touched = stored.touched
        self.first_block = stored.first_block
        self.settled = stored.settled
        is_displacement = np.isin(np.arange(space.size), space.displacement)
        self._is_displacement = is_displacement[self.touched].astype(float)
        block = stored.first_block
        in_v_or_w = is_displacement[block.row] == is_displacement[block.col]
        local_index = np.zeros(space.size, np.int32)
        local_index[self.touched] = np.arange(self.touched.size)
        rows = local_index[block.row[in_v_or_w]]
        columns = local_index[block.col[in_v_or_w]]
        signs = 2 * self._is_displacement[rows] - 1
        shape = self.touched.size, self.touched.size
        self._lag_zero = sp.csr_matrix((block.data[in_v_or_w] * signs, (rows, columns)), shape)
        self._form = IncrementForm(self._is_displacement, self._lag_zero.dot)

    @property
    def nbytes(self) -> int:
        return self._stored.nbytes

    @property
    def multiplications(self) -> int:
        return self._stored.multiplications

    def reset(self) -> None:
        self._stored.reset()
        self._form.reset()

    def advance(self, n: int, remaining: int, last: Floats, out: Floats) -> None:
        self._stored.advance(n, remaining, self._form.accumulate(last), out)
        self._form.convert_sums(out, needed=remaining > 0)

    def for_cases(self, count: int) -> Callable[[int, int, Floats, Floats], None]:
        """Return `advance` for `count` cases that march together, starting from rest.

        Its vectors are (touched * count,), with the cases of each dof side by side.
        """

        def apply_lag_zero(x: Floats) -> Floats:
            return np.ravel(self._lag_zero @ x.reshape(-1, count))

        stored = self._stored.for_cases(count)
        form = IncrementForm(self._is_displacement.repeat(count), apply_lag_zero)

        def advance(n: int, remaining: int, last: Floats, out: Floats) -> None:
            stored.advance(n, remaining, form.accumulate(last), out)
            form.convert_sums(out, needed=remaining > 0)

        return advance

    def steady_sums(self, x: Floats, horizon: int) -> Floats:
        """Return the slope and offset of the history sum, as `BoundedStore.steady_sums` does.

        The tractions in `x` must be zero. `horizon` is not used, since the lags end by themselves.
        """
        total, moment = self._stored.lag_moments(x)
        is_displacement = self._is_displacement[:, None]
        lag_zero = self._lag_zero @ x
        spring = (total + lag_zero) * is_displacement
        drag = np.where(is_displacement, spring / 2 - moment - lag_zero, total)
        return np.array([spring, drag])
