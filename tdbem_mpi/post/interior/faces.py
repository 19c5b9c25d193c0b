"""The faces of cracks: where they move, and the traction that they are known to bear."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RBFInterpolator

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.simplices import Located
from tdbem_mpi.post.boundary.traction import Tractions
from tdbem_mpi.post.stress import as_components, as_tensors
from tdbem_mpi.results.result import Part, Result

_SAMPLES = 80  # on each crack
_BESIDE = 0.02  # of an element's size
_VALUES = 2**16  # elements times steps at once, to bound the memory


def _spread_out(points: Floats) -> Ints:
    """Some of the points, each as far as can be from those before it."""
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < min(_SAMPLES, len(points)):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return np.array(chosen)


def between_faces(mesh: Mesh, nodal: Floats, inside: Callable[[Floats], Floats]) -> Floats:
    """`nodal` (steps, nodes, d), with the mean displacement of both faces in place of each jump.

    `inside` gives the displacement at points in the body. The mean is smooth, so a few serve.
    """
    centres = mesh.points[mesh.elements].mean(axis=1)
    picks = [own[_spread_out(centres[own])] for own in mesh.cracks.values()]
    picked = np.concatenate(picks)
    aside = _BESIDE * (2 * mesh.measures / mesh.diameters ** (mesh.dimension - 2))[picked, None]
    aside = aside * mesh.normals[picked]
    sides = np.split(inside(np.vstack([centres[picked] + aside, centres[picked] - aside])), 2, 1)
    means = np.split(np.mean(sides, axis=0), np.cumsum(list(map(len, picks)))[:-1], axis=1)
    found = nodal.copy()
    for own, pick, mean in zip(mesh.cracks.values(), picks, means, strict=True):
        nodes = np.unique(mesh.elements[own])
        mouths = mesh.mouths[np.isin(mesh.mouths[:, 2], nodes)]
        places = np.vstack([centres[pick], mesh.points[mouths[:, 2]]])
        values = np.hstack([mean, nodal[:, mouths[:, :2]].mean(axis=2)]).swapaxes(0, 1)
        smooth = RBFInterpolator(places, values, kernel="linear")
        found[:, nodes] = smooth(mesh.points[nodes]).swapaxes(0, 1)
    return found


def with_face_traction(
    result: Result, part: Part, feet: Located, steps: Ints, stress: Floats
) -> Floats:
    """`stress` (steps, feet, components), changed so that it meets the faces' loads and contact."""
    mesh = part.body.mesh
    around = np.flatnonzero(np.isin(mesh.elements, mesh.elements[feet.element]).any(axis=1))
    tractions, places = Tractions(result, part, around), np.searchsorted(around, feet.element)
    normals, tensors = mesh.normals[feet.element], as_tensors(stress)
    shares = feet.shares * ~np.isin(mesh.elements[feet.element], mesh.tips)  # a tip has no contact
    unknown = tractions.unknown[places].any(axis=1) | ~shares.any(axis=1)
    shares /= shares.sum(axis=1, keepdims=True) + unknown[:, None]
    later = np.flatnonzero(steps > 0)  # the start is known
    length = max(_VALUES // len(around), 1)
    for rows in (later[first : first + length] for first in range(0, len(later), length)):
        known = np.einsum("spnd,pn->spd", tractions.at_times(steps[rows])[:, places], shares)
        lack = known - np.einsum("spij,pj->spi", tensors[rows], normals)
        lack[:, unknown] = 0
        lack -= (lack * normals).sum(axis=2, keepdims=True) * normals / 2
        dyad = lack[..., :, None] * normals[:, None, :]
        tensors[rows] += dyad + dyad.swapaxes(-1, -2)
    return as_components(tensors)
