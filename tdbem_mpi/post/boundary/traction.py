"""The traction on a body: what the case applies where that is known, and /traction elsewhere.

/traction is an unknown of the method. It meets the loads only as well as the mesh and the step
allow, and poorly with long steps.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.formula import VARIABLES
from tdbem_mpi.case.problem import Field, field_at
from tdbem_mpi.case.sides import select
from tdbem_mpi.case.validation import CALLABLE
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.outline import straight_outline
from tdbem_mpi.operators.step_means import step_means
from tdbem_mpi.post.boundary.recovery import Recovery
from tdbem_mpi.post.contacts import contact_traction
from tdbem_mpi.results.result import Part, Result
from tdbem_mpi.runtime.messages import BadKeyError, match_name

_ABSORBED = "half-plane", "half-space"
_BISECTIONS = 10  # of a step in which a load jumps
_FACING = 0.2  # a side takes a contact force if its cosine to it is within this of the best side's


class _Load(NamedTuple):
    elements: Ints
    field: Field
    direction: Floats  # (elements, d nodes, d): the traction for a field of 1


class _Pairs(NamedTuple):
    """Each contact point with each end of an element that it may press, sorted by point."""

    point: Ints
    element: Ints
    end: Ints


def absorbing(result: Result, part: Part) -> Bools:
    """The elements that carry the dashpots of a half-plane or a half-space."""
    case, mesh = result.case, part.body.mesh
    tables = list(case["bodies"].values()) if "bodies" in case else [case]
    if tables[result._parts.index(part)]["geometry"]["shape"] not in _ABSORBED:
        return np.zeros(len(mesh.elements), dtype=bool)
    return ~np.isin(np.arange(len(mesh.elements)), mesh.sides["surface"]) & ~mesh.crack_elements


def real_boundary(result: Result, part: Part) -> Ints:
    """The elements that are neither absorbers nor cracks."""
    return np.flatnonzero(~absorbing(result, part) & ~part.body.mesh.crack_elements)


class Tractions:
    """The traction at the nodes of some of a body's `elements`; by default, of its boundary."""

    def __init__(self, result: Result, part: Part, elements: Ints | None = None) -> None:
        self._result, self._part, whole = result, part, part.body.mesh
        self._mesh = whole.boundary
        self._elements = np.arange(len(self._mesh.elements))
        if elements is not None:
            self._mesh, self._elements = Mesh(whole.points, whole.elements[elements], {}), elements
        self.unknown = np.zeros(self._mesh.normals.shape, dtype=bool)  # (elements, d)
        self._loads: list[_Load] = []
        self._contacts: list[_Pairs] = []
        self._against: dict[int, Ints] = {}  # by contact: elements, unknown while it presses
        try:
            self._read(result.case)
        except BadKeyError:  # a side named by its number in a mesh file, which is not stored
            self.unknown[:] = True
        self._recovery = Recovery(self._mesh, self._kinds())

    def _kinds(self) -> Ints:
        """A number for each element, which changes where /traction may jump."""
        elements = np.arange(len(self.unknown))
        opposed = [np.isin(elements, side) for side in self._against.values()]
        pattern = np.column_stack([self.unknown, *opposed])
        return np.unique(pattern, axis=0, return_inverse=True)[1].ravel()

    def _named(self, sides: str | list[str]) -> Ints:
        """This body's elements among the sides that a table names."""
        meshes = {part.body.name: part.body.mesh for part in self._result._parts}
        outlines = {name: straight_outline(mesh) for name, mesh in meshes.items()}
        selection = select([sides] if isinstance(sides, str) else sides, outlines, "on")
        member = selection.get(self._result._parts.index(self._part))
        return np.flatnonzero(False if member is None else member[self._elements])

    def _read(self, case: Mapping[str, Any]) -> None:
        mesh, name = self._mesh, self._part.body.name
        self.unknown[absorbing(self._result, self._part)[self._elements]] = True
        for table in case.get("boundary", ()):
            self._read_boundary(table)
        for table in case.get("force", ()):
            if not name or match_name(table.get("body", name), [name]):
                whole = self._part.body.mesh
                loaded = whole.elements[nearest(whole, np.array([table["at"]])).element]
                self.unknown[np.isin(mesh.elements, loaded).any(axis=1)] = True
        for index, table in enumerate(case.get("contact", ())):
            if "against" in table:
                self._against[index] = self._named(table["against"])
            if len(elements := self._named(table["on"])):
                self._contacts.append(self._pair(index, elements))

    def _read_boundary(self, table: Mapping[str, Any]) -> None:
        elements = self._named(table["on"])
        normals = self._mesh.curve_normals[elements]
        for axis, value in enumerate(table.get("displacement", ())):
            self.unknown[elements, axis] |= str(value).lower() != "free"
        loads = [(table["pressure"], -normals)] if "pressure" in table else []
        for value, axis in zip(table.get("traction", ()), np.eye(normals.shape[-1]), strict=False):
            loads.append((value, np.broadcast_to(axis, normals.shape)))
        for value, direction in loads if len(elements) else ():
            if isinstance(value, dict) or value == CALLABLE:  # a result holds neither
                self.unknown[elements] |= direction.any(axis=1)
            else:
                context = Context("the stored case", Path(), 0.0, dimension=self._mesh.dimension)
                field = context.field(value, "load", VARIABLES)
                self._loads.append(_Load(elements, field, direction))

    def _pair(self, contact: int, elements: Ints) -> _Pairs:
        points = np.flatnonzero(self._result["contact/group"] == contact)
        nodes = self._result["contact/nodes"][points] - self._part.nodes.start
        corners = self._mesh.elements[elements]
        ends = np.arange(corners.size)
        at_node = sp.csr_matrix(
            (ends + 1, (corners.ravel(), ends)), (len(self._part.body.mesh.points), ends.size)
        )
        meeting = at_node[nodes[:, 0]].tocoo()
        point, element = meeting.row, meeting.col // corners.shape[1]
        # (pairs, nodes of the element, nodes of the point)
        same = corners[element][:, :, None] == nodes[point][:, None, :]
        pair, end = np.nonzero(same.any(axis=2) & same.any(axis=1).all(axis=1)[:, None])
        return _Pairs(points[point[pair]], elements[element[pair]], end)

    def _load_means(self, load: _Load, steps: Ints) -> Floats:
        """(steps, elements, d nodes): the field's mean over each step."""
        mesh, time = self._mesh, self._result.time
        ends = mesh.points[mesh.elements[load.elements]]
        # A load may jump at a node, so each element looks at it from its own side.
        ends = ends + 1e-6 * (ends.mean(axis=1, keepdims=True) - ends)
        points = ends.reshape(-1, mesh.dimension)
        normals = mesh.curve_normals[load.elements].reshape(points.shape)
        values = partial(field_at, load.field, points, normals=normals)
        means = step_means(values, time[steps - 1], time[1] - time[0], _BISECTIONS)
        return np.broadcast_to(means, (len(steps), len(points))).reshape(-1, *ends.shape[:2])

    def _pressed(self, pairs: _Pairs, steps: Ints) -> Floats:
        """(steps, pairs, d): each point's force, spread over the sides that face it."""
        result, mesh = self._result, self._mesh
        _, firsts, owner = np.unique(pairs.point, return_index=True, return_inverse=True)
        pushes = result["contact/normals"][np.ix_(steps, pairs.point)]
        cosines = -(pushes * mesh.normals[pairs.element]).sum(axis=2)
        facing = cosines > np.maximum.reduceat(cosines, firsts, axis=1)[:, owner] - _FACING
        shares = facing * mesh.measures[pairs.element] / mesh.dimension
        areas = np.add.reduceat(shares, firsts, axis=1)[:, owner]
        scale = facing * result["contact/weight"][pairs.point] / areas
        return np.asarray(scale[..., None] * contact_traction(result, steps, pairs.point))

    def of_steps(self, steps: Ints) -> Floats:
        """(steps, elements, d nodes, d) in the steps that end at these times; 0 is the start."""
        elements = self._part.elements.start + self._elements
        solved = self._result.traction[np.ix_(steps, elements)].mean(axis=2)
        traction = self._recovery.vectors(solved)
        later = steps[steps > 0]
        if not len(later):
            return traction
        applied = np.zeros((len(later), *traction.shape[1:]))
        for load in self._loads:
            applied[:, load.elements] += self._load_means(load, later)[..., None] * load.direction
        for pairs in self._contacts:
            pressed = self._pressed(pairs, later).swapaxes(0, 1)
            np.add.at(np.moveaxis(applied, 0, 2), (pairs.element, pairs.end), pressed)
        unknown = np.repeat(self.unknown[None], len(later), axis=0)
        for contact, elements in self._against.items():
            unknown[np.ix_(self._result["contacts/pressed"][later, contact] > 0, elements)] = True
        traction[steps > 0] = np.where(unknown[:, :, None], traction[steps > 0], applied)
        return traction

    def at_times(self, steps: Ints) -> Floats:
        """The mean over one step about each time. The last step is taken to repeat."""
        following = np.minimum(steps + (steps > 0), len(self._result.time) - 1)
        return (self.of_steps(steps) + self.of_steps(following)) / 2
