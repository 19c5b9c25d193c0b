"""The contact search between two sides, in two or three dimensions.

`ContactSearch.update` holds the sequence of a step. What depends on the dimension is behind two
protocols: `ContactSurface` for one side, and `SurfacePairing` for a slave and a master. A run
imports the geometry of its own dimension only.

A search reads the displacements of its two sides and writes its own range of constraints. It
shares no state with other searches, and does not communicate.
"""

from typing import Any, Protocol

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints, clear_constraints
from tdbem_mpi.contact.search.common import FACING, ClearanceFunction, LowestPoints, ProfilePeaks
from tdbem_mpi.mesh.box_tree import BoxTree, refit, separation
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.runtime.compiled import kernel

_NORMALS_AT_ONCE = 256  # bounds the memory of `can_face`


class ContactSurface(Protocol):
    """The true surface of one side of a body, and its contact with rigid obstacles between nodes.

    The true surface is the curved one that the flat elements approximate.
    Elements are numbered within the side. A displacement `u` is (contact nodes, d).
    """

    nodes: Ints  # (elements, d), numbered among the contact nodes
    corners: Floats  # (elements, d, d): the reference positions of those nodes
    normals: Floats  # (elements, d, d): the outward normals of the true surface there
    subelement_weights: Floats  # of the constraints for `constrain_to_circle` and `find_peaks`

    @property
    def tree(self) -> BoxTree:
        """The bounding boxes of the elements."""

    def closest_points(self, u: Floats, points: Floats) -> tuple[Floats, Ints, Floats]:
        """Find the closest point of the displaced side to each of the `points` (steps, count, d).

        Here `u` is (steps, contact nodes, d). Return the distances and the elements as
        (steps, count), and the outward normals as (steps, count, d).
        """

    def lowest_points(self, normal: Floats) -> LowestPoints:
        """Return the minima of the height `normal` . x between the nodes of the undeformed side."""

    def find_peaks(
        self, clearance: ClearanceFunction, time: Floats, threshold: Floats
    ) -> ProfilePeaks:
        """Return the minima of a clearance between the nodes, at the end of each step.

        `time` is (steps + 1,). Only minima below `threshold` (steps, elements) count.
        """

    def constrain_at(
        self, out: Constraints, first: int, elements: Ints, coordinates: Floats
    ) -> None:
        """Put the constraints from row `first` on at the local `coordinates` within `elements`.

        This writes their nodes and contact points. The caller writes frames, offsets and motions.
        """

    def constrain_to_circle(
        self, out: Constraints, first: int, u: Floats, center: Floats, radius: Floats
    ) -> None:
        """Write the sub-element constraints against a rigid circle or sphere, from `first` on.

        `center` (2, d) and `radius` (2,) hold the values at the step's start and end.
        """


class SurfacePairing(Protocol):
    """The narrow phase between a slave and a master surface, and the pairs that it last found.

    Its constraints are one for each contact point of the slave, and then the sub-element ones.
    `travel` bounds how far the two sides can approach each other during the step.
    """

    constraint_count: int
    subelement_weights: Floats  # the tributary length or area of each sub-element constraint
    element_size: float  # about the longest edge of both sides

    def find_pairs(self, u: Floats, travel: float) -> None:
        """Find the pairs of points that may touch. The box trees must be fitted to `u`."""

    def write_constraints(self, out: Constraints, first: int, travel: float) -> None:
        """Write the constraints of the pairs from row `first` on, and clear the unpaired ones."""

    def bound_sliding_penetration(
        self, out: Constraints, first: int, u: Floats, increment: Floats, travel: float
    ) -> None:
        """Write `out.sliding_penetration`, for constraints that slide by the given increment.

        A constraint's normal follows the side's mean rotation but not its local deformation. So
        sliding over a dent causes a penetration of up to the slip times the dent's slope.
        """


