"""Flat regular meshes: Fourier transforms and inexact Uzawa, against tiles and Newton."""

import numpy as np
import pytest
from lattice_cases import LATTICES, ROCK
from mpi4py import MPI
from problems import difference, run

from tdbem_mpi import load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.history.store import plan_stores
from tdbem_mpi.solver.contact_cost import _MANY_CONTACT_POINTS
from tdbem_mpi.solver.memory import estimate_memory


@pytest.fixture(autouse=True)
def low_thresholds(monkeypatch):
    monkeypatch.setitem(_MANY_CONTACT_POINTS, 2, 300)
    monkeypatch.setattr("tdbem_mpi.bem.history.fft.store._MIN_TAIL_LAGS", 0)


def has_lattice(case, overrides=None):
    case = load_case(case, overrides)
    return any(plan.is_lattice for plan in plan_stores(make_dof_map(case), case.steps, case.method))


def assert_same(result, other, tolerance):
    for name in ("displacement", "traction", "work", "contact/force"):
        if other[name].any():
            assert difference(result[name], other[name]) < tolerance, name


@pytest.mark.parametrize("name", LATTICES)
def test_the_lattice_and_the_tiles_agree(monkeypatch, name):
    case = LATTICES[name]
    assert has_lattice(case)
    result = run(case)
    monkeypatch.setattr("tdbem_mpi.bem.history.fft.lattice._MIN_DOFS", np.inf)
    monkeypatch.setitem(_MANY_CONTACT_POINTS, 2, np.inf)
    assert not has_lattice(case)
    assert_same(result, run(case), 1e-8)
    if "contact" in case:
        assert (result["contact/state"] == 2).any()


@pytest.mark.parametrize("name", ["half-plane", "skew fault"])
def test_single_precision_changes_little(name):
    rounded = run(LATTICES[name], {"method.compression": None})
    assert_same(rounded, run(LATTICES[name]), 1e-6)


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize("name", LATTICES)
def test_ranks_agree_on_lattices(name):
    default = {"method.compression": None}
    assert_same(run(LATTICES[name], default), run(LATTICES[name], default, MPI.COMM_SELF), 1e-9)


@pytest.mark.parametrize("name", ["half-plane", "skew fault", "block on a half-space"])
def test_a_run_on_a_lattice_resumes(tmp_path, name):
    case = LATTICES[name]
    path = tmp_path / "out.h5"
    for fraction in (0.3, 0.9, 1):
        end = {"time.end": fraction * case["time"]["end"]}
        run_to_file(load_case(case, end), path, MPI.COMM_SELF, resume=True)
    assert_same(open_result(path), run(case), 1e-8)


@pytest.mark.parametrize(
    "change",
    [
        {"crack.0.grading": 1},
        {"crack.0.points": [[-100, 0], [0, 1], [100, 0]]},
        {"crack.0.points": [[-100, 0], [0.5, 0], [100, 0]]},
    ],
)
def test_an_uneven_mesh_is_no_lattice(change):
    assert not has_lattice(LATTICES["line fault"], change)


def test_a_large_half_space_is_a_lattice_that_fits():
    geometry = {"shape": "half-space", "from": [0, 0], "to": [149, 149], "h": 1}
    contact = {"on": "surface", "clearance": "1e-4 * (x - t)"}
    case = load_case(
        {"material": ROCK, "geometry": geometry, "time": {"end": 500}, "contact": [contact]}
    )
    assert estimate_memory(case, make_dof_map(case)).total(1) < 16e9
    assert "echo from an absorber of 25. Lengthen it" in case.warnings[0]
