"""Where the bodies and obstacles are drawn."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from mpi4py import MPI
from small_runs import BAR, CASES, block, solved

from tdbem_mpi import load_case, solve
from tdbem_mpi.post.plots.bodies_2d import Scene2D, draw_shape
from tdbem_mpi.post.plots.bodies_3d import ShadedScene

BALL = {"shape": "disk", "center": [0, 1], "radius": 1, "elements": 32}


def run(case, overrides=None):
    return solve(load_case(case, overrides), comm=MPI.COMM_SELF)


def every_step(result, zoom=None):
    return Scene2D(result, np.arange(len(result.time)), zoom)


def top(scene, step):
    """The height of the first obstacle."""
    return scene.obstacles(step)[0].outlines(scene.view)[0][:, 1].max()


def test_magnification_is_stated_and_the_gap_grows_with_it():
    scene = every_step(solved("impact"))
    axes = Figure().add_subplot()
    draw_shape(axes, scene, 24)
    assert scene.magnification == 200
    assert r"$\times$ 200" in axes.get_title()
    for step, gap in ((0, 200 * 1e-4), (24, 0)):
        assert scene.nodes(0, step)[:, 1].min() - top(scene, step) == pytest.approx(gap, abs=1e-9)


def test_magnified_bodies_touch_each_other_and_a_clearance():
    scene = every_step(solved("pair"))
    step = 6
    a = scene.nodes(0, step)
    b = scene.nodes(1, step)
    assert scene.magnification >= 50
    assert a[:, 0].max() == pytest.approx(b[:, 0].min(), abs=2e-3)
    assert top(scene, step) == pytest.approx(b[:, 1].min(), abs=1e-9)


def test_a_curved_obstacle_limits_the_magnification():
    scene = every_step(solved("punch"))
    nodes = scene.nodes(0, -1)
    up = np.array([0, 0.002 * scene.size])
    circle = Path(scene.obstacles(-1)[0].outlines(scene.view)[0])
    assert not circle.contains_points(nodes - up).any()
    assert circle.contains_points(nodes + up).any()


@pytest.mark.parametrize("zoom", [None, np.array([(-0.2, -0.1), (0.2, 0.1)])])
def test_a_ball_that_presses_with_one_node_stays_out_of_the_floor(zoom):
    floor = [{"on": "boundary", "plane": {"normal": [0, 1], "offset": 0}}]
    scene = every_step(run(CASES["impact"] | {"geometry": BALL, "contact": floor}), zoom)
    assert scene.magnification > 1
    for step in scene.steps:
        assert scene.nodes(0, step)[:, 1].min() > top(scene, step) - 1e-3 * scene.size


def test_the_view_follows_a_long_rigid_body_motion():
    result = run(CASES["impact"] | {"contact": [], "motion": {"velocity": [100, 0]}})
    scene = Scene2D(result, np.array([60]))
    assert scene.magnification == 1
    np.testing.assert_allclose(scene.view, [(149.92, -0.08), (150.58, 1.08)])
    zoomed = Scene2D(result, np.array([60]), np.array([(150.1, 0.1), (150.2, 0.2)]))
    np.testing.assert_allclose(zoomed.visible_boxes()[0], [(0.1, 0.1), (0.2, 0.2)], atol=0.005)


def test_a_plane_that_slides_and_rises_carries_its_marks_and_the_body():
    result = run(CASES["impact"], {"contact.0.plane.shift": ["1e-3*t", "2e-4*t"]})
    scene = every_step(result)
    start, later = (scene.obstacles(step)[0] for step in (0, 20))
    assert later.slides
    moved = scene.magnification * np.array([5e-4, 1e-4])
    np.testing.assert_allclose(later.point - start.point, moved)
    assert scene.nodes(0, 20)[:, 1].min() == pytest.approx(top(scene, 20), abs=1e-9)


def test_a_small_ball_on_a_long_line_fills_the_view():
    ground = CASES["punch"]["geometry"] | {"points": [[40, 0], [2, 0], [-2, 0], [-40, 0]], "h": 2}
    bodies = {
        "ball": {"material": BAR, "geometry": BALL, "motion": {"velocity": [0, -1e-3]}},
        "ground": {"material": BAR, "geometry": ground},
    }
    case = {
        "bodies": bodies,
        "time": {"end": 2.0, "step": 0.25},
        "boundary": [{"on": ["ground.east", "ground.west"], "displacement": [0, 0]}],
        "contact": [{"on": "ball.boundary", "against": "ground.top"}],
    }
    scene = every_step(run(case))
    (left, bottom), (right, upper) = scene.view
    assert -3 < left < -1 < 1 < right < 3
    assert -3 < bottom < -1 < 2 < upper < 3
    for step in scene.steps:
        ball = scene.nodes(0, step)
        line = scene.nodes(1, step)[::-1]
        assert (ball[:, 1] - np.interp(ball[:, 0], *line.T)).min() > -3e-3 * scene.size


def three_point_bend(d):
    """A beam between rigid circles or spheres that touch it between its nodes. One moves askew."""
    side = [0.3] * (d - 2)
    box = {"shape": "box", "from": [0, 0, 0], "to": [3, 0.6, 0.6], "h": 0.6}
    centres = [
        ("top", ["1.5 + 2e-4*t", *side, "0.9 - 1e-3*t"]),
        ("bottom", [0.27, *side, -0.3]),
        ("bottom", [2.73, *side, -0.3]),
    ]
    name = "circle" if d == 2 else "sphere"
    case = {
        "material": BAR,
        "geometry": block(0, 3, 0.6, 0.2) if d == 2 else box,
        "time": {"end": 8.0, "step": 0.25},
        "contact": [{"on": on, name: {"center": at, "radius": 0.3}} for on, at in centres],
    }
    return run(case)


@pytest.mark.parametrize("d", [2, 3])
def test_round_obstacles_touch_the_drawn_body_when_they_touch_the_real_one(d):
    result = three_point_bend(d)
    steps = np.arange(4, len(result.time), 4)
    scene = Scene2D(result, steps) if d == 2 else ShadedScene(result, steps, None, None)
    assert scene.magnification >= 10
    pressed = result["contacts/force"].any(axis=2)
    assert pressed[steps].any(axis=0).all()
    for step in steps:
        body = scene.drawn_boundary(0, step)
        depths = np.array([obstacle.penetration(body) for obstacle in scene.obstacles(step)])
        assert abs(depths[pressed[step]]).max(initial=0) < 2e-3 * scene.size
        assert depths.max() < 2e-3 * scene.size


def test_gaps_in_a_row_of_bodies_are_widened_in_any_order():
    bodies = {
        name: {"material": BAR, "geometry": block(1.0001 * i, 1, 1, 1)}
        for i, name in enumerate("abcd")
    }
    bodies["a"]["motion"] = {"velocity": [1e-3, 0]}
    contacts = [{"on": f"{a}.right", "against": f"{b}.left"} for a, b in ("ab", "cd", "bc")]
    scene = every_step(
        run({"bodies": bodies, "time": {"end": 3, "step": 0.25}, "contact": contacts})
    )
    assert scene.magnification >= 20
    for body in range(3):
        gap = scene.nodes(body + 1, 0)[:, 0].min() - scene.nodes(body, 0)[:, 0].max()
        assert gap == pytest.approx(scene.magnification * 1e-4)