def make_surface(
    mesh: Mesh, elements: Ints, nodes: Ints, corner_points: Ints, first_point: int
) -> ContactSurface:
    """Return the contact surface of the side that consists of some `elements` of a mesh.

    For each element corner, `nodes` (elements, d) has its index among the contact nodes, and
    `corner_points` (elements, d) its contact point within the side. Forces on these points are
    recorded under the numbers from `first_point` on, or not at all if that is -1.
    """
    recorded = corner_points + first_point if first_point >= 0 else np.full(nodes.shape, -1)
    if mesh.dimension == 2:
        from tdbem_mpi.contact.search.surface_2d import Surface2D

        return Surface2D(mesh, elements, nodes, recorded)
    from tdbem_mpi.contact.search.surface_3d import Surface3D

    return Surface3D(mesh, elements, nodes, corner_points, recorded)


def _make_pairing(slave: Any, master: Any) -> SurfacePairing:
    """Return the narrow phase for two surfaces from `make_surface`."""
    if slave.nodes.shape[1] == 2:
        from tdbem_mpi.contact.search.pairing_2d import Pairing2D

        return Pairing2D(slave, master)
    from tdbem_mpi.contact.search.pairing_3d import Pairing3D

    return Pairing3D(slave, master)


def can_face(first: ContactSurface, second: ContactSurface) -> bool:
    """Return whether any normal of one side opposes any normal of the other.

    Rotations are small, so sides that do not face each other at the start can never touch.
    """
    d = first.nodes.shape[1]
    a, b = (np.unique(side.normals.reshape(-1, d).round(3), axis=0) for side in (first, second))
    starts = range(0, len(a), _NORMALS_AT_ONCE)
    return any((a[i : i + _NORMALS_AT_ONCE] @ b.T).min() < FACING for i in starts)


@kernel
def _refit(tree: BoxTree, corners: Floats, nodes: Ints, u: Floats) -> None:
    refit(tree, corners, nodes, u)


@kernel
def _separation(first: BoxTree, second: BoxTree) -> float:
    return separation(first, second)


@kernel
def _travel_bound(slave_nodes: Ints, master_nodes: Ints, increment: Floats) -> float:
    """Return a bound on how far two sides can approach each other during a step.

    It adds the largest increments of both, relative to one node so that a common translation does
    not count. The sum is doubled, because `increment` is a prediction without contact forces.
    """
    origin = slave_nodes[0, 0]
    total = 0.0
    for nodes in (slave_nodes, master_nodes):
        largest = 0.0
        for node in nodes.flat:
            square = 0.0
            for axis in range(increment.shape[1]):
                square += (increment[node, axis] - increment[origin, axis]) ** 2
            largest = max(largest, square)
        total += np.sqrt(largest)
    return 2 * total


class ContactSearch:
    """Finds the contact constraints between a slave and a master side, anew in every step."""

    def __init__(self, slave: ContactSurface, master: ContactSurface) -> None:
        self._slave = slave
        self._master = master
        self._pairing = _make_pairing(slave, master)
        self.subelement_weights = self._pairing.subelement_weights

    def update(self, u: Floats, increment: Floats, out: Constraints, first: int) -> None:
        """Write the constraints of one step into the rows of `out` from `first` on.

        `u` (contact nodes, d) is the displacement at the step's start, and `increment` is how it
        would change in the step without contact.
        """
        slave = self._slave
        master = self._master
        pairing = self._pairing
        _refit(slave.tree, slave.corners, slave.nodes, u)
        _refit(master.tree, master.corners, master.nodes, u)
        travel = _travel_bound(slave.nodes, master.nodes, increment)

        # Broad phase: sides whose bounding boxes cannot meet in this step have no constraints.
        if _separation(slave.tree, master.tree) > pairing.element_size + travel:
            clear_constraints(out, first, pairing.constraint_count)
            return

        # Narrow phase.
        pairing.find_pairs(u, travel)
        pairing.write_constraints(out, first, travel)
        pairing.bound_sliding_penetration(out, first, u, increment, travel)
