"""The bodies' rigid motion, and the reactions of their supports."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from problems import DATA, block, box, difference, floor, run

from tdbem_mpi import load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.cli import main
from tdbem_mpi.io.result import stored_run

CLAMP = {"on": "bottom", "displacement": [0, 0]}
PUSH = {"on": "top", "traction": ["1e-3 * t", -1e-3]}
MATERIAL = block()["material"]
COLLISION = {
    "bodies": {
        "a": {"material": MATERIAL, "geometry": box(1, 1, 0.25), "motion": {"velocity": [1e-3, 0]}},
        "b": {"material": MATERIAL, "geometry": box(1, 2, 0.3, at=(1, 0))},
    },
    "time": {"end": 4, "step": 0.125},
    "contact": [{"name": "hit", "on": "a.right", "against": "b.left"}],
}


def exported(path, *flags):
    table = path.with_suffix(".csv")
    assert main(["export", str(path), str(table), *flags]) == 0
    return np.genfromtxt(table, delimiter=",", names=True, deletechars="")


def saved_without_motion(result, path):
    kept = {k: v for k, v in result._datasets.items() if not k.startswith(("bodies", "supports"))}
    replace(result, _datasets=kept).save(path)
    return path


@pytest.mark.parametrize("step", [0.125, 2])
def test_a_free_body_obeys_newton_and_euler(step):
    motion = {"velocity": [1e-3, 0], "gravity": [0, -2e-3]}
    result = run(block(2, 1, 0.25, 4, boundary=[PUSH], motion=motion), {"time.step": step})
    t = result.time
    velocity = np.column_stack([1e-3 + 1e-3 * t**2 / 2, -3e-3 * t])
    spin = -0.5 * 1e-3 * t**2 / (2 * 5 / 12)
    assert difference(result["bodies/velocity"][:, 0], velocity) < 1e-12
    assert difference(result["bodies/spin"][:, 0], spin) < 1e-12
    energy = (velocity**2).sum(axis=1) + 5 / 12 * spin**2
    assert difference(result["bodies/rigid_energy"][:, 0], energy) < 1e-12


def test_a_collision_keeps_momentum_and_agrees_with_the_displacement():
    result = run(COLLISION, {"time.end": 40})
    velocity = result["bodies/velocity"]
    spin = result["bodies/spin"]
    assert np.abs([1, 2] @ velocity - [1e-3, 0]).max() < 1e-15
    angular = spin @ [1 / 6, 5 / 6] + 0.5 * velocity[:, 0, 0] - velocity[:, 0, 1]
    assert angular == pytest.approx(0.5e-3, rel=0.02)  # about the centre of b
    late = result.time > 10
    u = result.displacement[:, stored_run(result).bodies[1].nodes].mean(axis=1)
    assert np.polyfit(result.time[late], u[late, 0], 1)[0] == pytest.approx(
        velocity[-1, 1, 0], rel=0.02
    )


def test_a_clamped_block_does_not_drift_and_its_support_carries_it():
    case = block(h=0.125, end=100, boundary=[CLAMP], motion={"gravity": [0, -1e-3]})
    result = run(case, {"time.step": 0.5})
    travel = np.cumsum(result["bodies/velocity"][:, 0], axis=0) * 0.5
    assert np.abs(travel).max() < np.abs(result.displacement).max()
    assert np.abs(result["bodies/velocity"][-1]).max() < 1e-8
    assert result["supports/force"][-1, 0] == pytest.approx([0, 1e-3], abs=2e-5)


def test_rollers_leave_the_momentum_along_them_exact():
    rollers = {"on": "bottom", "displacement": ["free", 0]}
    result = run(block(h=0.25, boundary=[rollers, PUSH]))
    assert difference(result["bodies/velocity"][:, 0, 0], 1e-3 * result.time**2 / 2) < 1e-12
    assert not result["supports/force"][..., 0].any()


def test_an_unbounded_body_stays_at_rest():
    assert not run("cavity", {"geometry.elements": 16})["bodies/rigid_energy"].any()


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_ranks_and_a_resume_agree(common_path):
    case = COLLISION | {"boundary": [CLAMP | {"on": "b.bottom"}]}
    path = common_path / "out.h5"
    run_to_file(load_case(case, {"time.end": 1}), path, MPI.COMM_WORLD)
    run_to_file(load_case(case), path, MPI.COMM_WORLD, resume=True)
    resumed = open_result(path)
    whole = run(case, comm=MPI.COMM_SELF)
    for name in ("bodies/velocity", "bodies/spin", "bodies/rigid_energy", "supports/force"):
        assert difference(resumed[name], whole[name]) < 1e-9, name


def test_the_columns_of_bodies_contacts_and_supports(tmp_path):
    result = run(COLLISION | {"boundary": [CLAMP | {"on": "b.bottom"}]})
    result.save(tmp_path / "out.h5")
    table = exported(tmp_path / "out.h5", "--bodies", "--contacts")
    assert table.dtype.names[4:] == (
        *(f"{column}_{body}" for body in "ab" for column in ("vx", "vy", "spin", "rigid_energy")),
        *("fx_hit", "fy_hit", "peak_pressure_hit", "area_hit"),
        *("reaction_fx_b.bottom", "reaction_fy_b.bottom"),
    )
    assert table["vx_a"] == pytest.approx(1e-3 + np.cumsum(table["fx_hit"]) * 0.125)
    assert np.array_equal(table["reaction_fx_b.bottom"], result["supports/force"][:, 0, 0])
    assert main(["export", str(tmp_path / "out.h5"), str(tmp_path / "a.xdmf"), "--bodies"]) == 2


def test_a_probe_that_is_named_as_its_body_loses_no_column(tmp_path, capfd):
    path = tmp_path / "out.h5"
    run(COLLISION | {"probe": [{"name": "a", "body": "a", "at": [0.5, 0.5]}]}).save(path)
    assert main(["export", str(path), str(tmp_path / "a.csv"), "--bodies", "--interior"]) == 2
    assert "two files" in capfd.readouterr().err
    assert exported(path, "--bodies")["vx_a"][0] == 1e-3


@pytest.mark.parametrize(
    ("case", "error"),
    [(block(h=0.25, boundary=[PUSH], contact=[floor()]), 1e-9), (COLLISION, 0.01)],
)
def test_a_result_without_the_motion_exports_the_same(tmp_path, case, error):
    result = run(case)
    result.save(tmp_path / "new.h5")
    new = exported(tmp_path / "new.h5", "--bodies")
    old = exported(saved_without_motion(result, tmp_path / "old.h5"), "--bodies")
    assert np.abs(np.array(old.tolist()) - new.tolist()).max() < error * 1e-3


def test_a_load_that_is_lost_gives_an_estimate_and_says_so(tmp_path, caplog):
    result = run(
        block(h=0.25, end=10, boundary=[{"on": "top", "pressure": lambda t: 1e-4 + 0 * t}])
    )
    table = exported(saved_without_motion(result, tmp_path / "old.h5"), "--bodies")
    assert table["vy_body"][-1] == pytest.approx(-1e-3, rel=0.1)
    assert "estimated" in caplog.text


def test_a_file_of_format_1_exports_what_its_resume_stores(tmp_path):
    path = shutil.copy(DATA / "format-1.h5", tmp_path / "out.h5")
    old = exported(path, "--bodies", "--contacts")
    case = open_result(path).case
    later = {"time.end": 2 * case["time"]["end"]}
    run_to_file(load_case(case, later), path, MPI.COMM_SELF, resume=True)
    new = exported(path, "--bodies", "--contacts")
    assert np.array(old.tolist()) == pytest.approx(np.array(new[: len(old)].tolist()), abs=1e-14)
    whole = run(case, later)["bodies/velocity"][:, 0, 1]
    assert difference(new["vy_a"], whole) < 0.02
