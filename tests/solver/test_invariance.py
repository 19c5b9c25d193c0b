"""A result must not depend on units, position or numbering."""

import numpy as np
import pytest
from problems import difference, run

CORNERS = np.array([0, 1.3, 1.3 + 0.4j, 0.6 + 0.5j, 0.5 + 1j, 1j])


def bracket(length=1.0, speed=1.0, density=1.0, angle=0.0, shift=0j, order=slice(None), roll=0):
    """A graded bracket that falls askew on a rough floor, while a pulse presses on it."""
    turn = np.exp(1j * angle)
    time = length / speed
    stress = density * speed**2

    def vector(z):
        return [float((z * turn).real), float((z * turn).imag)]

    points = np.roll(CORNERS * turn * length + shift, -roll)
    sides = np.roll(["foot", "a", "load", "b", "c", "d"], -roll)
    if order != slice(None):
        points = points[::-1]
        sides = np.roll(sides[::-1], -1)
    level = float((shift / turn).imag - 0.001 * length)
    return {
        "material": {"density": density, "young": stress, "poisson": 0.3},
        "geometry": {
            "shape": "polygon",
            "points": [[z.real, z.imag] for z in points.tolist()],
            "sides": sides.tolist(),
            "h": 0.1 * length,
            "grading": 2,
        },
        "time": {"end": 5 * time},
        "motion": {
            "velocity": vector((0.01 - 0.01j) * speed),
            "gravity": vector(-0.002j * speed / time),
        },
        "boundary": [{"on": "load", "pressure": f"{0.01 * stress!r} * H({0.77 * time!r} - t)"}],
        "contact": [
            {
                "on": "foot",
                "plane": {"normal": vector(1j), "offset": level},
                "friction": {"coulomb": 0.3},
            }
        ],
    }


@pytest.fixture(scope="module")
def plain():
    return run(bracket())


@pytest.mark.parametrize(
    "change",
    [
        {"length": 0.02, "speed": 5172.0, "density": 7850.0},  # metres and pascals
        {"length": 20.0, "speed": 5.172e6, "density": 7.85e-9},  # millimetres and megapascals
        {"angle": 0.7},
        {"shift": 3e4 - 2e4j},
        {"roll": 4},
        {"order": slice(None, None, -1)},
    ],
)
def test_the_same_problem_stated_otherwise(plain, change):
    result = run(bracket(**change))
    length = change.get("length", 1)
    turn = np.exp(1j * change.get("angle", 0))
    places = (result.points @ [1, 1j] - change.get("shift", 0)) / (length * turn)
    match = np.abs(places - (plain.points @ [1, 1j])[:, None]).argmin(axis=1)
    u = (result.displacement @ [1, 1j])[:, match] / (length * turn)
    assert difference(u, plain.displacement @ [1, 1j]) < 1e-6
    force = length * change.get("density", 1) * change.get("speed", 1) ** 2
    assert (
        difference(result.contact_force @ [1, 1j] / (force * turn), plain.contact_force @ [1, 1j])
        < 1e-6
    )
    assert difference(result.work / (force * length), plain.work) < 1e-6
