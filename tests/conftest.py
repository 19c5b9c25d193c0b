"""Lets every test import `problems`, and gives the ranks a common scratch folder."""

import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parent / "solver"))


@pytest.fixture
def common_path(tmp_path):
    from mpi4py import MPI

    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.Barrier()
