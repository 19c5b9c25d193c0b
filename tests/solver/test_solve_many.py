"""`solve_many` gives what `solve` gives, from as few assemblies as is safe."""

import gc
import weakref

import numpy as np
import pytest
from mpi4py import MPI
from solid_problems import FLOOR, QUARTER, cuboid

from tdbem_mpi import CaseError, SolverError, load_case, solve, solve_many
from tdbem_mpi.contact.compliance import Compliance
from tdbem_mpi.solver import batch, operators
from tdbem_mpi.solver.sharing import assembly_key

SQUARE = {"geometry.h": 0.25}
# Its first block is nearly full, and waves cross it many times, so it has a rigid-body correction.
CUBE = {
    "material": QUARTER,
    "geometry": cuboid(1 / 2),
    "time": {"end": 9, "step": 0.25},
    "motion": {"velocity": [3e-4, 1e-4, -1e-3]},
    "contact": FLOOR | {"friction": {"coulomb": 0.2}},
}
CUBES = [
    {},
    {"motion.velocity.2": -2e-3, "motion.spin": [1e-4, 0, 2e-4]},
    {"contact.0.friction.coulomb": 0.5},
]
# Its first block is sparse, and it has a support that moves.
ROD = {
    "material": QUARTER,
    "geometry": cuboid(1, (1, 1, 70)),
    "time": {"end": 4, "step": 0.3},
    "boundary": [{"on": "bottom", "displacement": [0, 0, 0]}, {"on": "top", "pressure": 1e-3}],
}
RODS = [{}, {"boundary.0.displacement.0": "1e-3 * t"}, {"boundary.1.pressure": "1e-3 * sin(t)"}]


@pytest.fixture
def made(monkeypatch):
    """Lists the assemblies, and the sizes of the batches that march together."""
    solve(CUBE | {"time": {"end": 0.25, "step": 0.25}})  # the warm-ups assemble too
    solve(load_case("square-2", SQUARE))
    events = []

    def spy(module, name, describe):
        original = getattr(module, name)

        def call(*arguments):
            events.append(describe(*arguments))
            return original(*arguments)

        monkeypatch.setattr(module, name, call)

    spy(operators, "PoincareSteklov", lambda *_: "assembly")
    spy(batch, "JointSystem", lambda system, count, _: (count, bool(system.first_block.inverse)))
    return events


def assert_like_single_runs(cases, results):
    for case, result in zip(cases, results, strict=True):
        alone = solve(case, MPI.COMM_SELF)
        assert result.case == alone.case
        for name in ("displacement", "traction", "contact_force", "work"):
            found, wanted = getattr(result, name), getattr(alone, name)
            assert np.abs(found - wanted).max() <= 1e-8 * np.abs(wanted).max()


@pytest.mark.parametrize(("source", "changes"), [(CUBE, CUBES), (ROD, RODS)], ids=["cube", "rod"])
def test_solids_march_together(made, source, changes):
    cases = [load_case(source, change) for change in changes]
    results = list(solve_many(cases))
    assert made == ["assembly", (3, source is CUBE)]
    assert_like_single_runs(cases, results)


def stacked_cubes(speed):
    upper = cuboid(1 / 2, (1.1, 0.9, 2.001)) | {"from": [0.1, 0.1, 1.001]}
    motion = {"velocity": [3e-4, 0, -speed]}
    return {
        "bodies": {
            "a": {"material": QUARTER, "geometry": upper, "motion": motion},
            "b": {"material": QUARTER, "geometry": cuboid(1 / 2)},
        },
        "time": {"end": 4, "step": 0.25},
        "contact": {"on": "a.bottom", "against": "b.top", "friction": {"coulomb": 0.2}},
    }


@pytest.mark.mpi(min_size=2)
def test_many_ranks_give_the_same(made):
    """On two ranks each small body is whole on one. On three, a rank may hold none."""
    cubes = [stacked_cubes(speed) for speed in (1e-3, 2e-3)]
    squares = [load_case("square-2", SQUARE | {"contact.0.friction.coulomb": c}) for c in (0, 0.4)]
    solve(cubes[0])  # the warm-up for contact between bodies assembles too
    made.clear()
    results = list(solve_many([*cubes, *squares]))
    assert made == ["assembly", (2, True), "assembly"]
    assert_like_single_runs([*cubes, *squares], results)


