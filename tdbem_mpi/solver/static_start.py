"""The static state from which a run marches the change.

Proximal steps toward static balance, each with its contact problem.

Which bodies bear their weight at the start. The others fall.

The static bodies as contact sees them.

A body that only contact holds has no compliance. So in each step a weak spring ties its rigid
motions to where the last step left them: a proximal step. In balance the springs bear nothing.

The loads and supports that act before the start, at all nodes.
"""

import dataclasses
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.gravity import GravityField
from tdbem_mpi.bem.loads import Loads
from tdbem_mpi.bem.static import StaticBody, StaticField
from tdbem_mpi.contact.history import ContactHistory
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.step import ContactStep
from tdbem_mpi.errors import CaseError, SolverError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Body, Case
from tdbem_mpi.model.fields import Arguments, FormulaRule, Rule, Varying
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import event

_JUST_BEFORE = -1e-200


@dataclass(frozen=True, eq=False)
class Preloads:
    """Arrays (nodes, d)."""

    forces: Floats
    held: Bools
    supports: Floats  # the displacement where it is held


def _just_before(rule: Rule, arguments: Arguments) -> Any:
    """So H(t) is a blow at the start, and H(-t) a preload that is released there.

    A rule that has no value before the start, such as sqrt(t), gives the one at t = 0.
    """
    try:
        value = rule({**arguments, "t": _JUST_BEFORE})
    except CaseError:
        value = np.nan
    return value if np.isfinite(value).all() else rule({**arguments, "t": 0.0})


def _frozen(item: Any) -> Any:
    """Some part of a case, in which every field keeps the value it has just before the start."""
    if isinstance(item, Varying):
        if isinstance(item.rule, FormulaRule):  # it stays one, so that a narrow load is found
            return dataclasses.replace(item, rule=item.rule.at_first_of(_JUST_BEFORE, 0.0))
        return dataclasses.replace(item, rule=partial(_just_before, item.rule))
    if type(item) is tuple:
        return tuple(map(_frozen, item))
    if dataclasses.is_dataclass(item) and not isinstance(item, Mesh | type):
        parts = {part.name: _frozen(getattr(item, part.name)) for part in dataclasses.fields(item)}
        return dataclasses.replace(item, **parts)
    return item


def find_preloads(case: Case, dofs: DofMap) -> Preloads:
    everything = slice(0, dofs.size)
    numbers = dofs.displacement
    forces = Loads(_frozen(case), dofs, everything).forces(np.array([0.0, case.step]))
    supports = Loads(case, dofs, everything).prescribed(np.zeros(1))
    # The number -1 reads the value that is appended.
    return Preloads(
        np.append(forces, 0.0)[numbers],
        np.append(dofs.prescribed, True)[numbers],
        np.append(supports, 0.0)[numbers],
    )


def _slack(mesh: Mesh) -> Floats:
    """(nodes,): a gap up to this is a touch. It covers the room between a curve and its chords."""
    turn = np.linalg.norm(mesh.curve_normals - mesh.normals[:, None], axis=2).max(axis=1)
    slack = np.zeros(len(mesh.points))
    np.maximum.at(slack, mesh.elements, (0.26 * turn * mesh.diameters)[:, None])
    return slack + 1e-6 * mesh.diameters.min()


