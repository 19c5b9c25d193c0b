"""Small solved cases in three dimensions, for the tests of exports and plots."""

from functools import cache

from mpi4py import MPI
from small_runs import BAR

from tdbem_mpi import load_case, solve

STEEL = {"density": 7850, "young": 210e9, "poisson": 0.3}
BLOCK = {"shape": "box", "from": [0, 0, 0], "to": [0.5, 0.5, 1], "h": 0.25}
CASES = {
    # It lands at t = 0.125 and presses with density * wave speed * speed = 0.002 until t = 1.125.
    "bar": {
        "material": BAR,
        "geometry": BLOCK,
        "time": {"end": 1.5, "step": 0.0625},
        "motion": {"velocity": [0, 0, -1e-3]},
        "contact": [
            {"name": "floor", "on": "bottom", "plane": {"normal": [0, 0, 1], "offset": -1.25e-4}}
        ],
        "probe": [{"name": "tip", "at": [0.2, 0.3, 1]}, {"name": "core", "at": [0.25, 0.25, 0.4]}],
    },
    # A rigid ball is pressed into open ground, and dragged along x.
    "dent": {
        "material": BAR,
        "geometry": {"shape": "half-space", "from": [-1, -1], "to": [1, 1], "h": 0.5},
        "time": {"end": 2.0, "step": 0.5},
        "contact": [
            {
                "on": "surface",
                "sphere": {"center": ["0.1*t", 0, "1 - 0.01*t"], "radius": 1},
                "friction": {"coulomb": 0.3},
            }
        ],
    },
    "cavity": {
        "material": BAR,
        "geometry": {
            "shape": "sphere",
            "center": [0, 0, 0],
            "radius": 1,
            "h": 0.6,
            "domain": "exterior",
        },
        "time": {"end": 1.0, "step": 0.25},
        "boundary": [{"on": "boundary", "pressure": 1e-3}],
    },
    "pair": {
        "bodies": {
            "a": {
                "material": BAR,
                "geometry": BLOCK | {"h": 0.5},
                "motion": {"velocity": [1e-3, 0, 0], "spin": [0, 0, 1e-4]},
            },
            "b": {
                "material": BAR,
                "geometry": BLOCK | {"from": [0.5001, 0, 0], "to": [1, 0.5, 1], "h": 0.5},
                "motion": {"gravity": [0, 0, -1e-3]},
            },
        },
        "time": {"end": 1.0, "step": 0.25},
        "contact": [{"on": "a.right", "against": "b.left"}, {"on": "b.bottom", "clearance": 1e-4}],
    },
}


@cache
def solved(name):
    return solve(load_case(CASES[name]), comm=MPI.COMM_SELF)
