"""The discrete function space of one body: its elements, and the numbering of its dofs.

The dofs of one time step are the tractions, which are discontinuous between elements, and the
increments of the displacement, which is continuous. They are numbered cluster by cluster, where a
cluster is a group of dofs that lie close together. A pair of clusters is one tile of a matrix.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.clusters import cluster
from tdbem_mpi.mesh.elements import LagrangeElement
from tdbem_mpi.mesh.mesh import Mesh

# A cluster holds at most d times this many dofs; chosen by trial. Small clusters follow the wave
# fronts closely, and so store fewer lags. Large ones have fewer elements on their borders, which
# are integrated once for each cluster; that matters more in a body with few dofs.
_CLUSTER_SIZE = 18
_SMALL_BODY_CLUSTER_SIZE = 32
_SMALL_BODY_DOFS = 150


class Clusters(NamedTuple):
    """Ranges of consecutive dofs, each with the elements that support their basis functions."""

    offsets: Ints  # (clusters + 1,): the first dof of each cluster
    starts: Ints  # (clusters + 1,): where each cluster's part of `elements` and `slots` starts
    elements: Ints  # (listed,): an element on the border of two clusters is listed by both
    # (listed, basis functions, d): the index of each of the element's dofs within the cluster that
    # lists it, or -1. The basis functions are in the order of `FunctionSpace.local`.
    slots: Ints


@dataclass(frozen=True, eq=False)
class FunctionSpace:
    """The traction and displacement basis of one body, with a dof number for each component.

    A component that is zero at all times has no dof, and the number -1.
    """

    mesh: Mesh  # with lengths in units of cP dt
    cs: float  # cS / cP
    traction: Ints  # (elements, traction basis functions, d): the dof numbers
    displacement: Ints  # (nodes, d): the dof numbers
    offsets: Ints  # (clusters + 1,): the first dof of each cluster
    traction_degree: int = 0

    @property
    def traction_element(self) -> LagrangeElement:
        """The element of the traction, which is constant or linear on each segment or triangle."""
        return LagrangeElement(self.mesh.dimension, self.traction_degree)

    @property
    def displacement_element(self) -> LagrangeElement:
        """The element of the displacement, whose nodes are those of the mesh."""
        return LagrangeElement(self.mesh.dimension, 1)

    @property
    def size(self) -> int:
        """The number of dofs."""
        return int(self.offsets[-1])

    @property
    def has_tails(self) -> bool:
        """Whether the kernels still change after the S front has passed: in 2D, but not in 3D."""
        return self.mesh.dimension == 2

    @cached_property
    def local(self) -> Ints:
        """(elements, basis functions, d): each element's traction, then displacement dofs."""
        return np.concatenate([self.traction, self.displacement[self.mesh.elements]], axis=1)

    @cached_property
    def clusters(self) -> Clusters:
        """The clusters of the dofs, with the elements of each."""
        return make_clusters(self.local, self.offsets)

    def mass(self) -> sp.coo_matrix:
        """Assemble the mass matrix M (size, size), with traction rows and displacement columns."""
        reference_mass = self.traction_element.mass_matrix(self.displacement_element)
        values, rows, columns = np.broadcast_arrays(
            self.mesh.measures[:, None, None, None] * reference_mass[:, :, None],
            self.traction[:, :, None, :],
            self.displacement[self.mesh.elements][:, None, :, :],
        )
        present = (rows >= 0) & (columns >= 0)
        indices = (rows[present], columns[present])
        return sp.coo_matrix((values[present], indices), (self.size, self.size))

    def rigid_motions(self) -> Floats:
        """Return an orthonormal basis (size, motions) of the unsupported rigid-body motions."""
        if not self.mesh.bounded:
            return np.zeros((self.size, 0))
        arms = self.mesh.points - self.mesh.points.mean(axis=0)
        arms = arms / np.abs(arms).max()
        axes = np.eye(self.mesh.dimension)
        translations = [np.broadcast_to(axis, arms.shape) for axis in axes]
        rotations = [
            np.outer(arms @ a, b) - np.outer(arms @ b, a)
            for a, b in itertools.combinations(axes, 2)
        ]
        modes = np.stack(translations + rotations, axis=-1)
        modes[self.mesh.crack_nodes] = 0  # a rigid-body motion has no displacement jump
        free = self.displacement >= 0
        at_supports = modes[~free]
        allowed = scipy.linalg.null_space(at_supports.T @ at_supports, rcond=1e-14)
        basis = np.zeros((self.size, allowed.shape[1]))
        basis[self.displacement[free]] = np.linalg.qr(modes[free] @ allowed)[0]
        return basis


