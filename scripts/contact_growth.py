"""Measure how the cost of contact grows with the number of points and of bodies, on one rank.

    .venv/bin/python scripts/contact_growth.py [2d] [3d] [stack]

"2d" and "3d" time the contact step, with its solves, between two plates that collide face on, with
friction and on meshes that do not match. "stack" times the static start of a stack of blocks. The
times are CPU times. "3d" needs about 3 GB.
"""

import logging
import sys
import time
from typing import Any

import numpy as np
from mpi4py import MPI

from tdbem_mpi import load_case
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.solver.simulation import compile_once, simulation
from tdbem_mpi.solver.static_start import find_initial_state

MATERIAL = {"density": 1, "cp": 2, "cs": 1}
FRICTION = {"friction": {"coulomb": 0.3}}


def block(low: list[float], high: list[float], h: float) -> dict[str, Any]:
    if len(low) == 3:
        return {"shape": "box", "from": low, "to": high, "h": h}
    points = [low, [high[0], low[1]], high, [low[0], high[1]]]
    return {"shape": "polygon", "points": points, "sides": ["bottom", "r", "top", "l"], "h": h}


def plates(d: int, points: int) -> dict[str, Any]:
    width = round(points ** (1 / (d - 1))) - 1
    upper = block([0] * d, [width] * (d - 1) + [3], 1)
    lower = block([-1] * (d - 1) + [-3], [width + 1] * (d - 1) + [0], 2.9)
    motion = {"velocity": [2e-4] * (d - 1) + [-1e-3]}
    return {
        "bodies": {
            "a": {"material": MATERIAL, "geometry": upper, "motion": motion},
            "b": {"material": MATERIAL, "geometry": lower},
        },
        "contact": [{"on": "a.bottom", "against": "b.top"} | FRICTION],
        "time": {"end": 1.5, "step": 0.5},
    }


def stack(blocks: int) -> dict[str, Any]:
    body = {"material": MATERIAL, "motion": {"gravity": [0, -1e-6]}}
    floor = {"on": "b0.bottom", "plane": {"normal": [0, 1]}}
    between = [{"on": f"b{i}.top", "against": f"b{i + 1}.bottom"} for i in range(blocks - 1)]
    bodies = {f"b{i}": body | {"geometry": block([0, i], [2, i + 1], 0.5)} for i in range(blocks)}
    return {
        "bodies": bodies,
        "contact": [table | FRICTION for table in (floor, *between)],
        "time": {"end": 10, "step": 0.25, "start": "equilibrium"},
    }


def time_steps(d: int, points: int) -> float:
    """Print the time of each step without its history sum, and return that of the last."""
    with simulation(load_case(plates(d, points)), MPI.COMM_SELF) as run:
        contact = run.loop.contact
        assert contact is not None
        solve = contact.solve
        seconds = []

        def timed(*arguments: Any) -> Any:
            began = time.process_time()
            forces = solve(*arguments)
            seconds.append(time.process_time() - began)
            return forces

        setattr(contact, "solve", timed)  # noqa: B010
        while not run.finished:
            run.advance()
        histories = run.recorder.histories
        active = histories["contacts/pressed"].local[-1].sum()
        iterations = histories["iterations"].local[1:]
    print(f"{d}D, {active} active points: {np.round(seconds, 3)} s, {iterations} iterations")
    return seconds[-1]


def time_static_start(blocks: int) -> float:
    case = load_case(stack(blocks))
    dofs = make_dof_map(case)
    compile_once(case, MPI.COMM_SELF)
    seconds = np.inf
    for _ in range(3):
        began = time.process_time()
        find_initial_state(case, dofs, MPI.COMM_SELF)
        seconds = min(seconds, time.process_time() - began)
    print(f"static start of {blocks} blocks: {seconds:.2f} s")
    return seconds


def main() -> None:
    logging.disable(logging.WARNING)
    for study in sys.argv[1:] or ("2d", "3d", "stack"):
        if study == "stack":
            few, many = (time_static_start(blocks) for blocks in (40, 200))
        else:
            few, many = (time_steps({"2d": 2, "3d": 3}[study], n) for n in (1000, 4000))
        print(f"ratio {many / few:.1f}", flush=True)


if __name__ == "__main__":
    main()
