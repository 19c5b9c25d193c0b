import numpy as np
import pytest

from tdbem_mpi.mesh.clusters import cluster
from tdbem_mpi.mesh.vectors import frames_of


def test_clusters_on_a_surface_are_compact_and_cover_it():
    points = np.random.default_rng(0).standard_normal((4000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    leaves = cluster(points, np.ones(4000, dtype=np.int64), 20)
    assert np.array_equal(np.sort(np.concatenate(leaves)), np.arange(4000))
    assert max(map(len, leaves)) <= 20 < 1.2 * np.mean(list(map(len, leaves)))
    side = np.sqrt(4 * np.pi / len(leaves))  # of a square patch
    assert max(np.linalg.norm(np.ptp(points[leaf], axis=0)) for leaf in leaves) < 3 * side


def test_no_cluster_spans_a_gap():
    x = np.r_[np.arange(23), 500 + np.arange(34)].astype(float)
    leaves = cluster(np.column_stack([x, 0 * x]), np.ones(57, dtype=np.int64), 10)
    assert max(np.ptp(x[leaf]) for leaf in leaves) < 10


@pytest.mark.parametrize("d", [2, 3])
def test_frames_are_orthonormal(d):
    normals = np.vstack([np.random.default_rng(0).standard_normal((50, d)), np.eye(d), -np.eye(d)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    frames = frames_of(normals)
    assert np.array_equal(frames[:, 0], normals)
    assert np.abs(frames @ frames.swapaxes(1, 2) - np.eye(d)).max() < 1e-14