def make_clusters(local: Ints, offsets: Ints) -> Clusters:
    """List the elements of each cluster, where cluster i has the dofs offsets[i]:offsets[i + 1].

    `local` (elements, basis functions, d) holds the dof numbers of each element, or -1.
    """
    cluster_of_dof = np.searchsorted(offsets, local, side="right") - 1
    in_a_cluster = (cluster_of_dof >= 0) & (local < offsets[-1])
    keys = cluster_of_dof * len(local) + np.arange(len(local))[:, None, None]
    clusters, elements = np.divmod(np.unique(keys[in_a_cluster]), len(local))
    in_this_cluster = cluster_of_dof[elements] == clusters[:, None, None]
    slots = np.where(in_this_cluster, local[elements] - offsets[clusters][:, None, None], -1)
    return Clusters(offsets, np.searchsorted(clusters, np.arange(offsets.size)), elements, slots)


def _number_by_cluster(points: Floats, nodes: Ints) -> tuple[Ints, Ints]:
    """Return a number for each dof, and the first number of each cluster, (clusters + 1,).

    Dof i lies at the point `nodes[i]`. The dofs of one point stay together, and in their order.
    """
    small_body = nodes.size <= _SMALL_BODY_DOFS
    capacity = points.shape[1] * (_SMALL_BODY_CLUSTER_SIZE if small_body else _CLUSTER_SIZE)
    dof_counts = np.bincount(nodes, minlength=len(points))
    used = np.flatnonzero(dof_counts)
    clusters = [used[members] for members in cluster(points[used], dof_counts[used], capacity)]
    position = np.zeros(len(points), dtype=np.int64)
    position[np.concatenate(clusters)] = np.arange(used.size)
    numbers = np.empty(nodes.size, dtype=np.int64)
    numbers[np.argsort(position[nodes], kind="stable")] = np.arange(nodes.size)
    return numbers, np.cumsum([0] + [dof_counts[members].sum() for members in clusters])


def make_function_space(
    mesh: Mesh, length: float, cs: float, degree: int, clamped: Bools, loaded: Bools
) -> FunctionSpace:
    """Number the dofs of one body, with tractions of the given `degree`.

    `length` is the unit of length, cP dt, and `cs` is cS / cP. The `clamped` (nodes, d)
    displacements get no dofs, and only the `loaded` (elements,) elements get traction dofs.
    The `loaded` elements are those whose traction is solved for: at loads, supports and contacts.
    """
    points = (mesh.points - mesh.points[0]) / length
    d = mesh.dimension
    functions = LagrangeElement(d, degree).size
    has_traction = np.broadcast_to(loaded[:, None, None], (loaded.size, functions, d))
    # An element's tractions are numbered just before the displacements of its first node. The
    # non-symmetric first block, whose displacement rows have no diagonal, can then be factorised
    # without pivoting.
    nodes = np.r_[mesh.elements[:, 0].repeat(functions * d), np.arange(len(points)).repeat(d)]
    has_dof = np.r_[has_traction.ravel(), ~clamped.ravel()]
    numbers = np.full(nodes.size, -1)
    numbers[has_dof], offsets = _number_by_cluster(points, nodes[has_dof])
    return FunctionSpace(
        mesh=replace(mesh, points=points, sides={}, uncorrected_points=None),
        cs=cs,
        traction=numbers[: has_traction.size].reshape(has_traction.shape),
        displacement=numbers[has_traction.size :].reshape(-1, d),
        offsets=offsets,
        traction_degree=degree,
    )
