"""Example 1: a plane wave in a square, without contact."""

import numpy as np

from reproduction.drawing import EXACT, error_curves, panels, surface
from reproduction.slopes import energy_errors, listed, slope
from reproduction.workspace import FORMS, NONSYMMETRIC, Workspace

COARSEST = {"geometry.h": 0.1}


def _solution(space: Workspace) -> None:
    result = space.solve("plane-wave", {**NONSYMMETRIC, **COARSEST}, level=1)
    t = result.time
    u = result.displacement
    figure, (left, right) = panels(1, 2)
    for name, y in (("top", 0.5), ("right", 0.0), ("bottom", -0.5)):
        left.plot(t, result.probes[name][:, 1], label=name)
        left.plot(t, np.maximum(t + y - 0.5, 0) - np.maximum(t - y - 1.5, 0), **EXACT)
    left.lines[-1].set_label("exact")
    left.set(xlabel="t", ylabel="$u_2$ at the midpoint", title="Non-symmetric form, h = 0.05")
    left.legend()
    surface(right, t, np.linspace(0, 4, u.shape[1], endpoint=False), u[..., 1], "$u_2$")
    right.set_yticks([0.5, 1.5, 2.5, 3.5], ["bottom", "right", "top", "left"])
    space.save(figure, "example1-solution")
    rows = [[f"{abs(u[..., 0]).max():.1e}", f"{abs(u[..., 1]).max():.3f}"]]
    space.table("Example 1, non-symmetric, h = 0.05", ["Largest u_1", "Largest u_2"], rows)


def _errors(space: Workspace) -> None:
    studies = {
        label: space.study("plane-wave", {**form, **COARSEST}, 4) for label, form in FORMS.items()
    }
    figure, (left, right) = panels(1, 2)
    h = studies["symmetric"].h
    error_curves(left, h, {label: study.l2_error for label, study in studies.items()}, 1.5)
    left.set(title="Example 1", ylabel="L2 error in space and time")
    rows = [
        [label, listed(s.l2_error, ".2e"), listed(s.l2_order, ".2f"), slope(h, s.l2_error)]
        for label, s in studies.items()
    ]
    space.table(f"Example 1: L2, h = {listed(h, '.3g')}", ["", "Error", "Orders", "Slope"], rows)
    energy_errors(space, right, "Example 1", studies, exact=2.0)
    space.save(figure, "example1-errors")


def reproduce(space: Workspace) -> None:
    _solution(space)
    _errors(space)
