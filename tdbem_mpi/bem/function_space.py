"""The unknowns of one body in one step: tractions and displacement increments."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.clusters import cluster
from tdbem_mpi.mesh.mesh import Mesh


class Clusters(NamedTuple):
    """Runs of consecutive unknowns, and the elements on which their shape functions live."""

    offsets: Ints  # (clusters + 1,), in the unknowns
    starts: Ints  # (clusters + 1,), in `elements`
    elements: Ints  # an element on the border of two clusters is listed by both
    slots: Ints  # like `Space.local` for `elements`: the place within the cluster, or -1


@dataclass(frozen=True, eq=False)
class FunctionSpace:
    """Lengths are in units of cP dt. An unknown that is zero at all times has the number -1."""

    mesh: Mesh
    cs: float  # cS / cP
    traction: Ints  # (elements, shape functions, d)
    displacement: Ints  # (nodes, d)
    offsets: Ints  # (clusters + 1,): the unknowns are numbered cluster by cluster

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @property
    def has_tails(self) -> bool:
        """In space nothing changes after the S front; see finite.py."""
        return self.mesh.dimension == 2

    @cached_property
    def local(self) -> Ints:
        """The unknowns of each element, (elements, functions, d): tractions, then nodes."""
        return np.concatenate([self.traction, self.displacement[self.mesh.elements]], axis=1)

    @cached_property
    def clusters(self) -> Clusters:
        return make_clusters(self.local, self.offsets)

    def mass(self) -> sp.coo_matrix:
        """M: traction functions (rows) against displacement functions (columns)."""
        d = self.mesh.dimension
        linear = self.traction.shape[1] > 1
        shape = (1 + np.eye(d)) / (d * (d + 1)) if linear else np.full((1, d), 1 / d)
        values, rows, columns = np.broadcast_arrays(
            self.mesh.measures[:, None, None, None] * shape[:, :, None],
            self.traction[:, :, None, :],
            self.displacement[self.mesh.elements][:, None, :, :],
        )
        kept = (rows >= 0) & (columns >= 0)
        return sp.coo_matrix((values[kept], (rows[kept], columns[kept])), (self.size, self.size))

    def rigid_motions(self) -> Floats:
        """An orthonormal basis (size, motions) of the rigid motions that the supports allow."""
        if not self.mesh.bounded:
            return np.zeros((self.size, 0))
        arms = self.mesh.points - self.mesh.points.mean(axis=0)
        arms = arms / np.abs(arms).max()
        axes = np.eye(self.mesh.dimension)
        motions = [np.broadcast_to(axis, arms.shape) for axis in axes]
        for a, b in itertools.combinations(axes, 2):
            motions.append(np.outer(arms @ a, b) - np.outer(arms @ b, a))
        nodal = np.stack(motions, axis=-1)
        free = self.displacement >= 0
        nodal[self.mesh.crack_nodes] = 0
        held = nodal[~free]
        allowed = scipy.linalg.null_space(held.T @ held, rcond=1e-14)
        basis = np.zeros((self.size, allowed.shape[1]))
        basis[self.displacement[free]] = np.linalg.qr(nodal[free] @ allowed)[0]
        return basis


def make_clusters(local: Ints, offsets: Ints) -> Clusters:
    """The clusters of the unknowns from each offset to the next. `local` is as in `FunctionSpace`."""
    owner = np.searchsorted(offsets, local, side="right") - 1
    listed = (owner >= 0) & (local < offsets[-1])
    keys = owner * len(local) + np.arange(len(local))[:, None, None]
    owners, elements = np.divmod(np.unique(keys[listed]), len(local))
    own = owner[elements] == owners[:, None, None]
    slots = np.where(own, local[elements] - offsets[owners][:, None, None], -1)
    return Clusters(offsets, np.searchsorted(owners, np.arange(offsets.size)), elements, slots)


def _cluster_size(dofs: int, d: int) -> int:
    """Small clusters follow the wave fronts closely. Large ones share fewer elements with their
    neighbours, which are integrated for both; that matters more in a small body.
    """
    return d * (32 if dofs <= 150 else 18)


def make_function_space(
    mesh: Mesh, length: float, cs: float, degree: int, clamped: Bools, loaded: Bools
) -> FunctionSpace:
    """`length` is cP dt. No unknowns go to the `clamped` (nodes, d) displacements, nor to the
    tractions of elements that are not `loaded` (elements,).
    """
    points = (mesh.points - mesh.points[0]) / length
    d = mesh.dimension
    has_traction = np.broadcast_to(loaded[:, None, None], (loaded.size, d if degree else 1, d))
    # An element's tractions go with its first node, and come before it. The non-symmetric first
    # block, whose nodal rows have no diagonal, can then be factorised without pivoting.
    nodes = np.r_[
        np.repeat(mesh.elements[:, 0], has_traction[0].size), np.repeat(np.arange(len(points)), d)
    ]
    present = np.flatnonzero(np.r_[has_traction.ravel(), ~clamped.ravel()])
    weights = np.bincount(nodes[present], minlength=len(points))
    carriers = np.flatnonzero(weights)
    leaves = cluster(points[carriers], weights[carriers], _cluster_size(present.size, d))
    place = np.zeros(len(points), dtype=np.int64)
    place[carriers[np.concatenate(leaves)]] = np.arange(carriers.size)
    numbers = np.full(nodes.size, -1)
    numbers[present[np.argsort(place[nodes[present]], kind="stable")]] = np.arange(present.size)
    return FunctionSpace(
        replace(mesh, points=points, sides={}, uncorrected_points=None),
        cs,
        numbers[: has_traction.size].reshape(has_traction.shape),
        numbers[has_traction.size :].reshape(-1, d),
        np.cumsum([0] + [weights[carriers[leaf]].sum() for leaf in leaves]),
    )
