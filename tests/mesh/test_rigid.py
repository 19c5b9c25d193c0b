"""The inertia of a body, from its boundary."""

import numpy as np
import pytest
from problems import block
from scipy.spatial import ConvexHull

from tdbem_mpi import load_case
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import RigidShape


def cuboid(sizes, at=(0, 0, 0)):
    points = np.array(list(np.ndindex(2, 2, 2)), float) * sizes + at
    faces = ConvexHull(points).simplices.astype(np.int64)
    inward = np.linalg.det(points[faces] - points.mean(axis=0)) < 0
    faces[inward] = faces[inward, ::-1]
    return Mesh(points, faces, {})


def test_a_rectangle_with_a_hole():
    hole = {"points": [[1, 0.5], [2, 0.5], [2, 1.5], [1, 1.5]]}
    shape = RigidShape(load_case(block(3, 2, 0.5), {"geometry.holes": [hole]}).bodies[0].mesh)
    assert shape.mass == pytest.approx(np.diag([5, 5, 6 * 13 / 12 - 2 / 12]))


def test_a_cuboid():
    shape = RigidShape(cuboid([1, 2, 3], at=(5, 6, 7)))
    assert shape.mass == pytest.approx(np.diag([6, 6, 6, 6.5, 5, 2.5]))
    motion = np.arange(6.0)
    assert np.tensordot(shape.modes @ motion, shape.fit) == pytest.approx(motion)
