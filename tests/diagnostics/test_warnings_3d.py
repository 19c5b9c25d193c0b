"""The warnings in three dimensions. Hertz's values say whether one is due."""

import re
import tomllib

import numpy as np
import pytest
from problems import run
from scipy.spatial import ConvexHull
from solid_contacts import STEEL, body, box, floor, hertz_impact, sphere

RADIUS = 0.01
SPEED = 1
DURATION, FORCE, WIDTH, PRESSURE = hertz_impact(RADIUS, 7850, 210e9 / 0.91, SPEED)


def kinds(result):
    found = [re.search("too few [a-z]+|^[A-Z][a-z]+", text) for text in result.summary["warnings"]]
    return [match[0] for match in found]


def test_the_remedies_turn_a_coarse_ball_into_hertzs():
    normal = np.array([0.36, 0.48, 0.8])
    ball = body(sphere(RADIUS * normal, RADIUS, 180), -SPEED * normal, STEEL)
    case = ball | {"contact": [{"on": "boundary", "plane": {"normal": list(normal), "offset": 0}}]}
    case["time"] = {"end": 1.1 * DURATION, "step": DURATION / 14}
    coarse = run(case)
    assert abs(coarse.summary["contacts"]["0"]["peak_pressure"] / PRESSURE - 1) > 0.5
    assert kinds(coarse) == ["too few nodes", "too few steps"]

    nodes, steps = coarse.summary["warnings"]
    zone = tomllib.loads(f"zone = {{ {nodes.partition('refine]] with ')[2][:-1]} }}")["zone"]
    step = float(re.search(r"time.step = (\S+)\.$", steps)[1])
    fine = run(case, {"geometry.refine": [zone], "time.step": step})
    found = fine.summary["contacts"]["0"]
    assert len(fine.elements) < 700
    assert [found["peak_force"], found["duration"]] == pytest.approx([FORCE, DURATION], rel=0.02)
    assert found["peak_pressure"] == pytest.approx(PRESSURE, rel=0.05)
    assert fine.summary["warnings"] == []


def test_a_coarse_roller_is_told_the_width_of_its_strip(tmp_path):
    angles = 2 * np.pi * (np.arange(12) + 0.3) / 12
    points = np.array([(x, np.cos(a), 1 + np.sin(a)) for x in (0, 1.5) for a in angles])
    lines = [f"v {x} {y} {z}" for x, y, z in points]
    lines += [f"f {a} {b} {c}" for a, b, c in ConvexHull(points).simplices + 1]
    (path := tmp_path / "roller.obj").write_text("\n".join(lines))
    roller = body({"shape": "mesh", "file": str(path)}, (0, 0, -1e-3))
    result = run(roller | {"contact": [floor("boundary")], "time": {"end": 15, "step": 1.5}})
    assert result["contacts/force"][1, 0, 2] > 0
    assert "across the strip of contact" in result.summary["warnings"][0]


def test_a_rotation_matters_if_it_changes_the_outline():
    spin = [0.012, 0, 0.016]
    for shape, expected in ((sphere([0, 0, 0]), False), (box([0, 0, 0], [1, 1, 1], 0.5), True)):
        result = run(body(shape) | {"time": {"end": 20, "step": 1}}, {"motion.spin": spin})
        assert ("Rotation" in kinds(result)) == expected


@pytest.mark.parametrize(("pressure", "expected"), [(0.01, []), (0.1, ["Strains"])])
def test_large_strains_in_3d(pressure, expected):
    load = [{"on": "boundary", "pressure": pressure}]
    case = body(box([0, 0, 0], [1, 1, 1], 0.5)) | {"boundary": load}
    assert kinds(run(case | {"time": {"end": 2, "step": 0.5}})) == ["Accuracy", *expected]