class Resting:
    def __init__(self, case: Case, preloads: Preloads, obstacles: Obstacles) -> None:
        self._obstacles = obstacles
        self._starts = case.node_starts[:-1]
        self._body = np.searchsorted(case.node_starts, obstacles.nodes, side="right") - 1
        self._slack = np.concatenate([_slack(body.mesh) for body in case.bodies])[obstacles.nodes]
        # A crack's tips hold nothing, and the forces on its two faces cancel.
        self._outer = outer = ~case.crack_nodes[:, None]
        held = np.logical_or.reduceat(preloads.held & outer, self._starts)
        forces = preloads.forces * outer
        # (bodies, d): the gravity that no support takes
        self.falling: Floats = np.array([body.gravity for body in case.bodies]) * ~held
        fixed = held.any(axis=1) | [not body.mesh.bounded for body in case.bodies]
        resultant = np.abs(np.add.reduceat(forces, self._starts) * ~held).sum(axis=1)
        total = np.add.reduceat(np.abs(forces), self._starts).sum(axis=1)
        self._anchored = (fixed & ~self.falling.any(axis=1)) | (resultant > 1e-4 * total)
        self._touches: list[tuple[int, int]] = []  # a body, and what it lies on; -1 is an obstacle

    def look(self, displacement: Floats, pushes: Floats) -> None:
        """Note what each body lies on: what it touches below, or anywhere if it is pressed.

        The arrays are for all nodes.
        """
        if not self._obstacles.nodes.size:
            return
        constraints = self._obstacles.constraints
        gaps = self._obstacles.gaps(displacement)
        pressed = np.logical_or.reduceat((pushes * self._outer).any(axis=1), self._starts)
        for i in np.flatnonzero(gaps <= 2 * self._slack.max()):
            terms = i, slice(constraints.terms[i])
            nodes = constraints.node[terms]
            factors = constraints.factor[terms]
            in_crack = not self._outer[self._obstacles.nodes[nodes]].all()
            if in_crack or gaps[i] > np.abs(factors) @ self._slack[nodes]:
                continue
            # 1 for the body that is pushed along the normal, and -1 for the one opposite.
            signs = np.bincount(self._body[nodes], factors, len(self._starts)).round()
            for body in np.flatnonzero(signs):
                gravity = self.falling[body]
                lift = -signs[body] * constraints.frame[i, 0] @ gravity
                if pressed[body] or lift >= 1e-6 * np.linalg.norm(gravity):
                    self._touches.append(
                        (body, max(np.flatnonzero(signs == -signs[body]), default=-1))
                    )

    def bodies(self, released: Bools) -> Bools:
        """Those that a support or a load holds, or that lie on an obstacle or on such a body."""
        resting = np.append(self._anchored & ~released, True)  # the last stands for the obstacles
        for _ in released:
            for body, beneath in set(self._touches):
                resting[body] |= resting[beneath] and not released[body]
        return resting[:-1]


# A spring's stiffness, over that of the softest body. A weaker one would need fewer steps, but
# make each step's contact problem ill-conditioned.
_SPRING = 3e-3
_LONGEST_STEP = 0.1  # of a body's size, under its loads alone


@dataclass(eq=False)
class Member:
    """One body."""

    system: StaticBody
    nodes: slice
    boundary: slice  # without those of cracks, whose forces have no resultant
    size: float
    spring: float  # force for each displacement, summed over the nodes
    weight: GravityField


