"""Seeded scenes of steel disks and polygons that fly at each other, and what must hold in them."""

import itertools

import numpy as np

from tdbem_mpi import solve
from tdbem_mpi.io.result import stored_run

STEEL = {"density": 7850, "young": 210e9, "poisson": 0.3}
RADIUS = 0.005
SPEED = 10.0
LIMITS = {"overlap": 0.05, "reported overlap": 0.05, "momentum": 1e-6, "energy gain": 1e-9}
LIMITS |= {"flight": 0.01, "swap": 0.02}


def _outline(rng):
    """Around the origin, with elements of about 2 mm; a disk's is its polygon."""
    if rng.random() < 0.5:
        count = int(rng.integers(16, 25))
        return RADIUS * np.exp(2j * np.pi * np.arange(360) / 360), {"elements": count}
    count = int(rng.integers(3, 7))
    angle = 2 * np.pi * (np.arange(count) + rng.uniform(-0.2, 0.2, count) + rng.random()) / count
    return RADIUS * np.exp(1j * angle), {"h": rng.uniform(0.0015, 0.0025)}


def _are_separated(first, second, gap):
    """Whether a line between two convex outlines leaves `gap` free."""
    directions = np.exp(-2j * np.pi * np.arange(180) / 180)[:, None]
    return (
        (second * directions).real.min(axis=1) - (first * directions).real.max(axis=1)
    ).max() > gap


def scene(seed):
    """The bodies close in on a common centre, from gaps of a tenth of a millimetre or two.

    Every third scene has a floor, and every other one friction.
    """
    rng = np.random.default_rng(seed)
    bodies = {}
    outlines = []
    count = 2 + seed % 4
    for name in "abcde"[:count]:
        shape, keys = _outline(rng)
        direction = np.exp(1j * rng.uniform(0, np.pi))
        gap = rng.uniform(2e-5, 2e-4)
        distance = 2.1 * RADIUS * len(outlines) + RADIUS * bool(outlines)
        for stride in (2e-3, 2e-4, 1e-5) if outlines else ():
            while all(
                _are_separated(other, shape + (distance - stride) * direction, gap)
                for other in outlines
            ):
                distance -= stride
        centre = distance * direction
        outlines.append(shape + centre)
        if "h" in keys:
            points = np.column_stack([outlines[-1].real, outlines[-1].imag]).tolist()
            geometry = {"shape": "polygon", "points": points} | keys
        else:
            geometry = {
                "shape": "disk",
                "center": [centre.real, centre.imag],
                "radius": RADIUS,
            } | keys
        velocity = -SPEED * rng.uniform(0.6, 1) * (direction if distance else -0.5j)
        velocity *= np.exp(1j * rng.uniform(-0.3, 0.3))
        motion = {"velocity": [velocity.real, velocity.imag]}
        bodies[name] = {"material": STEEL, "geometry": geometry, "motion": motion}
    friction = {"friction": {"coulomb": rng.uniform(0.05, 0.5)}} if rng.random() < 0.5 else {}
    pairs = (rng.permutation(pair) for pair in itertools.combinations(bodies, 2))
    contacts = [{"on": f"{a}.boundary", "against": f"{b}.boundary"} for a, b in pairs]
    if seed % 3 == 0:
        floor = {"normal": [0, 1], "offset": min(o.imag.min() for o in outlines) - 2e-5}
        contacts += [{"on": f"{name}.boundary", "plane": floor} for name in bodies]
    contacts = [contact | friction for contact in contacts]
    return {"bodies": bodies, "time": {"end": 2e-4, "step": 4e-7}, "contact": contacts}


def swapped(case):
    def other_way(contact):
        if "against" not in contact:
            return contact
        return contact | {"on": contact["against"], "against": contact["on"]}

    return case | {"contact": list(map(other_way, case["contact"]))}


def _mass_and_inertia(z):
    following = np.roll(z, -1)
    twice = (z.conj() * following).imag
    area = twice.sum() / 2
    centre = (twice * (z + following)).sum() / (3 * twice.sum())
    second = (twice * (abs(z) ** 2 + abs(following) ** 2 + (z.conj() * following).real)).sum() / 12
    return STEEL["density"] * area, STEEL["density"] * (second - area * abs(centre) ** 2)


def deepest_overlap(result):
    """Of any node in any other body, in lengths of the longer of the two bodies' elements."""
    z = (result.points + result.displacement) @ [1, 1j]
    deepest = 0.0
    for body, other in itertools.permutations(stored_run(result).bodies, 2):
        start = z[:, other.nodes]
        along = np.roll(start, -1, axis=1) - start
        inside = ((z[:, body.nodes, None] - start[:, None]) * (abs(along) / along)[:, None]).imag
        size = max(part.mesh.lengths.max() for part in (body, other))
        deepest = max(deepest, inside.min(axis=2).max() / size)
    return deepest


def impacts(result):
    """How often a contact closes after it was open for a tenth of the run, or at first."""
    touching = result["contacts/force"].any(axis=2)
    steps = [np.flatnonzero(column) for column in touching.T]
    return sum(1 + (np.diff(s) > len(touching) / 10).sum() for s in steps if s.size)


def rigid_balance(result):
    """The change of momentum over its scale, and the greatest rigid energy over the first."""
    masses = np.array(
        [_mass_and_inertia(result.points[p.nodes] @ [1, 1j]) for p in stored_run(result).bodies]
    )
    velocity = result["bodies/velocity"]
    spin = result["bodies/spin"]
    momentum = np.einsum("b,sbd->sd", masses[:, 0], velocity)
    energy = (masses[:, 0] * (velocity**2).sum(axis=2) + masses[:, 1] * spin**2).sum(axis=1) / 2
    change = np.abs(momentum - momentum[0]).max() / (masses[:, 0].sum() * SPEED)
    return change, energy.max() / energy[0]


def rigid_motion_error(result):
    """How far the boundaries end from where the stored velocities take them, over the travel."""
    velocity = result["bodies/velocity"]
    step = result.time[1]
    travel = step * (velocity[1:] + velocity[:-1]).sum(axis=0) / 2
    errors = []
    for part, shift in zip(stored_run(result).bodies, travel, strict=True):
        z = result.points[part.nodes] @ [1, 1j]
        twice = (z.conj() * np.roll(z, -1)).imag
        centre = (twice * (z + np.roll(z, -1))).sum() / (3 * twice.sum())
        motions = np.column_stack([np.ones(z.size), z - centre])
        moved = result.displacement[-1, part.nodes] @ [1, 1j]
        errors.append(abs(np.linalg.lstsq(motions, moved, rcond=None)[0][0] - shift @ [1, 1j]))
    return max(errors) / (SPEED * result.time[-1])


def measure(seed):
    """The figures of one scene. Momentum counts only where there is no floor."""
    case = scene(seed)
    result = solve(case)
    other = solve(swapped(case))
    momentum, energy = rigid_balance(result)
    rebounds = result["bodies/velocity"][-1], other["bodies/velocity"][-1]
    return {
        "overlap": deepest_overlap(result),
        "reported overlap": result.summary["overlap"]["ratio"],
        "momentum": 0.0 if any("plane" in c for c in case["contact"]) else momentum,
        "energy gain": energy - 1,
        "flight": rigid_motion_error(result),
        "swap": np.abs(np.subtract(*rebounds)).max() / np.abs(rebounds[0]).max(),
    }, impacts(result)
