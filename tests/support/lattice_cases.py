"""Small cases on flat regular meshes."""

import numpy as np
from problems import box

ROCK = {"density": 1.0, "cp": 1.0, "cs": 0.577}
WEAKENING = {"static": 0.6, "dynamic": 0.5, "distance": 4e-3}
TIGHT = {"compression": 1e-10}
_TILTED = np.array([[0, 0, 0], [10, 2, 3], [11, 13, 1], [1, 11, -2.0]])
_PULSE = "1e-3 * exp(-(t - 4)^2 / 4)"


def _half_space(dimension, half, end, **tables):
    corner = half if dimension == 2 else [half, half]
    geometry = {"shape": "half-plane" if dimension == 2 else "half-space", "h": 1}
    geometry |= {
        "from": np.negative(corner).tolist(),
        "to": corner,
        "absorber": 20 if dimension == 2 else 2,
    }
    return {"material": ROCK, "geometry": geometry, "time": end, "method": TIGHT} | tables


def _with_block(case):
    block = {"shape": "box", "from": [-1.2, -0.9, 0], "to": [0.8, 1.1, 2], "h": 1}
    if case["geometry"]["shape"] == "half-plane":
        block = box(5, 3, 1, at=(0.3, 0))
    velocity = [1e-3, 0, -1e-3][:: 1 if "from" in block else 2]
    bodies = {
        "ground": {name: case.pop(name) for name in ("material", "geometry")},
        "block": {"material": ROCK, "geometry": block, "motion": {"velocity": velocity}},
    }
    contact = {"on": "block.bottom", "against": "ground.surface", "friction": WEAKENING}
    return case | {"bodies": bodies, "contact": [contact]}


def _fault(points, prestress, end, friction):
    return {
        "material": ROCK,
        "geometry": {"shape": "plane" if len(points) == 2 else "space"},
        "crack": [{"name": "fault", "points": points, "h": 1}],
        "prestress": prestress,
        "time": end,
        "contact": [{"on": "fault", "friction": friction}],
        "method": TIGHT,
    }


_LINE_FORCE = _half_space(
    2, 30, {"end": 330, "step": 1}, force=[{"at": [3, 0], "value": [_PULSE] * 2}]
)
_PISTON = _half_space(3, 3, {"end": 40, "step": 1.3})
_PISTON["geometry"]["where"] = {"foot": "x < -2", "rest": "x > -1"}
_STAMP = "1e-3 * (0.1 * (x^2 + y^2) + 0.2 * sin(2 * x + y) + 0.2 - sin(t / 9))"

LATTICES = {
    "half-plane": _LINE_FORCE,  # long enough for the tail
    "linear tractions": _LINE_FORCE
    | {"method": TIGHT | {"formulation": "nonsymmetric", "traction_degree": 1}}
    | {"time": {"end": 40, "step": 1}},
    "line fault": _fault(
        [[-96, -128], [96, 128]],
        {"xx": -1e-3, "yy": -1e-3, "xy": "-1.2e-3 * exp(-(x / 30)^2)"},
        {"end": 60},
        WEAKENING,
    ),
    "block on a half-plane": _with_block(_half_space(2, 160, {"end": 15, "step": 1})),
    "skew fault": _fault(
        _TILTED.tolist(),
        {"zz": "-1e-3 * (1.2 - x / 8)", "xz": 4e-4, "yz": "4e-5 * y"},
        {"end": 150, "step": 1.2},  # long enough for the window to shift
        WEAKENING,
    ),
    "piston and stamp": _PISTON
    | {"boundary": [{"on": "foot", "displacement": [0, "free", _PULSE + " * min(t, 1)"]}]}
    | {"contact": [{"on": "rest", "clearance": _STAMP, "friction": {"tresca": 2e-6}}]},
    "long steps": _half_space(3, 4, {"end": 12, "step": 1})
    | {"time": {"end": 240, "step": 30}}
    | {
        "contact": [
            {"on": "surface", "clearance": _STAMP.replace("9", "200"), "friction": {"coulomb": 0.3}}
        ]
    },
    "strip": _fault(  # fewer rows and wave vectors across it than there may be ranks
        [[0, 0, 0], [2, 0, 0], [2, 110, 0], [0, 110, 0]],
        {"zz": "1e-3 * sin(y / 9)", "xz": 4e-4},
        {"end": 3e5, "step": 1e5},
        {"coulomb": 0.5},
    ),
    "block on a half-space": _with_block(_half_space(3, 3, {"end": 10, "step": 1})),
}
