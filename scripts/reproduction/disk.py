"""Example 4: a rising floor throws a disk."""

import numpy as np

from reproduction.drawing import LOAD, by_step, error_curves, panels, row_at
from reproduction.slopes import listed, slope
from reproduction.workspace import METHODS, SYMMETRIC, Workspace
from tdbem_mpi import Result
from tdbem_mpi.post.convergence import richardson

COARSEST = {"geometry.elements": 32, "time.step": 0.02}
CENTRE = {"probe.3": {"name": "centre", "at": [0, 0]}}
END = {**SYMMETRIC, "method.constraint": "end"}
INSTANTS = (0.0, 0.35, 0.5, 1.0, 1.5)


def _motion(space: Workspace) -> None:
    figure, (heights, shapes, force) = panels(1, 3)
    results = {
        label: space.solve("disk", {**method, **COARSEST, **CENTRE}, level=1)
        for label, method in METHODS.items()
    }
    result = results["paper's method"]
    heights.plot(result.time, result["obstacles/0/offset"], label="floor g", **LOAD)
    heights.plot(result.time, result.probes["bottom"][:, 1] - 0.2, label="bottom B")
    heights.plot(result.time, result.probes["centre"][:, 1], "--", label="centre C")
    heights.set(xlabel="t", ylabel="height", ylim=(-0.4, 1.6))
    heights.legend()
    for time in INSTANTS:
        outline = result.points + result.displacement[row_at(result, time)]
        shapes.plot(*np.vstack([outline, outline[:1]]).T, label=f"t = {time:g}")
    shapes.set(xlabel="x", ylabel="y", aspect="equal", xlim=(-0.4, 1.2))
    shapes.legend(loc="center right")
    rows = []
    for label, result in results.items():
        vertical = result.contact_force[:, 1]
        dt = result.time[1]
        by_step(force, result, vertical, label=label)
        touching = result.time[vertical > 1e-6 * vertical.max()]
        speed = dt * vertical.sum() / (np.pi * 0.2**2)
        rows.append([label, f"{touching[0] - dt:.2f} to {touching[-1]:.2f}", f"{speed:.4f}"])
    force.set(xlabel="t", ylabel="contact force", xlim=(0.2, 0.6), ylim=(0, 1.05))
    force.legend()
    space.save(figure, "example4-motion")
    space.table("Example 4, 64 elements", ["", "Contact", "Impulse / mass"], rows)


def _floor_work(result: Result) -> float:
    """The force times the floor's own motion. In the exact solution it equals the work."""
    return float(result.contact_force[1:, 1] @ np.diff(result["obstacles/0/offset"]))


def _errors(space: Workspace) -> None:
    methods = {"paper's method": SYMMETRIC, "with constraint end": END}
    studies = {key: space.study("disk", {**m, **COARSEST}, 4) for key, m in methods.items()}
    h = studies["paper's method"].h
    runs = (space.solve("disk", {**SYMMETRIC, **COARSEST}, level) for level in range(len(h)))
    floor = [_floor_work(result) for result in runs]
    limit = richardson(floor) or floor[-1]
    works = {label: study.work for label, study in studies.items()}
    works["floor's work"] = floor
    errors = {label: [abs(work - limit) for work in values] for label, values in works.items()}
    figure, (left, right) = panels(1, 2)
    error_curves(left, h, errors, 1)
    left.set(title="Example 4", ylabel="squared energy error", ylim=(1e-6, None))
    left.legend(loc="lower right", fontsize="small")
    error_curves(right, h, {label: study.l2_error for label, study in studies.items()}, 1.5)
    right.set(title="Example 4", ylabel="L2 distance from the finest level")
    space.save(figure, "example4-errors")
    rows = [[key, listed(works[key], ".5f"), slope(h, errors[key])] for key in works]
    title = f"Example 4: squared energy against {limit:.5f}, h = {listed(h, '.3g')}"
    space.table(title, ["", "Work", "Slope"], rows)
    rows = [
        [key, listed(s.l2_error, ".1e"), listed(s.l2_order, ".2f")] for key, s in studies.items()
    ]
    space.table("Example 4: L2 distance from the finest level", ["", "Distance", "Orders"], rows)


def reproduce(space: Workspace) -> None:
    _motion(space)
    _errors(space)
