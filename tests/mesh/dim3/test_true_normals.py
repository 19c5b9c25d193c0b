"""The smooth surface behind a mesh of triangles, against the shapes that were meshed."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from tdbem_mpi.mesh.features import curvatures, is_corner, sagittas, sharp_edges
from tdbem_mpi.mesh.generate.spheres import icosahedral
from tdbem_mpi.mesh.mesh import Mesh

TURN = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()


def hull(points):
    faces = ConvexHull(points).simplices.astype(np.int64)
    inward = np.linalg.det(points[faces] - points.mean(axis=0)) < 0
    faces[inward] = faces[inward, ::-1]
    return Mesh(points, faces, {})


def turned(profile, count=16):
    """A body of revolution, from radii and heights, as coarse as an STL file has it."""
    angles = 2 * np.pi * np.arange(count) / count
    rings = [
        [(r * np.cos(a), r * np.sin(a), z) for a in angles[: None if r else 1]] for r, z in profile
    ]
    return hull(np.vstack(rings))


def as_in_a_file(mesh):
    """The true normals, found after a turn and rounding to single precision."""
    points = (mesh.points @ TURN.T).astype(np.float32).astype(float)
    return Mesh(points, mesh.elements, {}).true_normals @ TURN


def radial(mesh):
    outward = mesh.points[mesh.elements] * [1, 1, 0]
    return outward / np.maximum(np.linalg.norm(outward, axis=2, keepdims=True), 1e-9)


@pytest.mark.parametrize("divisions", [1, 2, 5])
def test_a_coarse_sphere_is_a_sphere(divisions):
    mesh = Mesh(*icosahedral(divisions), {})
    assert mesh.true_normals == pytest.approx(mesh.points[mesh.elements], abs=1e-9)
    assert curvatures(mesh) == pytest.approx(1)
    assert sharp_edges(mesh).size == 0


def test_an_irregular_ellipsoid_converges():
    errors = []
    axes = np.array([1, 0.8, 1.3])
    for divisions in (6, 12):
        points, elements = icosahedral(divisions)
        points = points + np.random.default_rng(1).normal(0, 0.1 / divisions, points.shape)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        exact = points / axes / np.linalg.norm(points / axes, axis=1, keepdims=True)
        errors.append(np.std(Mesh(points * axes, elements, {}).true_normals - exact[elements]))
    assert errors[1] < errors[0] / 1.9


@pytest.mark.parametrize("count", [9, 40])
def test_a_cylinder_is_round_between_flat_ends(count):
    mesh = turned([(1, 0), (1, 5)], count)
    ends = np.abs(mesh.normals[:, 2]) > 0.9
    normals = as_in_a_file(mesh)
    assert normals[~ends] == pytest.approx(radial(mesh)[~ends], abs=1e-4)
    assert np.abs(normals[ends, :, 2]) == pytest.approx(1)
    assert curvatures(mesh) == pytest.approx(0.5 * ~ends)
    assert sagittas(mesh) == pytest.approx((1 - np.cos(np.pi / count)) * ~ends, rel=0.04)
    assert len(sharp_edges(mesh)) == 2 * count


@pytest.mark.parametrize("degrees", [10, 30, 45, 80])
def test_a_chamfer_leaves_a_shaft_and_its_end_as_they_are(degrees):
    slope = np.radians(degrees)
    mesh = turned([(1, 0), (1, 3), (1 - 0.2 * np.sin(slope), 3 + 0.2 * np.cos(slope))])
    rise = mesh.normals[:, 2, None, None]
    rise = np.where(np.abs(rise) > 0.999, rise, np.where(rise > 0.01, np.sin(slope), 0))
    exact = radial(mesh) * np.sqrt(np.abs(1 - rise**2)) + rise * [0, 0, 1]
    assert as_in_a_file(mesh) == pytest.approx(exact, abs=1e-4)


def test_the_chamfers_of_a_block_are_flat():
    outline = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    levels = [
        np.column_stack([size * outline, np.full(4, z)])
        for size, z in [(1, 0), (1, 1), (0.8, 1.04)]
    ]
    mesh = hull(np.vstack(levels))
    assert as_in_a_file(mesh) == pytest.approx(np.stack([mesh.normals] * 3, axis=1), abs=1e-4)


def test_a_fillet_runs_smoothly_into_faces_that_stay_as_they_are():
    arc = np.linspace(0, np.pi / 2, 5)
    mesh = turned([(1, 0), *zip(0.8 + 0.2 * np.cos(arc), 2 + 0.2 * np.sin(arc), strict=True)])
    heights = mesh.points[mesh.elements, 2]
    normals = as_in_a_file(mesh)
    rise = np.clip((heights - 2) / 0.2, 0, 1)[..., None]
    exact = radial(mesh) * np.sqrt(1 - rise**2) + rise * [0, 0, 1]
    upper = heights > 1
    assert normals[upper] == pytest.approx(exact[upper], abs=1e-4)


@pytest.mark.parametrize("height", [0.3, 2])
def test_a_cone_keeps_its_tip(height):
    mesh = turned([(1, 0), (0, height)])
    assert is_corner(mesh, len(mesh.points) - 1)
    mantle = mesh.normals[:, 2] > 0
    rise = mesh.true_normals[mantle, :, 2]
    assert rise == pytest.approx(1 / np.hypot(1, height), abs=0.01)
