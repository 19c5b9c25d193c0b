"""Supports balance the loads on any mesh."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import block, difference, run
from solid_contacts import STEEL, box

SIDE = 0.02
LENGTH = 0.2


def cantilever(**time):
    return {
        "material": STEEL,
        "geometry": box([0, 0, 0], [LENGTH, SIDE, SIDE], SIDE),
        "motion": {"gravity": [0, 0, -9.81]},
        "time": {"end": 2e-5, "start": "equilibrium"} | time,
        "boundary": [
            {"on": "left", "displacement": [0, 0, 0]},
            {"on": "right", "traction": [0, 10 / SIDE**2, 0]},
            {"on": "top", "pressure": 100 / (SIDE * LENGTH)},  # it reaches the held nodes
        ],
    }


BORNE = [0, -10, 100 + 9.81 * STEEL["density"] * SIDE**2 * LENGTH]


def test_the_root_of_a_coarse_cantilever_balances_its_loads():
    """The sum of the traction is (97, -23, 303). What is left comes from the quadrature."""
    forces = run(cantilever())["supports/force"][:, 0]
    assert np.abs(forces - BORNE).max() < 1e-2 * BORNE[2]


def test_the_root_balances_the_loads_once_the_vibration_has_died_away():
    forces = run(cantilever(start="rest", end=0.06, step=1e-4))["supports/force"][:, 0]
    assert np.abs(forces[-100:].mean(axis=0) - BORNE).max() < 1e-2 * BORNE[2]


@pytest.mark.parametrize("time", [{"start": "equilibrium", "end": 1}, {"end": 20000, "step": 20}])
def test_the_root_of_a_2d_cantilever_balances_its_loads(time):
    """With one element across, the sum of the traction is six times the load."""
    sides = [{"on": "left", "displacement": [0, 0]}, {"on": "right", "traction": [0, 1e-6]}]
    forces = run(block(10, 1, 1, boundary=sides) | {"time": time})["supports/force"][:, 0]
    assert np.abs(forces[-500:].mean(axis=0) - [0, -1e-6]).max() < 1e-8


def test_sides_that_meet_get_their_own_part_of_a_uniform_stress():
    stretched = {"on": "boundary", "displacement": ["1e-3 * x", 0]}
    case = block(h=0.5, end=0.5, boundary=[stretched])
    forces = run(case, {"time.start": "equilibrium"})["supports/force"]
    exact = 1e-3 * np.array([[0, -2], [4, 0], [0, 2], [-4, 0]])
    assert np.abs(forces - exact).max() < 1e-5 * 4e-3


@pytest.mark.mpi(min_size=2)
def test_the_ranks_agree_on_the_reactions():
    case = cantilever(start="rest", end=1e-4)
    alone, shared = (run(case, comm=comm) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
    assert difference(shared["supports/force"], alone["supports/force"]) < 1e-8
