"""The contact search between two sides, in two or three dimensions.

`ContactSearch.update` holds the sequence of a step. What depends on the dimension is behind two
protocols: `ContactSurface` for one side, and `SurfacePairing` for a slave and a master. A run
imports the geometry of its own dimension only.

A search reads the displacements of its two sides and writes its own range of constraints. It
shares no state with other searches. Several ranks may divide one search: every constraint is tied
to a node near it, and each rank finds the constraints of the nodes that it owns.
"""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import Constraints, clear_constraints
from tdbem_mpi.contact.search.common import FACING, ClearanceFunction, LowestPoints, ProfilePeaks
from tdbem_mpi.mesh.box_tree import BoxTree, refit
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.runtime.compiled import kernel

if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm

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
    subelement_nodes: Ints  # the node that each of those is tied to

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
        self, out: Constraints, first: int, owned: Ints, u: Floats, center: Floats, radius: Floats
    ) -> None:
        """Write the `owned` sub-element constraints against a circle or sphere, from `first` on.

        `center` (2, d) and `radius` (2,) hold the values at the step's start and end.
        """


class SurfacePairing(Protocol):
    """The narrow phase between a slave and a master surface, and the pairs that it last found.

    Its constraints are one for each contact point of the slave, and then the sub-element ones.
    It finds and writes only those that are `owned`.
    `travel` bounds how far the two sides can approach each other during the step.
    """

    owned: Ints  # this rank's constraints, in ascending order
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


def _make_pairing(slave: Any, master: Any, owns: Bools, comm: "Comm") -> SurfacePairing:
    """Return the narrow phase for two surfaces from `make_surface`."""
    if slave.nodes.shape[1] == 2:
        from tdbem_mpi.contact.search.pairing_2d import Pairing2D

        return Pairing2D(slave, master, owns)
    from tdbem_mpi.contact.search.pairing_3d import Pairing3D

    return Pairing3D(slave, master, owns, comm)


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


class ContactSearch:
    """Finds the contact constraints between a slave and a master side, anew in every step."""

    def __init__(
        self, slave: ContactSurface, master: ContactSurface, owns: Bools, comm: "Comm"
    ) -> None:
        """The ranks of `comm` divide the search. This one `owns` a mask of the contact nodes."""
        self.slave = slave
        self.master = master
        self._pairing = _make_pairing(slave, master, owns, comm)
        self.owned = self._pairing.owned
        self.subelement_weights = self._pairing.subelement_weights
        self.element_size = self._pairing.element_size

    def update(
        self, u: Floats, increment: Floats, travel: float, out: Constraints, first: int
    ) -> None:
        """Collective. Write the owned constraints of one step into `out`, from row `first` on.

        `u` (contact nodes, d) is the displacement at the step's start, and `increment` is how it
        would change in the step without contact. The sides approach by at most `travel`.
        """
        for side in (self.slave, self.master):
            _refit(side.tree, side.corners, side.nodes, u)
        self._pairing.find_pairs(u, travel)
        self._pairing.write_constraints(out, first, travel)
        self._pairing.bound_sliding_penetration(out, first, u, increment, travel)

    def clear(self, out: Constraints, first: int) -> None:
        """Mark the owned constraints, from row `first` of `out` on, as unused."""
        clear_constraints(out, first, self.owned.size)
