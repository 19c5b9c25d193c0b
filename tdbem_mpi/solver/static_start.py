"""The state at t = 0: at rest, or in static equilibrium. A run marches the change from it.

The equilibrium is a static contact problem under the preloads, which are the loads and Dirichlet
conditions just before t = 0. A body that only contact holds has no static compliance. So the
problem is solved by proximal steps: in each, a weak spring ties the body's rigid-body motion to
where the last step left it, and a `ContactStep` finds the tractions. In equilibrium the springs
carry no force.

Only a body that rests on something has its weight balanced. Any other starts to fall at t = 0.
`find_initial_state`, at the end, is the entry point.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.bem.dense_lu import DenseLU
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.ownership import from_all
from tdbem_mpi.contact.recording import ContactHistory
from tdbem_mpi.contact.solvers.newton import Newton
from tdbem_mpi.contact.step import ComplianceStep
from tdbem_mpi.diagnostics.static_start import body_phrase, static_start_warnings
from tdbem_mpi.errors import CaseError, SolverError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, shared_errors, sum_in_place
from tdbem_mpi.runtime.petsc import event, managed
from tdbem_mpi.solver.static_structure import Preloads, StaticStructure, make_static_structure

# These were chosen by trial.
_TOLERANCE = 1e-11  # of the imbalance, which is relative to the loads on a body; for one body
_STALLED_TOLERANCE = 1e-4  # the same, for an imbalance that the steps no longer reduce
_PATIENCE = 4  # steps without a smaller imbalance, after which the iteration counts as stalled
_MAX_STEPS = 400
_UNRESISTED = 0.9999  # a step above this fraction of the one before meets no resistance
_MAX_TRAVEL = 0.1  # of its size: a body that moves farther without resistance has no equilibrium


@dataclass(frozen=True, eq=False)
class InitialState:
    """The state at t = 0. Every rank has all of it, but of contact only its own part."""

    displacement: Floats  # (nodes, d)
    traction: Floats  # (elements, shape functions, d)
    forces: Floats  # (nodes, d): of the loads, the contacts and the supports
    loads: Floats  # (nodes, d): of the loads alone
    contact: ContactHistory | None = None  # one row; None if no contact problem was solved
    contact_traction: Floats | None = None  # (constraints, d): the tractions behind that row
    warnings: tuple[str, ...] = ()

    def right_side(self, dofs: DofMap, owned: slice) -> Floats:
        """Return the initial nodal forces as the `owned` rows of a right-hand side."""
        forces = np.zeros(dofs.size + 1)  # the last entry takes what has the dof -1
        forces[dofs.displacement] = self.forces
        return forces[owned] * dofs.row_scale[owned]


def _touch_tolerance(mesh: Mesh) -> Floats:
    """Return the gap (nodes,) up to which a node counts as touching.

    It covers the distance between a curved boundary and its flat elements. For an arc that is a
    quarter of the element's length times the angle between their normals at its end.
    """
    angle = np.linalg.norm(mesh.true_normals - mesh.normals[:, None], axis=2).max(axis=1)
    tolerance = np.zeros(len(mesh.points))
    np.maximum.at(tolerance, mesh.elements, (0.26 * angle * mesh.diameters)[:, None])
    return tolerance + 1e-6 * mesh.diameters.min()


class _RestingBodies:
    """Decides which bodies rest on something at t = 0, and so have their weight balanced."""

    def __init__(self, case: Case, preloads: Preloads, obstacles: Obstacles) -> None:
        self._obstacles = obstacles
        self._starts = starts = case.node_starts[:-1]
        self._body_of_node = np.searchsorted(case.node_starts, obstacles.nodes, side="right") - 1
        tolerances = np.concatenate([_touch_tolerance(body.mesh) for body in case.bodies])
        self._tolerance = tolerances[obstacles.nodes]
        # A crack's tips hold nothing, and the forces on its two faces cancel.
        self._on_boundary = ~case.crack_nodes[:, None]
        held = np.logical_or.reduceat(preloads.held & self._on_boundary, starts)  # (bodies, d)
        forces = preloads.forces * self._on_boundary
        self.unsupported_gravity: Floats = np.array([body.gravity for body in case.bodies]) * ~held
        fixed = held.any(axis=1) | [not body.mesh.bounded for body in case.bodies]
        supported = fixed & ~self.unsupported_gravity.any(axis=1)
        resultant = np.abs(np.add.reduceat(forces, starts) * ~held).sum(axis=1)
        total = np.add.reduceat(np.abs(forces), starts).sum(axis=1)
        self._anchored = supported | (resultant > 1e-4 * total)  # or a net load presses it on
        self._lies_on: set[tuple[int, int]] = set()  # a body, and the one beneath; -1 if rigid

    def find_touching(self, displacement: Floats, contact_forces: Floats) -> None:
        """Collective. Record which body or rigid obstacle each body lies on.

        A body lies on what gravity presses it against. If contact forces act on the body, it lies
        on everything that it touches. Both arrays are (all nodes, d).
        """
        obstacles = self._obstacles
        if not obstacles.all_nodes.size:
            return
        constraints = obstacles.constraints
        gaps = obstacles.gaps(displacement[obstacles.nodes])
        loaded_nodes = (contact_forces * self._on_boundary).any(axis=1)
        in_contact = np.logical_or.reduceat(loaded_nodes, self._starts)
        lies_on = set()
        for i in np.flatnonzero(gaps <= 2 * self._tolerance.max(initial=0)):
            nodes = constraints.node[i, : constraints.terms[i]]
            factors = constraints.factor[i, : constraints.terms[i]]
            in_crack = not self._on_boundary[obstacles.nodes[nodes]].all()
            if in_crack or gaps[i] > np.abs(factors) @ self._tolerance[nodes]:
                continue
            # 1 for the body that is pushed along the normal, and -1 for the one opposite.
            signs = np.bincount(self._body_of_node[nodes], factors, len(self._starts)).round()
            for body in np.flatnonzero(signs):
                gravity = self.unsupported_gravity[body]
                lift = -signs[body] * constraints.frame[i, 0] @ gravity
                if in_contact[body] or lift >= 1e-6 * np.linalg.norm(gravity):
                    beneath = max(np.flatnonzero(signs == -signs[body]), default=-1)
                    lies_on.add((int(body), int(beneath)))
        self._lies_on.update(*from_all(lies_on, obstacles.comm))

    def mask(self, released: Bools) -> Bools:
        """Return the mask (bodies,) of the bodies that rest on something.

        A body rests if a support or a net load holds it, or if it lies on a rigid obstacle or on a
        resting body. Those in the mask `released` never count as resting.
        """
        resting: Bools = self._anchored & ~released
        carried_by = defaultdict(list)
        for body, beneath in self._lies_on:
            carried_by[beneath].append(body)
        unvisited = [-1, *np.flatnonzero(resting)]  # -1 stands for the rigid obstacles
        while unvisited:
            for body in carried_by[unvisited.pop()]:
                if not resting[body] and not released[body]:
                    resting[body] = True
                    unvisited.append(body)
        return resting


def _parallel_ratio(step: Floats, previous: Floats | None) -> float:
    """Return the factor from the `previous` step to this one if they are parallel, or else 0."""
    if previous is None or not previous.any():
        return 0.0
    ratio = float(np.vdot(step, previous) / np.vdot(previous, previous))
    return ratio if np.linalg.norm(step - ratio * previous) < 1e-5 * np.linalg.norm(step) else 0.0


class _AtOwnNodes:
    """The static structure, which has all contact nodes, as a `Structure` of contact/step.py."""

    def __init__(self, structure: StaticStructure, obstacles: Obstacles) -> None:
        self._structure = structure
        self._comm = obstacles.comm
        self._own = np.searchsorted(obstacles.all_nodes, obstacles.nodes)
        self.free = structure.free

    def increments(self, loads: Floats, forces: Floats | None) -> Floats:
        total = None
        if forces is not None:
            total = np.zeros(self.free.shape)
            total[self._own] = forces
            sum_in_place(total, self._comm)
        return np.asarray(self._structure.increments(loads, total)[self._own])

    def responses(self, forces: Sequence[Floats]) -> list[Floats]:
        return [self._structure.response(each) for each in forces]


class _ProximalIteration:
    """Proximal steps toward static equilibrium. Every rank takes the same decisions.

    Each step solves the static contact problem with a weak spring that ties each body's rigid-body
    motion to where the last step left it.

    Attributes:
        displacement: (all nodes, d), after the last step.
        history: the last step's contact solution as one row, with the iterations of all steps.
        contact: the contact step, or None if the case has no contact.
    """

    def __init__(
        self, case: Case, obstacles: Obstacles, structure: StaticStructure, cleanup: ExitStack
    ) -> None:
        self._obstacles = obstacles
        self._structure = structure
        self.displacement = np.zeros(structure.contact_forces.shape)
        self.history: ContactHistory | None = None
        self.contact = None
        if case.contacts:
            # The compliance is dense here, so Newton's method solves whatever the case asks for.
            static_case = replace(case, method=replace(case.method, constraint="end"))
            # The weak springs make it too ill-conditioned for GMRES.
            solver = managed(cleanup, Newton(None, None, DenseLU, direct=True))
            at_own_nodes = _AtOwnNodes(structure, obstacles)
            self.contact = ComplianceStep(static_case, obstacles, at_own_nodes, (), solver)
            managed(cleanup, self.contact)

    def _step(self) -> None:
        """Collective. Take one proximal step from `displacement`."""
        contact = self.contact
        if contact is None:
            self._structure.increments(self.displacement, None)
        else:
            previous = self.history
            with shared_errors(self._obstacles.comm):
                contact.prepare(1, np.zeros(2))
            contact.start_from(self.displacement, None if previous else 0 * contact.traction)
            self.history = self._obstacles.empty_history(1)
            # A penetration before the first step is a press fit, and must be pushed out.
            contact.solve(0, self.displacement, self.history, keep_penetration=previous is not None)
            self._obstacles.sum_totals(self.history)
            if previous:
                self.history.iterations[0] += previous.iterations[0]
        self.displacement = self.displacement + self._structure.last_increment

    def _steps_to_touch(self, step: Floats) -> float:
        """Collective. Return how often `step` (all nodes, d) can be repeated until a gap closes."""
        if self.contact is None:
            return np.inf
        obstacles = self._obstacles
        start = self.displacement[obstacles.nodes]
        gaps = obstacles.gaps(start)
        closing = gaps - obstacles.gaps(start + step[obstacles.nodes])
        approaching = (closing > 1e-6 * np.abs(step).max()) & (gaps > 1e-3 * closing)
        least = (gaps[approaching] / closing[approaching]).min(initial=np.inf)
        return min(from_all(float(least), obstacles.comm))

    def run(self, gravity: Floats) -> Bools:
        """Collective. Find the equilibrium under `gravity` (bodies, d), from the undeformed state.

        Return the mask of the bodies that have no equilibrium. Where successive increments form a
        geometric series, the iteration jumps to its sum, or to where another gap closes.
        """
        structure = self._structure
        structure.reset(gravity)
        self.displacement = np.zeros(self.displacement.shape)
        self.history = None
        previous = None
        least = np.inf
        stalled = 0
        travel = np.zeros(len(structure.bodies))  # without resistance, over each body's size
        # A body may carry all others, and the rounding of its contact forces grows with them.
        usual_tolerance = _TOLERANCE * len(structure.bodies)
        for _ in range(_MAX_STEPS):
            previous_forces = structure.contact_forces
            self._step()
            step = structure.last_increment
            errors = structure.imbalance(self.displacement, previous_forces)
            error = errors.max()
            stalled = stalled + 1 if error > _UNRESISTED * least else 0
            least = min(least, error)
            tolerance = _STALLED_TOLERANCE if stalled >= _PATIENCE else usual_tolerance
            # Only from the second step on has the contact search seen the deformed bodies.
            if previous is not None and error < tolerance:
                break
            ratio = _parallel_ratio(step, previous)
            previous = step
            if ratio < 0.5 or (ratio > _UNRESISTED and error < _STALLED_TOLERANCE):
                continue
            series_sum = ratio / (1 - ratio) if ratio < 1 else np.inf
            skipped = min(series_sum, self._steps_to_touch(step), 1e30)
            if ratio > _UNRESISTED:
                lengths = np.array([np.abs(step[b.nodes]).max() / b.size for b in structure.bodies])
                travel += np.where(errors > _STALLED_TOLERANCE, skipped * lengths, 0.0)
                if travel.max() > _MAX_TRAVEL:
                    return travel > _MAX_TRAVEL
            self.displacement = self.displacement + skipped * step
            previous = None
            least = np.inf
        return errors > _STALLED_TOLERANCE


def _no_equilibrium(case: Case, structure: StaticStructure, body: int) -> CaseError:
    """Return the refusal for a body without equilibrium, which names the unbalanced force."""
    nodes = structure.bodies[body].boundary
    forces = (structure.applied + structure.contact_forces)[nodes]
    net = np.where(structure.preloads.held[nodes].any(axis=0), 0, forces).sum(axis=0)
    net[np.abs(net) < 1e-9 * np.abs(forces).sum()] = 0
    what = f"A force of ({', '.join(f'{x:.3g}' for x in net)})" if net.any() else "A moment"
    return CaseError(
        f"{case.source}: time.start: {body_phrase(case.bodies[body])} has no static equilibrium."
        f" {what} is left over, so it would slide, rotate or fly off. Hold it with a support, a"
        ' contact or more friction, switch a load on at the start with "H(t)", or use'
        ' time.start = "rest".'
    )


def _balance_weights(
    case: Case, structure: StaticStructure, iteration: _ProximalIteration, resting: _RestingBodies
) -> tuple[Floats, Bools]:
    """Collective. Solve for equilibrium again and again, until the set of resting bodies is final.

    Return the gravity (bodies, d) that the equilibrium balances, and which bodies were released:
    they touch something, but have an initial velocity and no equilibrium under their weight.
    """
    gravity = np.array([body.gravity for body in case.bodies])
    moving = np.array([any(body.velocity) or np.any(body.spin) for body in case.bodies])
    released = np.zeros(len(case.bodies), dtype=bool)
    resting.find_touching(iteration.displacement, structure.contact_forces)
    tried = None
    while True:
        balanced = gravity - resting.unsupported_gravity * ~resting.mask(released)[:, None]
        if tried is not None and np.array_equal(tried, balanced):
            return balanced, released
        tried = balanced
        unbalanced = iteration.run(balanced)
        leaving = unbalanced & moving & (balanced * resting.unsupported_gravity).any(axis=1)
        if leaving.any():
            released |= leaving
        elif unbalanced.any():
            raise _no_equilibrium(case, structure, int(unbalanced.argmax()))
        else:
            resting.find_touching(iteration.displacement, structure.contact_forces)


def _equilibrium(
    case: Case, dofs: DofMap, comm: Comm, cleanup: ExitStack
) -> tuple[Case, InitialState]:
    """Collective. Solve for static equilibrium; return the case to march, and that state.

    The returned case omits the part of gravity that the equilibrium balances.
    """
    obstacles = Obstacles(case, comm)
    gaps = obstacles.gaps(obstacles.place_undeformed().displacement[0])
    penetration = -min(from_all(float(gaps.min(initial=0)), comm))
    structure = make_static_structure(case, dofs, obstacles.all_nodes, comm, cleanup)
    preloads = structure.preloads
    bodies = structure.bodies
    iteration = _ProximalIteration(case, obstacles, structure, cleanup)
    resting = _RestingBodies(case, preloads, obstacles)
    try:
        gravity, released = _balance_weights(case, structure, iteration, resting)
    except SolverError:
        raise SolverError(
            "time.start: no static equilibrium was found. Check that the obstacles and supports"
            " hold the bodies and that the bodies fit between them, lower the friction, or use"
            ' time.start = "rest".'
        ) from None
    field = structure.field()
    history = iteration.history
    press_fit = penetration > 1e-9 * min(body.size for body in bodies)
    warnings = static_start_warnings(
        case.bodies,
        released=released,
        boundary_forces=[field.forces[body.boundary] for body in bodies],
        displacement_imposed=bool(press_fit or preloads.prescribed.any()),
    )
    initial = InitialState(
        displacement=np.where(preloads.held, preloads.prescribed, iteration.displacement),
        traction=field.traction,
        forces=field.forces,
        loads=preloads.forces,
        contact=history._replace(slip=np.zeros(history.slip.shape)) if history else None,
        contact_traction=iteration.contact.traction if iteration.contact else None,
        warnings=warnings,
    )
    marched = [b.with_balanced_gravity(g) for b, g in zip(case.bodies, gravity, strict=True)]
    return replace(case, bodies=tuple(marched)), initial


def find_initial_state(case: Case, dofs: DofMap, comm: Comm) -> tuple[Case, InitialState]:
    """Collective. Return the case to march, and the state at t = 0 from which it starts.

    In the returned case, gravity does not accelerate a body whose weight that state balances.
    """
    if case.start == "rest":
        zero = np.zeros(dofs.displacement.shape)
        traction = np.zeros(dofs.traction.shape)
        return case, InitialState(displacement=zero, traction=traction, forces=zero, loads=zero)
    with event("Equilibrium"), ExitStack() as cleanup:
        return _equilibrium(case, dofs, comm, cleanup)
