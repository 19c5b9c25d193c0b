"""The best available traction on a body's boundary, for computing the stress there.

The dataset /traction is an unknown of the method. It matches the applied loads only as well as the
mesh and the step allow, and poorly with long steps. So wherever the traction is known, it is
evaluated again from the stored case's loads and from the contact pressure. /traction serves on the
rest: Dirichlet sides, absorbing layers, master sides in contact, and loads that were not stored.
"""

from collections.abc import Mapping
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.load_quadrature import step_means
from tdbem_mpi.casefile.conditions import select
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.validation import CALLABLE
from tdbem_mpi.io.result import Result, StoredBody, stored_run
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import straight_outline
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.mesh.vectors import frames_of
from tdbem_mpi.model.case import Field, field_at
from tdbem_mpi.model.formula import VARIABLES
from tdbem_mpi.post.nodal_recovery import NodalRecovery
from tdbem_mpi.runtime.messages import BadKeyError, match_name

_SHAPES_WITH_ABSORBING_LAYER = "half-plane", "half-space"
_BISECTIONS = 10  # of a time step in which a load jumps, to find its mean over that step
# At a corner, a side takes part of a contact force if the cosine between its normal and the
# force is within this of the best-aligned side's.
_COSINE_TOLERANCE = 0.2


class _Load(NamedTuple):
    """An applied pressure, or one component of an applied traction, on some elements."""

    elements: Ints
    field: Field
    direction: Floats  # (elements, d nodes, d): the traction where the field is 1


class _ContactPairs(NamedTuple):
    """Each contact point with each element node that its force may act on, sorted by point."""

    point: Ints
    element: Ints
    local_node: Ints  # within the element


class _StoredCase:
    """The tables of a result's case, and the elements on the sides that they name."""

    def __init__(self, result: Result) -> None:
        self.tables = result.case
        self._outlines = {b.name: straight_outline(b.mesh) for b in stored_run(result).bodies}
        self._masks: dict[tuple[str, ...], Mapping[int, Bools]] = {}

    def masks(self, sides: str | list[str]) -> Mapping[int, Bools]:
        """Return, by body index, a mask of the elements on the named `sides`."""
        words = (sides,) if isinstance(sides, str) else tuple(sides)
        if words not in self._masks:
            self._masks[words] = select(words, self._outlines, "on")
        return self._masks[words]


@lru_cache(maxsize=1)  # every body asks about every table
def _stored_case(result: Result) -> _StoredCase:
    return _StoredCase(result)


def absorbing_elements(result: Result, body: StoredBody) -> Bools:
    """Return the mask of the elements in the absorbing layer of a half-plane or half-space."""
    case = _stored_case(result).tables
    mesh = body.mesh
    tables = list(case["bodies"].values()) if "bodies" in case else [case]
    if tables[body.index]["geometry"]["shape"] not in _SHAPES_WITH_ABSORBING_LAYER:
        return np.zeros(len(mesh.elements), dtype=bool)
    return ~np.isin(np.arange(len(mesh.elements)), mesh.sides["surface"]) & ~mesh.crack_elements


def physical_boundary(result: Result, body: StoredBody) -> Ints:
    """Return the body's elements that belong neither to an absorbing layer nor to a crack."""
    return np.flatnonzero(~absorbing_elements(result, body) & ~body.mesh.crack_elements)


def contact_traction(result: Result, steps: Ints, points: Ints | None = None) -> Floats:
    """Return pressure plus friction as vectors (steps, points, d), by default at all points."""
    selection = steps if points is None else np.ix_(steps, points)
    normals = result["contact/normals"][selection]
    d = stored_run(result).dimension
    frames = frames_of(normals.reshape(-1, d)).reshape(*normals.shape, d)
    local = np.dstack([result["contact/pressure"][selection], result["contact/shear"][selection]])
    return np.asarray(np.einsum("spa,spad->spd", local, frames))


