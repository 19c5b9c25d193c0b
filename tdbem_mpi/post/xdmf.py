"""A time series for ParaView: an XDMF file, with its arrays in an HDF5 file beside it.

Each time has up to three blocks, in ParaView's sense: the boundary, the cracks and the interior.
A field is one HDF5 dataset for all times, of which each time selects its row as a hyperslab: to
create a dataset costs more than to solve a step of a small case.
"""

import hashlib
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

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
_BATCH_SIZE = 2**16  # contact points times steps that are evaluated at once, to bound the memory
# Stands in the XML of a block for the number of the time. `data_path` has no such sign.
_FRAME = "@"
_HEAD = """<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="2.0">
<Domain>
<Grid Name="result" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = "</Grid>\n</Domain>\n</Xdmf>\n"

# The name, "Node" or "Cell", and the values: (steps, count), or for a vector (steps, count, d).
_Attribute = tuple[str, str, Floats]


class _BlockMesh(NamedTuple):
    points: Floats  # (points, 3), in 2D too
    cells: Ints
    bodies: Ints  # the body of each cell


class _Block(NamedTuple):
    """The boundary, the cracks or the interior of all bodies, with its fields at all the steps."""

    name: str
    mesh: _BlockMesh
    attributes: Iterator[_Attribute]  # each is computed when it is written


def write_xdmf(path: Path, result: Result, steps: Ints, interior: GridFields = ()) -> None:
    """Write the boundary and the cracks at `steps`, and the `interior` fields if there are any."""
    data = data_path(path)
    image = io.BytesIO()
    with import_h5py().File(image, "w") as file:  # in memory, because HDF5 can crash on a full disk
        writer = _BlockWriter(file, data.name)
        blocks = {block.name: writer.write(block) for block in _blocks(result, steps, interior)}
    with replacing(path) as scratch:
        with scratch.open("w", encoding="utf-8") as text:
            text.writelines(_time_series(blocks, result.time[steps]))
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
    """Pad vectors (..., d) to three components, which ParaView needs to warp by them."""
    if vectors.shape[-1] == 3:
        return vectors
    return np.concatenate([vectors, np.zeros((*vectors.shape[:-1], 1))], axis=-1)


def _at_each_step(matrix: sp.csr_matrix, values: Floats) -> Floats:
    """Return the product (steps, rows, components) with `values` (steps, columns, components)."""
    steps, columns, components = values.shape
    product = matrix @ values.swapaxes(0, 1).reshape(columns, steps * components)
    return np.asarray(product.reshape(-1, steps, components).swapaxes(0, 1))


def _contact_to_nodes(result: Result) -> sp.csr_matrix:
    """Return the matrix (nodes, contact points) that turns values at the points into nodal ones.

    A node gets the weighted mean of one contact's points around it, summed over the contacts.
    """
    count, nodes_per_point = result["contact/nodes"].shape
    nodes = result["contact/nodes"].ravel()
    points = np.arange(count).repeat(nodes_per_point)
    weights = result["contact/weight"][points]
    keys = result["contact/group"][points].astype(np.int64) * len(result.points) + nodes
    mean_of = np.unique(keys, return_inverse=True)[1]
    areas = np.bincount(mean_of, weights)[mean_of]
    fractions = weights / np.where(areas > 0, areas, 1)
    return sp.csr_matrix((fractions, (nodes, points)), (len(result.points), count))


def _contact_attributes(result: Result, steps: Ints, nodes: Ints) -> Iterator[_Attribute]:
    """Yield the contact pressure and the contact traction at some nodes."""
    run = stored_run(result)
    pressure = np.zeros((len(steps), len(nodes), 1))
    traction = np.zeros((len(steps), len(nodes), run.dimension))
    if run.contacts:
        to_nodes = _contact_to_nodes(result)[nodes]
        length = max(_BATCH_SIZE // to_nodes.shape[1], 1)
        for first in range(0, len(steps), length):
            rows = slice(first, first + length)
            batch = steps[rows]
            pressure[rows] = _at_each_step(to_nodes, result["contact/pressure"][batch][..., None])
            traction[rows] = _at_each_step(to_nodes, contact_traction(result, batch))
            run.release_memory()
    yield "contact_pressure", "Node", pressure[..., 0]
    yield "contact_traction", "Node", traction


def _field_attributes(bodies: list[dict[str, Floats]]) -> Iterator[_Attribute]:
    """Yield the velocity, the stress components and the von Mises stress of each body's fields."""
    velocity = np.hstack([fields["velocity"] for fields in bodies])
    yield "velocity", "Node", velocity
    for index, name in enumerate(COMPONENTS[velocity.shape[2]]):
        yield f"stress_{name}", "Node", np.hstack([each["stress"][..., index] for each in bodies])
    yield "von_mises", "Node", np.hstack([fields["von_mises"] for fields in bodies])


