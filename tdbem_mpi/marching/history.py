"""The history sum as a distributed PETSc matrix: a shell over the ranks' stores."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, cast

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Method
from tdbem_mpi.operators.rigid import RigidCorrection
from tdbem_mpi.operators.store import BoundedStore, Store
from tdbem_mpi.operators.unknowns import Unknowns
from tdbem_mpi.runtime.petsc import PETSc, gatherer


class History:
    """The context of the shell. Its n-th product takes x(n - 1), remembers it, and gives the sum
    over l >= 1 of S(l) x(n - l), with the same rows on each rank as the first block.
    """

    def __init__(
        self,
        stores: Sequence[Store],
        unknowns: Unknowns,
        steps: int,
        method: Method,
        vector: Any,
        cleanup: ExitStack,
    ) -> None:
        """Collective. `vector` is a distributed Vec of the unknowns, which ends as zero."""
        self.stores, self._steps = stores, steps
        symmetric = method.formulation == "symmetric"
        self.step = 0  # of the last product
        self.idle_until = 0  # the products of earlier steps only remember, and give nothing
        touched = [store.touched + at for store, at in zip(stores, unknowns.offsets, strict=False)]
        self._scatter, self._last = gatherer(vector, np.concatenate(touched))
        self._sums = self._last.duplicate()
        for item in (self._scatter, self._last, self._sums):
            cleanup.callback(item.destroy)
        ends = np.cumsum([0] + [numbers.size for numbers in touched])
        self._places = [slice(*ends[i : i + 2]) for i in range(len(stores))]
        own = slice(*vector.getOwnershipRange())
        # The non-symmetric form has a history in the rows of the tractions only.
        self._rows = None if symmetric else unknowns.softness[own] == 0
        self._corrections = []
        for space, store, at, place in zip(
            unknowns.spaces, stores, unknowns.offsets, self._places, strict=False
        ):
            if symmetric and space.mesh.bounded and steps > store.settled:
                rows, add_up = (
                    np.arange(own.start, own.stop) - at,
                    partial(self._rows_of_sum, place, vector),
                )
                drag, comm = (
                    bool(method.compression) or not space.has_tails,
                    vector.getComm().tompi4py(),
                )
                bounded = cast(BoundedStore, store)
                self._corrections.append(RigidCorrection(space, bounded, drag, rows, add_up, comm))
        vector.zeroEntries()

    def _add_up(self, out: Any) -> None:
        out.zeroEntries()
        self._scatter.scatter(self._sums, out, addv=True, mode=True)

    def _rows_of_sum(self, place: slice, vector: Any, values: Floats) -> Floats:
        self._sums.zeroEntries()
        self._sums.array[place] = values
        self._add_up(vector)
        return np.array(vector.array_r)

    def reset(self) -> None:
        self.step = 0
        for store in self.stores:
            store.reset()
        for correction in self._corrections:
            correction.reset()

    def mult(self, _: Any, last: Any, out: Any) -> None:
        self.step = n = self.step + 1
        left = self._steps - n if n >= self.idle_until else 0
        self._scatter.scatter(last, self._last)
        given, sums = self._last.array_w, self._sums.array_w
        for store, place in zip(self.stores, self._places, strict=True):
            store.advance(n, left, given[place], sums[place])
        self._add_up(out)
        for correction in self._corrections:
            correction.add(n, last.array_r, out.array_w)
        if self._rows is not None:
            out.array_w[:] *= self._rows


def history_matrix(history: History, vector: Any) -> Any:
    matrix = PETSc.Mat().createPython((vector.getSizes(),) * 2, history, comm=vector.getComm())
    matrix.setUp()
    return matrix
