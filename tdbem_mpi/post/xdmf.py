"""A time series for ParaView: an XDMF file, with its arrays in an HDF5 file beside it.

Each time has up to three blocks, in ParaView's sense: the boundary, the cracks and the interior.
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
from tdbem_mpi.io.result import Result, StoredBody, stored_run
from tdbem_mpi.post.boundary_fields import BoundaryFields
from tdbem_mpi.post.cracks import stored_cracks
from tdbem_mpi.post.files import replacing
from tdbem_mpi.post.interior.fields import GridFields, midsurface_displacement
from tdbem_mpi.post.stress import COMPONENTS, von_mises
from tdbem_mpi.post.tractions import contact_traction

_TOPOLOGIES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}  # by the nodes of a cell

_Attribute = tuple[str, str, NDArray[Any]]  # name, "Node" or "Cell", values


class _BlockMesh(NamedTuple):
    points: Floats  # (points, 3), in 2D too
    cells: Ints
    bodies: Ints  # the body of each cell


class _Block(NamedTuple):
    """The boundary, the cracks or the interior of all bodies, with its fields at one time."""

    name: str
    mesh: _BlockMesh
    attributes: list[_Attribute]


def write_xdmf(path: Path, result: Result, steps: Ints, interior: GridFields = ()) -> None:
    """Write the boundary and the cracks at `steps`, and the `interior` fields if there are any."""
    data = data_path(path)
    image = io.BytesIO()
    with import_h5py().File(image, "w") as file:  # in memory, because HDF5 can crash on a full disk
        root = _time_series(_GridWriter(file, data.name), result, steps, interior)
    with replacing(path) as text:
        ElementTree.ElementTree(root).write(text, encoding="utf-8", xml_declaration=True)
        with replacing(data) as arrays:
            arrays.write_bytes(image.getbuffer())


def data_path(path: Path) -> Path:
    """Return the path of the HDF5 file that holds an XDMF file's arrays.

    XDMF readers split names at colons, so the name has only plain characters.
    """
    plain = re.sub(r"[^A-Za-z0-9_.-]", "_", path.name)[:200]
    if plain != path.name:
        plain += "-" + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]
    return path.with_name(plain + ".h5")


def _as_3d(vectors: Floats) -> Floats:
    """Pad vectors (count, d) to three components, which ParaView needs to warp by them."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _contact_values_at_nodes(result: Result, values: Floats) -> Floats:
    """Return nodal values (nodes, components) from values at the contact points.

    A node gets the weighted mean of one contact's points around it, summed over the contacts.
    """
    run = stored_run(result)
    total = np.zeros((len(result.points), values.shape[1]))
    for contact in run.contacts:
        points = run.contact_points(contact)
        nodes = result["contact/nodes"][points]
        weights = result["contact/weight"][points, None]
        force = np.zeros(total.shape)
        area = np.zeros(len(total))
        np.add.at(force, nodes, (weights * values[points])[:, None])
        np.add.at(area, nodes, weights)
        total += force / np.where(area > 0, area, 1)[:, None]
    return total


def _contact_attributes(result: Result, step: int, nodes: Ints) -> Iterator[_Attribute]:
    """Yield the contact pressure and the contact traction at some nodes, in one step."""
    pressure = _contact_values_at_nodes(result, result["contact/pressure"][step][:, None])
    traction = _contact_values_at_nodes(result, contact_traction(result, np.r_[step])[0])
    yield "contact_pressure", "Node", pressure[nodes, 0]
    yield "contact_traction", "Node", _as_3d(traction[nodes])


def _field_attributes(fields: dict[str, Floats]) -> Iterator[_Attribute]:
    """Yield the velocity, each stress component and the von Mises stress of nodal `fields`."""
    yield "velocity", "Node", _as_3d(fields["velocity"])
    names = COMPONENTS[fields["velocity"].shape[1]]
    for name, values in zip(names, fields["stress"].T, strict=True):
        yield f"stress_{name}", "Node", values
    yield "von_mises", "Node", fields["von_mises"]