def _nodal_fields(result: Result, body: StoredBody, steps: Ints) -> dict[str, Floats]:
    """Return the fields (steps, nodes, ...) on a body's boundary; at a corner, its sides' mean."""
    boundary = BoundaryFields(result, body)
    nodes = body.mesh.boundary.elements.ravel()
    mean = sp.csr_matrix((1 / np.bincount(nodes)[nodes], (nodes, np.arange(len(nodes)))))

    def at_nodes(name: str, batch: Ints) -> Floats:
        by_element = boundary.at_element_nodes(name, batch)
        return _at_each_step(mean, by_element.reshape(len(batch), len(nodes), -1))

    batches = [batch for batch in boundary.batches(steps) if len(batch)]
    fields = {
        name: np.concatenate([at_nodes(name, batch) for batch in batches])
        for name in ("velocity", "stress")
    }
    return fields | {"von_mises": von_mises(fields["stress"], body.material)}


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


def _boundary_attributes(
    result: Result, steps: Ints, nodes: Ints, elements: Ints
) -> Iterator[_Attribute]:
    """Yield the fields on the boundaries, which have these `nodes` and `elements`."""
    yield "displacement", "Node", result.displacement[np.ix_(steps, nodes)]
    yield "traction", "Cell", result.traction[np.ix_(steps, elements)].mean(axis=2)
    yield from _contact_attributes(result, steps, nodes)
    bodies = stored_run(result).bodies
    yield from _field_attributes([_nodal_fields(result, body, steps) for body in bodies])


def _crack_attributes(result: Result, steps: Ints, nodes: Ints) -> Iterator[_Attribute]:
    """Yield the fields on the cracks, which have these `nodes`.

    Their `displacement` is the mean of the two faces', but zero in a full plane or full space.
    """
    run = stored_run(result)
    cracks = stored_cracks(result)
    if run.has_boundary:
        by_body = [midsurface_displacement(result, b, steps, MPI.COMM_SELF) for b in run.bodies]
        yield "displacement", "Node", np.hstack(by_body)[:, nodes]
    else:
        yield "displacement", "Node", np.zeros((len(steps), len(nodes), 3))
    yield "jump", "Node", result.displacement[np.ix_(steps, nodes)]
    yield "opening", "Node", np.hstack([crack.opening(steps) for crack in cracks])
    slip = np.hstack([crack.slip(steps) for crack in cracks])
    yield "slip", "Node", slip
    previous = np.maximum(steps - 1, 0)
    increment = slip - np.hstack([crack.slip(previous) for crack in cracks])
    durations = np.where(steps > 0, result.time[steps] - result.time[previous], 1.0)
    yield "slip_rate", "Node", increment / durations[:, None, None]
    yield from _contact_attributes(result, steps, nodes)


def _interior_mesh(interior: GridFields) -> _BlockMesh:
    """Return the interior grids of all bodies as one mesh."""
    grids = [grid for grid, _ in interior]
    offsets = np.cumsum([0] + [len(grid.points) for grid in grids[:-1]])
    return _BlockMesh(
        points=_as_3d(np.concatenate([grid.points for grid in grids])),
        cells=np.concatenate([g.cells + offset for g, offset in zip(grids, offsets, strict=True)]),
        bodies=np.repeat(np.arange(len(grids)), [len(grid.cells) for grid in grids]),
    )


