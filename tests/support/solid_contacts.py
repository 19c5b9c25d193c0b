"""Small 3D contact cases, and Hertz's solution for an impact."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from tdbem_mpi import load_case
from tdbem_mpi.mesh.vectors import frames_of

SOFT = {"density": 1.0, "young": 1.0, "poisson": 0.0}
STEEL = {"density": 7850, "young": 210e9, "poisson": 0.3}


def box(low, high, h):
    return {"shape": "box", "from": list(low), "to": list(high), "h": h}


def sphere(center, radius=1.0, elements=80):
    return {"shape": "sphere", "center": list(center), "radius": radius, "elements": elements}


def body(geometry, velocity=(0, 0, 0), material=SOFT):
    return {"material": material, "geometry": geometry, "motion": {"velocity": list(velocity)}}


def pair(a, b, end, step, on="a.boundary", against="b.boundary", **contact):
    return {
        "bodies": {"a": a, "b": b},
        "contact": [{"on": on, "against": against} | contact],
        "time": {"end": end, "step": step},
    }


def floor(on="bottom", **keys):
    return {"on": on, "plane": {"normal": [0, 0, 1], "offset": 0}} | keys


def posed(case, *poses):
    """The loaded case, with each body rotated by angles in degrees and moved to a place."""
    loaded = load_case(case)
    bodies = []
    for own, (angles, place) in zip(loaded.bodies, poses, strict=True):
        arms = own.mesh.points - own.mesh.points.mean(axis=0)
        points = Rotation.from_euler("xyz", angles, degrees=True).apply(arms) + place
        bodies.append(replace(own, mesh=replace(own.mesh, points=points)))
    return replace(loaded, bodies=tuple(bodies))


def hertz_impact(radius, density, modulus, speed):
    """The duration, and the peak force, contact radius and pressure of a ball on a flat."""
    duration = 5.08692 * radius * (density / modulus) ** 0.4 * speed**-0.2
    force = 3.02953 * radius**2 * density**0.6 * modulus**0.4 * speed**1.2
    width = np.sqrt(radius * speed * duration / 2.94328)
    return duration, force, width, 1.5 * force / (np.pi * width**2)


def as_vectors(result, name):
    """The contact's shear or slip, (steps, points, 3)."""
    normals = result["contact/normals"]
    frames = frames_of(normals.reshape(-1, 3)).reshape(*normals.shape, 3)
    return np.einsum("spt,sptd->spd", result[f"contact/{name}"], frames[:, :, 1:])
