"""Lets every test import the modules in `support/`, and holds the shared fixtures."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # before any test imports h5py
sys.path.insert(0, str(Path(__file__).parent / "support"))


@pytest.fixture
def common_path(tmp_path):
    from mpi4py import MPI

    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.Barrier()


@pytest.fixture
def launch():
    """Starts commands in the background. They end with the test, however that ends."""
    from processes import Launch

    with ExitStack() as stack:
        yield lambda command, **options: stack.enter_context(Launch(command, **options))