def _interior_attributes(interior: GridFields) -> Iterator[_Attribute]:
    """Yield the fields on the interior grids."""
    bodies = [fields for _, fields in interior]
    yield "displacement", "Node", np.hstack([fields["displacement"] for fields in bodies])
    yield from _field_attributes(bodies)


def _blocks(result: Result, steps: Ints, interior: GridFields) -> Iterator[_Block]:
    """Yield those of the three blocks that this export has."""
    if stored_run(result).has_boundary:
        nodes, elements, mesh = _submesh(result, cracked=False)
        yield _Block("boundary", mesh, _boundary_attributes(result, steps, nodes, elements))
    if stored_cracks(result):
        nodes, _, mesh = _submesh(result, cracked=True)
        yield _Block("cracks", mesh, _crack_attributes(result, steps, nodes))
    if interior:
        yield _Block("interior", _interior_mesh(interior), _interior_attributes(interior))


def _spaced(numbers: tuple[int, ...]) -> str:
    return " ".join(map(str, numbers))


class _BlockWriter:
    """Stores the arrays of blocks in the open HDF5 `file` of that `name`, and gives their XML."""

    def __init__(self, file: Any, name: str) -> None:
        self._file = file
        self._name = name

    def _array(self, path: str, values: NDArray[Any]) -> str:
        """Store an array at `path` of the HDF5 file, and return the XML that refers to it."""
        self._file[path] = values
        kind = "Float" if values.dtype.kind == "f" else "Int"
        return (
            f'<DataItem Dimensions="{_spaced(values.shape)}" NumberType="{kind}" '
            f'Precision="{values.itemsize}" Format="HDF">{self._name}:/{path}</DataItem>'
        )

    def _history(self, path: str, values: Floats) -> str:
        """Store `values` (steps, ...), and return the XML that refers to their row `_FRAME`."""
        row = values.shape[1:]
        start = _FRAME + " 0" * len(row)
        stride = _spaced((1,) * values.ndim)
        count = _spaced((1, *row))
        return (
            f'<DataItem ItemType="HyperSlab" Dimensions="{_spaced(row)}">'
            f'<DataItem Dimensions="3 {values.ndim}" NumberType="Int">{start} {stride} {count}'
            f"</DataItem>{self._array(path, values)}</DataItem>"
        )

    def write(self, block: _Block) -> str:
        """Store a block, and return the contents of its XML grid at the time number `_FRAME`."""
        name, (points, cells, bodies), attributes = block
        lines = [
            f'<Topology TopologyType="{_TOPOLOGIES[cells.shape[1]]}" '
            f'NodesPerElement="{cells.shape[1]}" NumberOfElements="{len(cells)}">'
            f"{self._array(f'{name}/cells', cells)}</Topology>",
            f'<Geometry GeometryType="XYZ">{self._array(f"{name}/points", points)}</Geometry>',
            '<Attribute Name="body" AttributeType="Scalar" Center="Cell">'
            f"{self._array(f'{name}/body', bodies)}</Attribute>",
        ]
        for label, center, values in attributes:
            is_vector = values.ndim == 3
            kind = "Vector" if is_vector else "Scalar"
            item = self._history(f"{name}/{label}", _as_3d(values) if is_vector else values)
            lines.append(
                f'<Attribute Name="{label}" AttributeType="{kind}" Center="{center}">'
                f"{item}</Attribute>"
            )
        return "".join(line + "\n" for line in lines)


def _time_series(blocks: dict[str, str], times: Floats) -> Iterator[str]:
    """Yield the XDMF file in pieces. `blocks` has the XML from `_BlockWriter.write`, by name."""
    if len(blocks) == 1:
        [(name, contents)] = blocks.items()
        opening = f'<Grid Name="{name}" GridType="Uniform">'
    else:
        opening = '<Grid Name="bodies" GridType="Collection" CollectionType="Spatial">'
        contents = "".join(
            f'<Grid Name="{name}" GridType="Uniform">\n{xml}</Grid>\n'
            for name, xml in blocks.items()
        )
    yield _HEAD
    for frame, time in enumerate(times.tolist()):
        selected = contents.replace(_FRAME, str(frame))
        yield f'{opening}\n<Time Value="{time!r}"/>\n{selected}</Grid>\n'
    yield _TAIL
