"""The solvers of the first block, and the ranks of the bodies, on several ranks against one."""

from contextlib import ExitStack

import numpy as np
import pytest
from mpi4py import MPI
from problems import difference, run

from tdbem_mpi import load_case
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.history import first_block, store
from tdbem_mpi.bem.history.body_owners import ALL_RANKS, body_owners
from tdbem_mpi.solver.system import PoincareSteklov

WORLD = MPI.COMM_WORLD
MATERIAL = {"density": 1, "cp": 2, "cs": 1}


def bodies(geometries, step, steps):
    tables = {f"b{i}": {"material": MATERIAL, "geometry": g} for i, g in enumerate(geometries)}
    return {"bodies": tables, "time": {"end": steps * step, "step": step}}


def disks(elements):
    return [
        {"shape": "disk", "center": [3 * i, 0], "radius": 1 - i / 999, "elements": count}
        for i, count in enumerate(elements)
    ]


def square(side, h):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * side - 9
    return {"shape": "polygon", "points": corners.tolist(), "sides": ["edge"] * 4, "h": h}


def box(x, length, h=1):
    return {"shape": "box", "from": [x, 0, 0], "to": [x + length, 1, 1], "h": h}


def owners_of(source, ranks):
    case = load_case(source)
    return body_owners(store.plan_stores(make_dof_map(case), case.steps, case.method), ranks)


def march(source, comm):
    """Return all dofs after random forces in every step, and the types of the preconditioners."""
    case = load_case(source)
    dofs = make_dof_map(case)
    forces = np.random.default_rng(0).standard_normal((case.steps, dofs.size))
    with ExitStack() as cleanup:
        system = PoincareSteklov(dofs, case.steps, case.method, comm, cleanup)
        for right in forces * dofs.is_displacement:
            system.next_step()
            system.solve(right[system.own])
        rights = forces[:3, system.own]
        for right, together in zip(rights, system.responses(rights), strict=True):
            together.axpy(-1, system.response(right))
            assert together.norm() < 1e-10 * system.response(right).norm()
        pc = system.first_block.ksp.pc
        fields = pc.getFieldSplitSubKSP() if pc.getType() == "fieldsplit" else []
        types = [cleanup.callback(ksp.destroy) and ksp.pc.getType() for ksp in fields]
        return np.concatenate(comm.allgather(system.x.array_r)), types or [pc.getType()]


def assert_agrees_with_one_rank(source, expected_types):
    found, types = march(source, WORLD)
    assert difference(found, march(source, MPI.COMM_SELF)[0]) < 1e-9
    assert types == expected_types or WORLD.size == 1


def test_many_small_bodies_are_dealt_evenly_and_a_large_one_is_divided():
    owners = owners_of(bodies(disks([32] * 40), 0.1, 100), 16)
    assert (np.diff(owners) >= 0).all()
    assert set(np.bincount(owners)) == {2, 3}
    owners = owners_of(bodies([square(6, 0.05), *disks([32] * 8)], 0.1, 100), 4)
    assert owners.tolist() == [ALL_RANKS, 0, 0, 1, 1, 2, 2, 3, 3]


def test_two_large_bodies_are_both_divided():
    assert (owners_of(bodies([box(0, 1, 0.15), box(2, 1, 0.15)], 0.1, 100), 2) == ALL_RANKS).all()


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize(("schwarz_ranks", "types"), [(8, ["asm"]), (2, ["asm", "asm"])])
def test_whole_and_divided_bodies_in_2d(monkeypatch, schwarz_ranks, types):
    """The run outlasts the crossing of the disks, whose rigid-body correction then acts."""
    monkeypatch.setattr(first_block, "_SCHWARZ_RANKS", schwarz_ranks)
    source = bodies([*disks([16, 9]), square(3, 0.1)], 0.2, 40)
    assert (owners_of(source, max(WORLD.size, 2)) == ALL_RANKS).tolist() == [False, False, True]
    assert_agrees_with_one_rank(source, types)


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_whole_and_divided_inverses_in_3d():
    source = bodies([box(0, 1), box(2, 3, 0.3), box(6, 1)], 0.4, 10)
    assert (owners_of(source, max(WORLD.size, 2)) == ALL_RANKS).tolist() == [False, True, False]
    assert_agrees_with_one_rank(source, ["python"])


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.skipif(not first_block._HAS_MUMPS, reason="this PETSc has no MUMPS")
def test_an_inverse_beside_distributed_sparse_factors(monkeypatch):
    monkeypatch.setattr(store, "_MAX_INVERSE_FILL", 2)
    assert_agrees_with_one_rank(bodies([box(0, 1), box(2, 12)], 0.2, 3), ["python", "lu"])


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize("solver", ["mumps", "schwarz", "lu"])
def test_the_sparse_solvers_agree_with_the_inverse_on_a_3d_impact(monkeypatch, solver):
    bar = {
        "material": MATERIAL,
        "geometry": box(0, 12),
        "motion": {"velocity": [-0.01, 0.002, 0]},
        "time": {"end": 1.2, "step": 0.3},
        "contact": [
            {
                "on": "left",
                "plane": {"normal": [1, 0, 0], "offset": 0},
                "friction": {"coulomb": 0.3},
            }
        ],
    }
    expected = run(bar, comm=MPI.COMM_SELF)
    monkeypatch.setattr(store, "_MAX_INVERSE_FILL", 0)
    monkeypatch.setattr(first_block, "_SCHWARZ_RANKS", 2 if solver == "schwarz" else 99)
    if solver != "mumps":
        monkeypatch.setattr(first_block, "_HAS_MUMPS", False)
    found = run(bar)
    for name in ("displacement", "traction", "contact/force"):
        assert difference(found[name], expected[name]) < 1e-9
