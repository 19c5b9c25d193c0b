"""The Toeplitz history sum, and the interface of the stores that compute it.

The space-time matrix is block lower triangular and Toeplitz. So step n solves

    S(0) x(n) = f(n) - h(n),        h(n) = sum over l = 1..n of S(l) x(n - l),

where x(n) holds the step's tractions and displacement increments, l is the lag, and
S(l) = [[V, -K], [-K^T, W]]. h(n) is the history sum, and S(0) is the first block.

A store holds the blocks S(l) of one body, and computes its history sum. There are three kinds:

    tiled.py        any mesh: the blocks are cut into tiles, and compressed
    circulant.py    a 2D mesh with rotational symmetry: one small tile for each Fourier mode
    fft/            a flat regular mesh, or lattice: the blocks are convolutions in space too

Each kind has a `StorePlan`, which predicts its memory, assembles it, and says how to solve with
its first block. store.py chooses the kind, and body_owners.py the ranks of each body. None of these
starts MPI. history_sum.py adds up the sums of all ranks and bodies, and first_block.py solves with
S(0).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.parallel import Comm

_LAGS_AT_FRONTS = 4  # that a pair of dofs has, however near they lie


class Store(Protocol):
    """One rank's part of a body's blocks S(l). The ranks' history sums add up to the body's."""

    touched: Ints  # the body's dofs that this rank reads and adds to; its vectors hold only these
    first_block: sp.coo_matrix  # this rank's entries of S(0), without the mass matrix
    settled: int  # a lag by which the S front has passed every pair of elements

    @property
    def nbytes(self) -> int:
        """The memory that this rank's stored blocks take."""

    @property
    def multiplications(self) -> int:
        """The number of multiplications that `advance` has done so far, for benchmarks."""

    def advance(self, n: int, remaining: int, last: Floats, out: Floats) -> None:
        """Record `last` = x(n - 1), and put step n's history sum in `out`. Both are (touched,).

        Call it for n = 1, 2, ... in turn. `remaining` is the number of sums that the run still
        needs, this one included. With `remaining` = 0 the step is only recorded. After that, sums
        may resume only at an n that is a multiple of MAX_STEPS_PER_PRODUCT, and the sum of that
        step n is not valid.
        """

    def reset(self) -> None:
        """Forget all recorded steps."""


class BoundedStore(Store, Protocol):
    """The store of a bounded body, whose rigid-body motions must stay free of force."""

    def steady_sums(self, x: Floats, horizon: int) -> Floats:
        """Return the slope A and offset B of the history sum, if every step has the same solution.

        Each column of `x` (touched, count) is one such solution. The sum of step n then tends to
        (n + 1/2) A + B. The result is (2, touched, count), from the lags 1 to `horizon`. The run
        must have more than `settled` steps. In 2D without compression, only A is valid.
        """


class Stencil(Protocol):
    """One rank's rows of a body's first block, applied without a matrix.

    Its methods take a vector of the `touched` dofs, and return its `rows`.
    """

    rows: Ints  # among the body's dofs; each dof is a row of one rank
    touched: Ints  # the body's dofs that those rows are coupled to
    diagonal: Floats  # (rows,): approximately the diagonal of S(0)

    def multiply(self, x: Floats) -> Floats:
        """Return S(0) x, without the mass matrix."""

    def precondition(self, right: Floats) -> Floats:
        """Return approximately S(0)^-1 `right`, where S(0) includes the mass matrix."""


class Memory(NamedTuple):
    """A predicted amount of memory, in bytes."""

    distributed: float  # the total of what is divided among the ranks
    per_rank: float  # what every rank needs in addition


@dataclass(frozen=True, eq=False)
class StorePlan(ABC):
    """How the blocks of one body will be stored in a run of `steps` steps.

    Only `assemble` communicates, so `tdbem check` can use a plan without MPI.
    """

    space: FunctionSpace
    steps: int
    method: Method

    is_lattice: ClassVar[bool] = False  # whether Fourier transforms in space apply the blocks

    @abstractmethod
    def assemble(self, comm: Comm) -> Store:
        """Collective. Integrate this rank's part of the blocks, and return its store."""

    @abstractmethod
    def memory(self) -> Memory:
        """Predict the memory that the store takes during the steps."""

    @abstractmethod
    def assembly_bytes(self, ranks: int) -> float:
        """Predict by how much one of so many `ranks` passes that while the store is assembled."""

    def work(self) -> float:
        """Estimate the multiplications of one step's history sum, quickly and to a factor of two.

        By default each pair of dofs has a third of the lags in which an S wave crosses the body.
        """
        diameter = float(np.linalg.norm(np.ptp(self.space.mesh.points, axis=0)))
        return self.space.size**2 * min(diameter / self.space.cs / 3 + _LAGS_AT_FRONTS, self.steps)

    @property
    def memory_exponent(self) -> int:
        """The p in memory ~ h^-p, for the element size h. By default memory ~ elements^2."""
        return 2 * (self.space.mesh.dimension - 1)

    def direct_solver_entries(self) -> float:
        """Estimate the nonzeros of S(0), from which the direct solver's memory is predicted.

        Return 0 if `memory` already covers the solver.
        """
        return 0.0

    @property
    def matrix_free(self) -> bool:
        """Whether S(0) is given by `stencil`, and not by the entries of `Store.first_block`."""
        return False

    def stencil(self, rank: int, ranks: int) -> Stencil:
        """Return one rank's rows of a `matrix_free` S(0)."""
        raise NotImplementedError
