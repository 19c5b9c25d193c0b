"""The keys of a case in three dimensions."""

import numpy as np
import pytest
from model_cases import polygon, refusal, square
from solid_cases import BALL, BOX, GROUND, pair, solid, zone

from tdbem_mpi import load_case
from tdbem_mpi.bem.loads import load_resultants
from tdbem_mpi.model.case import field_at

FLOOR = {"on": "boundary", "plane": {"normal": [0, 0, 1]}}


def on_top(pressure, **tables):
    return load_case(solid(boundary={"on": "top", "pressure": pressure}, **tables))


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"motion.velocity": [0, 1]}, "motion.velocity: found [0, 1]. Give three components"),
        ({"motion.spin": 1}, "motion.spin: the body is three-dimensional. Give three"),
        ({"probe": {"name": "a", "at": [0, 0]}}, "probe[0].at: found [0, 0]"),
        ({"probe": {"name": "a", "at": [0.5, 0.5, 3]}}, "nearest at (0.5, 0.5, 2)"),
        ({"force": {"at": [0.5, 0.5, 1.9], "value": [0, 0, 1]}}, "is not on the boundary"),
        ({"geometry.from": [0, 0]}, "For a box, give x, y and z"),
        ({"geometry.to": [1, 1, 0]}, "the same z"),
        ({"geometry.h": 1e-4}, "geometry.h: this gives"),
        ({"geometry.refine": zone([0, 0, 0], 1, 1e-9)}, "geometry.refine: this gives"),
        ({"geometry.refine": zone([0.4, 0.3, 0], 0, 1e-12)}, "lost in"),
        ({"geometry.grading": 1}, "geometry.grading: only a two-dimensional"),
        ({"material.plane": "strain"}, "material.plane: only a two-dimensional"),
        ({"method.preset": "paper"}, "method.preset: 'paper' is only for two"),
        ({"method.formulation": "nonsymmetric"}, "method.formulation: 'nonsymmetric' is only"),
        ({"method.multiplier": "element"}, "method.multiplier: 'element' is only"),
        ({"method.traction_degree": 1}, "method.traction_degree: 1 is only"),
        ({"contact": {"on": "top", "circle": {"center": [0, 0, 5], "radius": 1}}}, "Write sphere"),
        (
            {"contact": {"on": "top", "sphere": {"center": [0.4, 0.4, 2.01], "radius": 0.02}}},
            "by 0.01",
        ),
        (
            {"contact": FLOOR | {"plane": {"normal": [0, 0, 1], "offset": 0.5}}},
            "inside this obstacle",
        ),
        ({"boundary": {"on": "top", "displacement": [0, 0, 0], "pressure": 1}}, "which fixes z"),
        ({"geometry": GROUND | {"absorber": 0.1}}, "geometry.absorber: found 0.1. Give at least"),
        ({"geometry": GROUND | {"to": 1}}, "For a half-space, give x and y"),
        (
            {"geometry": GROUND, "force": {"at": [3, 0, 0], "value": [0, 0, 1]}},
            "beyond the surface",
        ),
    ],
)
def test_refusal(setting, words):
    assert words in refusal(solid(), setting)


def test_a_2d_case_has_no_third_axis():
    assert "two-dimensional" in refusal(square(boundary={"on": "top", "pressure": "nz"}))
    assert "Give one number" in refusal(square(motion={"spin": [0, 0, 1]}))
    assert "Give two components" in refusal(square(), {"motion.velocity.2": 1})
    assert "shapes of one dimension" in refusal(pair(BOX, polygon()))
    case = load_case(square(boundary={"on": "top", "traction": [0, lambda x, y, z: z]}))
    assert case.bodies[0].tractions[0].components[1](1, 2, 3) == 3  # by position, so the time


def test_one_component_may_be_set_and_the_stored_case_loads_again():
    case = load_case(solid(GROUND | {"refine": zone([0, 0, 0])}))
    assert np.array_equal(
        load_case(case.document).bodies[0].mesh.points, case.bodies[0].mesh.points
    )
    settings = {"motion.velocity.0": 1, "motion.spin.2": 3, "motion.gravity.2": -2}
    (body,) = load_case(solid(), settings).bodies
    assert (body.velocity, body.spin, body.gravity) == ((1, 0, 0), (0, 0, 3), (0, 0, -2))


