"""Example 2: a patch of a half-plane, pressed on a floor and lifted."""

import numpy as np

from reproduction.drawing import LOAD, by_step, panels, row_at, surface
from reproduction.slopes import energy_errors, listed
from reproduction.workspace import FORMS, SYMMETRIC, Workspace
from tdbem_mpi import Result, load_case
from tdbem_mpi.post.convergence import changes, orders

COARSEST = {"geometry.h": 0.05, "time.step": None}  # the paper's step is the default, h / cP
TESTS = {"slit-1": "Test 1", "slit-2": "Test 2"}
INSTANTS = {"slit-1": (0.25, 0.5, 3.0), "slit-2": (0.05, 0.125, 0.175)}


def _histories(space: Workspace, results: dict[str, Result]) -> None:
    figure, axes = panels(2, 2)
    for (name, result), top, bottom in zip(results.items(), axes[:2], axes[2:], strict=True):
        top.plot(result.time, result.probes["mid"][:, 1])
        top.set(xlabel="t", ylabel="$u_2$ at x = 0", title=f"{TESTS[name]}, h = 0.025")
        t = np.linspace(0, 0.5, 401)
        pressure = result["contact/pressure"]
        load = load_case(name).bodies[0].tractions[0].components[1]
        middle = len(pressure[0]) // 2
        bottom.plot(t, load(0, 0, t), label="load $f_2$", **LOAD)
        by_step(bottom, result, pressure[:, middle], label=r"$\lambda_2$")
        bottom.set(xlabel="t", ylabel="traction at x = 0", xlim=(0, 0.5))
        bottom.legend()
    space.save(figure, "example2-histories")


def _deformations(space: Workspace, results: dict[str, Result]) -> None:
    figure, axes = panels(2, 2)
    for (name, result), pair in zip(results.items(), (axes[:2], axes[2:]), strict=True):
        for component, panel in enumerate(pair):
            for time, line in zip(INSTANTS[name], ("-", "--", "-."), strict=True):
                u = result.displacement[row_at(result, time), :, component]
                panel.plot(result.points[:, 0], u, line, label=f"t = {time:g}")
            panel.set(xlabel="x", ylabel=f"$u_{component + 1}$", xlim=(-0.2, 0.2))
            panel.set(title=TESTS[name], xticks=np.linspace(-0.2, 0.2, 5))
            panel.legend()
    space.save(figure, "example2-deformations")


def _multipliers(space: Workspace, results: dict[str, Result]) -> None:
    figure, axes = panels(1, 2)
    rows = []
    for (name, result), panel in zip(results.items(), axes, strict=True):
        x = result.points[result["contact/nodes"], 0].mean(axis=1)
        pressure = result["contact/pressure"]
        dt = result.time[1]
        surface(panel, result.time - dt / 2, x, pressure, r"$\lambda_2$")
        panel.set(ylabel="x", xlim=(0, 0.3), title=TESTS[name])
        in_contact = pressure > 1e-3 * pressure.max()
        ends = [
            result.time[at].max() for at in (in_contact[:, len(x) // 2], in_contact.any(axis=1))
        ]
        rows.append([TESTS[name], f"{pressure.max():.3f}", *(f"{end:.4g}" for end in ends)])
    space.save(figure, "example2-multipliers")
    header = ["", "Largest multiplier", "Last contact at x = 0", "Last contact anywhere"]
    space.table("Example 2, symmetric, h = 0.025", header, rows)


def _split_work(space: Workspace, levels: int) -> None:
    """A fixed floor does no work, but the multipliers of the mean constraint do."""
    of_load = []
    of_floor = []
    for level in range(levels):
        result = space.solve("slit-2", {**SYMMETRIC, **COARSEST}, level)
        lift = np.diff(result.displacement[:, result["contact/nodes"], 1].mean(axis=2), axis=0)
        of_floor.append((result["contact/pressure"][1:] * lift * result["contact/weight"]).sum())
        of_load.append(result.work[-1] - of_floor[-1])
    observed = orders([abs(change) for change in changes(of_load)])
    header = ["Of the multipliers", "Of the load", "Its orders"]
    rows = [[listed(of_floor, ".1e"), listed(of_load, ".5f"), listed(observed, ".2f")]]
    space.table("Example 2, Test 2, symmetric: the two parts of the work", header, rows)


def reproduce(space: Workspace) -> None:
    results = {name: space.solve(name, {**SYMMETRIC, **COARSEST}, level=1) for name in TESTS}
    _histories(space, results)
    _deformations(space, results)
    _multipliers(space, results)
    figure, axes = panels(1, 2)
    for (name, test), panel in zip(TESTS.items(), axes, strict=True):
        studies = {key: space.study(name, {**form, **COARSEST}, 5) for key, form in FORMS.items()}
        energy_errors(space, panel, f"Example 2, {test}", studies)
    space.save(figure, "example2-errors")
    _split_work(space, len(studies["symmetric"].h))
