"""Runs in three dimensions. scripts/check_solids.py goes on to finer meshes and longer runs."""

from dataclasses import replace

import numpy as np
import pytest
import solid_problems as problems
from mpi4py import MPI
from problems import difference, run
from processes import execute, python
from scipy.spatial.transform import Rotation
from solid_problems import FLOOR, QUARTER, cuboid, sphere

from tdbem_mpi import load_case, open_result, solve
from tdbem_mpi.api import run_to_file
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Plane

ROUGH = FLOOR | {"friction": {"coulomb": 0.2}}
# Its first block is nearly full, and the rod's is sparse.
DROP = {
    "material": QUARTER,
    "geometry": cuboid(1 / 3),
    "time": {"end": 8, "step": 0.2},
    "motion": {"velocity": [3e-4, 1e-4, -1e-3], "spin": [1e-4, 0, 2e-4]},
    "contact": ROUGH,
}
ROD = DROP | {"geometry": cuboid(1, (1, 1, 100)), "time": {"end": 12, "step": 0.3}}


def test_the_cavity_converges_at_second_order():
    coarse = problems.cavity_error(80)
    fine = problems.cavity_error(320)
    assert fine < 4e-3 and fine < coarse / 3.5


def test_a_free_sphere_has_lambs_frequencies():
    errors = problems.frequency_errors(180)
    assert max(map(abs, errors.values())) < 5e-3


def test_a_bar_presses_with_its_impedance():
    assert problems.bar_error(5) < 0.03


def test_the_cube_approaches_finite_elements():
    coarse = problems.cube_error(4)
    fine = problems.cube_error(6)
    assert fine < 0.05 and fine < coarse / 1.8


@pytest.mark.parametrize("ratio", [0.5, 3])
@pytest.mark.parametrize("geometry", [sphere(80), cuboid(1 / 2)], ids=["sphere", "cube"])
def test_a_free_body_rings_down_and_flies_straight(geometry, ratio):
    speeds, drift = problems.free_vibration(geometry, ratio, 2000)
    assert speeds[-1] <= max(speeds[1], 1e-6) and drift < 1e-3


def test_a_nearly_incompressible_body_is_stable():
    speeds, _ = problems.free_vibration(cuboid(1 / 3), 1, 1500, QUARTER | {"cs": 0.2})
    assert speeds[-1] < speeds[1]


def test_a_rotated_and_renumbered_case_agrees():
    case = load_case(DROP)
    rng = np.random.default_rng(0)
    (body,) = case.bodies
    (contact,) = case.contacts
    turn = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
    nodes, elements = (rng.permutation(len(a)) for a in (body.mesh.points, body.mesh.elements))
    corners = np.roll(np.argsort(nodes)[body.mesh.elements[elements]], 1, axis=1)
    mesh = Mesh(body.mesh.points[nodes] @ turn.T, corners, {})
    body = replace(
        body, mesh=mesh, velocity=tuple(turn @ body.velocity), spin=tuple(turn @ body.spin)
    )
    floor = Plane(tuple(turn[:, 2]), contact.obstacle.offset)
    contact = replace(contact, elements=np.argsort(elements)[contact.elements], obstacle=floor)
    turned = solve(replace(case, bodies=(body,), contacts=(contact,)))
    assert difference(turned.displacement @ turn, solve(case).displacement[:, nodes]) < 1e-3


def test_a_block_at_rest_presses_with_its_weight():
    time = {"end": 4, "start": "equilibrium"}
    result = run(DROP | {"time": time, "motion": {"gravity": [0, 0, -1e-3]}})
    assert np.abs(result["contact/force"] - [0, 0, 1e-3]).max() < 1e-6


def test_the_users_solver_replaces_the_inverse():
    from tdbem_mpi.runtime.petsc import PETSc

    inverse = run(DROP)
    options = PETSc.Options()
    options["pc_type"] = "lu"
    options["ksp_type"] = "preonly"
    try:
        assert difference(run(DROP).displacement, inverse.displacement) < 1e-9
    finally:
        del options["pc_type"], options["ksp_type"]


@pytest.mark.parametrize("end", [6.4, 7])
def test_a_resumed_run_is_the_unbroken_one(tmp_path, end):
    """The first stops after 32 steps, where the products of all ranges of lags begin."""
    path = tmp_path / "out.h5"
    run_to_file(load_case(DROP, {"time.end": end}), path, MPI.COMM_SELF)
    run_to_file(load_case(DROP), path, MPI.COMM_SELF, resume=True)
    assert difference(open_result(path).displacement, run(DROP).displacement) < 1e-9


@pytest.mark.mpi
@pytest.mark.timeout(200)
@pytest.mark.parametrize("case", [DROP, ROD], ids=["full", "sparse"])
def test_ranks_agree_in_3d(case):
    shared = run(case)
    alone = run(case, comm=MPI.COMM_SELF)
    for name in ("displacement", "traction", "contact/force"):
        assert difference(shared[name], alone[name]) < 1e-8, name


def test_a_2d_run_compiles_nothing_of_3d():
    script = """
import sys, tdbem_mpi
from numba.extending import is_jitted
tdbem_mpi.solve(tdbem_mpi.load_case("disk-on-block", {"time.end": 2e-5}))
for name, module in list(sys.modules.items()):
    if name.startswith("tdbem_mpi") and ("dim3" in name or name.endswith("_3d")):
        own = [f for f in vars(module).values() if is_jitted(f) and f.__module__ == name]
        assert not any(f.signatures for f in own), name
assert not {"gmsh", "tdbem_mpi.bem.dim3.pairs"} & sys.modules.keys()
"""
    done = execute(python("-c", script))
    assert done.returncode == 0, done.stderr


def test_very_short_steps_need_no_warning():
    """tests/bem/test_passivity.py shows that they are stable."""
    assert load_case(DROP, {"time.step": 0.005}).warnings == ()
