"""The disk example in GetFEM, as an outside peer.

Quadratic triangles on a curved ring mesh, a consistent mass matrix, Newmark's rule, and GetFEM's
own nodal contact brick and Newton solver. The floor is g(t) of the example.
"""

import getfem
import numpy as np
from scipy.spatial import Delaunay

from tdbem_mpi.arrays import Floats

RADIUS = 0.2
END = 2.0
LAME = 2.0
SHEAR = 1.0
PROBES = {"bottom": (0, -RADIUS), "top": (0, RADIUS), "right": (RADIUS, 0)}


def _mesh(rings: int) -> getfem.Mesh:
    circles = [
        -1j * k * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, rings + 1)
    ]
    z = np.concatenate([[0], *circles]) * RADIUS / rings
    a, b, c = z[Delaunay(np.column_stack([z.real, z.imag])).simplices.T]

    def middle(p: Floats, q: Floats) -> Floats:
        on_rim = np.minimum(abs(p), abs(q)) > RADIUS * (1 - 1e-9)
        return np.where(on_rim, RADIUS * np.exp(1j * np.angle(p + q)), (p + q) / 2)

    nodes = np.array([a, middle(a, b), b, middle(a, c), middle(b, c), c])
    mesh = getfem.Mesh("empty", 2)
    mesh.add_convex(getfem.GeoTrans("GT_PK(2,2)"), np.array([nodes.real, nodes.imag]))
    return mesh


def solve(rings: int, steps: int, gamma: float = 0.55) -> tuple[Floats, dict[str, Floats]]:
    """Times and probe histories. A gamma above 1/2 damps the chatter that contact causes."""
    getfem.util_trace_level(0)
    mesh = _mesh(rings)
    step = END / steps
    beta = (gamma + 0.5) ** 2 / 4
    space = getfem.MeshFem(mesh, 2)
    space.set_classical_fem(2)
    rule = getfem.MeshIm(mesh, getfem.Integ("IM_TRIANGLE(5)"))
    places = np.array([1, 1j]) @ space.basic_dof_nodes()[:, ::2]
    rim = np.flatnonzero((abs(places) > RADIUS * (1 - 1e-9)) & (places.imag < 0))

    model = getfem.Model("real")
    model.add_fem_variable("u", space)
    model.add_initialized_data("lame", LAME)
    model.add_initialized_data("shear", SHEAR)
    model.add_isotropic_linearized_elasticity_brick(rule, "u", "lame", "shear")
    mass = getfem.asm_mass_matrix(rule, space)
    mass.scale(1 / (beta * step**2))
    model.add_explicit_matrix("u", "u", mass, 1, 1)
    inertia = model.add_explicit_rhs("u", np.zeros(space.nbdof()))
    downward = getfem.Spmat("empty", rim.size, space.nbdof())
    for row, node in enumerate(rim):
        downward[row, int(2 * node + 1)] = -1.0
    model.add_variable("force", rim.size)
    model.add_initialized_data("r", 4.0)
    model.add_initialized_data("gap", np.ones(rim.size))
    model.add_initialized_data("alpha", np.ones(rim.size))
    model.add_basic_contact_brick("u", "force", "r", downward, "gap", "alpha", 1)

    time = step * np.arange(steps + 1)
    floor = 4 * np.sqrt(1 - 1.5 * (np.minimum(time, 1.3) - 0.5) ** 2) - 4
    watched = [np.abs(places - complex(*at)).argmin() for at in PROBES.values()]
    history = np.zeros((len(watched), steps + 1, 2))
    u, v, a = np.zeros((3, space.nbdof()))
    for n in range(1, steps + 1):
        predicted = u + step * v + (0.5 - beta) * step**2 * a
        model.set_private_rhs(inertia, mass.mult(predicted))
        model.set_variable("gap", places[rim].imag - floor[n])
        model.solve("max_res", 1e-9, "max_iter", 50, "lsearch", "simplest")
        u = model.variable("u")
        new = (u - predicted) / (beta * step**2)
        v = v + step * ((1 - gamma) * a + gamma * new)
        a = new
        history[:, n] = u.reshape(-1, 2)[watched]
    return time, dict(zip(PROBES, history, strict=True))
