"""The plans of the stores, and the steps of the Poincare-Steklov system."""

import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from lattice_cases import LATTICES
from mpi4py import MPI

from tdbem_mpi import load_case
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.history.circulant import CirculantStorePlan
from tdbem_mpi.bem.history.fft.store import LatticeStorePlan
from tdbem_mpi.bem.history.store import plan_stores
from tdbem_mpi.bem.history.tiled import TiledStorePlan
from tdbem_mpi.solver.system import PoincareSteklov


@pytest.mark.parametrize(
    ("source", "kinds", "matrix_free"),
    [
        ("square-1", [TiledStorePlan], [False]),
        ("disk", [CirculantStorePlan], [False]),
        (LATTICES["half-plane"], [LatticeStorePlan], [False]),
        (LATTICES["block on a half-space"], [LatticeStorePlan, TiledStorePlan], [True, False]),
    ],
)
def test_each_body_gets_the_store_that_suits_its_mesh(source, kinds, matrix_free):
    case = load_case(source)
    plans = plan_stores(make_dof_map(case), case.steps, case.method)
    assert [type(plan) for plan in plans] == kinds
    assert [plan.matrix_free for plan in plans] == matrix_free


def test_the_plans_start_no_mpi():
    script = "import sys, tdbem_mpi.solver.memory; assert 'mpi4py.MPI' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("stored", [1, 32, 33, 70])
def test_a_replayed_system_goes_on_exactly_as_the_one_that_solved_its_steps(stored):
    case = load_case("square-1", {"geometry.h": 0.25})
    dofs = make_dof_map(case)
    steps = 80
    right = np.random.default_rng(0).standard_normal((steps, dofs.size))

    def march(system, rows):
        solutions = []
        for row in rows:
            system.next_step()
            system.solve(row)
            solutions.append(np.array(system.x.array_r))
        return np.array(solutions)

    with ExitStack() as cleanup:
        system = PoincareSteklov(dofs, steps, case.method, MPI.COMM_SELF, cleanup)
        expected = march(system, right)
        system.reset()
        for rows in np.array_split(expected[:stored], 2):
            system.replay(rows, stored)
        assert system.step == stored
        assert np.array_equal(march(system, right[stored:]), expected[stored:])
