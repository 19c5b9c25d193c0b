"""The estimate of accuracy against exact solutions. Each warning's remedy is followed."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from problems import block, box, floor, run
from wave_cases import crack, wave

from tdbem_mpi import load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.diagnostics.boundary_norms import kink_forms, missing_volume

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))
from check_accuracy import Pulse, all_problems

PROBLEMS = {problem.name: problem for problem in all_problems()}


def advice(result):
    """The settings that the warning asks for, or none if there is no warning."""
    text = "".join(text for text in result.summary["warnings"] if text.startswith("Accuracy"))
    return {key: float(value) for key, value in re.findall(r"(\S+) = (\S+\d|\d)", text)}


@pytest.mark.parametrize(
    "name",
    [
        "rod, h = 0.25, to t = 30",
        "layer, step = 0.5, to t = 30",
        "Rayleigh wave, h = 0.25, at 3",
        "plate, h = 2, at 8",
        "interior disk, 32 elements",
        "exterior sphere, 80 elements",
        "S wave on a cavity in 2D, 32 elements",
        "impact of a rod, h = 0.5",
        "blast in a disk, 8 elements",
    ],
)
def test_following_the_warning_brings_the_error_within_5_percent(name):
    _, case, error = PROBLEMS[name]
    coarse = run(case)
    assert error(coarse) > 0.05
    assert coarse.summary["accuracy"]["error"] == pytest.approx(error(coarse), rel=1)
    mended = run(case, advice(coarse))
    assert error(mended) < 0.05
    assert not advice(mended)


@pytest.mark.parametrize(
    "name", ["rod, h = 0.125, to t = 8", "Rayleigh wave, h = 0.04, at 2", "plate, h = 0.5, at 8"]
)
def test_a_good_solution_draws_no_warning(name):
    _, case, error = PROBLEMS[name]
    result = run(case)
    assert error(result) / 2 < result.summary["accuracy"]["error"] < 2 * error(result)
    assert not advice(result)


def test_the_misplaced_edge_of_a_flat_punch_counts():
    """On the coarse mesh the edge lies almost an element beyond the last node that it presses."""
    case = block(end=8) | {"geometry": {"shape": "half-plane", "from": -2, "to": 2, "h": 0.5}}
    case["time"]["step"] = 0.25
    case["contact"] = {"on": "surface", "clearance": "where(abs(x) < 1.49, -1e-4*sin(t/5)^2, 1)"}
    coarse = run(case)
    error = 1 - coarse.contact_force[-1, 1] / run(case, {"geometry.h": 0.05}).contact_force[-1, 1]
    assert error / 2 < coarse.summary["accuracy"]["mesh"] < error


def test_a_coarse_static_start_is_told_a_finer_mesh():
    _, case, error = PROBLEMS["cantilever, h = 1"]
    coarse = run(case)
    assert coarse.summary["accuracy"]["mesh"] == pytest.approx(error(coarse), rel=0.3)
    assert advice(coarse)["geometry.h"] <= 0.5


def test_a_slow_wave_has_the_error_of_the_same_pressure_on_a_crack():
    stress = "1e-4 * sin(pi/2 * min(t/40, 1))^2"
    by_wave = crack(wave("P", stress, direction=[0, 1]), end=50)
    by_pressure = by_wave | {"wave": [], "boundary": {"on": "c", "pressure": stress}}
    coarse = {"crack[0].h": 0.5, "crack[0].grading": 0, "time.step": 1}
    errors = [run(case, coarse).summary["accuracy"]["mesh"] for case in (by_wave, by_pressure)]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)
    assert errors[0] > 0.005


def test_counts_of_elements_are_advised_to_change_too():
    ring = {"shape": "disk", "radius": 1, "elements": 12}
    ring["holes"] = [{"center": [0, 0], "radius": 0.3, "elements": 6, "sides": "bore"}]
    case = block(end=6, boundary={"on": "bore", "pressure": Pulse(1, 1).formula})
    coarse = run(case | {"geometry": ring})
    assert "in place of geometry.elements" in coarse.summary["warnings"][-1]
    assert advice(coarse)["geometry.holes[0].elements"] > 12


def test_a_crack_is_told_its_own_h():
    case = crack(wave("S", Pulse(2, 2).formula), end=6)
    settings = advice(run(case))
    assert list(settings) == ["crack[0].h", "time.step"]
    assert not advice(run(case, settings))


@pytest.mark.parametrize("start", ["rest", "equilibrium"])
def test_an_undisturbed_body_has_no_error(start):
    falling = block(h=0.5, motion={"gravity": [0, -1e-3]})
    case = falling | {"contact": floor()} if start == "equilibrium" else falling
    accuracy = run(case, {"time.start": start}).summary["accuracy"]
    assert accuracy["steps"] == 0
    assert accuracy["mesh"] <= (0.01 if start == "equilibrium" else 0)  # its weight deforms it


@pytest.mark.parametrize("d", [2, 3])
def test_a_static_start_that_only_moves_a_body_has_no_error(d):
    case = block(h=0.5, end=0.5, boundary={"on": "bottom", "displacement": [1e-3] * d})
    if d == 3:
        case["geometry"] = {"shape": "box", "from": [0, 0, 0], "to": [1, 1, 1], "h": 0.5}
    assert run(case, {"time.start": "equilibrium"}).summary["accuracy"]["error"] < 1e-3


@pytest.mark.parametrize(
    "geometry", [box(1, 1, 0.5), {"shape": "sphere", "radius": 1, "elements": 80}]
)
def test_rotation_and_swelling_have_no_kinks(geometry):
    mesh = load_case(block() | {"geometry": geometry}).bodies[0].mesh
    count, d = mesh.elements.shape
    forms = kink_forms(mesh, np.ones(count), np.zeros(count, dtype=bool))
    gradient = np.random.default_rng(0).normal(size=(d, d))
    assert forms.squared_norm(mesh.points @ (gradient - gradient.T + np.eye(d))) < 1e-25
    assert forms.squared_norm(mesh.points**2) > 0.1


def test_the_volume_that_a_polygon_lacks():
    disk = {"shape": "disk", "radius": 1, "elements": 32}
    mesh = load_case(block() | {"geometry": disk}).bodies[0].mesh
    assert missing_volume(mesh) == pytest.approx(np.pi - 16 * np.sin(np.pi / 16), rel=0.01)


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize("name", ["impact of a rod, h = 0.5", "Rayleigh wave, h = 0.25, at 3"])
def test_ranks_and_a_resume_give_the_same_estimate(common_path, name):
    case = PROBLEMS[name].case
    step = {"time.step": 0.25}
    path = common_path / "out.h5"
    run_to_file(load_case(case, step | {"time.end": 0.25}), path, MPI.COMM_WORLD)
    run_to_file(load_case(case, step), path, MPI.COMM_WORLD, resume=True)
    resumed = open_result(path).summary
    unbroken = run(case, step, MPI.COMM_SELF).summary
    assert resumed["accuracy"] == pytest.approx(unbroken["accuracy"], abs=2e-5)
    assert resumed["warnings"] == unbroken["warnings"] != []


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_small_bodies_are_judged_alike_on_any_ranks():
    """Seven disks in a row: each goes whole to one rank, and the last round leaves ranks idle."""
    bodies = {
        f"d{i}": {
            "material": {"density": 1, "cp": 2, "cs": 1},
            "motion": {"velocity": [1e-3 * (-1) ** i * (1 + i / 7), 0]},
            "geometry": {"shape": "disk", "center": [2 * i, 0], "radius": 1, "elements": 12},
        }
        for i in range(7)
    }
    contacts = [{"on": f"d{i}.boundary", "against": f"d{i + 1}.boundary"} for i in range(6)]
    case = {"bodies": bodies, "contact": contacts, "time": {"end": 16, "step": 0.5}}
    together = run(case).summary
    alone = run(case, comm=MPI.COMM_SELF).summary
    assert together["accuracy"] == pytest.approx(alone["accuracy"], abs=2e-5)
    assert together["accuracy"]["error"] > 0.01
    assert together["warnings"] == alone["warnings"] != []
