"""The depth of moving points in a moving body, against exact distances."""

import numpy as np
import pytest
from problems import block
from test_rigid import cuboid

from tdbem_mpi import load_case
from tdbem_mpi.diagnostics.penetration_search import Intruder, Target, penetration_depths


def measured(mesh, path, shift, stride=1, resolution=1e9):
    d = mesh.dimension
    points = np.repeat(np.arange(path.shape[1])[:, None], d, 1)
    intruder = Intruder(path, points, np.zeros(len(path)))
    target = Target(
        mesh.points + shift[:, None], mesh.elements, np.zeros((0, d)), resolution, 4 * d
    )
    return penetration_depths(intruder, target, stride)[0]


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("d", [2, 3])
def test_random_walks_through_a_box(d, stride):
    sizes = np.array([1.0, 2.0, 3.0])[:d]
    random = np.random.default_rng(d)
    mesh = load_case(block(1, 2, 0.1)).bodies[0].mesh if d == 2 else cuboid(sizes)
    path = random.uniform(-1, 3, (60, d)) + np.cumsum(random.normal(0, 0.03, (400, 60, d)), axis=0)
    shift = np.cumsum(random.normal(0, 0.02, (400, d)), axis=0)
    within = (path - shift[:, None])[1::stride]
    exact = np.maximum(np.minimum(within, sizes - within).min(axis=2), 0)
    assert exact.max() > 0.3
    assert measured(mesh, path, shift, stride) == pytest.approx(exact, abs=1e-12)


def test_a_point_that_crosses_within_one_step():
    mesh = cuboid([1, 2, 3])
    path = np.array([[[-40, 1, 1.0]], [[55, 1, 1.0]]])
    assert measured(mesh, path, np.zeros((2, 3)), resolution=0.05) == pytest.approx(0.5, abs=0.03)
