"""A mesher may decide otherwise on another machine, so a case alone does not fix a 3D mesh."""

from pathlib import Path

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case
from tdbem_mpi.errors import CaseError
from tdbem_mpi.results.hdf5 import opened
from tdbem_mpi.runtime.parallel import Comm


def _whole_mesh(case: Case) -> tuple[Floats, Ints]:
    meshes = [body.mesh for body in case.bodies]
    elements = [mesh.elements + at for mesh, at in zip(meshes, case.node_starts, strict=False)]
    return np.vstack([mesh.points for mesh in meshes]), np.vstack(elements)


def _has_mesh(case: Case, points: Floats, elements: Ints) -> bool:
    own_points, own_elements = _whole_mesh(case)
    slack = 1e-9 * np.ptp(points, axis=0).max()
    return np.array_equal(own_elements, elements) and np.allclose(own_points, points, 1e-14, slack)


def check_ranks_agree(case: Case, comm: Comm) -> None:
    """Collective."""
    if case.dimension == 2 or comm.size == 1:
        return
    agree = comm.allgather(_has_mesh(case, *comm.bcast(_whole_mesh(case))))
    if not all(agree):
        raise CaseError(
            f"{case.source}: geometry: rank {agree.index(False)} has another mesh than rank 0. Use "
            "nodes of one kind, or set XDG_CACHE_HOME to a folder that all of them share."
        )


def check_stored_mesh(case: Case, path: Path) -> None:
    with opened(path) as file:
        points, elements = file["mesh/points"][()], file["mesh/elements"][()]
    if case.dimension == 3 and not _has_mesh(case, points, elements):
        raise CaseError(
            f"{case.source}: geometry: it now gives another mesh than the one in {path}. Resume "
            "where the run began, with the same versions, or start afresh without --resume."
        )
