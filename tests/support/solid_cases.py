"""Small cases in three dimensions."""

import numpy as np
from model_cases import MATERIAL

BOX = {"shape": "box", "from": [0, 0, 0], "to": [1, 1, 2], "h": 0.25}
BALL = {"shape": "sphere", "center": [0, 0, 1], "radius": 1, "h": 0.45}
GROUND = {"shape": "half-space", "from": [-1, -1], "to": [1, 1], "h": 0.5}


def solid(geometry=BOX, **tables):
    return {"material": MATERIAL, "geometry": geometry, "time": {"end": 1}, **tables}


def pair(first, second, **tables):
    bodies = {"a": {"geometry": first}, "b": {"geometry": second}}
    bodies = {name: {"material": MATERIAL} | body for name, body in bodies.items()}
    return {"bodies": bodies, "time": {"end": 1}, **tables}


def zone(at, radius=0.04, h=0.01):
    return {"at": np.asarray(at).tolist(), "radius": radius, "h": h}
