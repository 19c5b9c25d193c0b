"""The local blocks of element pairs, for all lags at once, added into tiles.

With A the quarter turn, u' the derivative along the boundary and mu = cs^2,

    V[k](a, b) = II a . G[k] b
    B[k](a, u) = II a . (e_k^P (n_y . u) e + e_k^S / cs^(k-1) (t_y . u) A e) / (2 pi)
    K(a, u)    = B[2](a, u) + 2 mu V[2](a, A u')
    W(v, u)    = -II (f_1^P (n_x . v)(n_y . u) + f_1^S (t_x . v)(t_y . u)) / (2 pi)
                 + 2 mu (B[3](A v', u) + B[3](A u', v)) + 4 mu^2 V[3](A v', A u')

A local block is the symmetric [[V, -K], [-K^T, W]] over the element's traction functions and then
its two nodes. Each 2 x 2 entry is held as the map z -> alpha z + beta conj(z) of the complex
plane. Turning a pair by an angle leaves alpha alone and turns beta by twice the angle.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.operators.plane.distances import first_lag, pair_distances
from tdbem_mpi.operators.plane.quadrature import Segment, Workspace, pair_moments
from tdbem_mpi.operators.plane.radial import Cells, Table
from tdbem_mpi.runtime.blas import gemm, window
from tdbem_mpi.runtime.compiled import kernel, whole

_SLOTS, _BUCKETS = 512, 8191
_CONGRUENT = 1e-11  # of the shortest element
_BOTH = 2
Four = tuple[complex, complex, complex, complex]


class Recent(NamedTuple):
    """The last pairs computed, found by their shape. Congruent pairs reuse them."""

    blocks: Complexes  # (slots, columns, functions, functions, 2): alpha and beta
    turns: Complexes  # (slots,): the squared tangent of the first element
    keys: Ints  # (slots, 5)
    buckets: Ints  # slot by hash of the key
    counts: Ints  # pairs computed, pairs reused
    integrals: tuple[Floats, Floats, Floats]  # of each kernel group: (weights, columns, kernels)


def make_recent(table: Table, degree: int) -> Recent:
    columns = table.scalar.shape[1]
    return Recent(
        np.empty((_SLOTS, columns, degree + 3, degree + 3, 2), dtype=np.complex128),
        np.empty(_SLOTS, dtype=np.complex128),
        np.full((_SLOTS, 5), -1),
        np.zeros(_BUCKETS, dtype=np.int64),
        np.zeros(2, dtype=np.int64),
        (np.empty((4, columns, 5)), np.empty((8, columns, 3)), np.empty((8, columns, 4))),
    )


@kernel
def _integrate(
    work: Workspace, row: int, cells: tuple[int, int], table: Floats, column: int, out: Floats
) -> None:
    """Moments from `row` on, times the table's coefficients from `column` on."""
    terms, kernels = work.chebyshev.shape[0], table.shape[2]
    stride, width = work.moments.shape[1], table.shape[1] * kernels
    shape = out.shape[0], width - column * kernels, cells[1] * terms
    left = window(work.moments, row * stride, stride)
    right = window(table, cells[0] * terms * width + column * kernels, width)
    gemm((False, False), shape, left, right, 0.0, window(out, column * kernels, width))


@kernel
def _four(integrals: Floats, column: int, k: int) -> Four:
    """The complex integrals of kernel k, by the shape functions on x and on y: 00, 01, 10, 11."""
    return (
        complex(integrals[0, column, k], integrals[4, column, k]),
        complex(integrals[1, column, k], integrals[5, column, k]),
        complex(integrals[2, column, k], integrals[6, column, k]),
        complex(integrals[3, column, k], integrals[7, column, k]),
    )


@kernel
def _four_real(integrals: Floats, column: int, k: int) -> Four:
    return (
        integrals[0, column, k],
        integrals[1, column, k],
        integrals[2, column, k],
        integrals[3, column, k],
    )


@kernel
def _part(four: Four, a: int, b: int) -> complex:
    """The integral against shape functions a and b; _BOTH is the constant, their sum."""
    start = four[0] + four[2] if a == _BOTH else four[2] if a else four[0]
    end = four[1] + four[3] if a == _BOTH else four[3] if a else four[1]
    return start + end if b == _BOTH else end if b else start