@pytest.mark.parametrize(
    "pressure", ["z * nz + t", lambda z, nz, t: z * nz + t, lambda a, b, c, d: c + d]
)
def test_loads_see_z(pressure):
    down = on_top(pressure).bodies[0].tractions[0].components[2]
    assert field_at(down, np.array([[0, 1, 2.0]]), 0.5, np.array([[0, 0, 1.0]])) == -2.5


def test_a_series_may_have_a_profile_in_z(tmp_path):
    (tmp_path / "ramp.csv").write_text("t,p\n0,0\n1,1\n")
    case = on_top({"file": tmp_path / "ramp.csv", "scale": lambda z: z})
    assert load_resultants(case.bodies, case.time)[:, 0, 2].mean() == pytest.approx(-1)


@pytest.mark.parametrize(
    ("pressure", "force", "x", "tolerance"),
    [
        ("exp(-((x - 0.33)^2 + (y - 0.41)^2) / 1e-8)", np.pi * 1e-8, 0.33, 1e-6),
        ("H(0.09 - (x - 0.45)^2 - (y - 0.4)^2)", np.pi * 0.09, 0.45, 2e-5),
        ("H(1e-6 - (x - 0.52)^2 - (y - 0.43)^2)", np.pi * 1e-6, 0.52, 2e-5),
        ("H(x - 0.33)", 0.67, 0.665, 1e-4),
        ("H(0.01 - (x - 0.2 - t)^2 - (y - 0.4)^2)", np.pi * 0.01, [0.25, 0.35], 1e-3),
        ("exp(-((x - 0.2 - t)^2 + (y - 0.41)^2) / 1e-5)", np.pi * 1e-5, [0.25, 0.35], 1e-3),
    ],
)
def test_a_load_keeps_its_force_and_its_moment(pressure, force, x, tolerance):
    case = on_top(pressure, time={"end": 0.2, "step": 0.1})
    found = load_resultants(case.bodies, case.time)[:, 0]
    assert -found[:, 2] == pytest.approx(force, rel=tolerance)
    assert 0.5 - found[:, 4] / found[:, 2] == pytest.approx(x, abs=tolerance)


def test_sides_probes_and_forces_find_their_places():
    geometry = BOX | {"where": {"upper": "z > 1 and nz == 0"}}
    probes = [{"name": "on", "at": [0, 0.3, 1.1]}, {"name": "in", "at": [0.1, 0.3, 1.1]}]
    force = {"at": [0.3, 0.6, 2], "value": [0, 0, 1]}
    case = load_case(solid(geometry, probe=probes, force=force))
    mesh = case.bodies[0].mesh
    on, within = case.probes
    (force,) = case.bodies[0].forces
    assert mesh.measures[mesh.sides["upper"]].sum() == pytest.approx(4)
    assert on.barycentric @ mesh.points[mesh.elements[on.element]] == pytest.approx(on.at)
    assert within.element is None
    assert force.barycentric @ mesh.points[list(force.nodes)] == pytest.approx(force.at)


def test_bodies_may_touch_but_not_cross():
    plate = {"shape": "box", "from": [-1.1, 0.1, 0.3], "to": [4, 0.11, 0.31], "h": 9}
    assert "starts inside 'a'" in refusal(pair(BOX | {"h": 9}, plate))  # no node is within
    assert "starts inside 'a'" in refusal(pair(BOX, BOX))
    assert "starts inside 'a'" in refusal(pair(GROUND, BALL | {"center": [0, 0, 0.99]}))
    load_case(pair(BOX, BOX | {"from": [0.1, -0.2, 2], "to": [0.7, 2, 3], "h": 0.3}))


def test_the_default_step_follows_the_mesh_and_the_impact():
    assert load_case(solid()).step == 0.25 / 2
    for speed in (32, 1024):  # Hertz's impact is half as long at the second
        fast = {"bodies.ball.motion.velocity.2": -speed, "bodies.ball.geometry.h": 0.006}
        steps = 69.1e-6 * speed**-0.2 / load_case("ball-drop", fast).step
        assert steps == pytest.approx(80, abs=1.5)
