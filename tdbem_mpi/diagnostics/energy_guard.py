"""The check during a run that no body gains energy without work.

The work X^T S X of a body's forces on its dofs is the energy of its waves, so its square root is a
norm on the histories X. The history that holds step n alone is the difference of those that end
with the steps n and n - 1. By the triangle inequality,

    x(n)^T S(0) x(n) <= (sqrt(work(n)) + sqrt(work(n - 1)))^2 <= 4 * the greatest work so far.

The left side, the energy of a step, is the work that its motion would take from rest. It grows with
an unstable solution, whereas the work stays constant while no force acts. The bound holds on any
mesh and for any step, as long as the discrete operator is passive; a pulse of one step reaches it
when it reflects. Contact, supports, prestress and incident waves are all just right-hand sides to
it, and the dofs leave out the free rigid-body motion and the static start.

The nonsymmetric formulation has no such norm. There the energy of a step is estimated by the
kinetic energy of a thin layer beneath the boundary.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.diagnostics.finished_run import body_label, format_coordinates
from tdbem_mpi.errors import SolverError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.model.case import Body, Case, Method
from tdbem_mpi.runtime.messages import body_key
from tdbem_mpi.runtime.parallel import Comm

# (2, bodies + 1): the last and the greatest work, as the guard counts it, on each body and on all.
WORK_DATASET = "restart/work"
_MOST_ENERGY = 4.5  # of a step, over the greatest work: the bound 4, and room for quadrature errors
_SOLVER_ERROR = 1e-9  # relative; a thousand times the solvers' default tolerance
_UNDERFLOW = 1e-250  # an energy below this may have lost its digits
_REFLECTION = 4  # a free surface doubles the velocity of an incident wave, and so its energy by 4
# For the advice, by trial. An S wave that crosses an element in so few steps is damped by them more
# than errors of quadrature feed it.
_STEPS_PER_ELEMENT = 2
_SLIVER = 30  # a triangle's longest edge, over its height
_STABLE_RINGS = 2  # of graded elements at a crack front


def _heights(mesh: Mesh) -> Floats:
    """Return each triangle's height over its longest edge, or each segment's length."""
    if mesh.dimension == 2:
        return mesh.lengths
    return 2 * mesh.measures / mesh.diameters


def _sum_at_dofs(space: FunctionSpace, numbers: Ints, values: Floats) -> Floats:
    """Add `values` (elements, basis functions) at the dofs with these `numbers`: (size,)."""
    sums = np.zeros(space.size + 1)  # the last entry collects the components without a dof
    np.add.at(sums, numbers, values[..., None])
    return sums[:-1]


def _layer_masses(space: FunctionSpace) -> Floats:
    """Return the mass (size,) that moves with each displacement dof, in the solver's units.

    It is that of a layer as deep as an S wave gets in a step, but no deeper than an element is
    wide, or than the body's mean half thickness.
    """
    mesh = space.mesh
    depths = np.minimum(space.cs, _heights(mesh))
    if mesh.bounded:
        depths = np.minimum(depths, mass_properties(mesh).volume / mesh.measures.sum())
    masses = space.displacement_element.lumped_mass(depths * mesh.measures)
    return _sum_at_dofs(space, space.displacement[mesh.elements], masses)


def _inverse_areas(space: FunctionSpace) -> Floats:
    """Return one over the area of each traction dof, and 0 at the other dofs, (size,)."""
    areas = space.traction_element.lumped_mass(space.mesh.measures)
    return _sum_at_dofs(space, space.traction, 1 / areas)


def _mesh_remedy(case: Case, body: Body) -> str | None:
    """Return the advice for a 3D body with very narrow triangles, or None if it has none."""
    mesh = body.mesh
    if mesh.cracks:
        for number, table in enumerate(case.document.get("crack", ())):
            if table["name"] in mesh.cracks and table.get("grading", 0) > _STABLE_RINGS:
                return f"Set crack[{number}].grading = {_STABLE_RINGS}."
    aspects = np.where(mesh.crack_elements, 0, mesh.diameters / _heights(mesh))
    worst = aspects.argmax()
    if aspects[worst] < _SLIVER:
        return None
    at = format_coordinates(mesh.points[mesh.elements[worst]].mean(axis=0), mesh.diameters[worst])
    return (
        f"A triangle near ({at}) is {aspects[worst]:.0f} times longer than wide. Lower"
        f" {body_key(body.name, 'geometry')}.h, or remove the narrow faces, until none is over"
        f" {_SLIVER} times."
    )


def _remedy(case: Case, body: Body) -> str:
    """Return what to change in a case whose `body` has gained energy by itself."""
    method = case.method
    if method.formulation == "nonsymmetric":
        return (
            'The nonsymmetric formulation is unstable here. Set method.formulation = "symmetric".'
        )
    if method.compression > Method.compression:
        return f"Set method.compression = {Method.compression:g}."
    if case.dimension == 3 and (advice := _mesh_remedy(case, body)):
        return advice
    size = float(np.median(body.mesh.sizes))
    step = max(size / (_STEPS_PER_ELEMENT * body.material.cs), 2 * case.step)
    return (
        "The steps are too short to damp the shortest waves of its mesh. Set time.step ="
        f" {step:.2g}, or keep the step and make its elements {step / case.step:.2g} times smaller."
    )


class EnergyGuard:
    """Ends a run at the first step whose energy is more than the work so far can have supplied.

    Every method is collective. Arrays of steps are (steps, this rank's dofs).
    """

    def __init__(self, case: Case, dofs: DofMap, owned: slice, comm: Comm) -> None:
        self._case = case
        self._dofs = dofs
        self._comm = comm
        self._steps = 0  # checked so far
        self._error = max(_SOLVER_ERROR, 10 * (case.method.tolerance or 0))
        body_of_row = np.repeat(np.arange(len(case.bodies)), np.diff(dofs.offsets))[owned]
        self._owned_bodies, self._first_rows = np.unique(body_of_row, return_index=True)
        self._signs = np.where(dofs.is_displacement[owned], -1.0, 1.0)  # as the rows are scaled
        # The energy that 1 stands for in each body's scaled equations.
        self._units = np.array(
            [
                m.density * m.cp**2 * (m.cp * case.step) ** (case.dimension - 2)
                for m in (body.material for body in case.bodies)
            ]
        )
        self._symmetric = case.method.formulation == "symmetric"
        if not self._symmetric:
            self._masses = np.concatenate([_layer_masses(space) for space in dofs.spaces])[owned]
            self._inverse_areas = np.concatenate([_inverse_areas(s) for s in dofs.spaces])[owned]
        # Of each body, and then of all bodies without the spurious work of contact.
        self._work = np.zeros(len(case.bodies) + 1)
        self._greatest_work = np.zeros(len(case.bodies) + 1)

    def _sum_by_body(self, *terms: Floats) -> Floats:
        """Sum each array of steps over every body's dofs on all ranks: (terms, steps, bodies)."""
        sums = np.zeros((len(terms), len(terms[0]), len(self._units)))
        for total, term in zip(sums, terms, strict=True):
            total[:, self._owned_bodies] = np.add.reduceat(term, self._first_rows, axis=1)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def _work_and_energy(
        self, x: Floats, right: Floats, history_sum: Floats, loads: Floats
    ) -> tuple[Floats, Floats]:
        """Return the work in each step, and the energy of each step, both (steps, bodies)."""
        signed = x * self._signs
        work = signed * right
        if self._symmetric:
            energy = work - signed * history_sum  # since S(0) x = right - history_sum
        else:
            energy = self._masses * x**2 / 2
            # An incident wave drives only the first equation, and brings its flux of energy.
            work += _REFLECTION * self._inverse_areas * loads**2
        if self._case.contacts:  # where contact cancels the loads, the solver's error drives x
            work += self._error * np.abs(loads * x)
        work, energy = self._sum_by_body(work, energy) * self._units
        return work, energy

    def check(
        self, x: Floats, right: Floats, history_sum: Floats, loads: Floats, spurious_work: Floats
    ) -> None:
        """Raise SolverError if the dofs x blow up in the next block of steps.

        `right` is the right-hand side with the contact forces and reactions, and `loads` is that
        without them. `spurious_work` (steps,) is what the contact constraints have created.
        """
        by_step, energy = self._work_and_energy(x, right, history_sum, loads)
        by_step = np.column_stack([by_step, by_step.sum(axis=1) - spurious_work])
        work = self._work + np.cumsum(by_step, axis=0)
        greatest = np.maximum(np.maximum.accumulate(work), self._greatest_work)
        # The least work that explains the step. A body cannot give back more than it got, either.
        needed = np.maximum(np.abs(energy) / _MOST_ENERGY, -work[:, :-1])
        of_all_bodies = greatest[:, -1:]
        of_each_body = greatest[:, :-1] + self._error * of_all_bodies + _UNDERFLOW
        by_itself = ~((needed <= of_each_body) & np.isfinite(needed))
        blown_up = by_itself
        if self._case.method.constraint == "mean":
            blown_up = by_itself | (needed > of_all_bodies + _UNDERFLOW)
        if blown_up.any():
            step, body = np.argwhere(blown_up)[0]
            finite = np.isfinite(needed[step, body])
            raise self._failure(self._steps + step + 1, body, finite, by_itself[step, body])
        self._steps += len(x)
        self._work = work[-1]
        self._greatest_work = greatest[-1]

    def _failure(self, step: int, index: int, finite: bool, by_itself: bool) -> SolverError:
        """Return the error for the body `index`, which has blown up in the given `step`."""
        case = self._case
        body = case.bodies[index]
        start = f"The solution blew up at t = {step * case.step:.4g}, in step {step}:"
        if not finite:
            return SolverError(
                f"{start} the energy of {body_label(body)} is not a finite number. Check the size"
                " and the units of the loads."
            )
        if by_itself:
            remedy = _remedy(case, body)
        else:
            remedy = 'The mean gap lets contact create energy. Set method.constraint = "end".'
        return SolverError(
            f"{start} {body_label(body)} has more energy than was put into it. {remedy}"
        )

    def checkpoint(self) -> dict[str, Floats]:
        """Return the dataset that `restore` reads."""
        return {WORK_DATASET: np.array([self._work, self._greatest_work])}

    def replay(self, x: Floats) -> None:
        """Take in the next stored steps of a resumed run, whose forces are not known.

        An older file does not store the work, so this bounds it generously: by the triangle
        inequality, and with the energy of a step as if all elements were the stiffest.
        """
        meshes = [space.mesh for space in self._dofs.spaces]
        stiffness = np.array([(m.measures * (1 + 1 / _heights(m))).max() for m in meshes])
        energy = self._sum_by_body(x**2)[0] * stiffness * self._units
        work = (np.sqrt(self._work[:-1]) + np.sqrt(energy).sum(axis=0)) ** 2
        self._steps += len(x)
        self._work = self._greatest_work = np.append(work, work.sum())

    def restore(self, file: Mapping[str, Any]) -> None:
        """Read the work from an open result or checkpoint, after its steps have been replayed."""
        if WORK_DATASET in file:
            self._work, self._greatest_work = file[WORK_DATASET][()]
