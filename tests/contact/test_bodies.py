"""Contact between elastic bodies on meshes that do not match."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import box, difference, floor, force_error, run

from tdbem_mpi import CaseError, load_case
from tdbem_mpi.contact.constraints import nodal_forces
from tdbem_mpi.solver.simulation import simulation


def bar_material(density=1.0, young=1.0):
    return {"density": density, "young": young, "poisson": 0.0}


def two_bars(lower, length=2.0, gap=0.001, **method):
    """The upper bar, of unit impedance and length 2, falls at speed 0.01."""
    return {
        "bodies": {
            "upper": {
                "material": bar_material(),
                "geometry": box(0.3, 2, 0.05, (0, gap)),
                "motion": {"velocity": [0, -0.01]},
            },
            "lower": {"material": lower, "geometry": box(0.3, length, 0.075, (0, -length))},
        },
        "time": {"end": 5.0},
        "contact": [{"on": "upper.bottom", "against": "lower.top"}],
        "method": method,
    }


@pytest.mark.parametrize("multiplier", ["nodal", "element"])
def test_equal_bars_press_with_half_the_impedance(multiplier):
    result = run(two_bars(bar_material(), multiplier=multiplier))
    assert force_error(result, lambda t: 0.3 * 0.005 * ((t > 0.1) & (t < 4.1))) < 0.03


def test_bars_of_different_impedance():
    result = run(two_bars(bar_material(3.0, 3.0)))
    during = (result.time > 0.3) & (result.time < 3.8)
    assert result.contact_force[during, 1] / 0.3 == pytest.approx(0.01 * 3 / 4, rel=0.02)


@pytest.mark.parametrize("sides", [("upper.bottom", "lower.top"), ("lower.top", "upper.bottom")])
def test_a_uniform_pressure_crosses_the_interface_uniformly(sides):
    case = two_bars(bar_material(3.0, 3.0), gap=0) | {
        "boundary": [{"on": "upper.top", "pressure": "0.01 * sin(pi * min(t, 1) / 2)**2"}],
        "contact": [dict(zip(("on", "against"), sides, strict=True))],
    }
    result = run(case, {"bodies.upper.motion.velocity": [0, 0]})
    assert result["contact/pressure"][result.time > 3.5] == pytest.approx(0.015, rel=0.01)


def test_the_forces_on_the_two_sides_cancel():
    with simulation(load_case("disk-on-block"), MPI.COMM_SELF) as started:
        coupling = started.loop.contact
        started.advance(lambda: int(coupling.traction.any()))
        nodes = coupling.obstacles.nodes
        forces = nodal_forces(coupling.obstacles.constraints, coupling.traction, nodes.size)
        on_disk = nodes < started.case.node_starts[1]
        result = started.result(started.recorder.datasets())
    first = forces[on_disk].sum(axis=0)
    second = forces[~on_disk].sum(axis=0)
    assert difference(first, -second) < 1e-10
    named = first if started.case.contacts[0].body == 0 else second
    assert difference(result.contact_force[-1], named) < 1e-10


@pytest.mark.parametrize("friction", [{}, {"friction": {"coulomb": 0.3}}])
def test_a_very_stiff_and_dense_body_is_a_rigid_obstacle(friction):
    disk = {
        "material": {"density": 1, "young": 1, "poisson": 0.3},
        "geometry": {"shape": "disk", "center": [-0.9, 1.3], "radius": 1, "elements": 64},
        "motion": {"velocity": [0.15, -0.05]},  # it lands far from where it starts
    }
    stiff = {"density": 1e6, "young": 1e6, "poisson": 0.3}
    ground = {"material": stiff, "geometry": box(2, 0.5, 0.13, (-0.8, -0.5))}
    time = {"time": {"end": 14, "step": 0.08}}
    rigid = run(disk | time | {"contact": [floor(on="boundary", **friction)]})
    contact = {"on": "disk.boundary", "against": "ground.top"} | friction
    elastic = run(time | {"bodies": {"disk": disk, "ground": ground}, "contact": [contact]})
    assert difference(elastic.contact_force, rigid.contact_force) < 0.01
    assert difference(elastic.displacement[:, :64], rigid.displacement) < 0.01


def hertz(result, modulus):
    """Measured over exact half-width and peak pressure, for a cylinder of radius 1."""
    pressure = result["contact/pressure"][-1]
    force = result.contact_force[-1, 1]
    half_width = np.sqrt(4 * force / (np.pi * modulus))
    weight = result["contact/weight"]
    x = result.points[result["contact/nodes"][:, 0], 0]
    assert abs(weight[pressure > 0].sum() - 2 * half_width) < 1.5 * weight.max()
    # Counting pressed points resolves the width to an element; the second moment does better.
    measured = 2 * np.sqrt(np.average(x**2, weights=pressure * weight))
    return measured / half_width, pressure.max() / (2 * force / (np.pi * half_width))


PRESSED_DISK = {
    "material": {"density": 1, "young": 1, "poisson": 0.3},
    "geometry": {"shape": "disk", "center": [0, 1], "radius": 1, "elements": 512},
}
SLOW = {"time": {"end": 150, "step": 0.5}}
RAMP = "0.02 * sin(pi * t / 300)**2 * max(ny, 0)"


def test_hertz_on_a_rigid_flat():
    loads = [{"on": "boundary", "traction": [0, f"-0.5 * {RAMP}"]}]
    result = run(PRESSED_DISK | SLOW | {"boundary": loads, "contact": [floor(on="boundary")]})
    assert hertz(result, 1 / 0.91) == pytest.approx((1, 1), abs=0.05)


def test_hertz_on_an_elastic_flat():
    outline = [[-2, -2], [2, -2], [2, 0], [0.3, 0], [-0.3, 0], [-2, 0]]
    outline[4:4] = [[x, 0] for x in np.linspace(0.3, -0.3, 35)[1:-1].tolist()]
    sides = ["base", "wall", "top"] + ["seat"] * 34 + ["top", "wall"]
    block = {
        "material": {"density": 1, "young": 2, "poisson": 0.2},
        "geometry": {"shape": "polygon", "points": outline, "sides": sides, "h": 0.15},
    }
    loads = [
        {"on": "disk.boundary", "traction": [0, f"-0.35 * {RAMP}"]},
        {"on": "block.base", "displacement": [0, 0]},
    ]
    contact = [{"on": "disk.boundary", "against": "block.seat"}]
    bodies = {"disk": PRESSED_DISK, "block": block}
    result = run(SLOW | {"bodies": bodies, "boundary": loads, "contact": contact})
    assert hertz(result, 1 / (0.91 + 0.96 / 2)) == pytest.approx((1, 1), abs=0.05)


def test_three_balls_in_a_row_pass_the_momentum_on():
    bodies = {"a": ball([0, 0], velocity=[0, 0.01]), "b": ball([0, 1.0005]), "c": ball([0, 2.05])}
    contacts = [{"on": f"{p}.boundary", "against": f"{q}.boundary"} for p, q in ("ab", "bc")]
    result = run({"bodies": bodies, "time": {"end": 25}, "contact": contacts})
    heights = result.displacement[-100:, :, 1].reshape(100, 3, -1).mean(axis=2)
    speeds = np.polyfit(result.time[-100:], heights, 1)[0]
    assert speeds.sum() == pytest.approx(0.01, rel=0.01)
    assert speeds[2] > 0.009


def test_sides_that_cannot_meet_are_refused():
    case = two_bars(bar_material()) | {"contact": [{"on": "upper.top", "against": "lower.top"}]}
    with pytest.raises(CaseError, match=r"against.*do not face"):
        run(case)


def ball(center, elements=48, **motion):
    geometry = {"shape": "disk", "center": center, "radius": 0.5, "elements": elements}
    return {"material": bar_material(), "geometry": geometry, "motion": motion}


def slab(h, **motion):
    return {"material": bar_material(), "geometry": box(3, 0.5, h, (-1.5, -0.5)), "motion": motion}


def test_a_glancing_impact_waits_for_the_touch():
    bodies = {"a": ball([-1.1, -0.866], 96, velocity=[0.005, 0]), "b": ball([0, 0], 96)}
    contact = [{"on": "a.boundary", "against": "b.boundary"}]
    result = run({"bodies": bodies, "time": {"end": 135, "step": 0.1}, "contact": contact})
    assert not result.contact_force[result.time < 119.5].any()
    path = result.displacement[-60:, 96:].mean(axis=1)
    assert np.polyfit(result.time[-60:], path, 1)[0] == pytest.approx([0.00125, 0.002165], rel=0.05)


def test_a_ball_lands_at_the_end_of_its_parabola():
    gravity = [0, -0.001]
    bodies = {
        "a": ball([-0.6, 0.7], velocity=[0.03, 0], gravity=gravity),
        "b": slab(0.1, gravity=gravity),
    }
    clamp = [{"on": "b.bottom", "displacement": [0, 0]}]
    contact = [{"on": "b.top", "against": "a.boundary"}]
    result = run({"bodies": bodies, "time": {"end": 20.5}, "boundary": clamp, "contact": contact})
    step = np.flatnonzero(result.contact_force.any(axis=1))[0]
    pressure = result["contact/pressure"][step]
    x = result.points[result["contact/nodes"][:, 0], 0]
    assert result.time[step] == pytest.approx(20, abs=0.1)
    assert np.average(x, weights=pressure) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("sides", [("a.bottom", "b.top"), ("b.top", "a.bottom")])
def test_friction_brakes_a_block_that_slides_over_many_elements(sides):
    """Under gravity g the block slows at f g, whichever elements it is on."""
    motion = {"velocity": [0.005, 0], "gravity": [0, -1e-4]}
    upper = {
        "material": bar_material(),
        "geometry": box(0.6, 0.1, 0.07, (-1.2, 0)),
        "motion": motion,
    }
    case = {
        "bodies": {"a": upper, "b": slab(0.1)},
        "time": {"end": 300, "step": 0.25},
        "boundary": [{"on": "b.bottom", "displacement": [0, 0]}],
        "contact": [dict(zip(("on", "against"), sides, strict=True), friction={"coulomb": 0.1})],
    }
    result = run(case)
    assert result.displacement[-1, 0, 0] == pytest.approx(1.5 - 0.45, rel=0.005)
    lost = 0.06 * (0.005**2 - 0.002**2) / 2
    assert result["contact/dissipation"][-1] == pytest.approx(lost, rel=0.01)
    partners = result["contact/partner"]
    assert np.unique(partners[partners >= 0]).size >= 8


def strip(y):
    return {"material": bar_material(), "geometry": box(1, 0.025, 0.1, (0, y))}


@pytest.mark.parametrize(
    ("a", "b"),
    [(slab(0.25), ball([0, 0.5])), (ball([0, 1], 32), ball([0, 0], 64)), (strip(0), strip(-0.025))],
)
def test_bodies_that_touch_stay_at_rest_and_can_part(a, b):
    contact = [{"on": "a.boundary", "against": "b.boundary"}]
    result = run({"bodies": {"a": a, "b": b}, "time": {"end": 0.5}, "contact": contact})
    assert np.abs(result.displacement).max() < 1e-14
    away = 1 if "center" in a["geometry"] or a["geometry"]["points"][0][1] == 0 else -1
    parting = run(result.case, {"bodies.a.motion.velocity": [0, 0.01 * away]})
    assert not parting.contact_force.any()  # no back face holds on


@pytest.mark.parametrize("half", [0.2, 0.2002, 0.21, 0.26])
def test_a_punch_may_end_anywhere_on_an_element(half):
    punch = {"material": bar_material(), "geometry": box(2 * half, 0.2, 0.1, (-half, 0))}
    case = {
        "bodies": {"a": punch, "b": slab(0.1)},
        "time": {"end": 1},
        "boundary": [{"on": "a.top", "pressure": 0.01}],
        "contact": [{"on": "b.top", "against": "a.bottom"}],
    }
    assert 0.01 < run(case)["contact/pressure"].max() < 0.05
