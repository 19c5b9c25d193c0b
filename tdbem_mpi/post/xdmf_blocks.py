"""What an XDMF export holds at each time: the boundary, the cracks and the interior."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.post.boundary import BoundaryFields
from tdbem_mpi.post.contacts import contact_traction, contacts
from tdbem_mpi.post.cracks import cracks, has_boundary
from tdbem_mpi.post.interior.fields import moved_nodes
from tdbem_mpi.post.interior.grid import Interior
from tdbem_mpi.post.stress import COMPONENTS, von_mises
from tdbem_mpi.results.mapped import release
from tdbem_mpi.results.result import Part, Result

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
    boundary, nodes = BoundaryFields(result, part), part.body.mesh.boundary.elements.ravel()
    mean = sp.csr_matrix((1 / np.bincount(nodes)[nodes], (nodes, np.arange(len(nodes)))))
    for batch in boundary.batches(steps):
        ends = {name: boundary.at_ends(name, batch) for name in ("velocity", "stress")}
        for row in range(len(batch)):
            fields = {name: mean @ v[row].reshape(len(nodes), -1) for name, v in ends.items()}
            yield fields | {"von_mises": von_mises(fields["stress"], part.body.material)}


def _contact_attributes(result: Result, step: int, nodes: Ints) -> Iterator[Attribute]:
    pressure, traction = result["contact/pressure"][step], contact_traction(result, np.r_[step])[0]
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
    (nodes, _, mesh), found, time = _subset(result, cracked=True), cracks(result), result.time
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
    grids, bodies = [grid for grid, _ in interior], [fields for _, fields in interior]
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
