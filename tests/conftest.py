"""Lets every test import the modules in `support/`, and gives the ranks a common scratch folder."""

import os
import sys
from pathlib import Path

import pytest

os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # before any test imports h5py
sys.path.insert(0, str(Path(__file__).parent / "support"))


@pytest.fixture
def common_path(tmp_path):
    from mpi4py import MPI

    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.Barrier()
