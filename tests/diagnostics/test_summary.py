"""The summary of a run. Each warning's remedy is read from its text, and followed."""

import re
import tomllib

import numpy as np
import pytest
from mpi4py import MPI
from problems import block, box, floor, run

from tdbem_mpi import load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.casefile.source import EXAMPLES, example_names
from tdbem_mpi.cli import main

STEEL = {"density": 7850, "young": 210e9, "poisson": 0.3}
DISK = {
    "material": STEEL,
    "geometry": {"shape": "disk", "center": [0, 0.005], "radius": 0.005, "elements": 64},
    "motion": {"velocity": [0, -0.5]},
}
HERTZ = DISK | {"time": {"end": 1.6e-5}, "contact": [floor(on="boundary")]}
ROCKING = {
    "material": {"density": 2700, "young": 50e9, "poisson": 0.25},
    "geometry": box(0.1, 1, 0.1),
    "motion": {"gravity": [0, -9.81]},
    "time": {"end": 0.2, "step": 2e-4},
    "boundary": [{"on": "left", "traction": ["10000 * (0.02 < t < 0.03)", 0]}],
    "contact": [floor(friction={"coulomb": 0.9})],
}
KINDS = ("too few nodes in contact", "too few steps in contact", "Rotation matters", "Strains are")


def warnings(result, words=""):
    return [text for text in result.summary["warnings"] if words in text]


def advice(text):
    """The settings that a warning asks for."""
    settings = {k: float(v) for k, v in re.findall(r"Set (time\.\w+) = (\S+?)[.,](?: |$)", text)}
    for key, table in re.findall(r"\[\[([\w.]+)\]\] with (at = .*?)(?:;|\.$)", text):
        settings.setdefault(key, []).append(tomllib.loads(f"a = {{ {table} }}")["a"])
    return settings


def steepest_slope(result):
    start, end = result.elements.T
    change = np.linalg.norm(result.displacement[:, end] - result.displacement[:, start], axis=2)
    return (change / np.linalg.norm(result.points[end] - result.points[start], axis=1)).max()


def test_the_summary_of_a_bar_that_bounces_twice(tmp_path, capfd):
    path = tmp_path / "out.h5"
    assert main(["run", "bar-bounce", "--set", "geometry.h=0.5", "-o", str(path)]) == 0
    summary = open_result(path).summary
    log = capfd.readouterr().err
    contact = summary["contacts"]["0"]
    assert (contact["impacts"], contact["closed_at_end"]) == (2, False)
    measured = [contact[name] for name in ("duration", "peak_force", "peak_pressure")]
    assert measured == pytest.approx([4 / 3, 1000, 500], rel=0.08)
    assert summary["bodies"]["body"]["velocity"] == pytest.approx([0, 0], abs=1.5)
    assert f"peak force {contact['peak_force']:.4g}" in log
    assert "final velocity" in log


def test_refining_as_advised_gives_hertz_pressure():
    (text,) = warnings(run(HERTZ))
    assert "too few nodes" in text
    refined = run(HERTZ, advice(text))
    assert not warnings(refined)
    assert refined.summary["contacts"]["0"]["peak_pressure"] == pytest.approx(1260e6, rel=0.03)


def test_both_bodies_are_refined():
    plate = {"material": STEEL, "geometry": box(0.02, 0.01, 0.002, (-0.0107, -0.01))}
    contact = {"on": "ball.boundary", "against": "plate.top"}
    case = {"bodies": {"ball": DISK, "plate": plate}, "time": {"end": 8e-6}, "contact": [contact]}
    settings = {"bodies.ball.motion.velocity": [0, -5], "bodies.ball.geometry.elements": 32}
    (text,) = warnings(run(case, settings))
    assert len(advice(text)) == 2
    assert not warnings(run(case, settings | advice(text)))


def test_a_ball_beside_the_corner_of_a_coarse_block_is_still_curved():
    plate = {"material": STEEL, "geometry": box(0.02, 0.01, 0.01, (-0.002, -0.01))}
    contact = {"on": "ball.boundary", "against": "plate.top"}
    case = {"bodies": {"ball": DISK, "plate": plate}, "time": {"end": 8e-6}, "contact": [contact]}
    assert warnings(run(case), "too few nodes")


def test_a_flat_face_and_a_corner_need_no_more_nodes_in_contact():
    drop = block(h=1, end=4, motion={"velocity": [0, -1e-3]}, contact=[floor(on="boundary")])
    flat = run(drop, {"time.step": 0.1})
    assert not warnings(flat, "too few") + flat.summary["notes"]
    diamond = {"shape": "polygon", "points": [[0, 0], [1, 1], [0, 2], [-1, 1]], "h": 0.25}
    corner = run(drop | {"geometry": diamond})
    assert not warnings(corner, "too few")
    assert "the peak force and the duration of an impact depend" in corner.summary["notes"][0]


