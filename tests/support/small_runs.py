"""Small solved cases for the tests of exports and plots."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
from mpi4py import MPI

from tdbem_mpi import load_case, solve

BAR = {"density": 1.0, "young": 4.0, "poisson": 0.0}  # the wave speed is 2
ODD_NAMES = ['=1+1,"a"', "_$\\frac$;\r\n<波>"]


def block(left, width, height, h):
    corners = [[left, 0], [left + width, 0], [left + width, height], [left, height]]
    return {
        "shape": "polygon",
        "points": corners,
        "sides": ["bottom", "right", "top", "left"],
        "h": h,
    }


CASES = {
    # It lands at t = 0.1 and presses with density * wave speed * speed = 0.002 until t = 1.1.
    "impact": {
        "material": BAR,
        "geometry": block(0, 0.5, 1, 0.05),
        "time": {"end": 1.5, "step": 0.025},
        "motion": {"velocity": [0, -1e-3]},
        "contact": [{"on": "bottom", "plane": {"normal": [0, 1], "offset": -1e-4}}],
        "probe": [{"name": "tip", "at": [0.2, 1]}, {"name": "core", "at": [0.25, 0.5]}],
    },
    "cavity": {
        "material": BAR,
        "geometry": {
            "shape": "disk",
            "center": [0, 0],
            "radius": 1,
            "elements": 12,
            "domain": "exterior",
        },
        "time": {"end": 1.0, "step": 0.25},
        "boundary": [{"on": "boundary", "pressure": 1e-3}],
    },
    "punch": {
        "material": BAR,
        "geometry": {
            "shape": "line",
            "points": [[2, 0], [1, 0], [-1, 0], [-2, 0]],
            "sides": ["east", "top", "west"],
            "h": 0.25,
        },
        "time": {"end": 1.0, "step": 0.125},
        "boundary": [{"on": ["east", "west"], "displacement": [0, 0]}],
        "contact": [
            {
                "on": "top",
                "circle": {"center": [0, "3 - 0.02*t"], "radius": 3},
                "friction": {"coulomb": 0.3},
            }
        ],
    },
    "pair": {
        "bodies": {
            "a": {
                "material": BAR,
                "geometry": block(0, 1, 0.5, 0.25),
                "motion": {"velocity": [1e-3, 0]},
            },
            "b": {
                "material": BAR,
                "geometry": block(1.0001, 1, 0.5, 0.25),
                "motion": {"gravity": [0, -1e-3]},
            },
        },
        "time": {"end": 1.0, "step": 0.125},
        "contact": [{"on": "a.right", "against": "b.left"}, {"on": "b.bottom", "clearance": 1e-4}],
    },
}


@cache
def solved(name):
    return solve(load_case(CASES[name]), comm=MPI.COMM_SELF)


def saved(result, folder):
    path = folder / "result.h5"
    result.save(path, MPI.COMM_SELF)
    return str(path)


def oddly_named(result):
    """The result with awkward names for its probes, bodies and sides."""
    bodies = json.loads(result._attributes["bodies"])
    for body in bodies:
        body["name"] += ODD_NAMES[1]
        body["sides"] = {ODD_NAMES[1] + side: e for side, e in body["sides"].items()}
    names = {"probes": json.dumps(ODD_NAMES[: len(result.probes)]), "bodies": json.dumps(bodies)}
    contacts = [table | {"on": ODD_NAMES[1]} for table in result.case.get("contact", [])]
    names["case"] = json.dumps(result.case | {"contact": contacts})
    return replace(result, _attributes={**result._attributes, **names})


def truncated(result, rows):
    """The result of a run that ended after `rows` times."""
    count = len(result.time)
    datasets = {
        path: values[:rows] if np.shape(values)[:1] == (count,) else values
        for path, values in result._datasets.items()
    }
    return replace(result, _datasets=datasets)
