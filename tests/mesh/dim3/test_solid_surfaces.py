"""Merging, orienting and checking the triangles of a file, and choosing a body among them."""

import re

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation
from solid_files import binary_stl, cube, lathe, read, refused, side_areas, text_stl, volume

from tdbem_mpi.mesh.surface_3d import find_crossing


def places(message):
    return np.array(re.findall(r"\(([-\d.e]+), ([-\d.e]+), ([-\d.e]+)\)", message), dtype=float)


def shuffled(triangles, seed=0):
    random = np.random.default_rng(seed)
    return np.array([random.permutation(corners) for corners in random.permutation(triangles)])


@pytest.mark.parametrize(("noise", "scale"), [(0, 1), (1e-16, 1e-6), (1e-7, 1e3), (1e-5, 1)])
def test_a_soup_of_triangles_becomes_one_outward_surface(noise, scale):
    soup = shuffled(cube()) + noise * np.random.default_rng(1).uniform(-1, 1, (12, 3, 3))
    mesh = read(text_stl(part=soup), scale=scale)
    assert len(mesh.points) == 8
    assert volume(mesh) == pytest.approx(scale**3, rel=1e-12 + 6 * noise)


def test_a_tiny_feature_is_not_merged_away():
    profile = [(0, 0), (1e-6, 0), (1, 0), (1, 1), (0, 1)]
    mesh = read(text_stl(part=lathe(profile, 6)), warnings=[])
    assert len(mesh.points) == 20


def test_a_triangle_of_no_area_that_closes_a_junction_is_removed():
    (a, b, c), *rest = cube()
    middle = 0.3 * a + 0.7 * b
    mesh = read(text_stl(part=[*rest, (a, middle, c), (middle, b, c), (a, b, middle), (a, a, b)]))
    assert mesh.measures.min() == pytest.approx(0.15)
    assert volume(mesh) == pytest.approx(1)


def test_shells_within_a_body_are_cavities_and_an_island_is_another_body():
    hollow = np.r_[cube(size=6), cube((1, 1, 1), 3), cube((4.5, 4.5, 4.5))]
    assert volume(read(binary_stl(shuffled(hollow)))) == pytest.approx(216 - 27 - 1)
    content = binary_stl(np.r_[hollow, cube((2, 2, 2))])
    assert "body 1, body 2" in refused(content)
    assert volume(read(content, region="body 1")) == pytest.approx(188)
    assert volume(read(content, region="2")) == pytest.approx(1)
    assert "no single exterior" in refused(content, exterior=True)


def test_a_shell_in_the_hole_of_a_ring_is_no_cavity():
    ring = lathe([(2, -1), (3, -1), (3, 2), (2, 2), (2, -1)], 8)
    assert "several bodies" in refused(text_stl(ring=ring, pin=cube()))


def test_the_bodies_of_a_file_are_the_cavities_of_an_exterior():
    content = text_stl(small=shuffled(cube()), large=cube((3, 0, 0), 2))
    mesh = read(content, exterior=True)
    assert (mesh.bounded, volume(mesh)) == (False, pytest.approx(-9))
    assert side_areas(mesh) == pytest.approx({"small": 6, "large": 24})
    assert volume(read(content, region="large", exterior=True)) == pytest.approx(-8)


@pytest.mark.parametrize("shift", [3, 1, 0.5], ids=["apart", "touching", "overlapping"])
def test_several_solids_are_refused_with_choices_that_work(shift):
    content = text_stl(small=cube(), large=cube((shift, 0, 0), 2))
    assert "small, large" in refused(content)
    assert volume(read(content, region="Large")) == volume(read(content, region="2"))
    assert side_areas(read(content, region="small")) == pytest.approx({"small": 6})
    assert "Did you mean 'large'?" in refused(content, region="larg")


def test_an_open_surface_is_refused_at_its_gap():
    message = refused(text_stl(part=cube()[:-2]), scale=2.0)
    assert message.startswith("geometry.file: 'part.stl' is open: 4 edges")
    assert places(message)[:, 2].tolist() == [2, 2]
    assert "It is flat" in refused(text_stl(part=cube()[:2]))


def test_solids_that_meet_in_an_edge_or_a_point_are_no_manifold():
    message = refused(binary_stl(np.r_[cube(), cube((1, 1, 0))]))
    assert "4 triangles share the edge" in message
    assert places(message)[:, :2].tolist() == [[1, 1], [1, 1]]
    assert "in the point (1, 1, 1)" in refused(binary_stl(np.r_[cube(), cube((1, 1, 1))]))


def test_a_crossing_is_refused_at_a_point_of_both_sheets():
    message = refused(binary_stl(np.r_[cube(), cube((0.6, 0.7, 0.8))]))
    (point,) = places(message)
    assert "crosses" in message
    assert np.abs(point - 0.5).max() == pytest.approx(0.5, abs=1e-5)
    assert np.abs(point - [1.1, 1.2, 1.3]).max() == pytest.approx(0.5, abs=1e-5)


def test_a_surface_that_passes_through_or_lies_on_itself_is_refused():
    dented = lathe([(0, 0), (1, 0), (1, 1), (0, -1)], 6)
    assert places(refused(text_stl(part=dented)))[0, 2] == pytest.approx(0, abs=1e-5)
    assert "touches itself" in refused(binary_stl(np.r_[cube(), cube((0.25, 0.25, 1), 0.5)]))
    assert "touches itself" in refused(text_stl(part=lathe([(0, 0), (1, 0), (0.5, 0), (0, 1)], 6)))


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("second", [(3, 4, 5), (0, 3, 4)], ids=["apart", "one node"])
def test_crossings_agree_with_linear_programming(second, flat):
    """Two triangles meet if some point is a convex combination of the corners of both."""
    random = np.random.default_rng(2)
    answers = []
    for _ in range(40):
        points = random.uniform(size=(6, 3)) * [1, 1, not flat]
        both = np.c_[points[:3].T, -points[list(second)].T]
        equations = np.r_[both, np.repeat(np.eye(2), 3, axis=1)]
        best = linprog([1, 0, 0, 0, 0, 0], A_eq=equations, b_eq=[0, 0, 0, 1, 1])
        answers.append(best.success and (second[0] != 0 or best.fun < 1 - 1e-6))
        turned = Rotation.random(random_state=1).apply(points)
        found = find_crossing(turned, np.array([(0, 1, 2), second]), 1e-10)
        assert (found is not None) == answers[-1]
    assert 0 < sum(answers) < 40


def test_slivers_get_a_warning_with_the_key_that_mends_them():
    warnings = []
    read(binary_stl(lathe([(0, 0), (1, 0), (1, 5), (0, 5)], 60)), warnings=warnings)
    assert len(warnings) == 1
    assert "up to 48 times as long" in warnings[0]
    assert "Give h" in warnings[0]
