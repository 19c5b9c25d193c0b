"""Example 3: a square in the corner of two walls."""

import numpy as np

from reproduction.drawing import LOAD, panels
from reproduction.slopes import energy_errors
from reproduction.workspace import FORMS, METHODS, NONSYMMETRIC, Workspace
from tdbem_mpi import load_case

COARSEST = {"geometry.h": 0.1, "time.end": 2.0}
TESTS = {"square-1": "Test 1", "square-2": "Test 2"}
EXACT_WORK = {"square-1": 0.02, "square-2": 0.04}  # at t = 2, of one bar and of two crossed bars
BOUNCE_WORK = 0.009


def _histories(space: Workspace, name: str) -> None:
    result = space.solve(name, {**NONSYMMETRIC, "geometry.h": 0.05})
    figure, axes = panels(2, 2)
    for side, panel in zip(("top", "right", "bottom", "left"), axes, strict=True):
        panel.plot(result.time, result.probes[side][:, 0], "--", label="$u_1$")
        panel.plot(result.time, result.probes[side][:, 1], label="$u_2$")
        if side == "top":
            panel.axhline(-0.1, label="load $f_2$", **LOAD)
        panel.set(xlabel="t", ylabel="displacement", ylim=(-0.21, 0.05))
        panel.set_title(f"{TESTS[name]}, midpoint of the {side} side")
        panel.legend(loc="upper center", ncols=3)
    space.save(figure, f"example3-{name}")


def _bounces(space: Workspace) -> None:
    h = 0.05 if space.quick else 0.0125
    load = load_case("square-bounce").bodies[0].tractions[0].components[1]
    figure, (top, bottom, work, zoom) = panels(2, 2)
    t = np.linspace(0, 4, 2001)
    top.plot(t, 0.1 * load(0, 0.5, t), label="load $f_2$ / 10", **LOAD)
    rows = []
    for (label, method), line in zip(METHODS.items(), ("-", "--"), strict=True):
        result = space.solve("square-bounce", {**method, "geometry.h": h, "time.step": None})
        shown = result.time > 1 - h / 2
        late = result.work[shown]
        for panel, side in ((top, "top"), (bottom, "bottom")):
            panel.plot(result.time, result.probes[side][:, 1], line, linewidth=1, label=label)
            panel.set(xlabel="t", ylabel=f"$u_2$ at the {side} midpoint")
        work.plot(result.time, result.work, line, label=label)
        zoom.plot(result.time[shown], late / late[0] - 1, line, label=label)
        impulse = h * result.contact_force[:, 1].sum()
        rows.append([label, f"{late[0]:.6f}", f"{np.ptp(late) / late[0]:.1e}", f"{impulse:.1e}"])
    top.legend(loc="upper left", fontsize="small")
    work.set(xlabel="t", ylabel="work")
    work.legend()
    zoom.set(xlabel="t", ylabel="work / work at t = 1, minus 1")
    space.save(figure, "example3-bounces")
    header = ["", f"Work at t = 1 (exact {BOUNCE_WORK})", "Its range until t = 4", "Floor impulse"]
    space.table(f"Example 3, bounces, h = {h}", header, rows)


def reproduce(space: Workspace) -> None:
    figure, axes = panels(1, 2)
    for (name, test), panel in zip(TESTS.items(), axes, strict=True):
        _histories(space, name)
        studies = {key: space.study(name, {**form, **COARSEST}, 4) for key, form in FORMS.items()}
        energy_errors(space, panel, f"Example 3, {test}", studies, EXACT_WORK[name])
    space.save(figure, "example3-errors")
    _bounces(space)
