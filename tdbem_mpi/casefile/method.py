"""The [time] and [method] tables: the time step, the discretisation, and their defaults."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.unmeshed_body import UnmeshedBody, bodies_of, impact_duration
from tdbem_mpi.diagnostics.discretisation import MAX_STABLE_RINGS
from tdbem_mpi.mesh.generate.subdivision import element_count
from tdbem_mpi.model.case import MAX_STEPS, Body, Contact, Material, Method
from tdbem_mpi.model.fields import Constant
from tdbem_mpi.runtime.messages import BadKeyError

# The default number of steps in a Hertzian impact, by dimension. In 2D the coefficient of
# restitution is then right to about 0.005, and in 3D the peak force to 1%.
_STEPS_IN_IMPACT = {2: 160, 3: 80}
# A body is nearly rigid beside another if its wave speed and impedance are so many times larger.
_RIGID_SPEED_RATIO = 5
_RIGID_IMPEDANCE_RATIO = 10
_PAPER_PRESET = {  # the defaults of method.preset = "paper"
    "traction_degree": 1,
    "free_traction": "solved",
    "multiplier": "element",
    "constraint": "mean",
    "solver": "uzawa-spacetime",
}


def _is_nearly_rigid(hard: Material, soft: Material) -> bool:
    """Return whether one material is far harder than another, by their P or their S waves.

    Rubber has fast P waves, but yields by shear.
    """
    return any(
        fast > _RIGID_SPEED_RATIO * slow
        and hard.density * fast > _RIGID_IMPEDANCE_RATIO * soft.density * slow
        for fast, slow in ((hard.cp, soft.cp), (hard.cs, soft.cs))
    )


def _is_quasi_static(
    index: int, bodies: Sequence[UnmeshedBody], contacts: Sequence[Contact]
) -> bool:
    """Return whether body `index` is loaded so slowly that the step need not follow its waves.

    It must have no cracks, loads or moving supports, and touch only deformable bodies that are far
    softer than itself. If it is a half-space with refinement zones, whose meshed surface may be as
    small as the contact area, those bodies need only be bounded. `contacts` are its own.
    """
    body = bodies[index]
    conditions = body.conditions
    if body.base_mesh.cracks or conditions.tractions or conditions.forces:
        return False
    prescribed = {part for support in conditions.displacements for part in support.components}
    if prescribed - {None, Constant(0.0)}:
        return False
    pairs = [bodies_of(contact) for contact in contacts]
    if not pairs or any(len(pair) == 1 for pair in pairs):
        return False
    others = [bodies[other] for pair in pairs for other in pair if other != index]
    mesh = body.outline_mesh
    if mesh.dimension == 3 and mesh.rim.size and body.base_mesh.refined:
        return all(other.outline_mesh.bounded for other in others)
    return all(_is_nearly_rigid(body.material, other.material) for other in others)


def default_step(
    bodies: Sequence[UnmeshedBody], contacts: Sequence[Contact], end: float, wave_body: int | None
) -> float:
    """Return the time step of a case that gives none.

    It is the least h / cP over the bodies that are not quasi-static, where h is a body's longest
    element. `wave_body`, the index of the body with incident waves, is never quasi-static. If a
    body in contact has refinement zones or is quasi-static, the step is shortened further to
    resolve the impact. If all bodies are quasi-static, the impact alone decides. `end` is the end
    time of the run.
    """
    contacts_of: list[list[Contact]] = [[] for _ in bodies]
    for contact in contacts:
        for index in bodies_of(contact):
            contacts_of[index].append(contact)
    quasi_static = np.array(
        [i != wave_body and _is_quasi_static(i, bodies, own) for i, own in enumerate(contacts_of)]
    )
    crossings = np.array([body.crossing_time for body in bodies])
    steps_in_impact = _STEPS_IN_IMPACT[bodies[0].outline_mesh.dimension]
    if quasi_static.all():
        step = max(float(crossings.max()), end / steps_in_impact)
    else:
        step = float(crossings[~quasi_static].min())
    for contact in contacts:
        pair = [bodies[index] for index in bodies_of(contact)]
        if any(body.base_mesh.refined for body in pair):
            finest = min(body.base_mesh.shortest / body.material.cp for body in pair)
        elif quasi_static[bodies_of(contact)].any():
            finest = float(crossings.min())
        else:
            continue
        step = min(step, max(impact_duration(contact, bodies, end) / steps_in_impact, finest))
    return step


def read_time(table: schema.Time, default: float, level: int) -> tuple[float, int]:
    """Return the time step, halved `level` times, and the number of steps.

    If the table gives no step, the `default` step is adjusted to divide time.end evenly.
    """
    if table.step is None:
        steps = int(element_count(table.end / default))
        step = table.end / steps
    else:
        step = table.step
        steps = max(1, math.ceil(table.end / table.step - 1e-9))
        if step > table.end * (1 + 1e-9):
            raise BadKeyError(
                "time.step", f"{step:g} is longer than time.end = {table.end:g}. Shorten the step."
            )
    step = step / 2**level
    steps = steps * 2**level
    if steps > MAX_STEPS:
        raise BadKeyError(
            "time.end" if table.step is None else "time.step",
            f"reaching t = {table.end:g} takes {steps:.7g} steps of {step:.3g}, and the limit is "
            f"{MAX_STEPS:,}. Shorten time.end or lengthen time.step, and check the units.",
        )
    return step, steps


def read_method(tables: schema.Common) -> Method:
    """Return the `Method` of a case, and write its dependent defaults into `tables.method`."""
    table = tables.method
    if table.preset == "paper":
        for name, value in _PAPER_PRESET.items():
            if name not in table.model_fields_set:
                setattr(table, name, value)
    nonsymmetric = table.formulation == "nonsymmetric"
    if table.traction_degree is None:
        table.traction_degree = 1 if nonsymmetric else 0
    if table.free_traction is None:
        # Without traction dofs on a cavity's wall, the error of an incident wave echoes inside it.
        table.free_traction = "solved" if table.traction_degree or tables.wave else "zero"
    if nonsymmetric and table.traction_degree == 0:
        raise BadKeyError(
            "method.traction_degree",
            "the nonsymmetric formulation is singular with piecewise constant tractions. Set it to"
            " 1.",
        )
    if nonsymmetric and table.free_traction == "zero":
        raise BadKeyError(
            "method.free_traction",
            "the nonsymmetric formulation needs traction unknowns on every side, also on free ones."
            ' Set it to "solved".',
        )
    if nonsymmetric and tables.crack:
        raise BadKeyError(
            "method.formulation",
            'only the symmetric formulation can solve for cracks. Set it to "symmetric".',
        )
    return Method(**{name: value for name, value in vars(table).items() if name != "preset"})


def choose_quadrature(method: Method, tables: schema.Common, bodies: Sequence[Body]) -> Method:
    """Return the method with the "fine" quadrature where a 3D mesh needs it and none was given.

    On a regular grid of triangles all element pairs have the same errors, which add up in the
    shortest waves, and friction turns those into slip. The finer rule costs little there. The thin
    elements of a strongly graded crack front also magnify the errors, and hardly damp them.
    """
    table = tables.method
    if bodies[0].mesh.dimension == 3 and "quadrature" not in table.model_fields_set:
        regular = any(body.mesh.is_uniform_sheet for body in bodies)
        rings = max((crack.grading or 0 for crack in tables.crack or ()), default=0)
        if regular or rings > MAX_STABLE_RINGS["default"]:
            table.quadrature = "fine"
    return replace(method, quadrature=table.quadrature)