def _nodal_fields(result: Result, body: StoredBody, steps: Ints) -> Iterator[dict[str, Floats]]:
    """Yield each step's fields at a body's boundary nodes. A corner gets the mean of its sides."""
    boundary = BoundaryFields(result, body)
    nodes = body.mesh.boundary.elements.ravel()
    mean = sp.csr_matrix((1 / np.bincount(nodes)[nodes], (nodes, np.arange(len(nodes)))))
    for batch in boundary.batches(steps):
        by_element = {
            name: boundary.at_element_nodes(name, batch) for name in ("velocity", "stress")
        }
        for row in range(len(batch)):
            fields = {name: mean @ v[row].reshape(len(nodes), -1) for name, v in by_element.items()}
            yield fields | {"von_mises": von_mises(fields["stress"], body.material)}


def _submesh(result: Result, cracked: bool) -> tuple[Ints, Ints, _BlockMesh]:
    """Return the nodes, the elements and the mesh of the cracks or of the boundaries.

    `cracked` selects the cracks.
    """
    meshes = [body.mesh for body in stored_run(result).bodies]
    nodes = np.flatnonzero(np.concatenate([mesh.crack_nodes for mesh in meshes]) == cracked)
    elements = np.flatnonzero(np.concatenate([mesh.crack_elements for mesh in meshes]) == cracked)
    bodies = np.repeat(np.arange(len(meshes)), [len(mesh.elements) for mesh in meshes])
    cells = np.searchsorted(nodes, result.elements[elements])
    return nodes, elements, _BlockMesh(_as_3d(result.points[nodes]), cells, bodies[elements])


def _boundary_blocks(result: Result, steps: Ints) -> Iterator[_Block]:
    """Yield the block of the boundaries for each step."""
    nodes, elements, mesh = _submesh(result, cracked=False)
    nodal = [_nodal_fields(result, body, steps) for body in stored_run(result).bodies]
    for step, *bodies in zip(steps, *nodal, strict=True):
        fields = {name: np.concatenate([body[name] for body in bodies]) for name in bodies[0]}
        attributes = [
            ("displacement", "Node", _as_3d(result.displacement[step, nodes])),
            ("traction", "Cell", _as_3d(result.traction[step, elements].mean(axis=1))),
            *_contact_attributes(result, step, nodes),
            *_field_attributes(fields),
        ]
        yield _Block("boundary", mesh, attributes)


def _crack_blocks(result: Result, steps: Ints) -> Iterator[_Block]:
    """Yield the block of the cracks for each step.

    Its `displacement` is the mean of the two faces', but zero in a full plane or full space.
    """
    run = stored_run(result)
    nodes, _, mesh = _submesh(result, cracked=True)
    cracks = stored_cracks(result)
    time = result.time
    displacements = np.broadcast_to(0.0, (len(steps), *mesh.points.shape))
    if run.has_boundary:
        by_body = [midsurface_displacement(result, b, steps, MPI.COMM_SELF) for b in run.bodies]
        displacements = np.hstack(by_body)[:, nodes]
    for step, displacement in zip(steps, displacements, strict=True):
        previous = max(step - 1, 0)
        previous_slip, slip = np.hstack([crack.slip(np.r_[previous, step]) for crack in cracks])
        slip_rate = (slip - previous_slip) / (time[step] - time[previous] or 1.0)
        attributes = [
            ("displacement", "Node", _as_3d(displacement)),
            ("jump", "Node", _as_3d(result.displacement[step, nodes])),
            ("opening", "Node", np.hstack([crack.opening(step) for crack in cracks])),
            ("slip", "Node", _as_3d(slip)),
            ("slip_rate", "Node", _as_3d(slip_rate)),
            *_contact_attributes(result, step, nodes),
        ]
        yield _Block("cracks", mesh, attributes)
        run.release_memory()


