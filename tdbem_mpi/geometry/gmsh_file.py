"""Gmsh files, versions 2.2 and 4.1, as text or binary.

meshio reads the nodes and elements. The physical groups are read here, because meshio keeps one
group of each 4.1 entity, fails on entities that have none, and merges equal names.
"""

import contextlib
import io
import re
import struct
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.messages import BadKeyError
from tdbem_mpi.runtime.text import decode

_FORMAT = re.compile(rb"\$MeshFormat\s+([0-9.]+)\s+([01])\s+([48])\s")
_NAME = re.compile(r'^\s*([0-3])\s+([0-9]+)\s+"(.*)"\s*$', re.MULTILINE)
_AGAIN = "Save it again from Gmsh, as version 4.1 or 2.2."
_PLAIN_NODES = "Save it again with Mesh.SaveParametric = 0."


@dataclass(frozen=True, eq=False)
class Block:
    kind: str  # meshio's name, such as "line3" or "triangle"
    dimension: int
    nodes: Ints  # (cells, nodes of a cell)
    groups: dict[int, Ints]  # for each physical group, its cells


@dataclass(frozen=True, eq=False)
class GmshFile:
    points: Floats  # (nodes, 3)
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # by dimension and physical group


def _cut(content: bytes, section: bytes) -> tuple[bytes, bytes]:
    """The content without a section, and that section's body."""
    found = re.search(rb"\$%b\r?\n(.*?)\$End%b\s*" % (section, section), content, re.DOTALL)
    if found is None:
        return content, b""
    return content[: found.start()] + content[found.end() :], found[1]


def _reader(body: bytes, binary: bool, size: int) -> Callable[[str], Any]:
    """A function that takes the next integer ("i"), count ("n") or coordinate ("d")."""
    if not binary:
        words = iter(body.split())
        return lambda kind: (float if kind == "d" else int)(next(words))
    stream = io.BytesIO(body)
    codes = {"i": "=i", "d": "=d", "n": "=Q" if size == 8 else "=I"}
    return lambda kind: struct.unpack(codes[kind], stream.read(struct.calcsize(codes[kind])))[0]


def _curve_groups(take: Callable[[str], Any]) -> dict[int, list[int]]:
    """The physical groups of each curve in an $Entities section."""
    groups = {}
    for dimension, count in enumerate([take("n") for _ in range(4)][:2]):
        for _ in range(count):
            tag, *_box = [take(kind) for kind in ("idddddd" if dimension else "iddd")]
            physical = [abs(take("i")) for _ in range(take("n"))]
            if dimension:
                groups[tag] = physical
                for _ in range(take("n")):
                    take("i")
    return groups


def _read_cells(content: bytes) -> meshio.Mesh:
    # meshio needs a real file, and prints remarks about the parts that are of no use here.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        path = Path(folder, "mesh.msh")
        path.write_bytes(content)
        return meshio.gmsh.read(path)


def _blocks(mesh: meshio.Mesh, curve_groups: dict[int, list[int]] | None) -> list[Block]:
    tags = mesh.cell_data.get("gmsh:physical" if curve_groups is None else "gmsh:geometrical")
    blocks = []
    for i, cells in enumerate(mesh.cells):
        nodes = np.asarray(cells.data, dtype=np.int64)
        if not nodes.size:
            continue
        if nodes.min() < 0 or nodes.max() >= len(mesh.points):
            raise ValueError("an element uses a node that is not there")
        groups = {}
        for tag in np.unique(tags[i]).tolist() if tags and cells.dim == 1 else ():
            for group in [abs(tag)] if curve_groups is None else curve_groups.get(tag, []):
                groups[group] = np.flatnonzero(np.abs(tags[i]) == abs(tag))
        groups.pop(0, None)
        blocks.append(Block(cells.type, cells.dim, nodes, groups))
    return blocks


def read_gmsh(content: bytes, name: str, key: str) -> GmshFile:
    header = _FORMAT.search(content[:10_000])
    if header is None or header[2] == b"0":
        lines = (line.strip() for line in decode(content).split("\n"))
        content = "".join(f"{line}\n" for line in lines if line).encode()
        header = _FORMAT.search(content[:10_000])
    if header is None:
        advice = f"Mesh it first: gmsh -1 {name}" if name.lower().endswith(".geo") else _AGAIN
        raise BadKeyError(key, f"'{name}' is not a Gmsh mesh. {advice}")
    version = header[1].decode()
    if not version.startswith("2") and version != "4.1":
        raise BadKeyError(key, f"'{name}' has Gmsh format {version}. {_AGAIN}")
    if b"$PartitionedEntities" in content:
        raise BadKeyError(key, f"'{name}' is partitioned. Save it from Gmsh in one piece.")
    if b"$ParametricNodes" in content:
        raise BadKeyError(key, f"'{name}' has parametric nodes. {_PLAIN_NODES}")
    if b"$EndElements" not in content:
        raise BadKeyError(key, f"'{name}' has no elements, or is cut short. {_AGAIN}")
    content = content[header.start() : content.rindex(b"$EndElements")] + b"$EndElements\n"
    content, names = _cut(content, b"PhysicalNames")
    content, entities = _cut(content, b"Entities")
    try:
        curve_groups = None
        if version == "4.1":
            take = _reader(entities, header[2] == b"1", int(header[3]))
            curve_groups = _curve_groups(take) if entities else {}
        mesh = _read_cells(content)
        blocks = _blocks(mesh, curve_groups)
    except Exception as error:  # a damaged file fails inside meshio in many ways
        if "parametric" in str(error):
            raise BadKeyError(key, f"'{name}' has parametric nodes. {_PLAIN_NODES}") from None
        cause = f" ({error})" if isinstance(error, OSError) else ""
        raise BadKeyError(key, f"'{name}' is damaged or unreadable{cause}. {_AGAIN}") from None
    named = {(int(dim), int(tag)): text.strip() for dim, tag, text in _NAME.findall(decode(names))}
    return GmshFile(np.asarray(mesh.points, dtype=float), blocks, named)