@kernel
def _combine(x: Segment, y: Segment, cs: float, first: int, recent: Recent, slot: int) -> None:
    """The local blocks from the integrals of the kernels, for columns `first` and later."""
    scalar, deviator, vector = recent.integrals
    block = recent.blocks[slot]
    nodes = block.shape[1] - 2  # the first nodal function
    shift = _BOTH if nodes == 1 else 0  # from a traction function to its shape function
    length_x, length_y = abs(x[1]), abs(y[1])
    nx, ny = -0.5j * x[1] / length_x, -0.5j * y[1] / length_y  # half normals
    slope_x, slope_y = 2 * cs * cs / length_x, 2 * cs * cs / length_y  # 2 mu |d/ds|
    both, product, every = 2 * nx * ny.conjugate(), 2 * nx * ny, whole(_BOTH)
    for c in range(first, block.shape[0]):
        iso, dev = _four_real(scalar, c, whole(0)), _four(deviator, c, whole(0))
        for i in range(nodes):  # V
            for j in range(nodes):
                block[c, i, j, 0] = _part(iso, i + shift, j + shift)
                block[c, i, j, 1] = _part(dev, i + shift, j + shift)

        iso, dev = _four_real(scalar, c, whole(1)), _four(deviator, c, whole(1))
        of_p, of_s = _four(vector, c, whole(0)), _four(vector, c, whole(1))
        for i in range(nodes):  # -K, and -K^T of the reversed pair
            a = i + shift
            for node in range(2):
                p, s = _part(of_p, a, node), _part(of_s, a, node)
                pull = 1j * ((2 * node - 1) * slope_y)
                block[c, i, nodes + node, 0] = -(p + s) * ny.conjugate() - pull * _part(
                    iso, a, every
                )
                block[c, i, nodes + node, 1] = (s - p) * ny + pull * _part(dev, a, every)
                p, s = _part(of_p, node, a), _part(of_s, node, a)
                pull = 1j * ((2 * node - 1) * slope_x)
                block[c, nodes + node, i, 0] = (p + s).conjugate() * nx + pull * _part(
                    iso, every, a
                )
                block[c, nodes + node, i, 1] = (p - s) * nx + pull * _part(dev, every, a)

        mean_iso = _part(_four_real(scalar, c, whole(2)), every, every)
        mean_dev = _part(_four(deviator, c, whole(2)), every, every)
        of_p, of_s = _four(vector, c, whole(2)), _four(vector, c, whole(3))
        for a in range(2):  # W
            for b in range(2):
                at_x, at_y = (2 * a - 1) * slope_x, (2 * b - 1) * slope_y
                f_p, f_s = scalar[2 * a + b, c, 3], scalar[2 * a + b, c, 4]
                p, s = _part(of_p, every, b), _part(of_s, every, b)
                alpha, beta = (p + s) * ny.conjugate() * at_x, (s - p) * ny * at_x
                p, s = _part(of_p, a, every), _part(of_s, a, every)
                alpha, beta = alpha + (p + s).conjugate() * nx * at_y, beta + (p - s) * nx * at_y
                stiff = at_x * at_y
                block[c, nodes + a, nodes + b, 0] = (
                    (f_p + f_s) * both - 1j * alpha + stiff * mean_iso
                )
                block[c, nodes + a, nodes + b, 1] = (
                    (f_p - f_s) * product + 1j * beta - stiff * mean_dev
                )


@kernel
def _find(x: Segment, y: Segment, unit: float, recent: Recent) -> tuple[int, bool]:
    """The slot of a congruent pair and True, or else a slot to fill and False."""
    length = abs(x[1])
    frame = x[1].conjugate() / length
    start, along = (y[0] - x[0]) * frame, y[1] * frame
    key = (
        round(length / unit + 0.2137),  # the shift keeps round lengths from a rounding edge
        round(start.real / unit + 0.2137),
        round(start.imag / unit + 0.2137),
        round(along.real / unit + 0.2137),
        round(along.imag / unit + 0.2137),
    )
    bucket = 0
    for part in key:
        bucket = (bucket * 131 + part % _BUCKETS) % _BUCKETS
    slot, found = recent.buckets[bucket], True
    for k in range(5):
        found &= recent.keys[slot, k] == key[k]
    if not found:
        slot = recent.buckets[bucket] = recent.counts[0] % _SLOTS
        recent.turns[slot] = frame.conjugate() ** 2
        for k in range(5):
            recent.keys[slot, k] = key[k]
    recent.counts[int(found)] += 1
    return slot, found


