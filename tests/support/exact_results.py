"""Results whose boundary data are those of an exact solution, with no solver involved."""

import json
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.io.result import Result
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Material

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
HOLE = [(0.3, 0.3), (0.3, 0.6), (0.6, 0.6), (0.6, 0.3)]
MATERIAL = Material(density=1.5, cp=2.0, cs=0.9)


def polygon(h, *loops, bounded=True):
    points = []
    elements = []
    for loop in loops:
        first = len(points)
        corners = np.array(loop, dtype=float)
        for a, b in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            count = max(round(np.hypot(*(b - a)) / h), 1)
            points.extend(np.linspace(a, b, count, endpoint=False))
        nodes = np.arange(first, len(points))
        elements.extend(zip(nodes, np.roll(nodes, -1), strict=True))
    return Mesh(np.array(points), np.array(elements), {}, bounded)


@dataclass(frozen=True)
class PlaneWave:
    """A wave that leaves `origin` at t = 0. Its velocity rises smoothly to 1 within `rise`."""

    kind: str = "P"
    angle: float = 0.4
    rise: float = 0.5
    material: Material = MATERIAL
    origin: tuple[float, float] = (0.0, 0.0)

    def fields(self, points, time):
        """Displacement, velocity and stress, each (times, points, components)."""
        m = self.material
        along = np.array([np.cos(self.angle), np.sin(self.angle)])
        c, p = (m.cp, along) if self.kind == "P" else (m.cs, np.array([-along[1], along[0]]))
        s = (np.asarray(time)[:, None] - (np.asarray(points) - self.origin) @ along / c) / self.rise
        early = np.clip(s, 0, 1)
        u = self.rise * (early / 2 - np.sin(np.pi * early) / (2 * np.pi) + np.maximum(s - 1, 0))
        v = np.sin(np.pi * early / 2) ** 2
        strain = -(np.outer(p, along) + np.outer(along, p)) / (2 * c)
        stress = 2 * m.cs**2 * strain + (m.cp**2 - 2 * m.cs**2) * np.trace(strain) * np.eye(2)
        stress = m.density * stress[[0, 1, 0], [0, 1, 1]]
        return u[..., None] * p, v[..., None] * p, v[..., None] * stress


def boundary_data(mesh, wave, time, degree=0):
    """Nodal displacements, and tractions at the middle of each step."""
    ends = mesh.points[mesh.elements]
    at = ends if degree else ends.mean(axis=1, keepdims=True)
    stress = wave.fields(at.reshape(-1, 2), time - time[1] / 2)[2].reshape(
        len(time), len(at), -1, 3
    )
    nx, ny = mesh.normals.T[:, :, None]
    xx, yy, xy = np.moveaxis(stress, -1, 0)
    traction = np.stack([xx * nx + xy * ny, xy * nx + yy * ny], axis=-1)
    traction[0] = 0
    return wave.fields(mesh.points, time)[0], traction


def make_result(time, *bodies):
    """Each body is (mesh, material, displacement, traction, further entries of `bodies`)."""
    entries = []
    elements = []
    nodes = 0
    count = 0
    for mesh, material, _, _, extra in bodies:
        elements.append(mesh.elements + nodes)
        entry = {"name": "", "velocity": [0, 0], "gravity": [0, 0], "sides": {}}
        entry |= {"nodes": [nodes, nodes := nodes + len(mesh.points)], "bounded": mesh.bounded}
        entry |= {"elements": [count, count := count + len(mesh.elements)]}
        entries.append(entry | vars(material) | extra)
    datasets = {
        "time": time,
        "mesh/points": np.concatenate([body[0].points for body in bodies]),
        "mesh/elements": np.concatenate(elements),
        "displacement": np.concatenate([body[2] for body in bodies], axis=1),
        "traction": np.concatenate([body[3] for body in bodies], axis=1),
    }
    # The motion of the whole boundary is given, so its traction is the one in `datasets`.
    zero = [0] * bodies[0][0].dimension
    held = [{"on": f"{e['name']}.boundary".lstrip("."), "displacement": zero} for e in entries]
    shapes = {entry["name"]: {"geometry": {"shape": "polygon"}} for entry in entries}
    case = {"bodies": shapes, "boundary": held}
    return Result(datasets, {"bodies": json.dumps(entries), "case": json.dumps(case)})


def wave_result(mesh, wave, step, steps, degree=0):
    time = step * np.arange(steps + 1)
    return make_result(time, (mesh, wave.material, *boundary_data(mesh, wave, time, degree), {}))
