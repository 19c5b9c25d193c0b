"""Contact is found where it happens: between nodes, at corners, and in later impacts."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import box, difference, floor, run
from scenes import LIMITS, STEEL, measure, scene, swapped

from tdbem_mpi import CaseError, load_case, open_result
from tdbem_mpi.api import run_to_file

MM = 1e-3


def body(geometry, velocity=(0, 0)):
    return {"material": STEEL, "geometry": geometry, "motion": {"velocity": list(velocity)}}


def disk(x, y, elements=32):
    return {"shape": "disk", "center": [x * MM, y * MM], "radius": 5 * MM, "elements": elements}


def on_a_frame(moving, corners, h, end, on="moving.boundary"):
    """A body and a polygon that is clamped along its first side; lengths are in millimetres."""
    sides = ["base"] + [""] * (len(corners) - 1)
    frame = {"shape": "polygon", "points": (MM * np.array(corners)).tolist(), "h": h * MM}
    return {
        "bodies": {"moving": moving, "frame": body(frame | {"sides": sides})},
        "boundary": [{"on": "frame.base", "displacement": [0, 0]}],
        "contact": [{"on": on, "against": "frame.boundary"}],
        "time": {"end": end},
    }


def final_velocities(result):
    return result["bodies/velocity"][-1]


@pytest.mark.parametrize("order", [dict, swapped])
def test_a_flat_drop_beside_a_wall_leaves_without_spin(order):
    block = body(box(5 * MM, 5 * MM, 2.5 * MM), (0, -10))
    corners = [[-30, -10], [40, -10], [40, 10], [30, 10], [30, 0], [-30, 0]]
    result = run(order(on_a_frame(block, corners, 5, 50e-6)))
    assert final_velocities(result)[0, 1] > 2
    assert abs(result["bodies/spin"][-1, 0]) * 2.5 * MM < 0.01 * final_velocities(result)[0, 1]


def test_a_ball_between_the_nodes_of_a_coarse_side_rebounds_whichever_is_named_first():
    corners = [[-50, -50], [50, -50], [50, 0], [-50, 0]]
    case = on_a_frame(body(disk(5, 5), (0, -5)), corners, 10, 40e-6)
    one = run(case)
    other = run(swapped(case))
    assert 5e-6 < one.summary["contacts"]["0"]["duration"] < 15e-6
    assert final_velocities(one)[0, 1] > 3
    assert difference(other.displacement, one.displacement) < 1e-9
    assert difference(-other["contacts/force"], one["contacts/force"]) < 1e-9
    carried = other["contact/pressure"] @ other["contact/weight"]
    assert difference(carried, one["contacts/force"][:, 0, 1]) < 1e-3


@pytest.mark.parametrize("order", [dict, swapped])
@pytest.mark.parametrize("h", [1, 5])
def test_a_side_that_is_moved_pushes_a_free_body(order, h):
    """A wall at a steady speed sends an elastic bar off at twice that speed."""
    bar = body(box(5 * MM, 20 * MM, 1.25 * MM))
    bar["material"] = STEEL | {"poisson": 0}
    case = on_a_frame(bar, [[10, 0], [-5, 0], [-5, -5], [10, -5]], h, 12e-6)
    result = run(order(case), {"boundary.0.displacement": [0, "t"], "time.step": 1e-7})
    assert final_velocities(result)[0] == pytest.approx([0, 2], abs=0.04)
    assert not any("passes through" in text for text in result.summary["warnings"])


def block_above(obstacle):
    """50 mm wide, with nodes at x = -5 and 5 mm and none between them."""
    falling = body(box(50 * MM, 20 * MM, 10 * MM, (-25 * MM, 0)), (0, -5))
    return falling | {"time": {"end": 1e-4}, "contact": [{"on": "bottom"} | obstacle]}


@pytest.mark.parametrize(
    "obstacle",
    [{"circle": {"center": [0, -3 * MM], "radius": 3 * MM}}, {"clearance": "x**2 / 0.006"}],
    ids=["pin", "profile"],
)
def test_an_obstacle_between_two_nodes_stops_a_block(obstacle):
    result = run(block_above(obstacle))
    assert result["contacts/force"][1, 0, 1] > 0
    assert 0 < final_velocities(result)[0, 1] < 5
    assert result.displacement[..., 1].min() > -0.1 * MM


def test_a_pin_that_starts_inside_between_two_nodes_is_refused():
    with pytest.raises(CaseError, match=r"inside this obstacle, by 0.001 at \(0, 0\)"):
        load_case(block_above({"circle": {"center": [0, -2 * MM], "radius": 3 * MM}}))


def test_a_pin_may_fill_its_hole():
    hole = {"center": [0, 0], "radius": 5 * MM}
    plate = box(40 * MM, 40 * MM, 4 * MM, (-20 * MM, -20 * MM))
    plate["holes"] = [hole | {"sides": ["eye"]}]
    pinned = body(plate, (1, 0)) | {"contact": [{"on": "eye", "circle": hole}]}
    result = run(pinned | {"time": {"end": 2e-5}})
    assert result["contacts/force"][1, 0, 0] < 0


def test_a_plane_meets_a_disk_on_its_curve_and_not_on_a_chord():
    """The nodes that are nearest to this ceiling are 40 micrometres further than the curve."""
    ceiling = {"on": "boundary", "plane": {"normal": [0, -1], "offset": -5.01 * MM}}
    case = body(disk(0, 0, 25), (0, 5)) | {"contact": [ceiling]}
    result = run(case | {"time": {"end": 3e-6, "step": 1e-7}})
    assert result.points[:, 1].max() < 4.97 * MM
    first = result.time[result["contacts/force"][:, 0, 1] < 0][0]
    assert first == pytest.approx(2.05e-6, abs=0.1e-6)


def test_a_block_that_bounces_off_the_floor_is_stopped_by_a_ledge():
    block = body(box(5 * MM, 5 * MM, 2.5 * MM, (0, 1e-5)), (10, -10))
    corners = [[-20, -10], [40, -10], [40, 20], [6, 20], [6, 10], [30, 10], [30, 0], [-20, 0]]
    result = run(on_a_frame(block, corners, 5, 1.8e-3, ["moving.bottom", "moving.top"]))
    assert result.displacement[:, :8, 1].max() == pytest.approx(4.99 * MM, rel=0.005)
    partners = result["contact/partner"]
    heights = result.points[result.elements[partners[partners >= 0]], 1]
    assert set(heights.round(6).ravel()) == {0, 10 * MM}


def test_billiards_leave_at_a_right_angle():
    velocities = final_velocities(run("billiards"))
    assert velocities == pytest.approx(np.array([[0, 0], [1, -1], [1, 1]]), abs=0.03)


def test_a_second_impact_on_coarse_disks_takes_the_normal_of_its_own_place():
    bodies = {"a": body(disk(0, 0), (10, 0)), "b": body(disk(10.01, 0)), "c": body(disk(25, 7.071))}
    contacts = [{"on": f"{a}.boundary", "against": f"{b}.boundary"} for a, b in ("ab", "bc")]
    result = run({"bodies": bodies, "contact": contacts, "time": {"end": 1e-3}})
    assert final_velocities(result)[1:] == pytest.approx(np.array([[5, -5], [5, 5]]), rel=0.05)


def test_each_contact_of_a_hopkinson_bar_has_its_own_force():
    result = run("hopkinson-bar")
    assert list(result.summary["contacts"]) == ["strike", "front", "back"]
    pulse = 0.02 * np.sqrt(210e9 * 7850) * 10 / 2
    forces = result["contacts/force"][(result.time > 200e-6) & (result.time < 230e-6), 1:, 0]
    assert forces.mean(axis=0) == pytest.approx([pulse, pulse], rel=0.02)


def test_a_belt_drags_a_block_up_to_its_own_speed():
    belt = floor(friction={"coulomb": 0.2})
    belt["plane"]["shift"] = ["0.5 * t", 0]
    pressure = STEEL["density"] * 10 * MM * 1e4
    load = [{"on": "top", "pressure": f"{pressure} * min(1, t / 4e-5)"}]
    case = body(box(40 * MM, 10 * MM, 5 * MM)) | {"boundary": load, "contact": [belt]}
    result = run(case | {"time": {"end": 4e-4}})
    speed = result["bodies/velocity"][:, 0, 0]
    sliding = abs(result.time - 1.5e-4) < 1e-4
    assert speed[sliding] == pytest.approx(0.2 * 1e4 * (result.time[sliding] - 2e-5), abs=0.002)
    assert speed[-1] == pytest.approx(0.5, abs=0.002)


def test_a_pressed_block_slides_far_without_sinking():
    pressure = 2e8
    speed = 60
    block = {
        "geometry": box(40 * MM, 20 * MM, 5 * MM, (10 * MM, 20 * MM)),
        "motion": {"velocity": [speed, 0]},
    }
    track = {"geometry": box(150 * MM, 20 * MM, 8 * MM)}
    result = run(
        {
            "bodies": {"a": block | {"material": STEEL}, "b": track | {"material": STEEL}},
            "time": {"end": 1.5e-3, "step": 2e-6},
            "boundary": [
                {"on": "b.bottom", "displacement": [0, 0]},
                {"on": "a.top", "pressure": f"{pressure} * min(t / 1e-4, 1)"},
            ],
            "contact": {"on": "a.bottom", "against": "b.top"},
        }
    )
    foot = result.displacement[100:, np.unique(result["contact/nodes"])]
    dent = pressure * 20 * MM / STEEL["young"]  # of a track that is free to spread
    assert -dent < foot[..., 1].min() and foot[..., 1].max() < 0
    assert foot[-1, :, 0].mean() == pytest.approx(speed * 1.5e-3, rel=1e-3)


def test_two_contacts_may_not_share_a_name():
    case = block_above({"name": "stop", "clearance": 0})
    case["contact"].append(floor(-1, name="stop"))
    with pytest.raises(CaseError, match="a name of its own"):
        load_case(case)


@pytest.mark.parametrize("seed", [0, 1, 3, 5, 22, 74])
def test_a_scene_of_disks_and_polygons(seed):
    figures, _ = measure(seed)
    assert {name for name, limit in LIMITS.items() if not figures[name] < limit} == set()


@pytest.mark.mpi
@pytest.mark.timeout(180)
@pytest.mark.parametrize("seed", [3, 6])
def test_ranks_and_a_resume_between_impacts_agree(seed, common_path):
    case = scene(seed)
    path = common_path / "scene.h5"
    serial = run(case, comm=MPI.COMM_SELF)
    touching = serial["contacts/force"].any(axis=(1, 2))
    pauses = np.flatnonzero(~touching[: np.flatnonzero(touching)[-1]])
    assert touching[: pauses[-1]].any()
    run_to_file(load_case(case, {"time.end": serial.time[pauses[-1]]}), path, MPI.COMM_WORLD)
    run_to_file(load_case(case), path, MPI.COMM_WORLD, resume=True)
    assert difference(open_result(path).displacement, serial.displacement) < 1e-8