@kernel
def _scatter(block: Complexes, turn: complex, rows: Ints, columns: Ints, out: Floats) -> None:
    """Add local blocks (lags, functions, functions, 2) to `out` (lags, rows, columns)."""
    for a in range(rows.shape[0]):
        ix, iy = rows[a, 0], rows[a, 1]
        for b in range(columns.shape[0]):
            jx, jy = columns[b, 0], columns[b, 1]
            if max(ix, iy) < 0 or max(jx, jy) < 0:
                continue
            for c in range(block.shape[0]):
                alpha, beta = block[c, a, b, 0], block[c, a, b, 1] * turn
                if ix >= 0 and jx >= 0:
                    out[c, ix, jx] += alpha.real + beta.real
                if ix >= 0 and jy >= 0:
                    out[c, ix, jy] += beta.imag - alpha.imag
                if iy >= 0 and jx >= 0:
                    out[c, iy, jx] += beta.imag + alpha.imag
                if iy >= 0 and jy >= 0:
                    out[c, iy, jy] += alpha.real - beta.real


class Rule(NamedTuple):
    """All that the integration of a pair needs."""

    cs: float
    unit: float  # lengths that differ by less count as equal
    cells: Cells
    table: Table
    work: Workspace
    recent: Recent


def congruence_unit(lengths: Floats) -> float:
    return _CONGRUENT * float(lengths.min())


@kernel
def add_pairs(
    ends: Complexes,
    run: Ints,
    slots: tuple[Ints, Ints],
    lag: int,
    diagonal: bool,
    rule: Rule,
    out: Floats,
) -> None:
    """Add the pairs of two ranges of elements, run[0]:run[1] and run[2]:run[3], to a tile.

    `out` (lags, rows, columns) starts at `lag`. `slots` (elements, functions, 2) give each
    unknown's row and column, or -1. A `diagonal` tile is symmetric, and needs half the pairs.
    """
    table, work, recent = rule.table, rule.work, rule.recent
    for i in range(run[0], run[1]):
        x = ends[i, 0], ends[i, 1] - ends[i, 0]
        for j in range(i if diagonal else run[2], run[3]):
            y = ends[j, 0], ends[j, 1] - ends[j, 0]
            nearest, farthest = pair_distances(ends, i, j)
            skipped = max(first_lag(nearest) - lag, 0)
            if skipped >= out.shape[0]:
                continue
            column = lag + skipped - table.first_lag
            slot, found = _find(x, y, rule.unit, recent)
            if not found:
                first, count = pair_moments(x, y, nearest, farthest, rule.cells, work)
                cells, since = (first - table.first_cell, count), max(column - 1, 0)
                _integrate(work, whole(0), cells, table.scalar, since, recent.integrals[0])
                _integrate(work, whole(4), cells, table.deviator, since, recent.integrals[1])
                _integrate(work, whole(12), cells, table.vector, since, recent.integrals[2])
                _combine(x, y, rule.cs, since, recent, slot)
            turn = x[1] / x[1].conjugate() * recent.turns[slot].conjugate()
            block = recent.blocks[slot, column:]
            _scatter(block, turn, slots[0][i], slots[1][j], out[skipped:])
            if diagonal and i == j:  # the transpose below doubles it
                _scatter(-0.5 * block, turn, slots[0][i], slots[1][j], out[skipped:])
    if diagonal:
        for c in range(out.shape[0]):
            for row in range(out.shape[1]):
                for other in range(row + 1):
                    out[c, row, other] = out[c, other, row] = (
                        out[c, row, other] + out[c, other, row]
                    )