class StaticStructure:
    """The `Structure` of contact/step.py. Its methods are collective."""

    def __init__(
        self,
        case: Case,
        dofs: DofMap,
        preloads: Preloads,
        nodes: Ints,
        comm: Comm,
        cleanup: ExitStack,
    ) -> None:
        """`nodes` are those that may touch."""
        self._case = case
        self.preloads = preloads
        self._nodes = nodes
        self.free = ~preloads.held[nodes]
        self.displacement = np.zeros(preloads.forces.shape)  # of all nodes, before the step
        self.pushes = np.zeros(preloads.forces.shape)  # the contact forces that were last applied
        shear = min(body.material.density * body.material.cs**2 for body in case.bodies)
        self.members: list[Member] = []
        for index, (body, space) in enumerate(zip(case.bodies, dofs.spaces, strict=True)):
            own = slice(*case.node_starts[index : index + 2])
            boundary = slice(own.start, own.start + len(body.mesh.boundary.points))
            loaded = space.traction[:, 0, 0] >= 0
            system = StaticBody(body, case.method, preloads.held[own], loaded, comm, cleanup)
            size = float(np.ptp(body.mesh.points, axis=0).max())
            weight = GravityField(body, np.array(body.gravity))
            total = np.abs(preloads.forces[own] - weight.nodal_forces()).sum()
            stiffness = shear * size ** (case.dimension - 2)
            spring = max(_SPRING * stiffness, total / (_LONGEST_STEP * size))
            self.members.append(Member(system, own, boundary, size, spring, weight))

    def begin(self, gravity: Floats) -> None:
        """Go back to the undeformed bodies, which are to bear this `gravity` (bodies, d)."""
        self.displacement = np.zeros(self.displacement.shape)
        self.pushes = np.zeros(self.pushes.shape)
        for member, body, borne in zip(self.members, self._case.bodies, gravity, strict=True):
            member.weight = GravityField(body, borne)
        # (nodes, d): the loads and the weight, as far as rigid motions feel them
        self.applied = self.preloads.forces - np.vstack(
            [member.weight.nodal_forces() for member in self.members]
        )
        self._loaded = np.vstack([field.displacement for field in self.fields()])

    def fields(self) -> list[StaticField]:
        """Each body's, under the preloads and the last contact forces."""
        forces = self.preloads.forces + self.pushes
        supports = self.preloads.supports
        return [m.system.field(forces[m.nodes], supports[m.nodes], m.weight) for m in self.members]

    def _spread(self, forces: Floats | None) -> Floats:
        everywhere = np.zeros(self.displacement.shape)
        if forces is not None:
            everywhere[self._nodes] = forces * self.free
        return everywhere

    def _deformation(self, forces: Floats) -> Floats:
        parts = [(member.system, forces[member.nodes]) for member in self.members]
        return np.vstack([system.response(own) if own.any() else own for system, own in parts])

    def _rigid(self, start: Floats, forces: Floats) -> Floats:
        """The rigid part of the displacement `start`, and what the springs yield to `forces`."""
        parts = []
        for member in self.members:
            moved = start[member.nodes]
            moved = moved + forces[member.nodes] * len(moved) / member.spring
            parts.append(member.system.motions @ member.system.along_motions(moved))
        return np.vstack(parts)

    def increments(self, forces: Floats | None) -> Floats:
        self.pushes = self._spread(forces)
        rigid = self._rigid(self.displacement, self.applied + self.pushes)
        self.step = self._loaded + self._deformation(self.pushes) + rigid - self.displacement
        return np.asarray(self.step[self._nodes])

    def response(self, forces: Floats) -> Floats:
        forces = self._spread(forces)
        moved = self._deformation(forces) + self._rigid(np.zeros(forces.shape), forces)
        return np.asarray(moved[self._nodes])

    def imbalance(self, before: Floats) -> Floats:
        """(bodies,): the force on each spring, or else the change of the contact forces from
        those `before`, relative to the forces that the body bears.
        """
        errors = np.zeros(len(self.members))
        for index, member in enumerate(self.members):
            applied = self.applied[member.nodes]
            pushes = self.pushes[member.nodes]
            along = member.system.along_motions(applied + pushes)
            resultant = np.linalg.norm(along) * np.sqrt(len(applied))
            change = np.abs(pushes - before[member.nodes]).sum()
            rounding = 1e-5 * member.spring * np.abs(self.displacement).max() + 1e-300
            loads = np.abs(self.applied[member.boundary]).sum()
            contact = np.abs(pushes).sum()
            # A tight fit must not hide a small load that nothing bears.
            scale = loads + 1e-6 * contact if loads else contact
            errors[index] = max(resultant / (scale + rounding), change / (contact + rounding))
        return errors


_TOLERANCE = 1e-11
_NEGLIGIBLE = 1e-4  # an imbalance that no step reduces passes up to this part of the loads
_PATIENCE = 4
_MOST_STEPS = 400
_STEADY = 0.9999  # a step this long, against the last, meets no resistance
_FARTHEST = 0.1  # of its size: how far a body may move without resistance


def _ratio(step: Floats, last: Floats | None) -> float:
    """The factor from the `last` step to this one if they are parallel, and otherwise 0."""
    if last is None or not last.any():
        return 0.0
    ratio = float(np.vdot(step, last) / np.vdot(last, last))
    return ratio if np.linalg.norm(step - ratio * last) < 1e-5 * np.linalg.norm(step) else 0.0


