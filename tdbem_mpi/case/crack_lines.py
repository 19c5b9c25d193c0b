"""The cracks of a plane body: lines through points, arcs, and curves of a Gmsh file."""

import math
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.crack_keys import StatedCrack
from tdbem_mpi.case.layout import read_zones
from tdbem_mpi.geometry import curves, meshing
from tdbem_mpi.geometry.cracks.crack import Crack
from tdbem_mpi.geometry.gmsh_file import read_gmsh
from tdbem_mpi.geometry.meshing import Subdivision
from tdbem_mpi.geometry.outline import (
    Chain,
    Outline,
    check_points,
    join,
    straight_outline,
    turns,
)
from tdbem_mpi.geometry.refinement import refined
from tdbem_mpi.runtime.messages import BadKeyError

_ELEMENTS = 32  # by default, at least: K after a sudden load is then within 1%
_ARC = 15  # degrees: the most that one element of an arc spans


def _line(points: Floats, key: str) -> Outline:
    if len(points) < 2:
        raise BadKeyError(key, f"found {len(points)}. Give at least 2.")
    meshing.check_count(len(points), key)
    mesh = replace(join([Chain(points, {}, closed=False)], False), sides={})
    check_points(mesh, key)
    return straight_outline(mesh)


def _arc(stated: StatedCrack) -> Outline:
    table, key = stated.table, stated.key
    angles, radius = np.array(table.angles), table.radius or 0.0
    if angles.size != 2 or not 0 < np.ptp(angles) < 360:
        raise BadKeyError(
            f"{key}.angles",
            "give those of its start and its end in degrees, less than 360 apart, as in [-30, 30].",
        )
    span = math.radians(angles[1] - angles[0])
    length = abs(span) * radius
    count = meshing.whole_count(
        max(length / stated.size(length / _ELEMENTS), np.ptp(angles) / _ARC)
    )
    meshing.check_count(float(count), f"{key}.h")
    around = np.radians(np.linspace(angles[0], angles[1], int(count) + 1))
    points = radius * np.column_stack([np.cos(around), np.sin(around)]) + table.center
    outline, bends = _line(points, f"{key}.radius"), np.full((int(count), 2), span / count / 2)
    return replace(outline, bends=bends, sag=curves.sag_of(outline.mesh, bends))


def _curve(stated: StatedCrack, context: Context) -> Outline:
    from tdbem_mpi.geometry.cracks.gmsh_curves import read_curve  # SciPy is slow to import

    content, name, scale = stated.file(context)
    file = read_gmsh(content, name, f"{stated.key}.file")
    outline = _line(scale * read_curve(file, stated.table.curve, stated.key), f"{stated.key}.curve")
    # K follows the direction at the tip, which a chord of the file misses by half its turn.
    bends = curves.bends_of_line(outline.mesh.points)
    return replace(outline, bends=bends, sag=curves.sag_of(outline.mesh, bends))


def read_crack(stated: StatedCrack, context: Context) -> Crack:
    table = stated.table
    form, key = stated.form(2), stated.key
    if form == "round":
        outline = _arc(stated)
        counts = np.ones(len(outline.sag), np.int64)
    else:
        points = np.array(table.points or ())
        outline = _line(points, f"{key}.points") if form == "points" else _curve(stated, context)
        h = stated.size(outline.mesh.lengths.sum() / _ELEMENTS)
        counts = meshing.even_counts(outline, h, f"{key}.h")
    even = meshing.subdivide(outline, counts, 0, np.zeros(0, dtype=bool))
    outline = meshing.as_outline(outline, even)
    zones = [zone for zone in read_zones(stated.geometry) if zone.touches(outline).any()]
    if zones:
        vertices = (even.fractions[0] == 0) & (form != "round")
        outline = refined(outline, vertices, zones, f"{stated.geometry_key}.refine")
    lengths = outline.mesh.lengths
    even_line = np.abs(turns(outline.mesh)).max() < 1e-7 and np.ptp(lengths) < 1e-7 * lengths[0]
    return Crack(table.name, key, outline, stated.grading(2, bool(even_line)))


def crack_mesh(crack: Crack, level: int) -> tuple[Subdivision, Floats]:
    """The mesh, and how far the true curve may lie from each of its elements."""
    outline = crack.outline
    tips = np.zeros(len(outline.mesh.points), dtype=bool)
    tips[[0, -1]] = True
    tips[list(crack.mouths)] = False
    counts = np.full(len(outline.sag), 1 << level)
    subdivision = meshing.subdivide(outline, counts, crack.grading, tips)
    return subdivision, meshing.as_outline(outline, subdivision).sag
