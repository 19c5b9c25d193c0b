"""Small cases and error measures that the solver's tests share."""

from pathlib import Path

import numpy as np
from processes import execute, python

from tdbem_mpi import load_case, solve
from tdbem_mpi.io.hdf5 import has_parallel_hdf5

DATA = Path(__file__).parents[1] / "data"
SIDES = ["bottom", "right", "top", "left"]
PAPER = {"method.traction_degree": 1, "method.multiplier": "element", "method.constraint": "mean"}


def run(case, overrides=None, comm=None):
    return solve(load_case(case, overrides), comm)


def box(width, height, h, at=(0, 0)):
    corners = np.array([[0, 0], [width, 0], [width, height], [0, height]]) + at
    return {"shape": "polygon", "points": corners.tolist(), "sides": SIDES, "h": h}


def block(width=1.0, height=1.0, h=0.125, end=2.0, **tables):
    material = {"density": 1.0, "cp": 2.0, "cs": 1.0}
    return {"material": material, "geometry": box(width, height, h), "time": {"end": end}} | tables


def floor(offset=0.0, on="bottom", **keys):
    return {"on": on, "plane": {"normal": [0, 1], "offset": offset}} | keys


def difference(a, b):
    return np.abs(a - b).max() / np.abs(b).max()


def reference_error(result, name):
    """Relative L2 error of the boundary probes against a finite element history."""
    table = np.genfromtxt(DATA / f"{name}.csv", delimiter=",", names=True)
    error = norm = 0.0
    for probe, history in result.probes.items():
        if f"ux_{probe}" in table.dtype.names and probe != "com":
            for axis, values in zip("xy", history.T, strict=True):
                exact = table[f"u{axis}_{probe}"]
                error += np.sum((np.interp(table["t"], result.time, values) - exact) ** 2)
                norm += np.sum(exact**2)
    return np.sqrt(error / norm)


def force_error(result, exact, axis=1):
    """Relative L1 error of the contact force against the step means of exact(t)."""
    step = result.time[1]
    means = exact(result.time[:-1, None] + step * (np.arange(200) + 0.5) / 200).mean(axis=1)
    return np.abs(result.contact_force[1:, axis] - means).sum() / np.abs(means).sum()


def should_write_in_parallel():
    """Debian's h5py must; the wheel that goes with MPICH from PyPI cannot."""
    from mpi4py import MPI

    return has_parallel_hdf5() or MPI.get_vendor()[0] == "Open MPI"


def command(*arguments, ranks=1):
    return python("-m", "tdbem_mpi", *arguments, ranks=ranks)


def tdbem(*arguments, ranks=1, **options):
    return execute(command(*arguments, ranks=ranks), **options)