class Relaxation:
    """Every method is collective, and every rank takes the same decisions."""

    def __init__(
        self, case: Case, obstacles: Obstacles, structure: StaticStructure, comm: Comm
    ) -> None:
        self._obstacles = obstacles
        self._structure = structure
        self.pressed: ContactHistory | None = (
            None  # one row: the last step, with all steps' iterations
        )
        self.traction: Floats | None = None  # the last step's `Coupling.traction`
        self._coupling = None
        self._lenient = obstacles.lenient
        if obstacles.nodes.size:  # the choices of the time loop do not suit a dense compliance
            method = replace(
                case.method, solver="newton", constraint="end", tolerance=None, max_iterations=None
            )
            self._coupling = ContactStep(replace(case, method=method), obstacles, structure, comm)

    def _step(self) -> None:
        structure = self._structure
        coupling = self._coupling
        last = self.pressed
        if coupling:
            # The time loop forgives an overlap that a step starts with. Here the first is a fit.
            self._obstacles.lenient = self._lenient if last else self._lenient[:0]
            coupling.prepare(1, np.zeros(2))
            coupling.restore(
                structure.displacement, self.traction if last else 0 * coupling.traction
            )
            coupling.correct(0)
            coupling.pressed.iterations[0] += last.iterations[0] if last else 0
            self.pressed = coupling.pressed
            self.traction = coupling.traction
        else:
            structure.increments(None)
        structure.displacement = structure.displacement + structure.step

    def _steps_to_touch(self) -> float:
        """How many more steps like the last close the next gap."""
        if not self._coupling:
            return np.inf
        now = self._structure.displacement
        step = self._structure.step
        gaps = self._obstacles.gaps(now)
        closing = gaps - self._obstacles.gaps(now + step)
        coming = (closing > 1e-6 * np.abs(step).max()) & (gaps > 1e-3 * closing)
        return float((gaps[coming] / closing[coming]).min(initial=np.inf))

    def run(self, gravity: Floats) -> Bools:
        """Bring the structure into balance under `gravity` (bodies, d), from the undeformed state.

        Return which bodies have no balance. Where the steps form a geometric series, its sum is
        taken at once, as far as the next contact.
        """
        structure = self._structure
        members = self._structure.members
        structure.begin(gravity)
        self.pressed = None
        last = None
        least = np.inf
        stalled = 0
        travel = np.zeros(len(members))
        for _ in range(_MOST_STEPS):
            before = structure.pushes
            self._step()
            errors = structure.imbalance(before)
            step = structure.step
            stalled = stalled + 1 if errors.max() > _STEADY * least else 0
            least = min(least, errors.max())
            placed = last is not None  # so the obstacles have seen the deformed bodies
            if placed and errors.max() < (_NEGLIGIBLE if stalled >= _PATIENCE else _TOLERANCE):
                break
            ratio = _ratio(step, last)
            last = step
            if ratio < 0.5 or (ratio > _STEADY and errors.max() < _NEGLIGIBLE):
                continue
            remaining = ratio / (1 - ratio) if ratio < 1 else np.inf
            ahead = min(remaining, self._steps_to_touch(), 1e30)
            if ratio > _STEADY:
                lengths = np.array([np.abs(step[m.nodes]).max() / m.size for m in members])
                travel += ahead * lengths * (errors > _NEGLIGIBLE)
                if travel.max() > _FARTHEST:
                    return travel > _FARTHEST
            structure.displacement = structure.displacement + ahead * step
            last = None
            least = np.inf
        return errors > _NEGLIGIBLE


@dataclass(frozen=True, eq=False)
class Start:
    """The state at t = 0. Every rank has all of it."""

    displacement: Floats  # (nodes, d)
    traction: Floats  # (elements, shape functions, d)
    forces: Floats  # (nodes, d): of the loads, the contacts and the supports
    loads: Floats  # (nodes, d): of the loads alone
    pressed: ContactHistory | None = None  # one row; None if no contact was solved for
    contact_traction: Floats | None = None  # as `Coupling.traction`
    warnings: tuple[str, ...] = ()  # warnings for the user

    def right(self, dofs: DofMap, own: slice) -> Floats:
        """The forces, as a rank's rows of a right-hand side."""
        forces = np.zeros(dofs.size + 1)  # the last takes what has the number -1
        forces[dofs.displacement] = self.forces
        return forces[own] * dofs.row_scale[own]


def _name(body: Body) -> str:
    return f"the body '{body.name}'" if body.name else "the body"


def _no_balance(case: Case, structure: StaticStructure, index: int) -> CaseError:
    nodes = structure.members[index].boundary
    left = (structure.applied + structure.pushes)[nodes]
    total = np.where(structure.preloads.held[nodes].any(axis=0), 0, left)
    force = total.sum(axis=0)
    force[np.abs(force) < 1e-9 * np.abs(left).sum()] = 0
    rest = f"A force of ({', '.join(f'{x:.3g}' for x in force)})" if force.any() else "A moment"
    return CaseError(
        f"{case.source}: time.start: {_name(case.bodies[index])} has no static equilibrium."
        f" {rest} is left over, so it would slide, turn or fly off. Hold it with a support, a"
        ' contact or more friction, switch a load on at the start with "H(t)", or use'
        ' time.start = "rest".'
    )


