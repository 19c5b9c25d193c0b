"""The systems of cases that march together, and do their large matrix products at once.

A product of a matrix with one vector waits for memory. That holds for the early lags of the history
sum, and for the dense inverse of a first block. With a column for each case, the same matrix is
read once for all. It pays for 3D tiles; those in 2D have few early lags, and gain nothing.
"""

from contextlib import ExitStack
from typing import Any, cast

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.history.convolution import WINDOW_SHIFT
from tdbem_mpi.bem.history.increment_form import IncrementStore
from tdbem_mpi.bem.history.tiled import TiledStorePlan
from tdbem_mpi.bem.history.tiling import MAX_STEPS_PER_PRODUCT
from tdbem_mpi.runtime.petsc import event, managed
from tdbem_mpi.solver.operators import Operators
from tdbem_mpi.solver.system import PoincareSteklov


def can_march_together(operators: Operators) -> bool:
    """Return whether a `JointSystem` serves these operators: 3D tiles, marched through once."""
    if operators.method.solver == "uzawa-spacetime":
        return False
    return all(
        isinstance(plan, TiledStorePlan)
        and not plan.space.has_tails
        and not plan.space.mesh.mouths.size
        for plan in operators.plans
    )


def bytes_per_case(system: PoincareSteklov) -> int:
    """Return this rank's memory for the recent steps and the pending sums of one further case."""
    further_steps = WINDOW_SHIFT + 3 * MAX_STEPS_PER_PRODUCT
    return sum(
        8 * store.touched.size * (min(store.settled, system.steps) + further_steps)
        for store in system.history.stores
    )


class JointSystem:
    """Gives each of `count` cases a system, in `systems`. Every method is collective.

    They must march in lock step: none may begin a step before all have solved the one before. One
    that has failed may stay behind.
    """

    def __init__(self, shared: PoincareSteklov, count: int, cleanup: ExitStack) -> None:
        """`shared` has the blocks. The new PETSc objects live until `cleanup` closes."""
        self._shared = shared
        stores = cast(list[IncrementStore], shared.history.stores)
        self._advances = [store.for_cases(count) for store in stores]
        self._summed = 0  # the last step n whose h(n) is known
        self.systems = [_CaseSystem(shared, self, cleanup) for _ in range(count)]
        cleanup.callback(self.systems.clear)  # a cycle of references would keep the blocks alive

    def sum_histories(self, n: int) -> None:
        """Give every system its history sum h(n), unless they have it. n counts from 0."""
        if n <= self._summed:
            return
        self._summed = n
        with event("History"):
            last = np.column_stack([case.history.gather(case.x).copy() for case in self.systems])
            sums = np.empty_like(last)
            remaining = self._shared.steps - n
            for advance, own in zip(self._advances, self._shared.history.store_slices, strict=True):
                advance(n, remaining, last[own].ravel(), sums[own].ravel())
            for k, case in enumerate(self.systems):
                case.history.complete(n, last[:, k], sums[:, k], case.x, case.history_sum)
        if inverse := self._shared.first_block.inverse:
            with event("Solve"):
                inverse.apply_to_all([case.unloaded_right_side() for case in self.systems])


class _CaseSystem(PoincareSteklov):
    """One case's solution and history, with the blocks and the solver of a shared system."""

    def __init__(self, shared: PoincareSteklov, joint: JointSystem, cleanup: ExitStack) -> None:
        vars(self).update(vars(shared))
        self.step = 0
        self.history = shared.history.for_another_case()
        vectors = [managed(cleanup, shared.x.duplicate()) for _ in range(3)]
        for vector in vectors:
            vector.zeroEntries()
        # With a dense inverse, `_unloaded` is the present step's solution under no loads.
        self.x, self.history_sum, self._unloaded = vectors
        self._joint = joint

    def next_step(self) -> None:
        self._joint.sum_histories(self.step)
        self.step += 1

    def unloaded_right_side(self) -> Any:
        """Put the present step's right-hand side under no loads in `_unloaded`, and return that."""
        self._set_right(np.zeros(self.x.local_size), with_history=True)
        self._right.copy(self._unloaded)
        return self._unloaded

    def solve(self, right: Floats) -> None:
        if self.first_block.inverse:  # forces on a few nodes read only a few of its columns
            self.x.waxpy(1, self.response(right), self._unloaded)
        else:
            super().solve(right)
