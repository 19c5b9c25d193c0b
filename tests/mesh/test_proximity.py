"""Closest points, signed distances and winding numbers, against those of a box."""

import numpy as np
import pytest
from problems import block
from processes import execute, python
from solid_contacts import body, box

from tdbem_mpi import load_case
from tdbem_mpi.mesh.box_tree import make_box_tree
from tdbem_mpi.mesh.proximity import (
    closest_points,
    from_barycentric,
    project_on_segments,
    winding_number,
)
from tdbem_mpi.mesh.proximity_kernels import closest_displaced_elements

SIZES = np.array([1.0, 2.0, 3.0])


def box_mesh(d):
    case = block(1, 2, 0.25) if d == 2 else body(box([0, 0, 0], SIZES, 1)) | {"time": {"end": 1}}
    return load_case(case).bodies[0].mesh


def exact_depth(points):
    beyond = np.maximum(-points, points - SIZES[: points.shape[-1]])
    outside = np.linalg.norm(np.maximum(beyond, 0), axis=-1)
    return np.where(outside > 0, -outside, -beyond.max(axis=-1))


@pytest.mark.parametrize("d", [2, 3])
def test_closest_points_and_winding_numbers_of_a_box(d):
    mesh = box_mesh(d)
    corners = mesh.points[mesh.elements]
    points = np.random.default_rng(d).uniform(-0.5, SIZES[:d] + 0.5, (200, d))
    depth = exact_depth(points)
    closest = closest_points(mesh, points)
    feet = from_barycentric(closest.barycentric, corners[closest.element])
    assert closest.depth == pytest.approx(depth, abs=1e-14)
    assert np.linalg.norm(feet - points, axis=1) == pytest.approx(abs(depth), abs=1e-14)
    assert [winding_number(corners, p) for p in points] == pytest.approx(
        1.0 * (depth > 0), abs=1e-9
    )


@pytest.mark.parametrize("d", [2, 3])
def test_distances_from_a_moving_box(d):
    mesh = box_mesh(d)
    corners = mesh.points[mesh.elements]
    random = np.random.default_rng(d)
    shifts = random.normal(size=(3, 1, d))
    points = random.uniform(-1, 4, (3, 50, d))
    u = shifts + np.zeros(mesh.points.shape)
    tree = make_box_tree(corners.mean(axis=1))
    distances, _ = closest_displaced_elements(tree, corners, np.array(mesh.elements), u, points)
    assert distances == pytest.approx(abs(exact_depth(points - shifts)), abs=1e-14)


def test_points_project_on_a_segment_in_3d_and_on_its_ends():
    points = np.array([[-1.0, 0, 2], [1, 3, 4], [9, 1, 0]])
    fractions, offsets = project_on_segments(points, np.zeros(3), np.array([4.0, 0, 0]))
    assert fractions.tolist() == [0, 0.25, 1]
    assert offsets.tolist() == [[-1, 0, 2], [0, 3, 4], [5, 1, 0]]


def test_reading_a_2d_case_with_two_bodies_loads_no_numba():
    script = "import sys, tdbem_mpi; tdbem_mpi.load_case('billiards')\n"
    script += "assert 'numba' not in sys.modules"
    done = execute(python("-c", script))
    assert done.returncode == 0, done.stderr
