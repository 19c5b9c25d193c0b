"""A run in three dimensions goes on only with the mesh that it began with, on every rank."""

from dataclasses import replace

import numpy as np
import pytest

from tdbem_mpi import CaseError, load_case, solve
from tdbem_mpi.api import run_to_file

BOX = {
    "material": {"density": 1, "young": 1, "poisson": 0.3},
    "geometry": {"shape": "box", "from": [0, 0, 0], "to": [1, 1, 1], "h": 1},
    "time": {"end": 2},
}


def meshed_otherwise(case):
    (body,) = case.bodies
    mesh = replace(body.mesh, elements=np.roll(body.mesh.elements, 1, axis=0))
    return replace(case, bodies=(replace(body, mesh=mesh),))


def test_a_resume_refuses_another_mesh(tmp_path):
    from mpi4py import MPI

    case = load_case(BOX)
    path = tmp_path / "box.h5"
    run_to_file(case, path, MPI.COMM_SELF)
    run_to_file(case, path, MPI.COMM_SELF, resume=True)
    with pytest.raises(CaseError, match="another mesh than the one in"):
        run_to_file(meshed_otherwise(case), path, MPI.COMM_SELF, resume=True)


@pytest.mark.mpi(min_size=2)
def test_all_ranks_refuse_if_one_has_another_mesh():
    from mpi4py import MPI

    case = load_case(BOX)
    with pytest.raises(CaseError, match="rank 1 has another mesh"):
        solve(meshed_otherwise(case) if MPI.COMM_WORLD.rank == 1 else case)
    assert solve(BOX).displacement.shape[1] == len(case.all_points)  # the remedy
