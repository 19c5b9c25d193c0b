"""Loads that vary too quickly behind a crack's tip. The rule for K is exact for linear ones."""

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.fields import scalar_loads, unchecked, varies_in_space
from tdbem_mpi.case.problem import Body, Traction, field_at
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.results.intensity.factors import Crack

_DEPTHS = np.linspace(0.1, 1.3, 7)  # over that of the second row of nodes
_INSTANTS = 32
# A load that leaves a straight line by p behind a tip's element h shifts K by about p sqrt(h) / 2.
_SHIFT = 0.02  # of K


def _is_uniform(load: Traction, mesh: Mesh, elements: Ints) -> bool:
    fields = (field for field, _ in scalar_loads(load, mesh.normals[elements]))
    return bool(np.isin(elements, load.elements).all()) and not any(map(varies_in_space, fields))


def _behind(mesh: Mesh, crack: Crack) -> Floats:
    """(tips, depths, d): places on the way from each tip into its crack."""
    found = []
    for tip in crack.tips:
        place = mesh.points[tip.nodes].mean(axis=0)
        inward = mesh.points[mesh.elements[tip.element]].mean(axis=0) - place
        way = np.sign(inward @ tip.frame[1]) * tip.frame[1]
        found.append(place + np.outer(_DEPTHS * tip.depths[:2][-1], way))
    return np.array(found)


def uneven_loads(body: Body, crack: Crack, time: Floats, factors: Floats) -> Bools:
    """For each tip, whether that spoils its K over much of the run.

    `factors` (times, tips, modes) are those of the crack.
    """
    mesh, own = body.mesh, body.mesh.cracks[crack.name]
    loads = [load for load in body.tractions if np.isin(load.elements, own).any()]
    if all(_is_uniform(load, mesh, own) for load in loads):
        return np.zeros(len(crack.tips), dtype=bool)
    places = _behind(mesh, crack).reshape(-1, mesh.dimension)
    elements = own[KDTree(mesh.points[mesh.elements[own]].mean(axis=1)).query(places)[1]]
    normals = mesh.normals[[tip.element for tip in crack.tips]].repeat(_DEPTHS.size, axis=0)
    rows = np.unique(np.linspace(1, len(time) - 1, _INSTANTS).round().astype(int))
    tractions = np.zeros((mesh.dimension, rows.size, len(places)))
    for load in loads:
        on = np.isin(elements, load.elements)
        for field, directions in scalar_loads(load, normals[on]) if on.any() else ():
            values = field_at(unchecked(field), places[on], time[rows, None], normals[on])
            tractions[..., on] += values * directions.T[:, None]
    tractions = tractions.reshape(mesh.dimension, rows.size, -1, _DEPTHS.size)
    line = np.vander(_DEPTHS, 2)
    off = np.abs(tractions - tractions @ line @ np.linalg.pinv(line)).max(axis=(0, 3))
    shifts = off.mean(axis=0) * np.sqrt([tip.depths[0] for tip in crack.tips]) / 2
    usual = np.abs(factors[rows]).max(axis=(1, 2)).mean()
    return np.asarray((shifts > _SHIFT * usual) & (usual > 0))
