"""One step's contact problem, condensed onto its candidates, with a distributed compliance matrix.

Tractions, gaps and slips are (this rank's candidates, components); see projection.py.
"""

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.laws import FrictionCone
from tdbem_mpi.contact.ownership import Ranges
from tdbem_mpi.runtime.compiled import kernel
from tdbem_mpi.runtime.parallel import sum_in_place
from tdbem_mpi.runtime.petsc import PETSc, petsc_indices


class Csr(NamedTuple):
    """A matrix in compressed sparse row form, which kernels can take as an argument."""

    starts: Ints  # (rows + 1,)
    columns: Ints
    values: Floats


@kernel
def multiply_add(matrix: Csr, traction: Floats, free: Floats) -> Floats:
    """Return free + matrix @ traction for a square matrix. All are (constraints, components)."""
    y = free.copy()
    flat_y = y.ravel()
    flat = traction.ravel()
    for row in range(y.size):
        total = flat_y[row]
        for k in range(matrix.starts[row], matrix.starts[row + 1]):
            total += matrix.values[k] * flat[matrix.columns[k]]
        flat_y[row] = total
    return y


@kernel
def _local_stiffness(compliance: Csr, components: int) -> Floats:
    """Return one over each constraint's largest diagonal entry of a square matrix."""
    diagonal = np.zeros((compliance.starts.size - 1) // components)
    for row in range(components * diagonal.size):
        i = row // components
        for k in range(compliance.starts[row], compliance.starts[row + 1]):
            if compliance.columns[k] == row:
                diagonal[i] = max(diagonal[i], compliance.values[k])
    for i in range(diagonal.size):
        diagonal[i] = 1 / diagonal[i]
    return diagonal


class ComplianceMatrix:
    """The sparse compliance of the candidates. Each rank has the columns of its own ones.

    The methods are collective.

    Attributes:
        ranges: the candidates of each rank.
        components: the rows and columns of each candidate.
        sizes: the number of this rank's columns, and of all.
        diagonal_block: this rank's rows of its columns.
        stiffness: (this rank's candidates,), one over the largest diagonal entry of each. It turns
            a gap into a pressure, so it is the natural step length r in project(traction - r y).
    """

    def __init__(self, columns: Csr, ranges: Ranges, components: int) -> None:
        """`columns` has all rows, and this rank's columns, numbered from 0."""
        self._columns = columns
        self.ranges = ranges
        self.components = components
        first = components * ranges.owned.start
        stop = components * ranges.owned.stop
        self.sizes = stop - first, components * ranges.total
        starts = columns.starts[first : stop + 1]
        own = slice(starts[0], starts[-1])
        self.diagonal_block = Csr(starts - own.start, columns.columns[own], columns.values[own])
        self.stiffness = _local_stiffness(self.diagonal_block, components)
        self._transposed: Any = None  # the PETSc Mat, which has its rows where this has its columns

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self._transposed is not None:
            for item in (self._transposed, self._x, self._y):
                item.destroy()
            self._transposed = None

    def own_columns(self) -> sp.csr_matrix:
        """Return all rows of this rank's columns."""
        return sp.csr_matrix(self._columns[::-1], self.sizes[::-1])

    def multiply_add(self, traction: Floats, free: Floats) -> Floats:
        """Return free + compliance @ traction."""
        if self.ranges.comm.size == 1:
            return multiply_add(self.diagonal_block, traction, free)
        if self._transposed is None:
            rows = self.own_columns().tocsc()
            csr = petsc_indices(rows.indptr), petsc_indices(rows.indices), rows.data
            sizes = self.sizes, self.sizes
            self._transposed = PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.ranges.comm)
            self._x, self._y = self._transposed.createVecs()
        self._x.array_w[:] = traction.ravel()
        self._transposed.multTranspose(self._x, self._y)
        return np.asarray(free + self._y.array_r.reshape(free.shape))

    def absolute_row_sums(self) -> Floats:
        """Return the sum of the magnitudes in each row, as (this rank's candidates, components)."""
        starts, _, values = self._columns
        rows = np.repeat(np.arange(self.sizes[1]), np.diff(starts))
        sums = np.bincount(rows, np.abs(values), self.sizes[1]).astype(float)
        sum_in_place(sums, self.ranges.comm)
        return sums.reshape(-1, self.components)[self.ranges.owned]

    @cached_property
    def entries(self) -> Ranges:
        """The nonzero entries of each rank."""
        return Ranges(self._columns.values.size, self.ranges.comm)

    @cached_property
    def gathered(self) -> "ComplianceMatrix":
        """The whole matrix, on each rank alone."""
        size = self.sizes[1]
        starts, columns, values = self._columns
        rows = np.repeat(np.arange(size), np.diff(starts))
        columns = columns + self.components * self.ranges.owned.start
        rows, columns, values = self.entries.gather_together(rows, columns, values)
        order = np.argsort(rows, kind="stable")
        whole = Csr(
            np.searchsorted(rows[order], np.arange(size + 1)), columns[order], values[order]
        )
        return ComplianceMatrix(whole, Ranges(self.ranges.total, MPI.COMM_SELF), self.components)


class ContactProblem(NamedTuple):
    """One step, condensed onto its candidate constraints: y = free + compliance @ traction.

    The methods are collective.
    """

    compliance: ComplianceMatrix
    free: Floats  # (constraints, components): the gaps and slips without contact forces
    weight: Floats  # (constraints,): the length or area of boundary that each stands for

    def gaps_and_slips(self, traction: Floats) -> Floats:
        return self.compliance.multiply_add(traction, self.free)

    def scaled_gaps(self, traction: Floats) -> Floats:
        """Return the gaps (constraints,) under `traction`, times the local stiffness."""
        return np.asarray(self.compliance.stiffness * self.gaps_and_slips(traction)[:, 0])


class ContactSolver(Protocol):
    """A solver for the condensed contact problem of one step: Newton's method, or Uzawa's."""

    def solve(
        self, problem: ContactProblem, cone: FrictionCone, guess: Floats
    ) -> tuple[Floats, int]:
        """Collective. Return the tractions (constraints, components) and the iteration count."""
