"""Checks that all ranks, and a run and the one that it resumes, have the same mesh."""

from pathlib import Path

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.hdf5 import opened
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, broadcast


def _has_mesh(case: Case, points: Floats, elements: Ints) -> bool:
    """Return whether the bodies of a case have these points and elements, up to rounding."""
    if not np.array_equal(case.all_elements, elements):
        return False
    tolerance = 1e-9 * np.ptp(points, axis=0).max()
    return np.allclose(case.all_points, points, rtol=1e-14, atol=tolerance)


def check_ranks_have_same_mesh(case: Case, comm: Comm) -> None:
    """Collective. Refuse a 3D case that each rank has loaded for itself, if their meshes differ.

    A mesher may give different meshes on different machines.
    """
    if case.dimension == 2 or comm.size == 1:
        return
    points, elements = broadcast((case.all_points, case.all_elements), comm)
    agree = comm.allgather(_has_mesh(case, points, elements))
    if not all(agree):
        raise CaseError(
            f"{case.source}: geometry: rank {agree.index(False)} has another mesh than rank 0."
            " Pass the case's file or mapping, and not what load_case returns; then rank 0 alone"
            " meshes it."
        )


def check_stored_mesh(case: Case, path: Path) -> None:
    """Refuse to resume a 3D run if the mesher now gives another mesh than the stored one."""
    with opened(path) as file:
        points = file["mesh/points"][()]
        elements = file["mesh/elements"][()]
    if case.dimension == 3 and not _has_mesh(case, points, elements):
        raise CaseError(
            f"{case.source}: geometry: it now gives another mesh than the one in {path}. Resume on"
            " the machine where the run began, with the same software versions, or start afresh"
            " without --resume."
        )
