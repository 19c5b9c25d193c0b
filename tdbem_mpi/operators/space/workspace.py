"""The rules, tables and scratch of the integrals, and their use on pieces that lie apart."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.vectors import Triple
from tdbem_mpi.operators.space.expansion import fetch_table
from tdbem_mpi.operators.space.moments import MOMENTS, ROOM, Piece, add_apart
from tdbem_mpi.operators.space.pieces import WHOLE, Waiting, make_waiting
from tdbem_mpi.operators.space.radial import Radial, Table, find_table, rounded_range
from tdbem_mpi.operators.space.rules import MOST_POINTS, TERMS, Accuracy, Rules, make_rules
from tdbem_mpi.runtime.compiled import inlined
from tdbem_mpi.runtime.lanes import WIDTH, half_leading, leading
from tdbem_mpi.runtime.simd import aligned_zeros, stack


class Workspace(NamedTuple):
    radial: Radial
    accuracy: Accuracy
    rules: Rules
    waiting: Waiting
    moments: Floats  # (stretches between fronts, MOMENTS, WIDTH)
    points: Floats  # scratch
    partner: Ints  # (3,): for each corner of x, the corner of y at the same place, or -1


def make_workspace(radial: Radial, accuracy: Accuracy, longest: float) -> Workspace:
    """`longest` is the longest edge of any element."""
    moments = aligned_zeros((int(2 * longest * (1 + 1 / radial.cs)) + 4, MOMENTS, WIDTH))
    scratch = np.empty((MOST_POINTS, ROOM)), np.empty(3, np.int64)
    return Workspace(radial, accuracy, make_rules(), make_waiting(), moments, *scratch)


@inlined
def sum_moments(
    x: Piece,
    y: Piece,
    weight: float,
    span: tuple[float, float],
    level: int,
    since: int,
    work: Workspace,
) -> Table:
    """Of pieces whose distances lie in the `span`. Return the table that goes with them."""
    low, high = rounded_range(span[0], span[1], work.radial.cs)
    table = find_table(work.radial, low, high, TERMS[level])
    fetch_table(table, since)
    moments = stack(work.moments, 0, WIDTH, 0)
    if table.terms <= WIDTH // 2:
        add_apart(x, y, weight, (low, high), half_leading(0), work.points, moments)
    else:
        add_apart(x, y, weight, (low, high), leading(0), work.points, moments)
    return table


@inlined
def whole_moments(
    x: Triple,
    y: Triple,
    levels: tuple[int, int],
    weight: float,
    span: tuple[float, float],
    since: int,
    work: Workspace,
) -> Table:
    """As `sum_moments`, for two elements that need not be split. `weight` is area times area."""
    points, sizes = work.rules.points[2], work.rules.sizes[2]
    at_x = Piece(WHOLE, x, points[levels[0], : sizes[levels[0]]])
    at_y = Piece(WHOLE, y, points[levels[1], : sizes[levels[1]]])
    return sum_moments(at_x, at_y, weight, span, max(levels), since, work)
