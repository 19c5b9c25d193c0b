"""Local refinement, circular holes and named regions."""

import numpy as np
import pytest
from model_cases import (
    LINE,
    SIDES,
    area,
    circle,
    mesh_of,
    polygon,
    refusal,
    ring,
    square,
    write_gmsh,
)
from scipy.spatial import KDTree

from tdbem_mpi.casefile.load import load_case, refine

DISK = {"shape": "disk", "radius": 1, "h": 0.2}
HOLE = {"center": [0.5, 0.5], "radius": 0.1, "sides": "hole"}


def zone(at, radius=0.05, h=0.01):
    return {"at": list(at), "radius": radius, "h": h}


def distance(points, mesh):
    return KDTree(mesh.points).query(points)[0].max()


@pytest.mark.parametrize(
    ("geometry", "at"),
    [
        (DISK, (0, -1)),
        (DISK, (0.6, 0.8)),
        (DISK | {"domain": "exterior"}, (0.6, -0.8)),
        (polygon(), (0.37, 0)),
        (polygon(), (0, 0)),
        (polygon(holes=[HOLE | {"elements": 12}]), (0.56, 0.58)),
        ({"shape": "half-plane", "from": -1, "to": 3, "h": 0.25}, (0.1, 0)),
    ],
)
def test_sizes_centre_and_nesting(geometry, at):
    tables = square(geometry=geometry | {"refine": zone(at)})
    mesh, finer = (refine(tables, None, level).bodies[0].mesh for level in (0, 1))
    within = np.hypot(*(mesh.points[mesh.elements].mean(axis=1) - at).T) < 0.05
    assert mesh.lengths[within] == pytest.approx(0.01, rel=0.01)
    assert distance([at], mesh) < 1e-12
    assert (mesh.lengths[mesh.neighbours] / mesh.lengths[:, None]).max() < 1.5
    assert mesh.lengths[np.concatenate([*mesh.sides.values()])].max() <= geometry["h"] * (1 + 1e-9)
    assert len(finer.elements) == 2 * len(mesh.elements)
    assert distance(mesh.points, finer) < 1e-12


@pytest.mark.parametrize("angle", [0, 0.4, 3])
def test_a_disk_stays_round_and_symmetric_about_the_zone(angle):
    axis = np.array([np.sin(angle), -np.cos(angle)])
    mesh = refine(square(geometry=DISK | {"refine": zone(axis)}), None, 2).bodies[0].mesh
    assert np.hypot(*mesh.points.T) == pytest.approx(1, abs=1e-13)
    assert distance(2 * np.outer(mesh.points @ axis, axis) - mesh.points, mesh) < 1e-11


def test_a_plate_with_a_hole_keeps_its_symmetry_and_its_sides():
    zones = [zone((0.4, 0.5), 0.02, 0.002), zone((0.6, 0.5), 0.02, 0.002), zone((0.5, 0))]
    mesh = mesh_of(polygon(sides=SIDES, holes=[HOLE], refine=zones))
    assert distance(mesh.points * [-1, 1] + [1, 0], mesh) < 1e-11
    rim = mesh.points[mesh.elements[mesh.sides["hole"]]] - 0.5
    assert np.hypot(*rim.T) == pytest.approx(0.1, abs=1e-13)
    assert area(mesh) == pytest.approx(1 - np.pi * 0.01, abs=1e-4)
    assert [mesh.lengths[mesh.sides[side]].sum() for side in SIDES] == pytest.approx([1] * 4)


def test_a_disk_with_a_hole_is_a_ring():
    tables = square(geometry=DISK | {"holes": {"center": [0, 0], "radius": 0.5}})
    assert area(refine(tables, None, 3).bodies[0].mesh) == pytest.approx(0.75 * np.pi, rel=2e-4)


def refined_file(folder, points, at, radius):
    table = write_gmsh(folder / "a.msh", points, [(LINE, ring(len(points)), [])])
    return mesh_of(table | {"refine": zone(at, radius)})


def test_a_mesh_file_keeps_its_arcs_straight_sides_and_corners(tmp_path):
    corners = [[-1, -0.7], [-1, -2], [1, -2], [1, -0.7]]
    mesh = refined_file(tmp_path, np.vstack([circle(24, 1)[:13], corners]), (0, 1), 4)
    x, y = mesh.points.T
    assert np.hypot(x, y)[y > 0] == pytest.approx(1, abs=1e-12)
    assert np.minimum(np.abs(np.abs(x) - 1), np.abs(y + 2))[y <= 0].max() < 1e-12
    assert distance(corners[1:3], mesh) < 1e-12


def test_a_mesh_file_follows_an_ellipse(tmp_path):
    mesh = refined_file(tmp_path, circle(48, 1) * [1.5, 1], (0.9, 0.8), 0.3)
    assert np.hypot(*(mesh.points / [1.5, 1]).T) == pytest.approx(1, abs=5e-5)  # chords: 2e-3
    assert distance([(0.9, 0.8)], mesh) < 1e-4


def test_where_names_the_same_region_on_every_level():
    tables = square(
        geometry=DISK | {"where": {"cap": "y > 0.5", "rest": "ny <= 0.5"}},
        boundary={"on": "cap", "pressure": 1},
    )
    coarse, fine = (refine(tables, None, level).bodies[0] for level in (0, 1))
    heights = coarse.mesh.points[coarse.mesh.elements, 1].mean(axis=1)
    assert coarse.tractions[0].elements.tolist() == np.flatnonzero(heights > 0.5).tolist()
    assert fine.tractions[0].elements.size == 2 * coarse.tractions[0].elements.size


def test_a_zone_off_the_boundary_draws_a_warning():
    (notice,) = load_case(square(geometry=polygon(refine=zone((5, 5))))).warnings
    assert "geometry.refine[0]: no boundary" in notice


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"refine": zone((0, 0), 1, 1e-9)}, "geometry.refine: this gives"),
        ({"refine": zone((0, 0), 0, 1e-20)}, "lost in the rounding"),
        ({"refine": {"at": [0, 0], "h": 1}}, "geometry.refine[0].radius: this key is missing"),
        ({"holes": {"radius": 0.1}}, "holes[0]: a hole needs points, or center and radius"),
        ({"holes": HOLE | {"radius": 0.6}}, "crosses or touches"),
        ({"where": {"a": "x > 9"}}, "geometry.where.a: it holds at the centre of no element"),
        ({"where": {"a": "t > 0"}}, "it depends on t"),
        ({"where": {"boundary": "x > 0"}}, "is empty or taken"),
        ({"where": "x > 0"}, "Give names and formulas"),
        ({"from": 0}, "geometry.from: a polygon has no such key"),
    ],
)
def test_refusals(keys, message):
    assert message in refusal(square(geometry=polygon(**keys)))
