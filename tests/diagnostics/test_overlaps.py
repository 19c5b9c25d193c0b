"""The warnings about penetration during and after a run."""

import re

import numpy as np
import pytest
from mpi4py import MPI
from problems import block, box, floor, run

from tdbem_mpi import load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.solver.simulation import simulation

MATERIAL = block()["material"]
STEEL = {"density": 7850, "young": 210e9, "poisson": 0.3}


def pair(first, second, velocity, end, material=MATERIAL, **tables):
    a = {"material": material, "geometry": first, "motion": {"velocity": velocity}}
    b = {"material": material, "geometry": second}
    return {"bodies": {"a": a, "b": b}, "time": {"end": end}} | tables


def disk(center, radius, elements, **keys):
    return {"shape": "disk", "center": center, "radius": radius, "elements": elements} | keys


def overlaps(result):
    return [text for text in result.summary["warnings"] if text.startswith("Overlap")]


FORGOTTEN = pair(box(1, 1, 0.25), box(1, 1, 0.25, at=(1.01, 0)), [0.01, 0], 10)


@pytest.mark.parametrize("h", [0.25, 1])  # at 1, no node gets inside
def test_a_forgotten_contact_is_reported_and_the_advised_one_mends_it(h):
    sizes = {"bodies.a.geometry.h": h, "bodies.b.geometry.h": h, "time.step": 0.125}
    result = run(FORGOTTEN, sizes)
    (text,) = overlaps(result)
    assert re.search(r"'a' penetrates body 'b' at t = 1.125, near \(1.01.*reaches 0.09\.", text)
    assert result["overlap/depth"] == pytest.approx(np.maximum(0.01 * result.time - 0.01, 0))
    assert result.summary["overlap"] == pytest.approx({"depth": 0.09, "ratio": 0.09 / h})
    table = dict(re.findall(r'(on|against) = "(.*?)"', text))
    assert not overlaps(run(FORGOTTEN | {"contact": [table]}, sizes))


def test_micrometres_count_where_the_bodies_deform_by_less():
    balls = disk([0, 0], 0.005, 32), disk([0.01, 0], 0.005, 32)
    result = run(pair(*balls, [0.5, 0], 1e-5, STEEL))
    assert result.summary["overlap"]["ratio"] < 0.01
    assert len(overlaps(result)) == 1


def test_a_slight_overlap_beside_large_deformations_is_only_stored():
    loads = [{"on": ["a.top", "a.bottom"], "pressure": "0.02 * sin(pi*t/16)^2"}]
    result = run(pair(box(1, 1, 0.25), box(1, 1, 0.25, (1.0014, 0)), [0, 0], 8, boundary=loads))
    assert result.summary["overlap"]["depth"] > 1e-4
    assert not overlaps(result)


def test_a_corner_between_two_nodes():
    wedge = {"shape": "polygon", "points": [[0.3, 1], [0.4, 1.5], [0.2, 1.5]], "h": 1}
    result = run(pair(wedge, box(1, 1, 1), [0, -0.05], 2))
    assert result["overlap/depth"][-1] == pytest.approx(0.1)


def test_a_body_that_passes_through_another_within_one_step():
    case = pair(box(0.1, 0.1, 0.1, (-3, 0.4)), box(0.2, 1, 0.2), [7, 0], 2)
    (text,) = overlaps(run(case, {"time.step": 1}))
    assert "at t = 1," in text


@pytest.mark.parametrize(
    "obstacle",
    [
        {"plane": {"normal": [0, 1], "offset": 0}},
        {"circle": {"center": [0.3, -0.1], "radius": 0.1}},
    ],
)
def test_an_obstacle_that_a_contact_states_for_another_body(obstacle):
    case = pair(box(1, 1, 1), box(1, 1, 1, (3, 0)), [0, -0.01], 8)
    result = run(case | {"contact": [{"on": "b.bottom"} | obstacle]})
    (text,) = overlaps(result)
    assert f"'a' penetrates the {next(iter(obstacle))} of contact[0]" in text
    assert 'on = "a.boundary"' in text
    assert result["overlap/depth"][-1] == pytest.approx(0.08)


def test_the_chords_of_a_hole_around_a_pin_that_fits_it():
    ring = disk([0, 0], 2, 16, holes=[{"center": [0, 0], "radius": 1, "elements": 10}])
    result = run(pair(disk([0, 0], 1, 24), ring, [0, 0], 1))
    assert result.summary["overlap"]["depth"] == 0


def test_a_slot_that_closes():
    points = [[0, 0], [2, 0], [2, 0.5], [0.5, 0.5], [0.5, 0.51], [2, 0.51], [2, 1], [0, 1]]
    sides = ["jaws", "", "", "", "", "", "jaws", ""]
    fork = block(end=8) | {
        "geometry": {"shape": "polygon", "points": points, "sides": sides, "h": 0.25}
    }
    (text,) = overlaps(run(fork | {"boundary": [{"on": "jaws", "pressure": 3e-4}]}))
    assert "penetrates itself" in text
    assert not overlaps(run(fork | {"boundary": [{"on": "jaws", "pressure": -3e-4}]}))


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_ranks_chunks_and_a_resume_change_nothing(common_path, monkeypatch):
    case = FORGOTTEN | {"contact": [floor(-0.02, on="b.bottom")]}
    settings = {"bodies.a.motion.velocity": [0.01, -0.004], "time.step": 0.1}
    serial = run(case, settings, MPI.COMM_SELF)
    path = common_path / "out.h5"
    monkeypatch.setattr("tdbem_mpi.diagnostics.finished_run._VALUES", 1)
    run_to_file(load_case(case, settings | {"time.end": 3}), path, MPI.COMM_WORLD)
    run_to_file(load_case(case, settings), path, MPI.COMM_WORLD, resume=True)
    resumed = open_result(path)
    assert len(overlaps(serial)) == 2
    assert resumed.summary["warnings"] == serial.summary["warnings"]
    assert resumed["overlap/depth"] == pytest.approx(serial["overlap/depth"], abs=1e-12)


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_the_search_during_a_run_has_the_verdict_of_the_one_after_it():
    settings = {"time.step": 0.1, "time.end": 40}
    during = {}
    with simulation(load_case(FORGOTTEN, settings), MPI.COMM_WORLD) as started:
        while not started.finished:
            started.advance(lambda: int(started.loop.step % 37 == 0))
            during |= dict.fromkeys(started.check_steps_so_far(), started.loop.step)
    [(early, step)] = during.items()
    [late] = overlaps(run(FORGOTTEN, settings, MPI.COMM_SELF))
    assert step < 250
    assert re.sub(r"reaches \S+", "", early) == re.sub(r"reaches \S+", "", late)
