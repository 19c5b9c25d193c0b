"""Gmsh's numbered types of element."""

from collections.abc import Callable
from typing import NamedTuple


class CellType(NamedTuple):
    """A cell lists its corners, then the inner nodes of each edge, then any others."""

    shape: str  # such as "line", "triangle" or "tetra"
    dimension: int
    corners: int
    order: int
    nodes: int


class _Family(NamedTuple):
    shape: str
    dimension: int
    corners: int
    edges: int
    nodes: Callable[[int], int]  # of a complete cell with this many nodes along an edge
    complete: tuple[int, ...]  # the type of each order from 1
    incomplete: tuple[int, ...]  # the same with nodes on the edges only, from order 2


_FAMILIES = (
    _Family("point", 0, 1, 0, lambda n: 1, (15,), ()),
    _Family("line", 1, 2, 1, lambda n: n, (1, 8, 26, 27, 28, *range(62, 67)), ()),
    _Family(
        "triangle", 2, 3, 3, lambda n: n * (n + 1) // 2,
        (2, 9, 21, 23, 25, *range(42, 47)), (9, 20, 22, 24, *range(52, 57)),
    ),
    _Family(
        "quad", 2, 4, 4, lambda n: n**2,
        (3, 10, 36, 37, 38, *range(47, 52)), (16, 39, 40, 41, *range(57, 62)),
    ),
    _Family(
        "tetra", 3, 4, 6, lambda n: n * (n + 1) * (n + 2) // 6,
        (4, 11, 29, 30, 31, *range(71, 76)), (11, 137, 32, 33, *range(79, 84)),
    ),
    _Family(
        "hexahedron", 3, 8, 12, lambda n: n**3,
        (5, 12, *range(92, 99)), (17, *range(99, 106)),
    ),
    _Family(
        "prism", 3, 6, 9, lambda n: n**2 * (n + 1) // 2,
        (6, 13, 90, 91, *range(106, 111)), (18, *range(111, 118)),
    ),
    _Family(
        "pyramid", 3, 5, 8, lambda n: n * (n + 1) * (2 * n + 1) // 6,
        (7, 14, *range(118, 125)), (19, *range(125, 132)),
    ),
)  # fmt: skip


def _cell_types() -> dict[int, CellType]:
    types = {}
    for family in _FAMILIES:
        common = (family.shape, family.dimension, family.corners)
        for order, number in enumerate(family.complete, 1):
            types[number] = CellType(*common, order, family.nodes(order + 1))
        for order, number in enumerate(family.incomplete, 2):
            types[number] = CellType(*common, order, family.corners + family.edges * (order - 1))
    return types


CELL_TYPES = _cell_types()