@pytest.mark.parametrize("step", [1.635e-6, 8.177e-6])
def test_the_advised_step_restores_the_rebound(step):
    (text,) = warnings(run(HERTZ, {"time.step": step, "time.end": 4e-5}), "too few steps")
    mended = run(HERTZ, advice(text))
    assert not warnings(mended, "too few steps")
    assert mended["bodies/velocity"][-1, 0, 1] == pytest.approx(0.498, rel=0.02)


def test_a_coarse_block_needs_more_steps_too():
    drop = block(h=0.5, end=4, motion={"velocity": [0, -1e-3]}, contact=[floor()])
    (text,) = warnings(run(drop))
    assert not warnings(run(drop, advice(text)), "too few")


def test_a_slender_block_that_rocks_turns_little_until_the_advised_end():
    (text,) = warnings(run(ROCKING), "Rotation matters")
    shorter = run(ROCKING, advice(text))
    assert not warnings(shorter, "Rotation")
    assert 0.005 < abs(shorter["bodies/spin"].sum() * 2e-4) < 0.012


def test_only_harmful_rotations_draw_the_warning():
    flying = DISK | {"motion": {"spin": 1e5}, "time": {"end": 2e-5, "step": 1e-6}}
    assert not warnings(run(flying))
    assert warnings(run(flying | {"geometry": box(0.01, 0.002, 0.002)}), "Rotation")
    stocky = run(
        ROCKING | {"geometry": box(1, 1, 0.25)}, {"motion.spin": 0.3, "motion.velocity": [0, 0.5]}
    )
    assert np.abs(np.cumsum(stocky["bodies/spin"]) * 2e-4).max() > 0.012
    assert not warnings(stocky, "Rotation")


@pytest.mark.parametrize(
    "tables",
    [
        {"force": [{"at": [0.5, 1], "value": [0, "-2e-3 * min(t, 1)"]}]},
        {"contact": [{"on": "top", "circle": {"center": [0.5, "1.001 - 1e-3*t"], "radius": 1e-3}}]},
    ],
)
def test_a_singular_point_alone_is_no_large_strain(tables):
    case = block(h=0.25, boundary=[{"on": "bottom", "displacement": [0, 0]}], **tables)
    result = run(case, {"geometry.refine": [{"at": [0.5, 1], "radius": 0, "h": 5e-4}]})
    assert steepest_slope(result) > 0.3
    assert not warnings(result, "Strains")


@pytest.mark.parametrize(("pressure", "count"), [(0.004, 0), (0.1, 1)])
def test_a_singular_corner_is_no_large_strain_but_the_whole_body_is(pressure, count):
    points = [[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]]
    sides = ["base", "", "", "wall", "", ""]
    bracket = {"shape": "polygon", "points": points, "sides": sides, "h": 0.25, "grading": 10}
    loads = [{"on": "base", "displacement": [0, 0]}, {"on": "wall", "pressure": pressure}]
    result = run(block(end=4, boundary=loads) | {"geometry": bracket})
    assert steepest_slope(result) > 0.3
    assert len(warnings(result, "Strains")) == count


def test_a_copy_of_a_papers_example_says_once_that_its_strains_are_large(tmp_path, capfd):
    main(["example", "square-1"])
    copy = tmp_path / "mine.toml"
    text = capfd.readouterr().out
    arguments = ["run", str(copy), "--set", "geometry.h=0.25", "-o", str(tmp_path / "out.h5")]
    copy.write_text(text.replace('large_strains = "intended"', ""))
    assert main(arguments) == 0
    assert "Strains are not small" in capfd.readouterr().err
    copy.write_text(text)
    assert main([*arguments, "--resume"]) == 0
    log = capfd.readouterr().err
    assert log.count("not meant to be small") == 1
    assert "Strains are not small" not in log


# tpv3 takes long, and test_weakening.py finds that it has no warning.
@pytest.mark.parametrize("name", [name for name in example_names() if name != "tpv3"])
def test_an_example_explains_each_of_its_warnings(name):
    comments = " ".join(re.findall(r"# *(.*)", (EXAMPLES / f"{name}.toml").read_text()))
    raised = {next((k for k in KINDS if k in text), text) for text in warnings(run(name))}
    assert raised == {kind for kind in KINDS if kind in comments}


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_ranks_and_a_resume_give_the_same_warnings(common_path):
    settings = {"time.step": 1e-6, "motion.velocity": [0, -600], "geometry.elements": 16}
    path = common_path / "out.h5"
    run_to_file(load_case(HERTZ, settings | {"time.end": 4e-6}), path, MPI.COMM_WORLD)
    run_to_file(load_case(HERTZ, settings), path, MPI.COMM_WORLD, resume=True)
    unbroken = warnings(run(HERTZ, settings, MPI.COMM_SELF))
    assert len(unbroken) == 3
    assert warnings(open_result(path)) == unbroken
