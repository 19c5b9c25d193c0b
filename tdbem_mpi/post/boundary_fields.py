"""Hooke's law on the boundary, where the traction and the stretch together fix the stress.

From one value on each element to values at its nodes, without smoothing across a corner.

The traction on a body: what the case applies where that is known, and /traction elsewhere.

/traction is an unknown of the method. It meets the loads only as well as the mesh and the step
allow, and poorly with long steps.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.load_quadrature import step_means
from tdbem_mpi.casefile.conditions import select
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.validation import CALLABLE
from tdbem_mpi.io.result import Part, Result
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import straight_outline
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.model.case import Field, Material, field_at
from tdbem_mpi.model.formula import VARIABLES
from tdbem_mpi.post.contacts import contact_traction
from tdbem_mpi.post.stress import as_components, as_tensors, prestress
from tdbem_mpi.runtime.messages import BadKeyError, match_name


def rotations(start: Floats, end: Floats) -> Floats:
    """The least rotations (..., d, d) that turn the unit vectors `start` into `end`."""
    skew = end[..., :, None] * start[..., None, :] - start[..., :, None] * end[..., None, :]
    cosine = (start * end).sum(axis=-1)[..., None, None]
    return np.asarray(np.eye(start.shape[-1]) + skew + skew @ skew / (1 + cosine))


def turned(tensors: Floats, rotation: Floats) -> Floats:
    return np.asarray(rotation @ tensors @ rotation.swapaxes(-1, -2))


def _groups(mesh: Mesh, kinds: Ints) -> Ints:
    """A number for each end of each element. Ends share it if node, normal and kind agree."""
    normals = np.rint(mesh.curve_normals * 1000 + 0.123).astype(np.int64)  # no round value on a tie
    own_kinds = np.broadcast_to(kinds[:, None], mesh.elements.shape)
    keys = np.dstack([mesh.elements, own_kinds, normals]).reshape(mesh.elements.size, -1)
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


class Recovery:
    """Elements of different `kinds` (elements,) are kept apart, like those at a corner."""

    def __init__(self, mesh: Mesh, kinds: Ints) -> None:
        count, d = mesh.elements.shape
        group = _groups(mesh, kinds)
        element = np.repeat(np.arange(count), d)
        # On a curve, these weights interpolate linearly between the middles of two elements.
        weights = 1 / mesh.measures[element]
        weights /= np.bincount(group, weights)[group]
        self._mean = sp.csr_matrix((weights, (group, np.arange(count * d))))[group]
        self._lone = (np.bincount(group)[group] == 1).reshape(count, d)
        self._turn = rotations(mesh.normals[:, None], mesh.curve_normals)

    def _spread(self, values: Floats) -> Floats:
        """Average (steps, elements, d, components) over the ends that meet smoothly.

        An end that meets none is extrapolated, so that its element keeps its mean.
        """
        by_end = np.moveaxis(values, 0, -1)
        means = (self._mean @ by_end.reshape(self._lone.size, -1)).reshape(by_end.shape)
        lone = self._lone / np.maximum(self._lone.sum(axis=1, keepdims=True), 1)
        means += lone[..., None, None] * (by_end - means).sum(axis=1, keepdims=True)
        return np.moveaxis(means, -1, 0)

    def _recover(self, means: Floats, turn: Callable[[Floats, Floats], Floats]) -> Floats:
        """Values at the ends, in frames that `turn` with the normal.

        Averaging flattens a peak. Two thirds of what the elements' means have lost put that
        right, to fourth order on even elements.
        """

        def averaged(values: Floats) -> Floats:
            ends = turn(values[:, :, None], self._turn)
            return self._spread(ends.reshape(*ends.shape[:3], -1)).reshape(ends.shape)

        first = averaged(means)
        lost = means - turn(first, self._turn.swapaxes(-1, -2)).mean(axis=2)
        return first + 2 / 3 * averaged(lost)

    def vectors(self, means: Floats) -> Floats:
        """(steps, elements, d) to (steps, elements, d nodes, d)."""
        return self._recover(means[..., None], lambda columns, turn: turn @ columns)[..., 0]

    def tensors(self, means: Floats) -> Floats:
        """(steps, elements, d, d) to (steps, elements, d nodes, d, d)."""
        return self._recover(means, turned)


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
    case = result.case
    mesh = part.body.mesh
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
        self._result = result
        self._part = part
        whole = part.body.mesh
        self._mesh = whole.boundary
        self._elements = np.arange(len(self._mesh.elements))
        if elements is not None:
            self._mesh = Mesh(whole.points, whole.elements[elements], {})
            self._elements = elements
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
        mesh = self._mesh
        name = self._part.body.name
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
        point = meeting.row
        element = meeting.col // corners.shape[1]
        # (pairs, nodes of the element, nodes of the point)
        same = corners[element][:, :, None] == nodes[point][:, None, :]
        pair, end = np.nonzero(same.any(axis=2) & same.any(axis=1).all(axis=1)[:, None])
        return _Pairs(points[point[pair]], elements[element[pair]], end)

    def _load_means(self, load: _Load, steps: Ints) -> Floats:
        """(steps, elements, d nodes): the field's mean over each step."""
        mesh = self._mesh
        time = self._result.time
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
        result = self._result
        mesh = self._mesh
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


