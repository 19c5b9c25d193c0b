"""The number of ranks must not change a result."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from problems import PAPER, block, difference, floor, run, should_write_in_parallel
from random_cases import random_case

from tdbem_mpi import CaseError, SolverError, load_case, open_result, solve
from tdbem_mpi.api import run_to_file
from tdbem_mpi.io import hdf5

pytestmark = [pytest.mark.mpi, pytest.mark.timeout(120)]
WORLD = MPI.COMM_WORLD
PUSH = [{"on": "top", "pressure": 0.01}]
# One contact point, so all ranks but one own no multiplier.
ONE_POINT = block(h=1, boundary=PUSH, contact=[floor()], method={"multiplier": "element"})
TRIANGLE = {
    "shape": "polygon",
    "points": [[0, 0], [1, 0], [0, 1]],
    "sides": ["bottom", "top", "top"],
    "h": 2,
}
TINY = block(boundary=PUSH, contact=[floor()]) | {"geometry": TRIANGLE}
CASES = {
    "square": ("square-2", {"geometry.h": 0.1}),
    "paper": ("square-2", PAPER | {"geometry.h": 0.2, "method.formulation": "nonsymmetric"}),
    "factored": ("boulder", {"geometry.h": 0.025, "time.end": 2}),
    "disk": ("disk", {"geometry.elements": 32}),
    "slit": ("slit-2", {"geometry.h": 0.05, "geometry.grading": 2, "time.step": None}),
    "uzawa": (ONE_POINT, {"method.solver": "uzawa", "method.tolerance": 1e-13}),
    "spacetime": (ONE_POINT, {"method.solver": "uzawa-spacetime", "method.tolerance": 1e-13}),
    "three elements": (TINY, {}),
    "one step": (TINY, {"time.end": 0.3, "time.step": 0.3}),
    "piston": (
        block(boundary=[{"on": "top", "displacement": [0, "-0.01*t"]}], contact=[floor()]),
        {},
    ),
} | {f"friction {seed}": (random_case(seed), {}) for seed in range(6)}


def assert_same(result, other):
    for name in ("displacement", "traction", "work", "contact/force"):
        assert difference(result[name], other[name]) < 1e-9, name


@pytest.mark.parametrize("name", CASES)
def test_ranks_agree(name):
    assert_same(run(*CASES[name]), run(*CASES[name], comm=MPI.COMM_SELF))


@pytest.mark.parametrize("solver", ["uzawa", "uzawa-spacetime"])
def test_uzawa_with_friction_on_a_circle(solver):
    circle = {"center": ["0.5 + 0.003 * t", "-2 + 0.01 * t"], "radius": 2}
    case = block(
        h=0.25, end=1, contact=[{"on": "bottom", "circle": circle, "friction": {"coulomb": 0.2}}]
    )
    result = run(case, {"method.solver": solver, "method.tolerance": 1e-12})
    assert difference(result.displacement, run(case, comm=MPI.COMM_SELF).displacement) < 1e-8


@pytest.mark.parametrize("name", ["square", "slit", "three elements", "friction 5"])
def test_the_solver_for_many_ranks(monkeypatch, name):
    monkeypatch.setattr("tdbem_mpi.bem.history.first_block._SCHWARZ_RANKS", 2)
    assert_same(run(*CASES[name]), run(*CASES[name], comm=MPI.COMM_SELF))


def test_a_rank_may_own_no_element(monkeypatch):
    def all_to_the_last(tiles, work, ranks):
        return np.full(work.size, ranks - 1)

    alone = run(*CASES["square"], comm=MPI.COMM_SELF)
    monkeypatch.setattr("tdbem_mpi.bem.history.tiled.assign_ranks", all_to_the_last)
    assert_same(run(*CASES["square"]), alone)


@pytest.mark.parametrize("collective", [True, False])
@pytest.mark.parametrize("name", ["square", "one step"])  # in one step a rank has no row to write
def test_all_ranks_write_one_file(common_path, monkeypatch, caplog, name, collective):
    if not collective:
        monkeypatch.setattr(hdf5.import_h5py(), "get_config", lambda: SimpleNamespace(mpi=False))
    elif not should_write_in_parallel():
        pytest.skip("this installation's h5py has no MPI")
    assert hdf5.has_parallel_hdf5() == collective
    result = run(*CASES[name])
    result.save(common_path / "saved: 1.h5")
    run_to_file(load_case(*CASES[name]), common_path / "run.h5", WORLD)
    for file in ("saved: 1.h5", "run.h5"):
        stored = open_result(common_path / file)
        assert stored._datasets.keys() == result._datasets.keys()
        assert all(np.array_equal(stored[key], result[key]) for key in result._datasets)
    assert ("rank 0 writes" in caplog.text) == (not collective and WORLD.rank == 0)


def test_a_factored_run_goes_on_to_a_later_end_on_other_ranks(common_path):
    name, settings = CASES["factored"]
    path = common_path / "out.h5"
    if WORLD.rank == 0:
        run_to_file(
            load_case(name, settings | {"time.end": 0.7, "time.step": 0.02}), path, MPI.COMM_SELF
        )
    WORLD.Barrier()
    run_to_file(load_case(name, settings | {"time.step": 0.02}), path, WORLD, resume=True)
    assert_same(open_result(path), run(name, settings | {"time.step": 0.02}))


def test_errors_reach_every_rank():
    def pressure(t):
        return np.where((t > 1) & broken, np.nan, 0.01)

    broken = False
    case = load_case(block(boundary=[{"on": "top", "pressure": pressure}]))
    broken = WORLD.rank == WORLD.size - 1
    with pytest.raises(CaseError, match="pressure"):
        solve(case)
    with pytest.raises(SolverError, match="did not converge"):
        run("square-2", {"geometry.h": 0.25, "method.solver": "uzawa", "method.max_iterations": 2})


@pytest.mark.parametrize("first", range(0, 200, 20))
def test_ranks_agree_on_random_cases(first):
    seeds = range(first, first + 20)
    alone = {
        seed: run(random_case(seed), comm=MPI.COMM_SELF) for seed in seeds[WORLD.rank :: WORLD.size]
    }
    differences = []
    for seed in seeds:
        result = run(random_case(seed))
        if seed in alone:
            differences.append(difference(result.displacement, alone[seed].displacement))
    assert max(differences) < 1e-8
