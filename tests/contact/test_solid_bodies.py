"""Elastic bodies that touch in three dimensions, on meshes that do not match."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import difference, run
from scenes import swapped
from solid_contacts import SOFT, body, box, floor, pair, sphere

from tdbem_mpi import load_case, open_result
from tdbem_mpi.api import run_to_file


@pytest.mark.parametrize("order", [dict, swapped])
def test_a_uniform_pressure_crosses_uniformly(order):
    material = SOFT | {"poisson": 0.3}
    upper = body(box([0, 0, 0], [1, 1, 0.5], 1 / 3), material=material)
    lower = body(box([0, 0, -0.5], [1, 1, 0], 1 / 2), material=material)
    case = pair(upper, lower, 1.5, 0.5, "a.bottom", "b.top")
    case["boundary"] = [{"on": "a.top", "pressure": 1e-5}, {"on": "b.bottom", "pressure": 1e-5}]
    result = run(order(case), {"time.start": "equilibrium", "method.quadrature": "finest"})
    assert result["contact/pressure"] / 1e-5 == pytest.approx(1, rel=1e-6)


def test_two_bars_collide_whichever_is_named_first():
    """They press with rho c v / 2 for 2 L / c, and exchange their velocities."""
    striker = body(box([0, 0, 0], [1, 1, 2], 1 / 3), (0, 0, -2e-3))
    case = pair(striker, body(box([0, 0, -2], [1, 1, 0], 1 / 2)), 5, 0.25, "a.bottom", "b.top")
    one = run(case)
    other = run(swapped(case))
    exact = 1e-3 * (one.time[1:] < 4.1)
    assert np.abs(one["contacts/force"][1:, 0, 2] - exact).sum() < 0.05 * exact.sum()
    assert one["bodies/velocity"][-1, :, 2] == pytest.approx([0, -2e-3], abs=1e-4)
    assert one["bodies/velocity"].sum(axis=1)[:, 2] == pytest.approx(-2e-3, rel=1e-6)
    assert difference(other.displacement, one.displacement) < 1e-9
    carried = other["contact/pressure"] @ other["contact/weight"]
    assert difference(carried, one["contacts/force"][:, 0, 2]) < 1e-6


@pytest.mark.parametrize("elements", [80, 180])
def test_two_coarse_balls_touch_and_part_as_balls_do(elements):
    """The second leaves along the line of centres, and neither spins."""
    line = np.array([0.8, 0.36, 0.48])
    first = body(sphere([-0.03, 0, 0], elements=elements), (1e-3, 0, 0))
    result = run(pair(first, body(sphere(2 * line, elements=80)), 60, 1))
    touching = result.time[result["contacts/force"][:, 0].any(axis=1)]
    assert touching[0] == pytest.approx(30.5, abs=0.6)
    struck = result["bodies/velocity"][-1, 1]
    assert struck / np.linalg.norm(struck) == pytest.approx(line, abs=0.015)
    assert np.linalg.norm(struck) == pytest.approx(0.8e-3, rel=0.15)
    assert np.abs(result["bodies/spin"][-1]).max() < 2e-5
    assert result["bodies/velocity"][-1].sum(axis=0) == pytest.approx([1e-3, 0, 0], abs=1e-9)


def test_a_ball_meets_a_socket_that_is_hardly_wider():
    """The gap is far less than the triangles of either lie off their spheres."""
    direction = np.array([0.6, 0, -0.8])
    socket = sphere([0, 0, 0], 1.011, 180) | {"domain": "exterior"}
    result = run(pair(body(sphere([0, 0, 0]), 2e-3 * direction), body(socket), 14, 1))
    force = result["contacts/force"][:, 0]
    assert result.time[force.any(axis=1)][0] == 6
    assert force.sum(axis=0) / np.linalg.norm(force.sum(axis=0)) == pytest.approx(
        -direction, abs=0.05
    )
    assert not any("Overlap" in text for text in result.summary["warnings"])


def test_a_ball_that_leaves_the_floor_meets_a_block_in_another_place():
    ball = body(sphere([0, 0, 1]), (2e-3, 1e-3, -1e-3))
    roof = body(box([-1, -1, 2.1], [2, 2, 3.1], 1))
    case = pair(ball, roof, 200, 1, against="b.bottom")
    case["contact"].append(floor("a.boundary"))
    result = run(case)
    assert [contact["impacts"] for contact in result.summary["contacts"].values()] == [1, 1]
    row = np.abs(result["contacts/force"][:, 0, 2]).argmax()
    assert result["contacts/force"][row, 0] / result["contacts/force"][row, 0, 2] == pytest.approx(
        [0, 0, 1], abs=2e-3
    )
    partners = result["contact/partner"][row]
    assert (result.points[result.elements[partners[partners >= 0]], 2] == 2.1).all()
    assert not any("Overlap" in text for text in result.summary["warnings"])


def test_two_blocks_start_at_rest_under_their_weight():
    upper = body(box([0.1, 0.3, 0.5], [0.9, 0.8, 1], 0.3))
    case = pair(upper, body(box([0, 0, 0], [1, 1, 0.5], 0.5)), 2, 0.5, "a.bottom", "b.top")
    case["contact"].append(floor("b.bottom"))
    gravity = {f"bodies.{name}.motion.gravity": [0, 0, -1e-4] for name in "ab"}
    result = run(case, gravity | {"time.start": "equilibrium"})
    assert result["contacts/force"][..., 2] / [0.2e-4, 0.7e-4] == pytest.approx(1, rel=1e-5)
    assert difference(result.displacement[-1], result.displacement[0]) < 1e-5


@pytest.mark.mpi
@pytest.mark.timeout(280)
def test_ranks_and_a_resume_agree_in_3d_with_friction(common_path):
    ball = body(sphere([0.1, 0.2, 1]), (2e-3, 1e-3, -2e-3))
    block = body(box([-1, -1, -1], [1, 1, 0], 0.5))
    slab = body(box([-0.7, -0.9, -1.5], [0.8, 0.4, -1], 0.5))
    case = pair(ball, block, 12, 0.6, friction={"coulomb": 0.3})
    case["bodies"]["c"] = slab
    case["contact"].append({"on": "b.bottom", "against": "c.top", "friction": {"coulomb": 0.1}})
    serial = run(case, comm=MPI.COMM_SELF)
    path = common_path / "solids.h5"
    assert serial["contacts/force"][8].any(axis=1).all()
    run_to_file(load_case(case, {"time.end": serial.time[7]}), path, MPI.COMM_WORLD)
    run_to_file(load_case(case), path, MPI.COMM_WORLD, resume=True)
    for result in (open_result(path), run(case)):
        for name in ("displacement", "contacts/force"):
            assert difference(result[name], serial[name]) < 1e-8
