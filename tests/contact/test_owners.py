"""Contact that is divided among the ranks gives the result of one rank."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from problems import block, floor, run
from problems import box as rectangle
from solid_contacts import SOFT, body, box, pair, sphere

from tdbem_mpi import CaseError, load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.contact import partition
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.solvers import inexact_uzawa, jacobian, newton
from tdbem_mpi.solver import contact_cost

WORLD = MPI.COMM_WORLD
COULOMB = {"friction": {"coulomb": 0.3}}
WEAKENING = {"friction": {"static": 0.3, "dynamic": 0.2, "distance": 0.004}}
PUSH = [{"on": "top", "pressure": "0.01 + 0.01 * x"}, {"on": "right", "pressure": 0.02}]
BASE = [{"on": "top", "displacement": [0, 0]}]


def disk(center, velocity, elements=24):
    shape = {"shape": "disk", "center": center, "radius": 1, "elements": elements}
    return {"material": SOFT, "geometry": shape, "motion": {"velocity": velocity}}


def row_of_disks(count, spacing=2.001):
    bodies = {f"d{i}": disk([spacing * i, 0], [0.02 * (-1) ** i, 0.003 * i]) for i in range(count)}
    pairs = [{"on": f"d{i}.boundary", "against": f"d{i + 1}.boundary"} for i in range(count - 1)]
    contacts = [table | COULOMB for table in pairs]
    return {"bodies": bodies, "contact": contacts, "time": {"end": 6, "step": 0.3}}


def blocks_in_2d(**law):
    upper = {"geometry": rectangle(1, 1, 0.11), "motion": {"velocity": [0.01, -0.01]}}
    lower = {"geometry": rectangle(1.3, 1, 0.17, (-0.5, -1))}
    bodies = [table | {"material": SOFT} for table in (upper, lower)]
    return pair(*bodies, 1.5, 0.15, "b.top", "a.bottom", **law)


def blocks_in_3d(**law):
    upper = body(box([0, 0, 0], [1, 1, 0.3], 0.34), (0.004, 0.001, -0.01))
    lower = body(box([-0.3, 0.2, -0.5], [0.8, 1.3, 0], 0.55))
    return pair(upper, lower, 1.0, 0.25, "a.bottom", "b.top", **law)


def ball_on(obstacle):
    ball = body(sphere([0, 0, 1]), (0.01, 0.003, -0.05))
    return ball | {"contact": [{"on": "boundary"} | obstacle], "time": {"end": 1.5, "step": 0.5}}


def stack_at_rest():
    heavy = {"material": SOFT, "motion": {"gravity": [0, -1e-3]}}
    shapes = [rectangle(2 - 0.3 * i, 1, 0.2 + 0.03 * i, (0.1 * i, i)) for i in range(3)]
    between = [{"on": f"b{i}.top", "against": f"b{i + 1}.bottom"} for i in range(2)]
    return {
        "bodies": {f"b{i}": heavy | {"geometry": shape} for i, shape in enumerate(shapes)},
        "contact": [table | COULOMB for table in (floor(on="b0.bottom"), *between)],
        "time": {"end": 0.6, "step": 0.2, "start": "equilibrium"},
    }


WALLS = [floor(), {"on": "left", "plane": {"normal": [1, 0], "offset": 0}}]
STAMP = {"on": "bottom", "clearance": "0.002 * cos(9 * x - t) + 0.002 - 0.01 * t"}
PIN = {"on": "bottom", "circle": {"center": ["0.43 + 0.01 * t", "-2 + 0.01 * t"], "radius": 2}}
BALLS = body(sphere([0.1, 0, 2]), (0.01, 0, -0.05)), body(sphere([0, 0, 0], elements=20))
TIGHT = {"tolerance": 1e-13}
CASES = {
    "disks": row_of_disks(4),
    "weakening": blocks_in_2d(**WEAKENING),
    "corner": block(
        end=0.8, boundary=PUSH, contact=[w | {"friction": {"tresca": 1e-3}} for w in WALLS]
    ),
    "stamp": block(end=0.6, boundary=BASE, contact=[STAMP | COULOMB]),
    "elements": block(end=0.4, boundary=BASE, contact=[STAMP], method={"multiplier": "element"}),
    "uzawa": block(end=0.5, boundary=BASE, contact=[PIN], method=TIGHT | {"solver": "uzawa"}),
    "space-time": block(
        h=0.25, end=0.5, boundary=BASE, contact=[PIN], method=TIGHT | {"solver": "uzawa-spacetime"}
    ),
    "stack": stack_at_rest(),
    "boxes": blocks_in_3d(**COULOMB),
    "balls": pair(*BALLS, 1.5, 0.5, **COULOMB),
    "rigid ball": ball_on({"sphere": {"center": [0.1, 0.2, -3.01], "radius": 3}} | COULOMB),
    "slope": ball_on({"plane": {"normal": [0.2, 0.1, 1], "offset": -0.03}}),
}


def assert_same(result, expected):
    """Compare the displacement and all that is recorded of contact."""
    names = {name for name in expected._datasets if name.startswith("contact")} | {"displacement"}
    scales = {name: np.abs(expected[name]).max() for name in names}
    assert scales["contact/pressure"] > 0
    scales["contact/slip"] = scales["displacement"]
    scales["contact/gap"] += scales["displacement"]
    scales["contact/shear"] = scales["contact/pressure"]
    scales["contact/dissipation"] = scales["contacts/force"] * scales["displacement"]
    del scales["contact/partner"]  # where a point touches a node, rounding chooses the element
    for name, scale in scales.items():
        assert np.abs(result[name] - expected[name]).max() <= 1e-8 * scale, name


@pytest.fixture
def split(monkeypatch):
    """Split even the smallest tables, and solve even the smallest problems together."""
    monkeypatch.setattr(partition, "_FEW_ELEMENTS", 0)
    monkeypatch.setattr(partition, "_SMALLEST_PATCH", 2)
    monkeypatch.setattr(newton, "_FEW_ROWS", 0)


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize("name", CASES)
def test_split_tables_give_the_result_of_one_rank(split, name):
    case = load_case(CASES[name])
    assert partition.SPLIT in partition.table_ranks(case, WORLD.size)
    assert_same(run(CASES[name]), run(CASES[name], comm=MPI.COMM_SELF))


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize("name", ["weakening", "stamp", "elements", "balls", "rigid ball"])
def test_a_rank_may_own_nothing_of_a_split_table(split, monkeypatch, name):
    monkeypatch.setattr(partition, "_SMALLEST_PATCH", 1000)
    assert_same(run(CASES[name]), run(CASES[name], comm=MPI.COMM_SELF))


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize("name", ["disks", "corner", "weakening", "stack"])
def test_whole_tables_give_the_result_of_one_rank(name):
    assert_same(run(CASES[name]), run(CASES[name], comm=MPI.COMM_SELF))


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_the_safeguard_sweeps_over_all_ranks(split, monkeypatch):
    expected = run(CASES["stamp"], {"time.end": 0.3}, MPI.COMM_SELF)
    monkeypatch.setattr(newton, "_PATIENCE", -1)  # so that Newton's method never takes a step
    assert_same(run(CASES["stamp"], {"time.end": 0.3}), expected)


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize("nearly_full", [0, np.inf])
def test_a_direct_solver_takes_over_if_gmres_fails(split, monkeypatch, nearly_full):
    monkeypatch.setattr(jacobian, "_GMRES_ITERATIONS", 1)
    monkeypatch.setattr(newton, "_NEARLY_FULL", nearly_full)
    short = CASES["stamp"], {"time.end": 0.3}
    assert_same(run(*short), run(*short, MPI.COMM_SELF))


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_a_split_run_resumes_on_other_ranks_with_its_slip_path(split, common_path):
    path = common_path / "out.h5"
    run_to_file(load_case(CASES["weakening"], {"time.end": 0.45}), path, WORLD)
    if WORLD.rank == 0:
        later = load_case(CASES["weakening"], {"time.end": 0.9})
        run_to_file(later, path, MPI.COMM_SELF, resume=True)
    WORLD.Barrier()
    run_to_file(load_case(CASES["weakening"]), path, WORLD, resume=True)
    assert_same(open_result(path), run(CASES["weakening"], comm=MPI.COMM_SELF))


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize("converges", [True, False])
def test_inexact_uzawa_takes_over_where_it_is_cheaper(split, monkeypatch, converges):
    expected = run(CASES["weakening"], comm=MPI.COMM_SELF)
    monkeypatch.setattr(contact_cost, "_FEW_CANDIDATES", 0)
    monkeypatch.setattr(contact_cost, "_ITERATIONS", 0)
    if not converges:
        monkeypatch.setattr(inexact_uzawa, "MAX_ITERATIONS", 2)
    result = run(CASES["weakening"])
    assert_same(result, expected)
    assert (result["iterations"].max() > 3 * expected["iterations"].max()) == converges


@pytest.mark.parametrize(
    ("candidates", "steps", "fixed", "cheaper"),
    [
        ([1000], 1000, False, True),
        ([500], 3, True, True),  # the responses would take longer than the run
        ([500], 1000, True, False),
        ([10] * 200, 1000, False, False),
    ],
)
def test_the_choice_of_inexact_uzawa(candidates, steps, fixed, cheaper):
    case = replace(load_case(CASES["boxes"]), steps=steps)
    dofs = SimpleNamespace(size=10_000)
    assert contact_cost.inexact_uzawa_is_cheaper(case, dofs, np.array(candidates), fixed) == cheaper


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_a_rank_holds_only_the_constraints_and_nodes_of_its_own_tables():
    case = load_case(row_of_disks(2 * WORLD.size + 1))
    obstacles = Obstacles(case, WORLD)
    assert set(obstacles.constraint_map.contact) == {2 * WORLD.rank, 2 * WORLD.rank + 1}
    assert obstacles.nodes.size == 3 * 24
    assert obstacles.constraints.weight.size * WORLD.size == obstacles.constraint_owners.total


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_an_error_in_one_ranks_table_is_raised_on_all():
    case = stack_at_rest()
    case["contact"][-1]["against"] = "b2.top"
    with pytest.raises(CaseError, match=r"contact\[2\]\.against: the two sides do not face"):
        run(case)


def test_sides_that_are_far_apart_are_not_searched(monkeypatch):
    run(row_of_disks(2))  # the warm-up cases must be searched
    monkeypatch.delattr("tdbem_mpi.contact.search.driver.ContactSearch.update")
    result = run(row_of_disks(3, spacing=3))
    assert not result["contact/pressure"].any()
    assert result["contact/gap"][0].min() == pytest.approx(1, abs=0.01)
