"""3D: a ball's impact after Hertz, its radiation, and Pekeris's point force."""

import numpy as np

from reproduction.solid_solutions import (
    hertz,
    measured_radiation,
    point_force,
    point_force_errors,
    radiated_fraction,
)
from reproduction.workspace import Settings, Workspace
from tdbem_mpi import Result, load_case

ON_A_FLAT: Settings = {"motion.velocity.0": 0, "contact.0.friction": None}  # of oblique-ball


def _impacts(space: Workspace) -> None:
    runs = [("rigid flat", "oblique-ball", {**ON_A_FLAT, "geometry.refine.0.h": 2e-4}, 1)]
    if not space.quick:
        runs += [("rigid flat", "oblique-ball", ON_A_FLAT, 1), ("half-space", "ball-drop", {}, 2)]
    rows = []
    for label, example, settings, elastic_bodies in runs:
        result = space.solve(example, settings)
        errors = [f"{error:+.2%}" for error in hertz(elastic_bodies).errors(result)]
        rows.append([label, len(result.elements), len(result.time) - 1, *errors])
    header = ["On a", "Triangles", "Steps", "Peak force", "Duration", "Peak pressure"]
    space.table("A steel ball: errors against Hertz", header, rows)


def _loss(result: Result) -> float:
    speeds = result["bodies/velocity"][[0, -1], 0, 2]
    return float(1 - (speeds[1] / speeds[0]) ** 2)


def _radiation(space: Workspace) -> None:
    """The rebound also holds the time steps' own loss, which is too large to extrapolate away."""
    default = load_case("ball-drop").step
    steps = [2 * default, default, default / 2]
    settings = [{} if step == default else {"time.step": step} for step in steps]
    results = [space.solve("ball-drop", setting) for setting in settings]
    rows = []
    for label, measure, degree in (("Radiated", measured_radiation, 1), ("Rebound", _loss, 2)):
        fractions = [measure(result) for result in results]
        fractions += [np.polyfit(steps, fractions, degree)[-1], radiated_fraction()]
        rows.append([label, *(f"{share:.3%}" for share in fractions)])
    header = ["", *(f"Step {step:.3g}" for step in steps), "Step 0", "Formula"]
    space.table("Fractions of the ball's energy", header, rows)


def _point_force(space: Workspace) -> None:
    rows = []
    for end in (30, 70):
        result = space.solve_case(load_case(point_force(end)))
        errors = [f"{error:.1%}" for error in point_force_errors(result)]
        rows.append([end, len(result.elements), *errors])
    space.table("Pekeris's point force", ["End", "Triangles", "L2 error", "After the pulse"], rows)


def reproduce(space: Workspace) -> None:
    _impacts(space)
    if not space.quick:
        _radiation(space)
        _point_force(space)