def _balance(
    case: Case, structure: StaticStructure, relaxation: Relaxation, resting: Resting
) -> tuple[Floats, Bools]:
    """Relax until the set of bodies that bear their weight is settled.

    Return the gravity that each bears, and the bodies that were let go: they touch something, but
    are in motion, and have no balance.
    """
    gravity = np.array([body.gravity for body in case.bodies])
    moving = np.array([any(body.velocity) or np.any(body.spin) for body in case.bodies])
    released = np.zeros(len(case.bodies), dtype=bool)
    resting.look(structure.displacement, structure.pushes)
    tried = None
    borne = gravity - resting.falling * ~resting.bodies(released)[:, None]
    while tried is None or not np.array_equal(tried, borne):
        loose = relaxation.run(borne)
        leaving = loose & moving & (borne * resting.falling).any(axis=1)
        if leaving.any():
            released |= leaving
        elif loose.any():
            raise _no_balance(case, structure, int(loose.argmax()))
        else:
            resting.look(structure.displacement, structure.pushes)
        tried = borne
        borne = gravity - resting.falling * ~resting.bodies(released)[:, None]
    return borne, released


def _datum_notices(case: Case, structure: StaticStructure, start: Start, fit: bool) -> list[str]:
    """In the plane, a net force moves an unbounded body by an amount that depends on a datum."""
    warnings = []
    if case.dimension == 2 and (fit or structure.preloads.supports.any()):
        for body, member in zip(case.bodies, structure.members, strict=True):
            forces = start.forces[member.boundary]
            net = np.abs(forces.sum(axis=0)).sum()
            if not body.mesh.bounded and net > 1e-2 * np.abs(forces).sum():
                warnings.append(
                    f"time.start: an overlap or a support puts a net force on {_name(body)}, which"
                    " is unbounded. In two dimensions that force depends on the size of the mesh,"
                    " beyond which the body counts as at rest. Preload it with a force instead."
                )
    return warnings


def _equilibrium(case: Case, dofs: DofMap, comm: Comm, cleanup: ExitStack) -> tuple[Case, Start]:
    with shared_errors(comm):
        preloads = find_preloads(case, dofs)
        obstacles = Obstacles(case)
        obstacles.at_rest()  # places the constraints
        overlap = -obstacles.gaps(np.zeros(preloads.forces.shape)).min(initial=0)
    structure = StaticStructure(case, dofs, preloads, obstacles.nodes, comm, cleanup)
    relaxation = Relaxation(case, obstacles, structure, comm)
    try:
        borne, released = _balance(case, structure, relaxation, Resting(case, preloads, obstacles))
    except SolverError:
        raise SolverError(
            "time.start: no static equilibrium was found. Check that the obstacles and supports"
            ' hold the bodies and leave them room, lower the friction, or use time.start = "rest".'
        ) from None
    fields = structure.fields()
    pressed = relaxation.pressed
    start = Start(
        np.where(preloads.held, preloads.supports, structure.displacement),
        np.vstack([field.traction for field in fields]),
        np.vstack([field.forces for field in fields]),
        preloads.forces,
        pressed and pressed._replace(slip=np.zeros(pressed.slip.shape)),
        relaxation.traction,
    )
    warnings = [
        f"time.start: {_name(case.bodies[index])} has no static equilibrium where it starts, so its"
        " weight acts only from t = 0 on. If it should rest there, add friction or a support."
        for index in np.flatnonzero(released)
    ]
    fit = overlap > 1e-9 * min(member.size for member in structure.members)
    warnings += _datum_notices(case, structure, start, fit)
    bodies = tuple(body.bearing(part) for body, part in zip(case.bodies, borne, strict=True))
    return replace(case, bodies=bodies), replace(start, warnings=tuple(warnings))


def find_start(case: Case, dofs: DofMap, comm: Comm) -> tuple[Case, Start]:
    """Collective. The state at t = 0, and the case to march from it.

    In that case gravity no longer moves the bodies that bear it.
    """
    if case.start == "rest":
        nodal = np.zeros(dofs.displacement.shape)
        return case, Start(nodal, np.zeros(dofs.traction.shape), nodal, nodal)
    with event("Equilibrium"), ExitStack() as cleanup:
        return _equilibrium(case, dofs, comm, cleanup)
