"""Boxes, spheres and half-spaces: their volumes, symmetries and refinement."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from solid_cases import BALL, BOX, GROUND, pair, solid, zone
from solid_files import text_stl

from tdbem_mpi import load_case
from tdbem_mpi.casefile.load import refine
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.mesh.topology import opposite_half_edges

VOLUME = 4 / 3 * np.pi
SLANT = np.array([2, 3, 6]) / 7


def mesh_of(geometry, level=0, **tables):
    return refine(solid(geometry, **tables), None, level).bodies[0].mesh


def least_angle(mesh):
    corners = mesh.points[mesh.elements]
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    return np.degrees(np.arcsin((2 * mesh.measures * edges.min(axis=1) / edges.prod(axis=1)).min()))


def keeps(mesh, matrix, about):
    centres = mesh.points[mesh.elements].mean(axis=1) - about
    return cKDTree(centres).query(centres @ matrix)[0].max() < 1e-9


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("keys", [{"elements": 80}, {"elements": 180}, {"refine": zone([0, 0, 0])}])
def test_a_sphere_keeps_its_mass_and_touches_its_floor(keys, level):
    mesh = mesh_of(BALL | keys, level, contact={"on": "boundary", "plane": {"normal": [0, 0, 1]}})
    assert len(mesh.elements) == keys.get("elements", 540) * 4**level
    assert mass_properties(mesh).volume == pytest.approx(VOLUME, rel=1e-14)
    assert mesh.points[:, 2].min() == pytest.approx(0, abs=1e-14)
    assert keeps(mesh, np.diag([-1, 1, 1]), 0) and keeps(mesh, np.diag([1, -1, 1]), 0)


@pytest.mark.parametrize(
    "obstacle",
    [
        {"plane": {"normal": SLANT, "offset": SLANT[2] - 1}},
        {"sphere": {"center": [0, 0, 1] + 1.3 * SLANT, "radius": 0.3}},
        {"clearance": "z"},
    ],
)
@pytest.mark.parametrize("elements", [80, 180, 320])
def test_a_sphere_may_touch_any_obstacle(obstacle, elements):
    mesh = mesh_of(BALL | {"elements": elements}, contact={"on": "boundary"} | obstacle)
    assert mass_properties(mesh).volume == pytest.approx(VOLUME, rel=1e-14)


@pytest.mark.parametrize(
    "other",
    [
        GROUND,
        BOX | {"from": [-1, -1, -1], "to": [1, 1, 0]},
        BALL | {"center": [0, 0, 1] + 2 * SLANT},
    ],
)
def test_a_sphere_may_touch_any_body(other):
    ball, host = (body.mesh for body in load_case(pair(BALL | {"h": 0.3}, other)).bodies)
    assert closest_points(host, ball.points).depth.max() < 1e-14
    assert mass_properties(ball).volume == pytest.approx(VOLUME, rel=1e-14)


def test_a_cavity_has_the_body_outside():
    mesh = mesh_of(BALL | {"domain": "exterior", "elements": 720})
    points = np.random.default_rng(0).uniform(-2, 2, (2000, 3))
    depths = np.linalg.norm(points - [0, 0, 1], axis=1) - 1
    assert closest_points(mesh, points).depth == pytest.approx(depths, abs=0.009)


def test_depths_at_a_boxs_edges_and_corners():
    mesh = mesh_of(BOX)
    points = np.random.default_rng(0).integers(-4, 20, (3000, 3)) / 8
    beyond = np.maximum(-points, points - [1, 1, 2])
    depths = -np.linalg.norm(np.maximum(beyond, 0), axis=1) - np.minimum(beyond.max(axis=1), 0)
    element, shares, depth = closest_points(mesh, points)
    feet = np.einsum("ek,ekd->ed", shares, mesh.points[mesh.elements[element]])
    assert depth == pytest.approx(depths, abs=1e-14)
    assert np.linalg.norm(feet - points, axis=1) == pytest.approx(np.abs(depths), abs=1e-14)


@pytest.mark.parametrize("level", [0, 1])
def test_a_zone_lies_on_the_true_sphere_with_six_fold_symmetry(level):
    mesh = mesh_of(BALL | {"refine": zone([0, 0, 0])}, level)
    near = mesh.points[np.linalg.norm(mesh.points, axis=1) < 0.05]
    assert np.linalg.norm(near - [0, 0, 1], axis=1) == pytest.approx(1, abs=1e-14)
    assert keeps(mesh, np.array([[0.5, 0.75**0.5, 0], [-(0.75**0.5), 0.5, 0], [0, 0, 1]]), 0)
    assert mass_properties(mesh).centre == pytest.approx([0, 0, 1], abs=2e-4)


@pytest.mark.parametrize(
    ("to", "signs"),
    [
        ([4, 2, 6], [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]),
        ([3, 2, 4], [[1, -1, 1], [1, 1, -1]]),
        ([3, 5, 4], [[-1, -1, 1], [1, 1, -1]]),
        ([3, 5, 1], [[-1, -1, 1], [1, -1, -1]]),
    ],
)
def test_a_box_keeps_its_mirrors_or_half_turns(to, signs):
    mesh = mesh_of(BOX | {"to": to, "h": 1})
    assert mesh.measures == pytest.approx(0.5)
    assert all(keeps(mesh, np.diag(sign), np.divide(to, 2)) for sign in signs)
    names = "left", "right", "front", "back", "bottom", "top"
    normals = [mesh.normals[mesh.sides[name]].mean(axis=0) for name in names]
    assert np.allclose(normals, np.kron(np.eye(3), [[-1], [1]]))


@pytest.mark.parametrize(("absorber", "norm"), [(10, np.inf), (40, 2), (100, 2)])
def test_a_half_space_is_a_lattice_within_its_absorbing_layer(absorber, norm):
    (body,) = load_case(solid(GROUND | {"absorber": absorber})).bodies
    mesh = body.mesh
    surface = body.mesh.sides["surface"]
    corners = mesh.points[mesh.elements[surface]]
    edges = corners - np.roll(corners, 1, axis=1)
    assert surface.size == 32 and (edges[..., 0] * edges[..., 1] >= 0).all()
    assert np.array_equal(np.flatnonzero(body.dashpots == 0), surface)
    rim = mesh.points[mesh.rim]
    assert np.linalg.norm(rim - rim.clip(-1, 1), norm, axis=1) == pytest.approx(absorber)
    assert keeps(mesh, np.diag([-1, -1, 1]), 0)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("shape", [BALL, BOX, GROUND], ids=lambda shape: shape["shape"])
def test_any_zones_give_a_sound_mesh(shape, seed):
    rng = np.random.default_rng(seed)
    places = rng.normal(size=(1 + seed % 3, 3))
    if shape is BALL:
        places = [0, 0, 1] + places / np.linalg.norm(places, axis=1, keepdims=True)
    else:
        places = places.round(1).clip(0, 1) * [1, 1, 0]  # some on edges and corners
    sizes = 10 ** rng.uniform(-3, -1.3, len(places))
    mesh = mesh_of(
        shape | {"refine": [zone(at, 3 * h, h) for at, h in zip(places, sizes, strict=True)]}
    )
    open_edges = np.count_nonzero(opposite_half_edges(mesh.elements) < 0)
    assert len(mesh.points) - (len(mesh.elements) + open_edges) / 2 == 1 + mesh.bounded
    assert least_angle(mesh) > 17
    assert cKDTree(mesh.points).query(places)[0].max() < 1e-14
    centres = mesh.points[mesh.elements].mean(axis=1)
    for at, h in zip(places, sizes, strict=True):
        assert mesh.sizes[np.linalg.norm(centres - at, axis=1) < 2.5 * h].max() < 1.2 * h


def test_a_files_sphere_is_refined_on_the_sphere_and_its_box_stays_a_box(tmp_path):
    for shape in (BALL | {"elements": 180, "center": [0, 0, 0]}, BOX):
        given = mesh_of(shape)
        points = given.points
        if shape is not BOX:
            points = points / np.linalg.norm(points, axis=1, keepdims=True)
        content = text_stl(part=points[given.elements])
        (tmp_path / "part.stl").write_bytes(content)
        part = {
            "shape": "mesh",
            "file": tmp_path / "part.stl",
            "refine": zone([0, 0, 1], 0.1, 0.05),
        }
        mesh = mesh_of(part, 1)
        assert (opposite_half_edges(mesh.elements) >= 0).all() and least_angle(mesh) > 22
        assert mesh.sizes[closest_points(mesh, np.array([[0, 0, 1.0]])).element] < 1.31 * 0.05 / 2
        if shape is BOX:
            assert mass_properties(mesh).volume == pytest.approx(2)
        else:
            assert np.linalg.norm(mesh.points, axis=1) == pytest.approx(1, abs=1e-5)
