"""The force of each support, from the equations that its prescribed displacements replace.

These nodal forces keep a body in balance on any mesh. The sum of the traction does not: at the root
of a coarse cantilever it is off by half.
"""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case
from tdbem_mpi.marching.equilibrium.start import Start
from tdbem_mpi.marching.forcing import Forcing
from tdbem_mpi.marching.loop import Stretch
from tdbem_mpi.operators.unknowns import Unknowns
from tdbem_mpi.results.supports import Support, reactions, supported_sides
from tdbem_mpi.runtime.parallel import Comm


def _around(corners: Ints, weights: Floats, nodes: int) -> Floats:
    """(nodes, d): the sum of the `weights` (elements, d) of the elements with these `corners`."""
    found = np.zeros((nodes, weights.shape[1]))
    np.add.at(found, corners, weights[:, None])
    return found


class Reactions:
    """Sides that meet at a node share its force by their areas there. The traction then moves
    between them what that split misses, so that a uniform stress gives each side its own force.
    """

    def __init__(self, case: Case, unknowns: Unknowns, own: slice, comm: Comm) -> None:
        self._comm, self._d = comm, case.dimension
        self.sides = supported_sides(case.bodies)
        numbers = unknowns.displacement
        corners = np.vstack(
            [b.mesh.elements + at for b, at in zip(case.bodies, case.node_starts, strict=False)]
        )
        held = np.zeros(corners.shape)  # as `Support.weights`, for all elements
        for side in self.sides:
            held[side.elements] = side.weights
        # A node without an unknown has no equation, and leaves its force to the traction.
        whole = np.where(numbers < 0, np.inf, _around(corners, held, len(numbers)).clip(1e-300))
        self._seams: list[Support] = []
        rows = [sp.csr_matrix((0, numbers.size))]
        for side in self.sides:
            shares = _around(corners[side.elements], side.weights, len(numbers)) / whole
            seam = -held * shares[corners].mean(axis=1)
            seam[side.elements] += side.weights
            elements = np.flatnonzero((np.abs(seam) > 1e-12 * held).any(axis=1))
            self._seams.append(Support(side.name, elements, seam[elements]))
            rows += [sp.csr_matrix((shares * axis).ravel()) for axis in np.eye(self._d)]
        self._shares = sp.vstack(rows, "csc")  # (sides d, nodes d)

        self._given = np.flatnonzero(unknowns.prescribed[own])
        given, order = self._given + own.start, np.argsort(numbers, axis=None)
        columns = order[np.searchsorted(numbers.ravel()[order], given)]
        self._own_shares = self._shares[:, columns]
        self._softness = unknowns.softness[given]

    def _with_seams(self, nodal: Floats, traction: Floats) -> Floats:
        shape = len(traction), len(self.sides), self._d
        return nodal.reshape(shape) + reactions(self._seams, traction)

    def at_start(self, start: Start) -> Floats:
        """(1, sides, d)"""
        nodal = self._shares @ (start.forces - start.loads).ravel()
        return self._with_seams(nodal, start.traction[None])

    def during(self, stretch: Stretch, forcing: Forcing, mine: slice, traction: Floats) -> Floats:
        """Collective. (rows, sides, d) for the steps `mine`, which have these rows of /traction."""
        forces = stretch.right[:, self._given] - forcing.replaced[: len(stretch.right)]
        nodal = np.ascontiguousarray((self._own_shares @ (forces / self._softness).T).T)
        self._comm.Allreduce(MPI.IN_PLACE, nodal)
        return self._with_seams(nodal[mine], traction)
