"""A direct test of stability in 3D: whether the assembled operator is passive.

With z = exp(-i theta), sum the blocks of the paper's system over the lags l, each times z^l. If the
Hermitian part of that symbol has no negative eigenvalue at any theta in (0, pi], the body never
gives back more work than it took, so no run can grow. A long run can miss a slow growth; this
cannot, but for the spacing of the samples of theta.
"""

import numpy as np
import scipy.linalg

from tdbem_mpi import load_case
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.element_pairs import JOB, element_pairs, padded
from tdbem_mpi.bem.function_space import make_clusters
from tdbem_mpi.runtime.simd import aligned_zeros


def stored_blocks(space, quadrature="default"):
    """V', -K and W' of all lags, as (dofs, dofs, lags). See bem/history/increment_form.py."""
    diameter = np.linalg.norm(np.ptp(space.mesh.points, axis=0))
    lags = padded(int(diameter / space.cs) + 4)
    one_cluster = make_clusters(space.local, np.array([0, space.size]))
    job = np.zeros(1, JOB)
    job["stride"] = lags
    entries = aligned_zeros((space.size**2 * lags + 8,))
    band = element_pairs(space, quadrature).band((0, diameter), range(lags), None)
    band.fill(one_cluster, one_cluster, job, entries)
    return entries[:-8].reshape(space.size, space.size, lags)


def frequencies(space):
    """Samples of theta. They resolve the body's resonances up to 20 radians across an element."""
    mesh = space.mesh
    per_diameter = space.cs / np.linalg.norm(np.ptp(mesh.points, axis=0))
    per_element = space.cs / np.median(mesh.sizes)
    dense = np.arange(0.3 * per_diameter, min(20 * per_element, np.pi), 0.3 * per_diameter)
    return np.unique(np.r_[dense, np.geomspace(dense[-1], np.pi, 100)].clip(max=np.pi))


def radiation_scale(space):
    """The diagonal of the symbol at high frequencies, where an element radiates a plane S wave."""
    mesh = space.mesh
    scale = np.zeros(space.size + 1)  # the last entry takes the dofs numbered -1
    np.add.at(scale, space.displacement[mesh.elements], mesh.measures[:, None, None] * space.cs / 6)
    scale[space.traction] = mesh.measures[:, None, None] / (2 * space.cs)
    return scale[:-1]