_VALUES = 2**15  # elements times steps at once, to bound the memory


def surface_stress(strain: Floats, traction: Floats, normal: Floats, material: Material) -> Floats:
    """The stress (..., d, d) from the strain E within the surface and the traction t on it.

    With P = I - n n and k = lambda / (lambda + 2 mu):
    stress = 2 mu E + k (2 mu tr E + t.n) P + t n + n t - (t.n) n n
    """
    mu = material.density * material.cs**2
    k = 1 - 2 * (material.cs / material.cp) ** 2
    across = normal[..., :, None] * normal[..., None, :]
    within = np.eye(normal.shape[-1]) - across
    pull = (traction * normal).sum(axis=-1)[..., None, None]
    swelling = np.trace(strain, axis1=-2, axis2=-1)[..., None, None]
    dyad = traction[..., :, None] * normal[..., None, :]
    from_traction = dyad + dyad.swapaxes(-1, -2) - pull * across
    return np.asarray(2 * mu * strain + k * (2 * mu * swelling + pull) * within + from_traction)


class BoundaryFields:
    """The fields on one body's boundary. Like those inside, velocity and stress are means over
    one step centred on each time; the last step is taken to repeat, and time 0 is exact.
    """

    def __init__(self, result: Result, part: Part) -> None:
        self._result = result
        self._part = part
        self._mesh = part.body.mesh.boundary
        self._displacement = result.displacement[:, part.nodes][:, : len(self._mesh.points)]
        self._tractions = Tractions(result, part)
        self._recovery = Recovery(self._mesh, np.zeros(len(self._mesh.elements), dtype=np.int64))
        corners = self._mesh.points[self._mesh.elements]
        self._prestress = as_tensors(prestress(result, corners))
        self._edges = corners[:, 1:] - corners[:, :1]  # (elements, d - 1, d)
        self._duals = np.linalg.pinv(self._edges)  # (elements, d, d - 1)

    def _increments(self, steps: Ints) -> tuple[Floats, Floats]:
        """The nodes' displacements in the step before and the step after each time."""
        u = self._displacement
        following = np.minimum(steps + 1, len(u) - 1)
        before = u[steps] - u[np.maximum(steps - 1, 0)]
        after = u[following] - u[np.maximum(following - 1, 0)]
        return before, after * (steps > 0)[:, None, None]

    def _velocity(self, steps: Ints) -> Floats:
        """(steps, nodes, d)"""
        time = self._result.time
        before, after = self._increments(steps)
        velocity = (before + after) / (2 * (time[1] - time[0]) if len(time) > 1 else 1.0)
        velocity[steps == 0] = self._part.body.initial_velocity(self._mesh.points)
        return velocity

    def _strain(self, displacement: Floats) -> Floats:
        """(steps, elements, d, d): the strain within each element. A rotation gives none."""
        ends = displacement[:, self._mesh.elements]
        stretch = (ends[:, :, 1:] - ends[:, :, :1]) @ self._edges.swapaxes(1, 2)
        return self._duals @ (stretch + stretch.swapaxes(2, 3)) @ self._duals.swapaxes(1, 2) / 2

    def _stress(self, steps: Ints) -> Floats:
        """(steps, elements, d nodes, d, d)"""
        before, after = self._increments(steps)
        strain = self._strain(self._displacement[steps] + (after - before) / 8)
        traction = self._tractions.at_times(steps)
        normals = self._mesh.curve_normals
        material = self._part.body.material
        recovered = self._recovery.tensors(strain)
        return surface_stress(recovered, traction, normals, material) + self._prestress

    def batches(self, steps: Ints) -> list[Ints]:
        """The `steps` in parts that are small enough to take at once for the whole boundary."""
        return np.array_split(steps, 1 + len(steps) * len(self._mesh.elements) // _VALUES)

    def at_ends(self, name: str, steps: Ints) -> Floats:
        """(steps, elements, d nodes, components). At a corner each side has its own stress."""
        if name == "stress":
            return as_components(self._stress(steps))
        nodal = self._velocity(steps) if name == "velocity" else self._displacement[steps]
        return nodal[:, self._mesh.elements]

    def at(
        self, elements: Ints, shares: Floats, steps: Ints, names: Sequence[str]
    ) -> dict[str, Floats]:
        """(steps, points, components) where the `elements`' nodes have `shares` (points, d)."""
        # The stress turns with a curve, so that a free side stays free between its nodes.
        at_nodes = self._mesh.curve_normals[elements]
        normals = (shares[..., None] * at_nodes).sum(axis=1, keepdims=True)
        turn = rotations(at_nodes, normals / np.linalg.norm(normals, axis=2, keepdims=True))

        def sampled(name: str, batch: Ints) -> Floats:
            if name == "stress":
                ends = as_components(turned(self._stress(batch)[:, elements], turn))
            else:
                ends = self.at_ends(name, batch)[:, elements]
            return np.asarray(np.einsum("spnc,pn->spc", ends, shares))

        batches = [batch for batch in self.batches(steps) if len(batch)]
        return {name: np.concatenate([sampled(name, b) for b in batches]) for name in names}