@pytest.mark.parametrize(
    ("name", "settings", "change"),
    [
        (
            "square-2",
            {"geometry.h": 0.5, "method.preset": "paper"},
            {"boundary.0.traction.1": -0.05},
        ),
        ("oblique-disk", {"geometry.elements": 32}, {"contact.0.friction.coulomb": 0.05}),
        ("shaken-block", {"time.end": 2e-3}, {"contact.0.friction.coulomb": 0.1}),
    ],
)
def test_nothing_is_left_of_the_case_before(made, name, settings, change):
    cases = [load_case(name, settings | change), load_case(name, settings)]
    results = list(solve_many(cases))
    assert made == ["assembly"]
    assert not np.allclose(results[0].traction, results[1].traction)
    assert_like_single_runs(cases, results)


def test_results_come_in_order_though_other_cases_stand_between(made):
    cases = [
        load_case("square-2", SQUARE | {"contact.0.friction.coulomb": c, "material.cs": cs})
        for c in (0.1, 0.4)
        for cs in (0.4, 0.5)
    ]
    results = list(solve_many(iter(cases)))
    assert made == ["assembly", "assembly"]
    assert_like_single_runs(cases, results)


@pytest.mark.parametrize(
    "change",
    [
        {"geometry.to.2": 70.001},
        {"material.cs": QUARTER["cs"] * (1 + 1e-12)},
        {"material.density": 2},
        {"time.step": 0.3001},
        {"time.end": 5},
        {"method.quadrature": "fine"},
        {"method.compression": 0},
        {"boundary.0.displacement.0": "free"},
        {"boundary.1.on": "left"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_whatever_changes_the_operators_changes_the_key(change):
    assert assembly_key(load_case(ROD, change)) != assembly_key(load_case(ROD))


def test_little_memory_makes_small_batches(made, monkeypatch):
    monkeypatch.setattr(batch, "available_memory", lambda _: (1, "free memory"))
    cases = [load_case(CUBE, change) for change in CUBES[:2]]
    results = list(solve_many(cases))
    assert made == ["assembly"]
    assert_like_single_runs(cases, results)


def test_the_responses_of_the_contact_nodes_are_solved_for_once(made, monkeypatch):
    solve_for = Compliance._solve_for
    calls = []
    monkeypatch.setattr(Compliance, "_solve_for", lambda *a: calls.append(solve_for(*a)))
    case = load_case("square-2", SQUARE)
    solve(case)
    alone = len(calls)
    list(solve_many([case, case, case]))
    assert len(calls) == 2 * alone > 0


def test_the_blocks_are_freed_before_the_last_result_and_without_the_collector(made, monkeypatch):
    join = batch.JointSystem
    blocks = []

    def watch(system, *arguments):
        blocks.append(weakref.ref(system.history.stores[0]._stored._sum.blocks))
        return join(system, *arguments)

    monkeypatch.setattr(batch, "JointSystem", watch)
    gc.disable()
    try:
        results = solve_many([CUBE, CUBE])
        next(results)
        assert [reference() for reference in blocks] == [None]
    finally:
        gc.enable()


def test_default_steps_that_prevent_sharing_get_a_warning_with_the_remedy(caplog):
    speeds = [{"bodies.ball.motion.velocity.2": speed} for speed in (-1, -3)]
    solve_many(load_case("ball-drop", speed) for speed in speeds)
    step = {"time.step": float(caplog.text.split("time.step = ")[1].rstrip(".\n"))}
    assert len({assembly_key(load_case("ball-drop", speed | step)) for speed in speeds}) == 1


def test_a_failure_comes_in_its_turn_and_names_its_case():
    limit = {"method.solver": "uzawa", "method.max_iterations": 1}
    results = solve_many([load_case(CUBE, limit | {"motion.velocity.2": v}) for v in (1e-3, -1e-3)])
    assert not next(results).contact_force.any()
    with pytest.raises(SolverError, match=r"^cases\[1\]: case: Step 1: .*max_iterations"):
        next(results)


def test_a_case_that_is_too_large_is_refused_in_its_turn():
    results = solve_many([load_case("square-2", {"geometry.h": h}) for h in (0.5, 0.0002)])
    assert next(results).case["geometry"]["h"] == 0.5
    with pytest.raises(CaseError, match=r"^cases\[1\]: square-2: .*memory"):
        next(results)


def test_bad_input_is_refused_by_the_call():
    with pytest.raises(CaseError, match=r"^cases\[1\]: case: material"):
        solve_many([CUBE, CUBE | {"material": {}}])
    with pytest.raises(CaseError, match="Give a list"):
        solve_many(CUBE)
    assert list(solve_many([])) == []
