"""The guard on energy: it ends a blow-up in time, its advice works, and it spares sound runs."""

import re

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from old_quadrature import old_quadrature
from problems import block, floor, run

from tdbem_mpi import SolverError, load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.contact.step import ContactStep
from tdbem_mpi.solver.system import PoincareSteklov

PLATE = {
    "material": {"density": 2500, "young": 70e9, "poisson": 0.22},
    "geometry": {
        "shape": "box",
        "from": [-0.0252, -0.0252, -0.006],
        "to": [0.0252, 0.0252, 0],
        "h": 0.0084,
    },
    "time": {"end": 1e-3, "step": 7e-7},
    "force": [{"at": [0, 0, 0], "value": [0, 0, "-100*sin(pi*t/10e-6)^2*H(10e-6-t)"]}],
}
PULSE = [{"on": "top", "traction": ["0.3e-3 * H(0.33 - t)", "-1e-3 * x * H(0.33 - t)"]}]
SQUARE = block(boundary=PULSE) | {"time": {"end": 200, "step": 0.125}}
NONSYMMETRIC = {"method.formulation": "nonsymmetric"}
RATTLE = block(
    h=0.25,
    motion={"velocity": [0, -1e-3]},
    contact=[floor(-0.0043), {"on": "top", "plane": {"normal": [0, -1], "offset": -1.0031}}],
) | {"time": {"end": 300, "step": 1}}


def blow_up(case, settings, comm=None):
    """Return the message of a run that blows up, and the step that it names."""
    with pytest.raises(SolverError, match="blew up") as caught:
        run(case, settings, comm)
    message = str(caught.value)
    return message, int(re.search(r"in step (\d+)", message)[1])


def growth(result):
    """Return the peak of the nodes' rms speed in the second half of a run, over that before."""
    speeds = np.linalg.norm(np.diff(result.displacement, axis=0), axis=(1, 2))
    first, second = np.array_split(speeds, 2)
    return second.max() / first.max()


def test_a_plate_is_stopped_before_it_is_twice_too_fast_and_the_advised_step_works():
    with old_quadrature():
        message, step = blow_up(PLATE, {})
        assert growth(run(PLATE, {"time.end": (step - 1) * 7e-7})) < 2
        advised = float(re.search(r"time.step = (\S+),", message)[1])
        assert growth(run(PLATE, {"time.step": advised})) < 1


def test_the_advice_on_the_nonsymmetric_formulation_works():
    message, _ = blow_up(SQUARE, NONSYMMETRIC)
    assert 'Set method.formulation = "symmetric"' in message
    assert growth(run(SQUARE)) < 1


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_neither_the_ranks_nor_a_resume_change_the_verdict(common_path):
    message, step = blow_up(SQUARE, NONSYMMETRIC, MPI.COMM_SELF)
    assert blow_up(SQUARE, NONSYMMETRIC)[0] == message
    path = common_path / "out.h5"
    earlier = NONSYMMETRIC | {"time.end": 0.125 * (step - 1)}
    run_to_file(load_case(SQUARE, earlier), path, MPI.COMM_WORLD)
    with pytest.raises(SolverError, match=f"in step {step}:"):
        run_to_file(load_case(SQUARE, NONSYMMETRIC), path, MPI.COMM_WORLD, resume=True)


def test_a_file_without_the_work_resumes_and_is_still_guarded(tmp_path, monkeypatch):
    for name, settings in (("sound.h5", {}), ("unstable.h5", NONSYMMETRIC)):
        with monkeypatch.context() as patch:
            patch.setattr("tdbem_mpi.diagnostics.energy_guard.EnergyGuard.checkpoint", lambda _: {})
            case = load_case(SQUARE, settings | {"time.end": 2})
            run_to_file(case, tmp_path / name, MPI.COMM_SELF)
    with h5py.File(tmp_path / "sound.h5") as file:
        assert "restart/work" not in file
    run_to_file(load_case(SQUARE), tmp_path / "sound.h5", MPI.COMM_SELF, resume=True)
    assert open_result(tmp_path / "sound.h5").time[-1] == 200
    with pytest.raises(SolverError, match="blew up"):
        run_to_file(load_case(SQUARE, NONSYMMETRIC), tmp_path / "unstable.h5", MPI.COMM_SELF, True)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_number_that_is_not_finite_ends_the_run_in_its_step(monkeypatch, value):
    solve = PoincareSteklov.solve

    def spoilt(system, right):
        solve(system, right)
        if system.step == 50:
            system.x.array_w[-1] = value

    run(SQUARE, {"time.end": 1})  # the warm-up cases must not be spoilt
    monkeypatch.setattr(PoincareSteklov, "solve", spoilt)
    message, step = blow_up(SQUARE, {})
    assert step == 50
    assert "not a finite number" in message


@pytest.mark.parametrize("step", [0.004, 0.0625, 0.5, 40])
@pytest.mark.parametrize("height", [1, 0.02])
@pytest.mark.parametrize("drive", ["traction", "displacement"])
def test_a_drive_that_reverses_in_every_step_is_no_blow_up(drive, height, step):
    """With long steps, this comes close to the bound on the energy of a step."""
    wave = "sin" if drive == "traction" else "cos"
    reversing = f"1e-6 * min(t / {step}, 1) * {wave}(pi * t / {step}) * cos(8 * pi * x)"
    boundary = [{"on": "top", drive: [0, reversing]}]
    result = run(block(height=height, boundary=boundary, end=60 * step), {"time.step": step})
    assert len(result.time) == 61


def test_a_body_that_rattles_under_the_mean_gap_is_no_blow_up():
    result = run(RATTLE, {"method.constraint": "mean"})
    assert np.abs(result["bodies/velocity"]).max() < 1.01e-3


def test_energy_that_the_mean_gap_creates_is_no_supply(monkeypatch):
    """Walls that throw the body back faster than it came stand in for an unstable contact."""
    evaluate = ContactStep._evaluate_gaps

    def overshooting(step, increment):
        evaluate(step, increment)
        first_gaps = step._y[:, 0] - step._end_gaps[:-1]
        step._y[:, 0] += 2 * np.minimum(first_gaps, 0)
        return step._y[:, 0].min()

    run(RATTLE, {"time.end": 1})  # the warm-up cases must not be spoilt
    monkeypatch.setattr(ContactStep, "_evaluate_gaps", overshooting)
    message, _ = blow_up(RATTLE, {"method.constraint": "mean"})
    assert 'Set method.constraint = "end"' in message
