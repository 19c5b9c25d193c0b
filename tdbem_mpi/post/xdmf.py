"""A time series for ParaView: an XDMF file, and its arrays in an HDF5 file beside it."""

import hashlib
import io
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.post.boundary import BoundaryFields
from tdbem_mpi.post.contacts import contact_traction, contacts
from tdbem_mpi.post.files import replacing
from tdbem_mpi.post.interior.grid import Interior
from tdbem_mpi.post.stress import COMPONENTS, von_mises
from tdbem_mpi.results.hdf5 import import_h5py
from tdbem_mpi.results.result import Part, Result

Attribute = tuple[str, str, NDArray[Any]]  # name, "Node" or "Cell", values
_TOPOLOGIES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}  # by the nodes of a cell


def data_path(path: Path) -> Path:
    """The HDF5 file of an XDMF file. XDMF readers split names at colons, so this one is plain."""
    plain = re.sub(r"[^A-Za-z0-9_.-]", "_", path.name)[:200]
    if plain != path.name:
        plain += "-" + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]
    return path.with_name(plain + ".h5")


def _in_space(vectors: Floats) -> Floats:
    """ParaView warps by three components only."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _contact_means(result: Result, values: Floats) -> Floats:
    """(nodes, components) from `values` (points, components): the weighted mean of one contact's
    points about a node, summed over the contacts.
    """
    total = np.zeros((len(result.points), values.shape[1]))
    for contact in contacts(result):
        mine = result["contact/group"] == contact
        nodes, weights = result["contact/nodes"][mine], result["contact/weight"][mine, None]
        force, length = np.zeros(total.shape), np.zeros(len(total))
        np.add.at(force, nodes, (weights * values[mine])[:, None])
        np.add.at(length, nodes, weights)
        total += force / np.where(length > 0, length, 1)[:, None]
    return total


def _field_attributes(fields: dict[str, Floats]) -> Iterator[Attribute]:
    yield "velocity", "Node", _in_space(fields["velocity"])
    names = COMPONENTS[fields["velocity"].shape[1]]
    for name, values in zip(names, fields["stress"].T, strict=True):
        yield f"stress_{name}", "Node", values
    yield "von_mises", "Node", fields["von_mises"]


def _nodal_fields(result: Result, part: Part, steps: Ints) -> Iterator[dict[str, Floats]]:
    """Step by step, the fields at a body's nodes. A corner has the mean of its sides."""
    boundary, nodes = BoundaryFields(result, part), part.body.mesh.elements.ravel()
    mean = sp.csr_matrix((1 / np.bincount(nodes)[nodes], (nodes, np.arange(len(nodes)))))
    for batch in boundary.batches(steps):
        ends = {name: boundary.at_ends(name, batch) for name in ("velocity", "stress")}
        for row in range(len(batch)):
            fields = {name: mean @ v[row].reshape(len(nodes), -1) for name, v in ends.items()}
            yield fields | {"von_mises": von_mises(fields["stress"], part.body.material)}


def _boundary_attributes(
    result: Result, step: int, bodies: Sequence[dict[str, Floats]]
) -> Iterator[Attribute]:
    """`bodies` holds the `_nodal_fields` of each at this step."""
    fields = {name: np.concatenate([body[name] for body in bodies]) for name in bodies[0]}
    pressure, traction = result["contact/pressure"][step], contact_traction(result, np.r_[step])[0]
    yield "displacement", "Node", _in_space(result.displacement[step])
    yield "traction", "Cell", _in_space(result.traction[step].mean(axis=1))
    yield "contact_pressure", "Node", _contact_means(result, pressure[:, None])[:, 0]
    yield "contact_traction", "Node", _in_space(_contact_means(result, traction))
    yield from _field_attributes(fields)


def _interior_attributes(interior: Interior, frame: int) -> Iterator[Attribute]:
    bodies = [fields for _, fields in interior]
    fields = {name: np.concatenate([body[name][frame] for body in bodies]) for name in bodies[0]}
    yield "displacement", "Node", _in_space(fields["displacement"])
    yield from _field_attributes(fields)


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

    def grid(
        self,
        parent: ElementTree.Element,
        name: str,
        mesh: tuple[Floats, Ints, Ints],
        step: int,
        attributes: Iterator[Attribute],
    ) -> ElementTree.Element:
        """`mesh` holds the points, the cells and each cell's body."""
        points, cells, bodies = mesh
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
        self._item(geometry, f"{name}/points", _in_space(points))
        for label, center, values in [("body", "Cell", bodies), *attributes]:
            kind = "Vector" if values.ndim == 2 else "Scalar"
            element = ElementTree.SubElement(
                grid, "Attribute", Name=label, AttributeType=kind, Center=center
            )
            self._item(element, f"{name}/{label}" + ("" if label == "body" else f"/{step}"), values)
        return grid


def _interior_mesh(interior: Interior) -> tuple[Floats, Ints, Ints]:
    grids = [grid for grid, _ in interior]
    firsts = np.cumsum([0] + [len(grid.points) for grid in grids[:-1]])
    return (
        np.concatenate([grid.points for grid in grids]),
        np.concatenate([g.cells + first for g, first in zip(grids, firsts, strict=True)]),
        np.repeat(np.arange(len(grids)), [len(grid.cells) for grid in grids]),
    )


def _series(
    writer: _Writer, result: Result, steps: Ints, interior: Interior
) -> ElementTree.Element:
    root = ElementTree.Element("Xdmf", Version="2.0")
    domain = ElementTree.SubElement(root, "Domain")
    series = ElementTree.SubElement(
        domain, "Grid", Name="result", GridType="Collection", CollectionType="Temporal"
    )
    counts = [len(part.body.mesh.elements) for part in result._parts]
    boundary = result.points, result.elements, np.repeat(np.arange(len(counts)), counts)
    nodal = [_nodal_fields(result, part, steps) for part in result._parts]
    for frame, step in enumerate(steps):
        attributes = _boundary_attributes(result, step, [next(body) for body in nodal])
        if interior:
            grid = ElementTree.SubElement(
                series, "Grid", Name="bodies", GridType="Collection", CollectionType="Spatial"
            )
            writer.grid(grid, "boundary", boundary, step, attributes)
            attributes = _interior_attributes(interior, frame)
            writer.grid(grid, "interior", _interior_mesh(interior), step, attributes)
        else:
            grid = writer.grid(series, "boundary", boundary, step, attributes)
        grid.insert(0, ElementTree.Element("Time", Value=repr(float(result.time[step]))))
    ElementTree.indent(root)
    return root


def write_xdmf(path: Path, result: Result, steps: Ints, interior: Interior = ()) -> None:
    """Write the boundary at `steps`, and the `interior` of `grid_fields` for the same steps."""
    data, image = data_path(path), io.BytesIO()
    with import_h5py().File(image, "w") as file:  # in memory, because HDF5 can crash on a full disk
        root = _series(_Writer(file, data.name), result, steps, interior)
    with replacing(path) as text:
        ElementTree.ElementTree(root).write(text, encoding="utf-8", xml_declaration=True)
        with replacing(data) as arrays:
            arrays.write_bytes(image.getbuffer())
