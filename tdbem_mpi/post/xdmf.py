"""A time series for ParaView: an XDMF file, and its arrays in an HDF5 file beside it."""

import hashlib
import io
import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from numpy.typing import NDArray

from tdbem_mpi.arrays import Ints
from tdbem_mpi.post.files import replacing
from tdbem_mpi.post.interior.grid import Interior
from tdbem_mpi.post.xdmf_blocks import Block, blocks
from tdbem_mpi.results.hdf5 import import_h5py
from tdbem_mpi.results.result import Result

_TOPOLOGIES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}  # by the nodes of a cell


def data_path(path: Path) -> Path:
    """The HDF5 file of an XDMF file. XDMF readers split names at colons, so this one is plain."""
    plain = re.sub(r"[^A-Za-z0-9_.-]", "_", path.name)[:200]
    if plain != path.name:
        plain += "-" + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]
    return path.with_name(plain + ".h5")


class _Writer:
    """Adds grids to the XML tree and their arrays to the HDF5 file."""

    def __init__(self, file: Any, name: str) -> None:
        self._file, self._name = file, name

    def _item(self, parent: ElementTree.Element, path: str, values: NDArray[Any]) -> None:
        if path not in self._file:
            self._file[path] = values
        ElementTree.SubElement(
            parent,
            "DataItem",
            Dimensions=" ".join(map(str, values.shape)),
            NumberType="Float" if values.dtype.kind == "f" else "Int",
            Precision=str(values.itemsize),
            Format="HDF",
        ).text = f"{self._name}:/{path}"

    def grid(self, parent: ElementTree.Element, block: Block, step: int) -> ElementTree.Element:
        name, (points, cells, bodies), attributes = block
        grid = ElementTree.SubElement(parent, "Grid", Name=name, GridType="Uniform")
        topology = ElementTree.SubElement(
            grid,
            "Topology",
            TopologyType=_TOPOLOGIES[cells.shape[1]],
            NodesPerElement=str(cells.shape[1]),
            NumberOfElements=str(len(cells)),
        )
        self._item(topology, f"{name}/cells", cells)
        geometry = ElementTree.SubElement(grid, "Geometry", GeometryType="XYZ")
        self._item(geometry, f"{name}/points", points)
        for label, center, values in [("body", "Cell", bodies), *attributes]:
            kind = "Vector" if values.ndim == 2 else "Scalar"
            element = ElementTree.SubElement(
                grid, "Attribute", Name=label, AttributeType=kind, Center=center
            )
            self._item(element, f"{name}/{label}" + ("" if label == "body" else f"/{step}"), values)
        return grid


def _series(
    writer: _Writer, result: Result, steps: Ints, interior: Interior
) -> ElementTree.Element:
    root = ElementTree.Element("Xdmf", Version="2.0")
    domain = ElementTree.SubElement(root, "Domain")
    series = ElementTree.SubElement(
        domain, "Grid", Name="result", GridType="Collection", CollectionType="Temporal"
    )
    for step, shown in zip(steps, blocks(result, steps, interior), strict=True):
        if len(shown) > 1:
            grid = ElementTree.SubElement(
                series, "Grid", Name="bodies", GridType="Collection", CollectionType="Spatial"
            )
            for block in shown:
                writer.grid(grid, block, step)
        else:
            grid = writer.grid(series, shown[0], step)
        grid.insert(0, ElementTree.Element("Time", Value=repr(float(result.time[step]))))
    ElementTree.indent(root)
    return root


def write_xdmf(path: Path, result: Result, steps: Ints, interior: Interior = ()) -> None:
    """Write the boundary and cracks at `steps`, and the `interior` of `grid_fields` for those."""
    data, image = data_path(path), io.BytesIO()
    with import_h5py().File(image, "w") as file:  # in memory, because HDF5 can crash on a full disk
        root = _series(_Writer(file, data.name), result, steps, interior)
    with replacing(path) as text:
        ElementTree.ElementTree(root).write(text, encoding="utf-8", xml_declaration=True)
        with replacing(data) as arrays:
            arrays.write_bytes(image.getbuffer())
