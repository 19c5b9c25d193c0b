"""A time series for ParaView: an XDMF file, and its arrays in an HDF5 file beside it.

What an XDMF export holds at each time: the boundary, the cracks and the interior.
"""

import hashlib
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.io.hdf5 import import_h5py
from tdbem_mpi.io.result import Part, Result, release
from tdbem_mpi.post.boundary_fields import BoundaryFields
from tdbem_mpi.post.contacts import contact_traction, contacts
from tdbem_mpi.post.cracks import cracks, has_boundary
from tdbem_mpi.post.files import replacing
from tdbem_mpi.post.interior.energy import Interior
from tdbem_mpi.post.interior.fields import moved_nodes
from tdbem_mpi.post.stress import COMPONENTS, von_mises

Attribute = tuple[str, str, NDArray[Any]]  # name, "Node" or "Cell", values
Cells = tuple[Floats, Ints, Ints]  # the points in space, the cells, and each cell's body


class Block(NamedTuple):
    name: str
    mesh: Cells
    attributes: list[Attribute]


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
        nodes = result["contact/nodes"][mine]
        weights = result["contact/weight"][mine, None]
        force = np.zeros(total.shape)
        length = np.zeros(len(total))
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
    boundary = BoundaryFields(result, part)
    nodes = part.body.mesh.boundary.elements.ravel()
    mean = sp.csr_matrix((1 / np.bincount(nodes)[nodes], (nodes, np.arange(len(nodes)))))
    for batch in boundary.batches(steps):
        ends = {name: boundary.at_ends(name, batch) for name in ("velocity", "stress")}
        for row in range(len(batch)):
            fields = {name: mean @ v[row].reshape(len(nodes), -1) for name, v in ends.items()}
            yield fields | {"von_mises": von_mises(fields["stress"], part.body.material)}


def _contact_attributes(result: Result, step: int, nodes: Ints) -> Iterator[Attribute]:
    pressure = result["contact/pressure"][step]
    traction = contact_traction(result, np.r_[step])[0]
    yield "contact_pressure", "Node", _contact_means(result, pressure[:, None])[nodes, 0]
    yield "contact_traction", "Node", _in_space(_contact_means(result, traction)[nodes])


def _subset(result: Result, cracked: bool) -> tuple[Ints, Ints, Cells]:
    """The nodes and elements of all cracks or of all boundaries, and their mesh."""
    meshes = [part.body.mesh for part in result._parts]
    nodes = np.flatnonzero(np.concatenate([mesh.crack_nodes for mesh in meshes]) == cracked)
    elements = np.flatnonzero(np.concatenate([mesh.crack_elements for mesh in meshes]) == cracked)
    bodies = np.repeat(np.arange(len(meshes)), [len(mesh.elements) for mesh in meshes])
    cells = np.searchsorted(nodes, result.elements[elements])
    return nodes, elements, (_in_space(result.points[nodes]), cells, bodies[elements])


def _boundary_blocks(result: Result, steps: Ints) -> Iterator[Block]:
    nodes, elements, mesh = _subset(result, cracked=False)
    nodal = [_nodal_fields(result, part, steps) for part in result._parts]
    for step, *bodies in zip(steps, *nodal, strict=True):
        fields = {name: np.concatenate([body[name] for body in bodies]) for name in bodies[0]}
        attributes = [
            ("displacement", "Node", _in_space(result.displacement[step, nodes])),
            ("traction", "Cell", _in_space(result.traction[step, elements].mean(axis=1))),
            *_contact_attributes(result, step, nodes),
            *_field_attributes(fields),
        ]
        yield Block("boundary", mesh, attributes)


def _crack_blocks(result: Result, steps: Ints) -> Iterator[Block]:
    """In a body with a boundary they move with it; elsewhere their `displacement` is zero."""
    nodes, _, mesh = _subset(result, cracked=True)
    found = cracks(result)
    time = result.time
    moved = np.broadcast_to(0.0, (len(steps), *mesh[0].shape))
    if has_boundary(result):
        moved = np.hstack([moved_nodes(result, p, steps, MPI.COMM_SELF) for p in result._parts])
        moved = moved[:, nodes]
    for step, displacement in zip(steps, moved, strict=True):
        last = max(step - 1, 0)
        before, slip = np.hstack([crack.slip(np.r_[last, step]) for crack in found])
        attributes = [
            ("displacement", "Node", _in_space(displacement)),
            ("jump", "Node", _in_space(result.displacement[step, nodes])),
            ("opening", "Node", np.hstack([crack.opening(step) for crack in found])),
            ("slip", "Node", _in_space(slip)),
            ("slip_rate", "Node", _in_space(slip - before) / (time[step] - time[last] or 1.0)),
            *_contact_attributes(result, step, nodes),
        ]
        yield Block("cracks", mesh, attributes)
        release(result._datasets.values())


def _interior_blocks(interior: Interior, steps: Ints) -> Iterator[Block]:
    grids = [grid for grid, _ in interior]
    bodies = [fields for _, fields in interior]
    firsts = np.cumsum([0] + [len(grid.points) for grid in grids[:-1]])
    mesh = (
        _in_space(np.concatenate([grid.points for grid in grids])),
        np.concatenate([g.cells + first for g, first in zip(grids, firsts, strict=True)]),
        np.repeat(np.arange(len(grids)), [len(grid.cells) for grid in grids]),
    )
    for frame in range(len(steps)):
        fields = {name: np.concatenate([own[name][frame] for own in bodies]) for name in bodies[0]}
        displacement = "displacement", "Node", _in_space(fields["displacement"])
        yield Block("interior", mesh, [displacement, *_field_attributes(fields)])


def blocks(result: Result, steps: Ints, interior: Interior) -> Iterator[tuple[Block, ...]]:
    """For each step, those that the result has."""
    series = [_boundary_blocks(result, steps)] if has_boundary(result) else []
    series += [_crack_blocks(result, steps)] if cracks(result) else []
    series += [_interior_blocks(interior, steps)] if interior else []
    return zip(*series, strict=True)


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
        self._file = file
        self._name = name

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
    data = data_path(path)
    image = io.BytesIO()
    with import_h5py().File(image, "w") as file:  # in memory, because HDF5 can crash on a full disk
        root = _series(_Writer(file, data.name), result, steps, interior)
    with replacing(path) as text:
        ElementTree.ElementTree(root).write(text, encoding="utf-8", xml_declaration=True)
        with replacing(data) as arrays:
            arrays.write_bytes(image.getbuffer())
