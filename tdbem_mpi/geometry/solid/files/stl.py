"""STL files, as text or binary.

meshio cannot serve here: it drops the solids' names, and takes a binary file with bytes to spare
for text.
"""

import re
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.solid.files.model import Builder, FileError, Model, Region, joined
from tdbem_mpi.runtime.text import decode

_HEADER = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_SOLID = re.compile(r"^[ \t]*solid\b(.*)$", re.MULTILINE | re.IGNORECASE)
_VERTEX = re.compile(r"\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", re.IGNORECASE)
_AGAIN = "Export it again."


def _binary_corners(content: bytes) -> Floats | None:
    """Only the length tells a binary file: many begin with "solid", as text does."""
    count = int.from_bytes(content[_HEADER - 4 : _HEADER], "little")
    end = _HEADER + count * _FACET.itemsize
    if not count or len(content) < end or len(content[end:].strip(b"\0\x1a")) >= _FACET.itemsize:
        return None
    return np.frombuffer(content, _FACET, count, _HEADER)["corners"].reshape(-1, 3).astype(float)


def _text_corners(text: str) -> Floats:
    try:  # some exporters write their locale's decimal comma
        corners = np.array(_VERTEX.findall(text.replace(",", ".")), dtype=float).reshape(-1, 3)
    except ValueError as error:
        raise FileError(f"has a vertex that is not three numbers ({error}). {_AGAIN}") from None
    if len(corners) != 3 * text.lower().count("endloop"):
        raise FileError(f"is cut short, or has a facet that is no triangle. {_AGAIN}")
    return corners


def _solids(content: bytes) -> list[tuple[str, Floats]]:
    """The name of each solid, and its corners (3 triangles, 3)."""
    if (corners := _binary_corners(content)) is not None:
        return [("", corners)]
    before, *parts = _SOLID.split(decode(content))
    named = zip(["", *parts[::2]], [before, *parts[1::2]], strict=True)
    solids = [(name.strip().strip('"'), _text_corners(text)) for name, text in named]
    return [(name, corners) for name, corners in solids if len(corners)]


def read_stl(content: bytes) -> Model:
    solids = _solids(content)
    if not solids:
        raise FileError(f"has no triangles: it is empty, cut short, or no STL file. {_AGAIN}")
    points = np.concatenate([corners for _, corners in solids])
    builder = Builder(points)
    rows = builder.add("triangle", np.arange(len(points)).reshape(-1, 3)).ravel()
    parts = np.split(rows, np.cumsum([len(corners) // 3 for _, corners in solids])[:-1])
    several = len(solids) > 1
    regions = [
        Region(name or str(number), number if several else None, own)
        for number, ((name, _), own) in enumerate(zip(solids, parts, strict=True), 1)
        if name or several
    ]
    members: dict[str, list[Ints]] = {}
    for region in regions:
        members.setdefault(region.name, []).append(region.rows)
    sides = {name: joined(own) for name, own in members.items()}
    return replace(builder.model(), regions=regions, sides=sides)