def hermitian_parts(dofs, blocks, theta):
    """Yield the Hermitian part of the symbol at each theta, scaled by `radiation_scale`.

    It is [[Re V, -i Im K], [i Im K^T, -Re W]]. With the tractions times i, it is real. The
    dashpots add to its diagonal.
    """
    (space,) = dofs.spaces
    nodal = dofs.is_displacement
    scale = radiation_scale(space) ** -0.5
    lags = np.arange(blocks.shape[2])
    rows, columns = np.tril_indices(space.size)
    kinds = nodal[rows].astype(int) + nodal[columns]
    entries = [(rows[kinds == kind], columns[kinds == kind]) for kind in range(3)]
    values = [blocks[i, j] * (scale[i] * scale[j])[:, None] for i, j in entries]
    for some in np.array_split(theta, 1 + theta.size // 100):
        z = np.exp(-1j * some)[:, None]
        weights = (z**lags * (1 - z)).real, (z**lags).imag, -(z**lags / (1 - z)).real
        sums = [weight @ value.T for weight, value in zip(weights, values, strict=True)]
        dashpots = (
            np.abs(dofs.damping) * ((1 - z) / (1 - (1 - dofs.relaxation) * z)).real * scale**2
        )
        for k in range(some.size):
            lower = np.zeros((space.size, space.size), order="F")
            for where, total in zip(entries, sums, strict=True):
                lower[where] = total[k]
            lower[np.diag_indices(space.size)] += dashpots[k]
            yield lower


def least_eigenvalue(matrices):
    """The least eigenvalue of symmetric matrices, given by their lower halves, and its index."""
    least = np.inf, -1
    for index, lower in enumerate(matrices):
        if index:  # a Cholesky factorisation shows cheaply that a matrix has no smaller one
            shifted = lower.copy(order="F")
            shifted[np.diag_indices(len(lower))] -= least[0]
            if scipy.linalg.lapack.dpotrf(shifted, lower=True, overwrite_a=True)[1] == 0:
                continue
        least = scipy.linalg.eigvalsh(lower, subset_by_index=[0, 0])[0], index
    return least


def least_dissipation(case):
    """The least eigenvalue of the Hermitian part over all frequencies, for a case of one body.

    Also return that frequency, as the S wave's phase across a typical element.
    """
    case = load_case(case)
    dofs = make_dof_map(case)
    (space,) = dofs.spaces
    theta = frequencies(space)
    blocks = stored_blocks(space, case.method.quadrature)
    least, index = least_eigenvalue(hermitian_parts(dofs, blocks, theta))
    return least, theta[index] / space.cs * np.median(space.mesh.sizes)


def _jittered_box(random, extent):
    """A box of elements of size 1 whose nodes are moved within their faces, as arrays."""
    geometry = {"shape": "box", "from": [0, 0, 0], "to": list(extent), "h": 1}
    mesh = _mesh_of(geometry)
    free = (mesh.points > 1e-9) & (mesh.points < extent - 1e-9)
    nodes = mesh.points + free * random.uniform(-0.2, 0.2, mesh.points.shape)
    sides = {"left": mesh.elements[mesh.sides["left"]]}
    return {"shape": "mesh", "nodes": nodes, "cells": mesh.elements, "sides": sides}


def _mesh_of(geometry):
    material = {"density": 1, "cp": 2, "cs": 1}
    return (
        load_case({"material": material, "geometry": geometry, "time": {"end": 1}}).bodies[0].mesh
    )


def _drawing(random, folder):
    """A plate with a hole, a cylinder or a wedge, as a Gmsh script whose lowest face is named."""
    height = random.uniform(0.4, 2)
    solids = (
        f"Box(1) = {{-1.7, -1.5, 0, 3.4, 3, {height / 2}}};\n"
        "Cylinder(2) = {0.1, 0, -1, 0, 0, 3, 0.7};\n"
        "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}",
        f"Cylinder(1) = {{0, 0, 0, 0, 0, {height}, 1.5}};",
        f"Wedge(1) = {{0, 0, 0, 4, {height + 0.5}, 3}};",
    )
    path = folder / "part.geo"
    path.write_text(
        f'SetFactory("OpenCASCADE");\n{random.choice(solids)}\n'
        'Physical Surface("left") = Surface In BoundingBox{-9, -9, -0.01, 9, 9, 0.01};\n'
    )
    return {"shape": "mesh", "file": str(path), "h": 1}


KINDS = "box", "plate", "sphere", "graded", "drawing"


def seeded_body(seed, folder):
    """A case of one small body of the kind KINDS[seed % 5]. Half of the bodies have a support.

    Poisson's ratio goes up to 0.4995, and cP dt / h from 0.1 to 10. A drawing is kept in `folder`.
    """
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    extent = random.integers(2, 5, 3).astype(float)
    if kind == "plate":
        extent[2] = random.choice([0.25, random.uniform(0.25, 1)])
    geometry = {"shape": "box", "from": [0, 0, 0], "to": list(extent), "h": 1}
    if kind == "sphere":
        geometry = {"shape": "sphere", "radius": 1, "elements": int(random.choice([80, 180]))}
    elif kind == "graded":
        zone = {"at": [1, 1, 0], "radius": 0, "h": random.uniform(0.1, 0.4)}
        geometry |= {"to": [2, 2, random.uniform(0.5, 2)], "refine": [zone]}
    elif kind == "drawing":
        geometry = _drawing(random, folder)
    elif random.random() < 0.5:
        geometry = _jittered_box(random, extent)
    poisson = random.choice([0, 0.25, 0.33, 0.45, 0.49, 0.4995])
    cp = np.sqrt((2 - 2 * poisson) / (1 - 2 * poisson))
    ratio = 10 ** np.clip(random.uniform(-1.15, 1.05), -1, 1)
    step = ratio * np.median(_mesh_of(geometry).sizes) / cp
    case = {
        "material": {"density": 1, "cp": cp, "cs": 1},
        "geometry": geometry,
        "time": {"end": step, "step": step},
    }
    affordable = geometry.get("elements", 0) * cp / ratio < 3000  # with tractions on all elements
    if random.random() < 0.5 and affordable:
        side = "boundary" if kind == "sphere" else "left"
        case["boundary"] = [{"on": side, "displacement": [0, 0, 0]}]
    return case
