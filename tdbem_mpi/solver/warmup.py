"""Compile on rank 0 first, so that the ranks do not race on numba's cache."""

import logging
from collections.abc import Callable
from typing import Any

from tdbem_mpi.casefile.load import load_case
from tdbem_mpi.model.case import Case, OtherBody
from tdbem_mpi.runtime.parallel import Comm, root_first
from tdbem_mpi.runtime.simd import link


def _disk(height: float) -> dict[str, Any]:
    geometry = {"shape": "disk", "center": [0, height], "radius": 1, "elements": 16}
    return {"material": {"density": 1, "cp": 2, "cs": 1}, "geometry": geometry}


def _cube(height: float) -> dict[str, Any]:
    geometry = {"shape": "box", "from": [-1, -1, height - 1], "to": [1, 1, height + 1], "h": 1}
    return {"material": {"density": 1, "cp": 2, "cs": 1}, "geometry": geometry}


def _fault(shape: str, points: list[list[int]]) -> dict[str, Any]:
    return {
        "material": {"density": 1, "cp": 2, "cs": 1},
        "geometry": {"shape": shape},
        "crack": [{"name": "fault", "points": points, "h": 1}],
        "prestress": {"yy": -1e-3},
        "time": {"end": 1, "step": 0.5},
    }


# Tiny cases that between them call every kernel. A run rehearses only those of its own kind.
_PIN = {"circle": {"center": [0, "-2 + 1e-5 * t"], "radius": 1}, "friction": {"coulomb": 0.3}}
_WALL = {"plane": {"normal": [1, 0.1], "offset": -2}}
_BALL = {"sphere": {"center": [0, 0, "-2 + 1e-5 * t"], "radius": 1}, "friction": {"coulomb": 0.3}}
_FLOOR = {"plane": {"normal": [1, 0.1, 0], "offset": -2}}
_BY_A_CORNER = {"shape": "sphere", "center": [1.7, 1.7, 1.7], "radius": 1, "elements": 20}
_TIME = {"end": 24, "step": 2}
_REHEARSALS: dict[str, dict[str, Any]] = {
    "plane": _disk(0)
    | {"time": _TIME, "contact": [{"on": "boundary"} | obstacle for obstacle in (_PIN, _WALL)]},
    "plane bodies": {
        "bodies": {"a": _disk(0), "b": _disk(2)},
        "time": _TIME,
        "contact": [{"on": "a.boundary", "against": "b.boundary"}],
    },
    "plane lattice": _fault("plane", [[0, 0], [160, 0]]),
    "space lattice": _fault("space", [[0, 0, 0], [0, 0, 12], [12, 0, 12], [12, 0, 0]])
    | {"contact": [{"on": "fault", "friction": {"coulomb": 0.3}}]},
    "space": _cube(0)
    | {"time": _TIME, "contact": [{"on": "boundary"} | obstacle for obstacle in (_BALL, _FLOOR)]},
    "space bodies": {
        "bodies": {"a": _cube(0), "b": _cube(0) | {"geometry": _BY_A_CORNER}},
        "time": _TIME,
        "contact": [{"on": "a.boundary", "against": "b.boundary"}],
    },
}
_done: set[str] = set()


def _kinds(case: Case) -> list[str]:
    name = "plane" if case.dimension == 2 else "space"
    between = any(isinstance(contact.obstacle, OtherBody) for contact in case.contacts)
    flat = any(body.mesh.is_even_sheet for body in case.bodies)
    return [name, *[f"{name} bodies"] * between, *[f"{name} lattice"] * flat]


def compile_once(case: Case, comm: Comm, solve_alone: Callable[[Case], None]) -> bool:
    """Collective. Later runs load the cached machine code and compile nothing.

    Return whether any rank had yet to load it.
    """
    missing = [kind for kind in _kinds(case) if kind not in _done]

    def rehearse() -> None:
        if not _done and link():
            logging.getLogger("tdbem_mpi").info("Compiling the kernels; later runs will load them")
        for kind in missing:
            solve_alone(load_case(_REHEARSALS[kind]))
            _done.add(kind)

    needed = bool(comm.allreduce(len(missing)))
    if needed:
        root_first(comm, rehearse)
    return needed
