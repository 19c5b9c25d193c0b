"""Problems in three dimensions with known answers, for the tests and scripts/check_solids.py."""

import numpy as np
from problems import DATA, run

QUARTER = {"density": 1, "cp": 3**0.5, "cs": 1}  # Poisson's ratio 1/4
FLOOR = {"on": "bottom", "plane": {"normal": [0, 0, 1]}}
# omega a / cS of a free sphere's lowest modes, after Lamb; and a traction that excites each.
MODES = {
    "torsional": (2.50113, ("-y * z", "x * z", "0")),
    "spheroidal": (2.63987, ("-x", "-y", "2 * z")),
    "breathing": (4.44000, ("x", "y", "z")),
}
CUBE_PROBES = {
    "loaded": [1, 1, 1],
    "top": [0.5, 0.5, 1],
    "far": [0, 0, 1],
    "side": [1, 0.5, 0.5],
    "foot": [0, 0, 0],
}


def sphere(triangles, **keys):
    return {"shape": "sphere", "radius": 1, "elements": triangles} | keys


def cuboid(h, to=(1, 1, 1), **keys):
    return {"shape": "box", "from": [0, 0, 0], "to": list(to), "h": h} | keys


def edge(geometry):
    """The typical one."""
    return geometry.get("h") or np.sqrt(16 * np.pi / (3**0.5 * geometry["elements"]))


def cavity_error(triangles):
    """A step pressure in a spherical cavity: the relative L2 error of the mean radial motion."""
    geometry = sphere(triangles, domain="exterior")
    time = {"end": 6, "step": edge(geometry) / QUARTER["cp"]}
    load = {"on": "boundary", "pressure": 4e-3}
    result = run({"material": QUARTER, "geometry": geometry, "time": time, "boundary": load})
    outward = result.points / np.linalg.norm(result.points, axis=1, keepdims=True)
    found = 1e3 * (result.displacement * outward).sum(axis=2).mean(axis=1)
    t = result.time
    decay = 2 / 3**0.5
    omega = decay * 2**0.5
    exact = 1 - np.exp(-decay * t) * (np.cos(omega * t) - decay / omega * np.sin(omega * t))
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def _strongest_frequency(signal, step):
    """By the matrix pencil method."""
    rows = np.lib.stride_tricks.sliding_window_view(signal, signal.size // 2)
    basis = np.linalg.svd(rows, full_matrices=False)[2][:8].T
    roots = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:], rcond=None)[0])
    waves = roots ** np.arange(signal.size)[:, None]
    sizes = np.abs(np.linalg.lstsq(waves, signal, rcond=None)[0]) * np.linalg.norm(waves, axis=0)
    return abs(np.angle(roots[sizes.argmax()])) / step


def frequency_errors(triangles):
    """The relative error of each of a free sphere's MODES, from one run."""
    geometry = sphere(triangles)
    step = 0.5 * edge(geometry) / QUARTER["cp"]
    pulse = "1e-3 * sin(pi * t / 1.2)^2 * H(1.2 - t)"
    loads = [
        {"on": "boundary", "traction": [f"{part} * {pulse}" for part in shape]}
        for _, shape in MODES.values()
    ]
    time = {"end": 10, "step": step}
    result = run({"material": QUARTER, "geometry": geometry, "time": time, "boundary": loads})
    x, y, z = result.points.T
    shapes = (-y * z, x * z, 0 * z), (-x, -y, 2 * z), (x, y, z)
    errors = {}
    for (name, (exact, _)), shape in zip(MODES.items(), shapes, strict=True):
        signal = np.einsum("tnd,dn->t", result.displacement[result.time > 2], np.array(shape))
        errors[name] = _strongest_frequency(signal, step) / exact - 1
    return errors


def bar_error(cells):
    """A bar of 1 x 1 x 2 without Poisson's effect hits a floor: the force's relative L1 error."""
    speed = 0.01
    result = run(
        {
            "material": {"density": 1, "young": 1, "poisson": 0},
            "geometry": cuboid(1 / cells, (1, 1, 2)),
            "time": {"end": 6},
            "motion": {"velocity": [0, 0, -speed]},
            "contact": FLOOR,
        }
    )
    exact = speed * np.diff(np.minimum(result.time, 4)) / np.diff(result.time)
    return np.abs(result["contact/force"][1:, 2] - exact).sum() / exact.sum()


def pressed_cube(cells):
    return {
        "material": QUARTER,
        "geometry": cuboid(1 / cells, where={"quarter": "(x > 0.5) * (y > 0.5) * (nz > 0.5)"}),
        "time": {"end": 3},
        "boundary": {"on": "quarter", "pressure": "0.01 * sin(pi * t)^2 * H(1 - t)"},
        "contact": FLOOR,
        "probe": [{"name": name, "at": at} for name, at in CUBE_PROBES.items()],
    }


def cube_error(cells):
    """The relative L2 error of all probes against explicit finite elements with 80 cells a side."""
    result = run(pressed_cube(cells))
    table = np.genfromtxt(DATA / "cube.csv", delimiter=",", names=True)
    found = np.hstack([result.probes[name] for name in CUBE_PROBES]).T
    columns = [table[f"u{axis}_{name}"] for name in CUBE_PROBES for axis in "xyz"]
    reference = np.array([np.interp(result.time, table["t"], column) for column in columns])
    return np.linalg.norm(found - reference) / np.linalg.norm(reference)


def free_vibration(geometry, ratio, steps, material=QUARTER):
    """Kick a free body off centre for one step, at cP dt / h = `ratio`.

    Return the largest speed beyond the rigid motion in each fifth of the run, over that in the
    first; and the relative change of the mean rigid velocity from the second fifth to the last.
    """
    step = ratio * edge(geometry) / material["cp"]
    kick = [f"{size} * H({step} - t)" for size in (1e-9, 3e-9, -2e-9)]
    result = run(
        {
            "material": material,
            "geometry": geometry | {"where": {"spot": "x + 2 * y + 3 * z > 3"}},
            "time": {"end": steps * step, "step": step},
            "boundary": {"on": "spot", "traction": kick},
        }
    )
    turns = [np.cross(axis, result.points) for axis in np.eye(3)]
    shifts = [np.broadcast_to(axis, result.points.shape) for axis in np.eye(3)]
    rigid = np.linalg.qr(np.reshape([*shifts, *turns], (6, -1)).T)[0]
    speeds = np.diff(result.displacement, axis=0).reshape(5, steps // 5, -1)
    along = speeds @ rigid
    rest = np.abs(speeds - along @ rigid.T).max(axis=(1, 2))
    means = along.mean(axis=1)
    return rest / rest[0], np.abs(means[-1] - means[1]).max() / np.abs(means[1]).max()