def _interior_blocks(interior: GridFields, steps: Ints) -> Iterator[_Block]:
    """Yield the block of the interior grids for each step."""
    grids = [grid for grid, _ in interior]
    bodies = [fields for _, fields in interior]
    offsets = np.cumsum([0] + [len(grid.points) for grid in grids[:-1]])
    mesh = _BlockMesh(
        points=_as_3d(np.concatenate([grid.points for grid in grids])),
        cells=np.concatenate([g.cells + offset for g, offset in zip(grids, offsets, strict=True)]),
        bodies=np.repeat(np.arange(len(grids)), [len(grid.cells) for grid in grids]),
    )
    for frame in range(len(steps)):
        fields = {name: np.concatenate([b[name][frame] for b in bodies]) for name in bodies[0]}
        displacement = "displacement", "Node", _as_3d(fields["displacement"])
        yield _Block("interior", mesh, [displacement, *_field_attributes(fields)])


def _blocks(result: Result, steps: Ints, interior: GridFields) -> Iterator[tuple[_Block, ...]]:
    """Yield, for each step, those of the three blocks that this export has."""
    series = []
    if stored_run(result).has_boundary:
        series.append(_boundary_blocks(result, steps))
    if stored_cracks(result):
        series.append(_crack_blocks(result, steps))
    if interior:
        series.append(_interior_blocks(interior, steps))
    return zip(*series, strict=True)


class _GridWriter:
    """Adds XDMF grids to the XML tree, and their arrays to the open HDF5 `file` of that `name`."""

    def __init__(self, file: Any, name: str) -> None:
        self._file = file
        self._name = name

    def _add_array(self, parent: ElementTree.Element, path: str, values: NDArray[Any]) -> None:
        """Refer to an array at `path` of the HDF5 file, and store it unless it is there already."""
        if path not in self._file:
            self._file[path] = values
        item = ElementTree.SubElement(
            parent,
            "DataItem",
            Dimensions=" ".join(map(str, values.shape)),
            NumberType="Float" if values.dtype.kind == "f" else "Int",
            Precision=str(values.itemsize),
            Format="HDF",
        )
        item.text = f"{self._name}:/{path}"

    def add_grid(
        self, parent: ElementTree.Element, block: _Block, step: int
    ) -> ElementTree.Element:
        """Add one block at one step under `parent`, and return its XML element."""
        name, (points, cells, bodies), attributes = block
        grid = ElementTree.SubElement(parent, "Grid", Name=name, GridType="Uniform")
        topology = ElementTree.SubElement(
            grid,
            "Topology",
            TopologyType=_TOPOLOGIES[cells.shape[1]],
            NodesPerElement=str(cells.shape[1]),
            NumberOfElements=str(len(cells)),
        )
        self._add_array(topology, f"{name}/cells", cells)
        geometry = ElementTree.SubElement(grid, "Geometry", GeometryType="XYZ")
        self._add_array(geometry, f"{name}/points", points)
        for label, center, values in [("body", "Cell", bodies), *attributes]:
            kind = "Vector" if values.ndim == 2 else "Scalar"
            element = ElementTree.SubElement(
                grid, "Attribute", Name=label, AttributeType=kind, Center=center
            )
            path = f"{name}/body" if label == "body" else f"{name}/{label}/{step}"
            self._add_array(element, path, values)
        return grid


def _time_series(
    writer: _GridWriter, result: Result, steps: Ints, interior: GridFields
) -> ElementTree.Element:
    """Write the arrays of all steps, and return the root of the XML tree that describes them."""
    root = ElementTree.Element("Xdmf", Version="2.0")
    domain = ElementTree.SubElement(root, "Domain")
    series = ElementTree.SubElement(
        domain, "Grid", Name="result", GridType="Collection", CollectionType="Temporal"
    )
    for step, blocks in zip(steps, _blocks(result, steps, interior), strict=True):
        if len(blocks) > 1:
            grid = ElementTree.SubElement(
                series, "Grid", Name="bodies", GridType="Collection", CollectionType="Spatial"
            )
            for block in blocks:
                writer.add_grid(grid, block, step)
        else:
            grid = writer.add_grid(series, blocks[0], step)
        grid.insert(0, ElementTree.Element("Time", Value=repr(float(result.time[step]))))
    ElementTree.indent(root)
    return root
