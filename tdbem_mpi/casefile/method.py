"""The time step, the method, and the warnings that tie the two to the mesh."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.mesh.generate.subdivision import whole_count
from tdbem_mpi.model.case import MAX_STEPS, Body, Contact, Method
from tdbem_mpi.runtime.messages import BadKeyError

_SAMPLES = 100_000  # of each formula, over space and time
_MOST_STEPS_ACROSS = 40  # a triangle; shorter waves are then too weakly damped
_STABLE_RINGS = {"default": 2, "fine": 4, "finest": 4}  # for each quadrature
_PAPER = {
    "traction_degree": 1,
    "free_traction": "solved",
    "multiplier": "element",
    "constraint": "mean",
    "solver": "uzawa-spacetime",
}


def read_time(table: schema.Time, default: float, level: int) -> tuple[float, int]:
    """The step, halved `level` times, and the number of steps."""
    if table.step is None:
        steps = int(whole_count(table.end / default))
        step = table.end / steps
    else:
        step = table.step
        steps = max(1, math.ceil(table.end / table.step - 1e-9))
        if step > table.end * (1 + 1e-9):
            raise BadKeyError(
                "time.step", f"{step:g} is longer than time.end = {table.end:g}. Shorten the step."
            )
    step = step / 2**level
    steps = steps << level
    if steps > MAX_STEPS:
        raise BadKeyError(
            "time.end" if table.step is None else "time.step",
            f"reaching t = {table.end:g} takes {steps:.7g} steps of {step:.3g}, and the limit is "
            f"{MAX_STEPS:,}. Shorten time.end or lengthen time.step, and check the units.",
        )
    return step, steps


def sample_times(step: float, steps: int, end: float, elements: int) -> Floats:
    """The times of the run; of a large one, only some, with 0, the first and the last."""
    count = max(32, _SAMPLES // elements)
    index: Floats = np.arange(steps + 1, dtype=np.float64)
    if count < steps:  # uneven spacing keeps the samples off the zeros of a periodic load
        index = np.append(0.0, np.round(np.linspace(1, steps**0.8, count) ** 1.25))
    return np.minimum(step * index, end)


def _rings(tables: schema.Common, bodies: Sequence[Body]) -> list[int]:
    """Along the front of each crack in space."""
    return [crack.grading or 0 for crack in tables.crack or () if bodies[0].mesh.dimension == 3]


def ring_notices(tables: schema.Common, bodies: Sequence[Body]) -> Iterator[str]:
    most = _STABLE_RINGS[tables.method.quadrature]
    for index, rings in enumerate(_rings(tables, bodies)):
        if rings > most:
            yield (
                f"crack[{index}].grading: with {rings} rings along the front, a long run can blow"
                f" up. Give at most {most}; 2 rings give K to about 1%."
            )


def suit_quadrature(method: Method, tables: schema.Common, bodies: Sequence[Body]) -> Method:
    """On a regular grid of triangles all pairs have the same errors, which add up in the shortest
    waves, and friction turns those into slip. The finer rule costs little there. Thin rings along
    the front of a crack magnify the errors, and are hardly damped.
    """
    regular = any(body.mesh.dimension == 3 and body.mesh.is_even_sheet for body in bodies)
    table = tables.method
    rings = max(_rings(tables, bodies), default=0)
    if (regular or rings > _STABLE_RINGS["default"]) and "quadrature" not in table.model_fields_set:
        table.quadrature = "fine"
    return replace(method, quadrature=table.quadrature)


def check_friction(contact: Contact, method: Method) -> None:
    if method.solver == "uzawa-spacetime" and contact.friction and contact.friction.distance:
        raise BadKeyError(
            f"{contact.key}.friction",
            'slip weakening must be solved step by step. Set method.solver = "newton".',
        )


def read_method(table: schema.Method, waves: bool) -> Method:
    """Fills in the defaults that depend on other keys.

    Without traction unknowns, the error of incident `waves` would echo inside a cavity.
    """
    if table.preset == "paper":
        for name, value in _PAPER.items():
            if name not in table.model_fields_set:
                setattr(table, name, value)
    nonsymmetric = table.formulation == "nonsymmetric"
    if table.traction_degree is None:
        table.traction_degree = int(nonsymmetric)
    if table.free_traction is None:
        table.free_traction = "solved" if table.traction_degree or waves else "zero"
    if nonsymmetric and table.traction_degree == 0:
        raise BadKeyError(
            "method.traction_degree",
            "the nonsymmetric formulation is singular with constant tractions. Set it to 1.",
        )
    if nonsymmetric and table.free_traction == "zero":
        raise BadKeyError(
            "method.free_traction",
            'the nonsymmetric formulation needs tractions on every side. Set it to "solved".',
        )
    return Method(**{name: value for name, value in vars(table).items() if name != "preset"})


def stability_notices(bodies: Sequence[Body], step: float, method: Method) -> Iterator[str]:
    """Of the steps that are known to be unstable."""
    for body in (body for body in bodies if body.mesh.dimension == 3 and body.mesh.bounded):
        crossing = float(np.median(body.mesh.boundary.sizes)) / body.material.cs
        if crossing > _MOST_STEPS_ACROSS * step:
            where = f" of '{body.name}'" if body.name else ""
            yield (
                f"time.step: an S wave takes {crossing / step:.0f} steps to cross an element"
                f"{where}, and with over {_MOST_STEPS_ACROSS} a long run can blow up. Use a step of"
                f" at least {1.1 * crossing / _MOST_STEPS_ACROSS:.2g}, or smaller elements."
            )
    for body in bodies if method.formulation == "nonsymmetric" else ():
        crossing = body.mesh.lengths.min() / body.material.cp
        if step > 1.1 * crossing:
            where = f" of '{body.name}'" if body.name else ""
            yield (
                f"time.step: cp dt/h is {step / crossing:.3g} on the smallest element{where}, and "
                "the nonsymmetric formulation is unstable at many ratios above 1. Use a step of "
                f"at most {crossing:.3g}, or the symmetric formulation."
            )
