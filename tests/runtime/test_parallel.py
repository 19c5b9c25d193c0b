"""The helpers for MPI, with the limit on the size of a message lowered."""

import pickle
import socket

import numpy as np
import pytest

from tdbem_mpi.arrays import owned_range
from tdbem_mpi.io import parallel_write
from tdbem_mpi.io.hdf5 import import_h5py, write
from tdbem_mpi.runtime import parallel
from tdbem_mpi.runtime.parallel import CyclicArray, owned_rows

pytestmark = pytest.mark.mpi(min_size=2)
LIMIT = 2000  # bytes; MPI's own is twice the package's
SHAPES = [(41, 30, 2), (1, 900), (1001,), (0, 3), (5, 0)]


class Limited:
    """A communicator that ends the test when a call moves more bytes than MPI would allow."""

    def __init__(self, comm):
        self._comm = comm
        self.rank = comm.rank
        self.size = comm.size

    def __getattr__(self, name):
        def call(*arguments):
            returned = getattr(self._comm, name)(*arguments)
            for item in (*arguments, returned):
                if name.islower():
                    assert len(pickle.dumps(item)) <= 2 * LIMIT, name
                else:
                    buffer = item[0] if isinstance(item, tuple) else item
                    assert getattr(buffer, "nbytes", 0) <= LIMIT, name
            return returned

        return call


@pytest.fixture
def world(monkeypatch):
    from mpi4py import MPI

    monkeypatch.setattr(parallel, "MAX_MESSAGE_BYTES", LIMIT)
    return MPI.COMM_WORLD


def numbered(shape):
    return np.arange(np.prod(shape), dtype=float).reshape(shape)


def cyclic(whole, comm):
    return CyclicArray(whole[owned_rows(0, comm)], len(whole), comm)


@pytest.mark.parametrize("shape", SHAPES)
def test_gathering_summing_and_broadcasting(shape, world):
    comm = Limited(world)
    whole = numbered(shape)
    mine = whole[owned_range(len(whole), comm.rank, comm.size)]
    assert np.array_equal(parallel.gather(mine, len(whole), comm), whole)
    assert np.array_equal(cyclic(whole, comm).gathered(), whole)
    assert np.array_equal(parallel.on_root(comm, lambda: {"a": whole})["a"], whole)
    total = np.asfortranarray(whole * (1 + comm.rank))
    parallel.sum_in_place(total, comm)
    assert np.array_equal(total, whole * comm.size * (comm.size + 1) / 2)


@pytest.mark.parametrize("shape", [(41, 60), (1, 900), (700, 1)])
def test_from_columns_to_rows_and_back(shape, world):
    comm = Limited(world)
    whole = numbered(shape)
    columns = np.arange(shape[1])[owned_range(shape[1], comm.rank, comm.size)]
    rows = parallel.distribute_rows(whole[:, columns], 5, comm)
    assert np.array_equal(rows, whole[owned_rows(5, comm)])
    back = np.empty((len(whole), len(columns)))
    cyclic(whole, comm).read_columns(columns[::-1], back)
    assert np.array_equal(back, whole[:, columns[::-1]])
    assert np.array_equal(cyclic(whole, comm).row(len(whole) - 1), whole[-1])


def test_a_large_dataset_is_written_in_several_calls(world, common_path, monkeypatch):
    written = []
    write_owned_rows = parallel_write._write_owned_rows

    def spy(h5py, dataset, data, rows, start):
        written.append(rows.nbytes)
        write_owned_rows(h5py, dataset, data, rows, start)

    monkeypatch.setattr(parallel_write, "_write_owned_rows", spy)
    datasets = {"wide": numbered((7, 100, 2)), "odd": numbered((23, 50)), "long": numbered((601,))}
    path = common_path / "large.h5"
    write(path, {name: cyclic(data, world) for name, data in datasets.items()}, {}, world)
    assert len(written) == 7 + 5 + 3
    assert world.allreduce(np.array(written)).max() <= LIMIT
    with path.open("rb") as stream, import_h5py().File(stream, "r") as file:
        assert all(np.array_equal(file[name], data) for name, data in datasets.items())


@pytest.mark.parametrize(("hosts", "turns"), [("aaa", [1, 3, 3]), ("abb", [1, 2, 3])])
def test_one_rank_of_each_node_compiles_before_the_others(hosts, turns, world, monkeypatch):
    started = []
    shared_errors = parallel.shared_errors
    monkeypatch.setattr(socket, "gethostname", lambda: hosts[min(world.rank, 2)])
    monkeypatch.setattr(parallel, "shared_errors", lambda c: started.append(c) or shared_errors(c))
    mine = []
    parallel.root_first(world, lambda: mine.append(len(started)))
    assert mine == [turns[min(world.rank, 2)]]
