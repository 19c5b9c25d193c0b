"""Balls in 3D: Hertz's impact, and the partial slip of Cattaneo and Mindlin.

From scripts/, `python -m reproduction.mindlin` prints the tables. It also runs under mpirun.
"""

from typing import Any

import numpy as np
from mpi4py import MPI

from tdbem_mpi import Result, solve
from tdbem_mpi.io.result import STICK

STEEL = {"density": 7850.0, "young": 210e9, "poisson": 0.3}
MODULUS = STEEL["young"] / (1 - STEEL["poisson"] ** 2)
RADIUS = 0.01
SPEED = 1.0
FRICTION = 0.3
_PRESSING, _SHEARING = 2, 6  # steps, each far longer than a wave takes to cross a ball


def _zone(width: float, h: float) -> list[dict[str, Any]]:
    return [{"at": [0, 0, 0], "radius": 1.1 * width, "h": h}]


def _ball(side: int, width: float, h: float) -> dict[str, Any]:
    """Return a ball above or below the origin, refined for a contact of that radius."""
    shape = {"shape": "sphere", "center": [0, 0, side * RADIUS], "radius": RADIUS}
    return {"material": STEEL, "geometry": shape | {"h": 0.45 * RADIUS, "refine": _zone(width, h)}}


def sheared_balls(divisions: float) -> dict[str, Any]:
    """Two equal balls, held by their far halves, are pressed together and then shifted obliquely.

    The finer ball has elements of Hertz's radius over `divisions`.
    """
    width = RADIUS / 10
    upper = _ball(1, width, width / divisions)
    lower = _ball(-1, width, 1.2 * width / divisions)
    for ball in (upper, lower):
        ball["geometry"]["where"] = {"far": f"abs(z) > {0.5 * RADIUS}"}
    approach = 2 * width**2 / RADIUS
    step = 1e-3
    normal = f"{-approach} * min(1, t / {_PRESSING * step})"
    shift = f"{1.3 * FRICTION * approach} * max(0, t / {step} - {_PRESSING}) / {_SHEARING}"
    return {
        "bodies": {"upper": upper, "lower": lower},
        "boundary": [
            {"on": "upper.far", "displacement": [f"0.6 * {shift}", f"0.8 * {shift}", normal]},
            {"on": "lower.far", "displacement": [0, 0, 0]},
        ],
        "contact": [
            {"on": "upper.boundary", "against": "lower.boundary", "friction": {"coulomb": FRICTION}}
        ],
        "time": {"end": (_PRESSING + _SHEARING) * step, "step": step},
    }


def stick_radii(result: Result) -> np.ndarray:
    """For each step of shearing: Q / f P, and the radius of the stuck area over Hertz's."""
    force = result["contacts/force"][_PRESSING + 1 :, 0]
    stuck = (result["contact/state"][_PRESSING + 1 :] == STICK) @ result["contact/weight"]
    width = np.cbrt(0.75 * force[:, 2] * RADIUS / MODULUS)
    load_ratio = np.hypot(force[:, 0], force[:, 1]) / (FRICTION * force[:, 2])
    return np.column_stack([load_ratio, np.sqrt(stuck / np.pi) / width])


def impact_errors(elastic: bool, divisions: float, steps: int) -> list[float]:
    """A ball on a rigid flat, or on an `elastic` half-space: the relative errors of the peak force,
    the duration and the peak pressure.
    """
    modulus = MODULUS / (1 + elastic)
    density = STEEL["density"]
    duration = 5.08692 * RADIUS * (density / modulus) ** 0.4 * SPEED**-0.2
    force = 3.02953 * RADIUS**2 * density**0.6 * modulus**0.4 * SPEED**1.2
    width = np.sqrt(RADIUS * SPEED * duration / 2.94328)
    ball = _ball(1, width, width / divisions) | {"motion": {"velocity": [0, 0, -SPEED]}}
    bodies = {"ball": ball}
    obstacle = {"plane": {"normal": [0, 0, 1], "offset": 0}}
    if elastic:
        corner = np.full(2, 0.2 * RADIUS)
        zone = _zone(width, 1.2 * width / divisions)
        ground = {"shape": "half-space", "from": list(-corner), "to": list(corner), "h": corner[0]}
        bodies["ground"] = {"material": STEEL, "geometry": ground | {"refine": zone}}
        obstacle = {"against": "ground.surface"}
    time = {"end": 1.1 * duration, "step": duration / steps}
    result = solve(
        {"bodies": bodies, "contact": [{"on": "ball.boundary"} | obstacle], "time": time}
    )
    found = result.summary["contacts"]["0"]
    exact = {"peak_force": force, "duration": duration}
    exact["peak_pressure"] = 1.5 * force / (np.pi * width**2)
    return [found[name] / value - 1 for name, value in exact.items()]


def main() -> None:
    lines = ["| Ball on | Peak force | Duration | Peak pressure |", "| --- " * 4 + "|"]
    for name, elastic in (("a rigid flat", False), ("a half-space", True)):
        errors = impact_errors(elastic, 4, 80)
        lines.append(f"| {name} | {' | '.join(f'{error:+.1%}' for error in errors)} |")
    lines += ["", "| Q / f P | Stick radius / a | Mindlin's |", "| --- " * 3 + "|"]
    for load_ratio, radius in stick_radii(solve(sheared_balls(6))):
        lines.append(f"| {load_ratio:.3f} | {radius:.3f} | {np.cbrt(max(1 - load_ratio, 0)):.3f} |")
    if MPI.COMM_WORLD.rank == 0:
        print("\n".join(lines))


if __name__ == "__main__":
    main()
