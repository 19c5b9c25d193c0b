"""The tiny cases that a process solves first, so that all kernels are compiled or loaded."""

from typing import Any


def warm_up_cases() -> dict[str, dict[str, Any]]:
    """Return tiny cases, by name, that between them call every kernel."""
    material = {"density": 1, "cp": 2, "cs": 1}
    time = {"end": 24, "step": 2}
    friction = {"friction": {"coulomb": 0.3}}

    def body(shape: str, keys: dict[str, Any]) -> dict[str, Any]:
        return {"material": material, "geometry": {"shape": shape} | keys}

    def on_obstacles(tables: dict[str, Any], *obstacles: dict[str, Any]) -> dict[str, Any]:
        return tables | {"time": time, "contact": [{"on": "boundary"} | o for o in obstacles]}

    def two_bodies(a: dict[str, Any], b: dict[str, Any]) -> dict[str, Any]:
        contact = {"on": "a.boundary", "against": "b.boundary"}
        return {"bodies": {"a": a, "b": b}, "time": time, "contact": [contact]}

    def fault(shape: str, points: list[list[int]]) -> dict[str, Any]:
        return body(shape, {}) | {
            "crack": [{"name": "fault", "points": points, "h": 1}],
            "prestress": {"yy": -1e-3},
            "time": {"end": 1, "step": 0.5},
        }

    disk = body("disk", {"center": [0, 0], "radius": 1, "elements": 16})
    upper_disk = body("disk", {"center": [0, 2], "radius": 1, "elements": 16})
    pin = {"circle": {"center": [0, "-2 + 1e-5 * t"], "radius": 1}} | friction
    wall = {"plane": {"normal": [1, 0.1], "offset": -2}}
    cube = body("box", {"from": [-1, -1, -1], "to": [1, 1, 1], "h": 1})
    ball_by_corner = body("sphere", {"center": [1.7, 1.7, 1.7], "radius": 1, "elements": 20})
    rigid_ball = {"sphere": {"center": [0, 0, "-2 + 1e-5 * t"], "radius": 1}} | friction
    wall_3d = {"plane": {"normal": [1, 0.1, 0], "offset": -2}}
    square_fault = fault("space", [[0, 0, 0], [0, 0, 12], [12, 0, 12], [12, 0, 0]])
    return {
        "2d": on_obstacles(disk, pin, wall),
        "2d bodies": two_bodies(disk, upper_disk),
        "2d lattice": fault("plane", [[0, 0], [160, 0]]),
        "3d lattice": square_fault | {"contact": [{"on": "fault"} | friction]},
        "3d": on_obstacles(cube, rigid_ball, wall_3d),
        "3d bodies": two_bodies(cube, ball_by_corner),
    }
