"""From the moments of a pair of pieces to the integrals of each kernel, eight lags at a time."""

from tdbem_mpi.geometry.vectors import dot
from tdbem_mpi.operators.space.kernels import A3, B3, CURL, EP3, ES3, FP, FS, KERNELS
from tdbem_mpi.operators.space.moments import DYAD, E_X, HATS, MOMENTS, ONE
from tdbem_mpi.operators.space.radial import Table
from tdbem_mpi.operators.space.rows import load_vector
from tdbem_mpi.runtime.compiled import inlined, inner, whole
from tdbem_mpi.runtime.lanes import WIDTH, add_to, fetch, leading, number, store
from tdbem_mpi.runtime.simd import Stack, shifted

# For each kernel in turn, the first of the moments that it meets, and how many.
_OF_G, _OF_GAMMA = ((ONE, 1), (DYAD, 6)), ((E_X, 18), (E_X, 18))
_MET = (*_OF_G, *_OF_G, *_OF_GAMMA, *_OF_G, *_OF_GAMMA, (HATS, 9), (HATS, 9), (ONE, 1))
# The first row of each kernel's integrals, and then their number.
ROWS = tuple(sum(count for _, count in _MET[:k]) for k in range(KERNELS + 1))


@inner
def fetch_table(table: Table, since: int) -> None:
    """There are too many tables for the cache. Ask for one before its moments are summed."""
    coefficients = table.coefficients
    first = shifted(coefficients, since * coefficients.next)
    fetch(Stack(first.address, coefficients.next, 1, 0, 8), KERNELS - since)


@inlined
def _expand_kernel(k: int, moments: Stack, coefficients: Stack, out: Stack, add: int) -> None:
    """By three powers of s."""
    three, (first, count) = load_vector(shifted(coefficients, k * coefficients.next), 0), _MET[k]
    for row in range(count):
        own = shifted(moments, (first + row) * WIDTH)
        value = dot(three, (number(own, 0, 0), number(own, 0, 1), number(own, 0, 2)))
        if add:
            add_to(out, ROWS[k] + row, value)
        else:
            store(out, ROWS[k] + row, value)


@inlined
def _expand_three(moments: Stack, coefficients: Stack, since: int, out: Stack, add: int) -> None:
    """The compiler unrolls the rows of a kernel only if it knows which kernel that is."""
    for k in range(A3):
        if k >= since:
            _expand_kernel(k, moments, coefficients, out, add)
    _expand_kernel(whole(A3), moments, coefficients, out, add)
    _expand_kernel(whole(B3), moments, coefficients, out, add)
    _expand_kernel(whole(EP3), moments, coefficients, out, add)
    _expand_kernel(whole(ES3), moments, coefficients, out, add)
    _expand_kernel(whole(FP), moments, coefficients, out, add)
    _expand_kernel(whole(FS), moments, coefficients, out, add)
    _expand_kernel(whole(CURL), moments, coefficients, out, add)


@inner
def add_expansion(
    moments: Stack, table: Table, column: int, since: int, out: Stack, power: int
) -> None:
    """For the kernels from `since` on, and the table's lags from `column` on: add to `out` the sum
    of moment times coefficient, over the powers of s from `power` on.
    """
    for at in range(power, table.terms, 3):
        coefficients = shifted(table.coefficients, at * table.columns + column)
        _expand_three(shifted(moments, at), coefficients, since, out, whole(1))


@inlined
def set_expansion(moments: Stack, table: Table, column: int, since: int, out: Stack) -> None:
    """The same with = for +=, and for all powers."""
    _expand_three(moments, shifted(table.coefficients, column), since, out, whole(0))
    if table.terms > 3:
        add_expansion(moments, table, column, since, out, whole(3))


@inner
def clear_moments(moments: Stack) -> None:
    for row in range(MOMENTS):
        store(moments, row, leading(0))
