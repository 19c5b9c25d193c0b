"""Vectors of lanes, in three consecutive rows of memory."""

from tdbem_mpi.geometry.vectors import Vector
from tdbem_mpi.runtime.compiled import inlined
from tdbem_mpi.runtime.lanes import add_to, load, store
from tdbem_mpi.runtime.simd import Stack


@inlined
def load_vector(rows: Stack, first: int) -> Vector:
    return load(rows, first), load(rows, first + 1), load(rows, first + 2)


@inlined
def store_vector(rows: Stack, first: int, value: Vector) -> None:
    store(rows, first, value[0])
    store(rows, first + 1, value[1])
    store(rows, first + 2, value[2])


@inlined
def add_vector(rows: Stack, first: int, value: Vector) -> None:
    add_to(rows, first, value[0])
    add_to(rows, first + 1, value[1])
    add_to(rows, first + 2, value[2])
