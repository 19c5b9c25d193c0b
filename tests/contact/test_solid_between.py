"""Nothing hides between the nodes of a triangle: the search finds it, or a warning reports it."""

from dataclasses import replace

import numpy as np
import pytest
from problems import run
from solid_contacts import body, box, pair, posed, sphere

from tdbem_mpi import solve

DOWN, GAP = (0, 0, -1e-3), 2.6e-3  # so the step that ends at t = 3 is the first to touch
TIME = {"end": 20, "step": 0.5}
FLAT = (0, 0, 0)
ON_EDGE = (45, 0, 0)
ON_CORNER = (45, 35.26439, 0)
HALF_FACE, HALF_CUBE = np.sqrt(2) / 2, np.sqrt(3) / 2  # diagonals


def overlaps(result):
    return [text for text in result.summary["warnings"] if text.startswith("Overlap")]


def assert_pushed(result, direction=(0, 0, 1)):
    force = result["contacts/force"][:, 0]
    assert result.time[force.any(axis=1)][0] == 3
    impulse = force.sum(axis=0)
    assert impulse / np.linalg.norm(impulse) == pytest.approx(direction, abs=0.01)
    assert overlaps(result) == []


def centre_of_pressure(result):
    forces = result["contact/pressure"][6] * result["contact/weight"]
    return forces @ result.points[result["contact/nodes"][:, 0]] / forces.sum()


@pytest.mark.parametrize(
    "obstacle",
    [
        {"sphere": {"center": [0.31, 0.17, -0.01 - GAP], "radius": 0.01}},
        {"clearance": f"{GAP} + 50 * ((x - 0.31)^2 + (y - 0.17)^2)"},
        {"clearance": f"{GAP} + 0.1 - 0.1 * exp(-((x - 0.31)^2 + (y - 0.17)^2) / 0.02^2) + 0 * t"},
    ],
    ids=["sphere", "profile", "spike"],
)
def test_a_small_obstacle_within_a_triangle_stops_a_block(obstacle):
    block = body(box([0, 0, 0], [1, 1, 1], 0.5), DOWN)
    result = run(block | {"time": TIME, "contact": [{"on": "bottom"} | obstacle]})
    assert_pushed(result)
    assert centre_of_pressure(result) == pytest.approx([0.31, 0.17, 0], abs=2e-3)


def test_a_sphere_meets_an_edge_between_its_nodes_along_its_own_radius():
    direction = np.array([0, 0.6, 0.8])
    obstacle = {"center": list([0.3, 0, -GAP] - 0.05 * direction), "radius": 0.05}
    block = body(box([0, 0, 0], [1, 1, 1], 0.5), DOWN)
    result = run(block | {"time": TIME, "contact": [{"on": "boundary", "sphere": obstacle}]})
    assert result["contacts/force"][6, 0] / result["contacts/force"][6, 0, 2] == pytest.approx(
        direction / direction[2], abs=0.02
    )
    assert centre_of_pressure(result) == pytest.approx([0.3, 0, 0], abs=2e-3)


def test_a_plane_meets_a_coarse_ball_on_its_sphere():
    normal = np.array([0.36, 0.48, 0.8])
    ball = body(sphere([0, 0, 0]), -1e-2 * normal)
    plane = {"normal": list(normal), "offset": -1 - 10 * GAP}
    result = run(ball | {"time": TIME, "contact": [{"on": "boundary", "plane": plane}]})
    assert_pushed(result, normal)
    assert np.abs(result["bodies/spin"][-1]).max() < 2e-4


def falling(upper, lower, *poses):
    """Boxes, each given by its edges and its h."""
    a = box([5, 5, 5], np.add(5, upper[:3]).tolist(), upper[3])
    b = box([0, 0, 0], lower[:3], lower[3])
    return posed(pair(body(a, DOWN), body(b), **TIME), *poses)


CUBE = (1, 1, 1, 0.5)
COARSE = (1, 1, 1, 1)
SCENES = {
    "a corner on a coarse face": (
        *(CUBE, COARSE),
        *((ON_CORNER, (0.2, 0.1, HALF_CUBE + GAP)), (FLAT, (0, 0, -0.5))),
    ),
    "a coarse corner on a face": (
        *(COARSE, CUBE),
        *((ON_CORNER, (0.2, 0.1, HALF_CUBE + GAP)), (FLAT, (0, 0, -0.5))),
    ),
    "edges cross between nodes": (
        *(CUBE, COARSE),
        *(((45, 0, 30), (0.13, 0.1, HALF_FACE + GAP)), ((0, 45, 0), (0, 0, -HALF_FACE))),
    ),
    "edges cross at nodes": (
        *(CUBE, CUBE),
        *((ON_EDGE, (0, 0, HALF_FACE + GAP)), ((0, 45, 0), (0, 0, -HALF_FACE))),
    ),
    "an edge lies across a bar": (
        *((3, 1, 1, 1), (0.6, 3, 0.6, 0.6)),
        *((ON_EDGE, (0, 0, HALF_FACE + GAP)), (FLAT, (0, 0, -0.3))),
    ),
}


@pytest.mark.parametrize("name", SCENES)
def test_corners_and_edges_are_stopped_where_they_meet(name):
    assert_pushed(solve(falling(*SCENES[name])))


def test_a_ball_is_deflected_by_an_edge():
    direction = np.array([0.6, 0, 0.8])
    ball = body(sphere(np.add(direction, [0, 0.3, 10 * GAP])), (0, 0, -1e-2))
    for h in (0.5, 1):  # either mesh may be the finer
        result = run(pair(ball, body(box([-1, 0, -1], [0, 1, 0], h)), 4, 0.5))
        force = result["contacts/force"][6, 0]
        assert force / np.linalg.norm(force) == pytest.approx(direction, abs=0.02)


def test_edges_that_cross_without_a_contact_get_a_warning():
    result = solve(replace(falling(*SCENES["edges cross between nodes"]), contacts=()))
    assert "No contact is defined between those sides" in overlaps(result)[0]
    assert 0.5 < result.summary["overlap"]["depth"] / (0.02 - GAP) < 1


def test_a_corner_that_meets_a_corner_gets_a_warning():
    poses = (ON_CORNER, (0, 0, HALF_CUBE + GAP)), (ON_CORNER, (0, 0, -HALF_CUBE))
    assert "is too coarse for it" in overlaps(solve(falling(CUBE, CUBE, *poses)))[0]


def test_a_sphere_that_enters_a_side_without_a_contact_gets_a_warning():
    block = body(box([0, 0, 0], [1, 1, 1], 0.5), DOWN)
    obstacle = {"on": "top", "sphere": {"center": [0.31, 0.17, -0.05], "radius": 0.05}}
    result = run(block | {"time": TIME, "contact": [obstacle]})
    assert "penetrates the sphere of contact[0]" in overlaps(result)[0]
    assert result.summary["overlap"]["depth"] == pytest.approx(0.02)