class BoundaryTraction:
    """The traction at the nodes of some `elements` of a body; by default, of its whole boundary.

    `unknown` (elements, d) marks the components that the loads and the contact pressure do not
    determine. Those come from the solved traction, the dataset /traction.
    """

    def __init__(self, result: Result, body: StoredBody, elements: Ints | None = None) -> None:
        self._result = result
        self._body = body
        if elements is None:
            self._mesh = body.mesh.boundary
            self._elements = np.arange(len(self._mesh.elements))
        else:
            self._mesh = Mesh(body.mesh.points, body.mesh.elements[elements], {})
            self._elements = elements
        self.unknown = np.zeros(self._mesh.normals.shape, dtype=bool)
        self._loads: list[_Load] = []
        self._slave_sides: list[_ContactPairs] = []
        # By contact: the elements whose traction is unknown while that contact is closed.
        self._master_sides: dict[int, Ints] = {}
        try:
            self._read_case(_stored_case(result).tables)
        except BadKeyError:  # a side named by its number in a mesh file, which is not stored
            self.unknown[:] = True
        self._recovery = NodalRecovery(self._mesh, self._regions())

    def at_times(self, steps: Ints) -> Floats:
        """Return the mean traction (steps, elements, d nodes, d) over one step about each time.

        At the last time, the last step is taken to repeat.
        """
        following = np.minimum(steps + (steps > 0), len(self._result.time) - 1)
        return (self.in_steps(steps) + self.in_steps(following)) / 2

    def in_steps(self, steps: Ints) -> Floats:
        """Return the traction (steps, elements, d nodes, d) in the steps that end at these times.

        Step 0 stands for the initial state.
        """
        elements = self._body.elements.start + self._elements
        solved = self._result.traction[np.ix_(steps, elements)].mean(axis=2)
        traction = self._recovery.vectors(solved)
        later = steps[steps > 0]
        if not len(later):
            return traction
        applied = np.zeros((len(later), *traction.shape[1:]))
        for load in self._loads:
            applied[:, load.elements] += self._load_means(load, later)[..., None] * load.direction
        for pairs in self._slave_sides:
            from_contact = self._from_contact(pairs, later).swapaxes(0, 1)
            np.add.at(np.moveaxis(applied, 0, 2), (pairs.element, pairs.local_node), from_contact)
        unknown = np.repeat(self.unknown[None], len(later), axis=0)
        for contact, master in self._master_sides.items():
            closed = self._result["contacts/pressed"][later, contact] > 0
            unknown[np.ix_(closed, master)] = True
        traction[steps > 0] = np.where(unknown[:, :, None], traction[steps > 0], applied)
        return traction

    def _regions(self) -> Ints:
        """Label the elements, so that the label changes wherever /traction may be discontinuous."""
        elements = np.arange(len(self.unknown))
        on_masters = [np.isin(elements, side) for side in self._master_sides.values()]
        pattern = np.column_stack([self.unknown, *on_masters])
        return np.unique(pattern, axis=0, return_inverse=True)[1].ravel()

    def _elements_on(self, sides: str | list[str]) -> Ints:
        """Return the indices, among the selected elements, of those on the named `sides`."""
        masks = _stored_case(self._result).masks(sides)
        if self._body.index not in masks:
            return np.zeros(0, dtype=np.int64)
        return np.flatnonzero(masks[self._body.index][self._elements])

    def _read_case(self, case: Mapping[str, Any]) -> None:
        """Collect the body's loads and contacts, and mark where its traction is unknown."""
        body = self._body
        self.unknown[absorbing_elements(self._result, body)[self._elements]] = True
        for table in case.get("boundary", ()):
            self._read_boundary_table(table)
        for table in case.get("force", ()):
            if not body.name or match_name(table.get("body", body.name), [body.name]):
                loaded = body.mesh.elements[
                    closest_points(body.mesh, np.array([table["at"]])).element
                ]
                self.unknown[np.isin(self._mesh.elements, loaded).any(axis=1)] = True
        for contact, table in enumerate(case.get("contact", ())):
            if "against" in table and len(master := self._elements_on(table["against"])):
                self._master_sides[contact] = master
            slave = self._elements_on(table["on"])
            if len(slave):
                self._slave_sides.append(self._contact_pairs(contact, slave))

    def _read_boundary_table(self, table: Mapping[str, Any]) -> None:
        """Take the Dirichlet components and the loads from one [[boundary]] table."""
        elements = self._elements_on(table["on"])
        if not len(elements):
            return
        normals = self._mesh.true_normals[elements]
        for axis, value in enumerate(table.get("displacement", ())):
            self.unknown[elements, axis] |= str(value).lower() != "free"
        loads = [(table["pressure"], -normals)] if "pressure" in table else []
        for value, axis in zip(table.get("traction", ()), np.eye(normals.shape[-1]), strict=False):
            loads.append((value, np.broadcast_to(axis, normals.shape)))
        for value, direction in loads:
            if isinstance(value, dict) or value == CALLABLE:  # a time series or a Python function
                self.unknown[elements] |= direction.any(axis=1)
            else:
                context = Context("the stored case", Path(), 0.0, dimension=self._mesh.dimension)
                field = context.field(value, "load", VARIABLES)
                self._loads.append(_Load(elements, field, direction))

    def _contact_pairs(self, contact: int, elements: Ints) -> _ContactPairs:
        """Pair each point of a contact with those of the slave `elements` that hold its nodes."""
        points = stored_run(self._result).contact_points(contact)
        point_nodes = self._result["contact/nodes"][points] - self._body.nodes.start
        element_nodes = self._mesh.elements[elements]
        slots = np.arange(element_nodes.size)
        incidence = sp.csr_matrix(
            (slots + 1, (element_nodes.ravel(), slots)), (len(self._body.mesh.points), slots.size)
        )
        candidates = incidence[point_nodes[:, 0]].tocoo()
        point = candidates.row
        element = candidates.col // element_nodes.shape[1]
        # (candidates, nodes of the element, nodes of the point)
        same = element_nodes[element][:, :, None] == point_nodes[point][:, None, :]
        holds_point = same.any(axis=1).all(axis=1)
        pair, local_node = np.nonzero(same.any(axis=2) & holds_point[:, None])
        return _ContactPairs(points[point[pair]], elements[element[pair]], local_node)

    def _load_means(self, load: _Load, steps: Ints) -> Floats:
        """Return the mean (steps, elements, d nodes) of a load's field over each step."""
        mesh = self._mesh
        time = self._result.time
        corners = mesh.points[mesh.elements[load.elements]]
        # A load may jump at a node, so it is evaluated just inside each element.
        corners = corners + 1e-6 * (corners.mean(axis=1, keepdims=True) - corners)
        points = corners.reshape(-1, mesh.dimension)
        normals = mesh.true_normals[load.elements].reshape(points.shape)
        values = partial(field_at, load.field, points, normals=normals)
        means = step_means(values, time[steps - 1], time[1] - time[0], _BISECTIONS)
        return np.broadcast_to(means, (len(steps), len(points))).reshape(-1, *corners.shape[:2])

    def _from_contact(self, pairs: _ContactPairs, steps: Ints) -> Floats:
        """Spread each contact point's force over the elements that face it: (steps, pairs, d)."""
        result = self._result
        mesh = self._mesh
        _, firsts, owner = np.unique(pairs.point, return_index=True, return_inverse=True)
        contact_normals = result["contact/normals"][np.ix_(steps, pairs.point)]
        cosines = -(contact_normals * mesh.normals[pairs.element]).sum(axis=2)
        best = np.maximum.reduceat(cosines, firsts, axis=1)[:, owner]
        facing = cosines > best - _COSINE_TOLERANCE
        tributary = facing * mesh.measures[pairs.element] / mesh.dimension
        areas = np.add.reduceat(tributary, firsts, axis=1)[:, owner]
        scale = facing * result["contact/weight"][pairs.point] / areas
        return np.asarray(scale[..., None] * contact_traction(result, steps, pairs.point))
