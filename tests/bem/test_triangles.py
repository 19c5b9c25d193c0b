"""V, K and W on triangles, and their store."""

import math

import numpy as np
import pytest
from mpi4py import MPI
from problems import DATA
from solid_problems import QUARTER, cuboid, sphere

from tdbem_mpi import load_case, toeplitz_blocks
from tdbem_mpi.bem.dim3.rules import LEVELS, make_rules
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.element_pairs import element_pairs
from tdbem_mpi.bem.history.store import assemble
from tdbem_mpi.bem.history.tiled import one_block
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Body, Case, Material, Method


def space_of(geometry, step, **tables):
    case = {"material": QUARTER, "geometry": geometry, "time": {"end": step, "step": step}}
    return make_dof_map(load_case(case | tables)).spaces[0]


def check_octahedron(comm, quadrature, limit):
    exact = dict(np.load(DATA / "octahedron.npz"))
    material = Material(*(float(exact[name]) for name in ("density", "cp", "cs")))
    body = Body("", material, Mesh(exact["points"], exact["elements"], {}), (0, 0, 0), (0, 0, 0))
    method = Method(quadrature=quadrature, free_traction="solved")
    system = toeplitz_blocks(Case("", (body,), float(exact["dt"]), 6, (), (), method, {}), comm)
    exact["K"][0] += exact["M"] / 2
    for lag in range(6):
        v, k, w = (exact[name][lag] for name in "VKW")
        sizes = [np.full(exact[name][0].shape, np.abs(exact[name]).max()) for name in "VKW"]
        scale = np.block([[sizes[0], sizes[1]], [sizes[1].T, sizes[2]]])
        block = system.block(lag)
        own = range(*block.getOwnershipRange())
        error = block.getValues(own, range(42)) - np.block([[v, -k], [k.T, -w]])[own]
        assert np.abs(error / scale[own]).max() < limit
        block.destroy()


@pytest.mark.parametrize(
    "quadrature, limit", [("default", 3e-2), ("fine", 1.2e-2), ("finest", 2e-3)]
)
def test_the_octahedron_matches_the_reference(quadrature, limit):
    check_octahedron(MPI.COMM_SELF, quadrature, limit)


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_the_octahedron_on_several_ranks():
    check_octahedron(MPI.COMM_WORLD, "finest", 2e-3)


@pytest.mark.parametrize("level", range(LEVELS))
def test_a_triangle_rule_has_its_degree(level):
    rules = make_rules()
    degree = 2 * level + 2
    a, b, c, weights = rules.points[2, level, : rules.sizes[2, level]].T
    for i, j in np.ndindex(degree + 1, degree + 1):
        if (k := degree - i - j) >= 0:
            exact = 2 * math.prod(map(math.factorial, (i, j, k))) / math.factorial(degree + 2)
            assert weights @ (a**i * b**j * c**k) == pytest.approx(exact, rel=1e-12)


def test_the_static_operators_hold_a_uniform_stress():
    space = space_of(cuboid(1 / 2, (1, 1.5, 2)), 10, method={"free_traction": "solved"})
    mass = space.mass().toarray()
    matrix = (
        one_block(space, element_pairs(space, "fine"), None, 0, 1).toarray() - (mass + mass.T) / 2
    )
    gradient = np.random.default_rng(0).normal(size=(3, 3))
    mu = space.cs**2
    stress = (1 - 2 * mu) * np.trace(gradient) * np.eye(3) + mu * (gradient + gradient.T)
    x = np.zeros(space.size)
    x[space.displacement] = space.mesh.points @ gradient.T
    x[space.traction[:, 0]] = space.mesh.normals @ stress
    forces = mass.T @ x
    nodal = np.isin(np.arange(space.size), space.displacement)
    assert np.abs(matrix @ x + forces)[nodal].max() < 1e-4 * np.abs(forces).max()
    assert np.abs(matrix @ x)[~nodal].max() < 1e-4 * np.abs(mass @ x).max()


@pytest.mark.parametrize("compression, limit", [(0, 1e-10), (1e-7, 1e-6)])
def test_the_store_gives_the_sum_over_the_papers_blocks(compression, limit):
    """The rod is so long that its far tiles have a linear stretch between the fronts."""
    load = {"on": "top", "pressure": 1}
    space = space_of(cuboid(1, (1, 1, 26)), 0.8, boundary=load, material=QUARTER | {"cs": 0.5})
    steps = 60
    store = assemble(space, steps, Method(compression=compression), MPI.COMM_SELF)
    assert store._stored._sum.blocks.parts["span"].any()
    pairs = element_pairs(space, "default")
    blocks = [one_block(space, pairs, lag, 0, 1).toarray() for lag in range(steps)]
    assert np.abs(store.first_block.toarray() - blocks[0]).max() < 1e-12
    x = np.random.default_rng(1).normal(size=(steps, space.size))
    found = np.empty(space.size)
    for n in range(1, steps):
        store.advance(n, steps - n, x[n - 1], found)
        wanted = sum(blocks[lag] @ x[n - lag] for lag in range(1, n + 1))
        assert np.abs(found - wanted).max() < limit * np.abs(wanted).max()


def test_the_steady_sums_are_those_that_a_constant_history_gives():
    """On a rod with linear parts, and with lags in both precisions."""
    load = {"on": "top", "pressure": 1}
    space = space_of(cuboid(1, (1, 1, 26)), 0.8, boundary=load, material=QUARTER | {"cs": 0.5})
    store = assemble(space, 1000, Method(), MPI.COMM_SELF)
    nodal = np.isin(np.arange(space.size), space.displacement)
    x = np.random.default_rng(2).normal(size=(space.size, 3)) * nodal[:, None]
    static, drag = store.steady_sums(x, store.settled)
    found = np.empty(space.size)
    last = store.settled + 2
    for n in range(1, last + 1):
        store.advance(n, 1000 - n, x[:, 1].copy(), found)
    wanted = (last + 0.5) * static[:, 1] + drag[:, 1]
    assert np.abs(found - wanted).max() < 1e-12 * np.abs(wanted).max()


def test_a_front_within_rounding_of_a_step_keeps_its_lag():
    """The rod's ends are 12 steps apart, or a hair less."""
    sums = []
    for stretch in (1, 1 + 4e-10):
        space = space_of(cuboid(1, (1, 1, 12)), stretch / QUARTER["cp"])
        store = assemble(space, 30, Method(), MPI.COMM_SELF)
        found = np.zeros((30, space.size))
        for n in range(1, 30):
            store.advance(n, 30 - n, np.cos(np.arange(space.size)) * (n == 1), found[n])
        sums.append(found)
    assert np.abs(sums[1] - sums[0]).max() < 1e-6 * np.abs(sums[0]).max()


def test_nothing_arrives_before_the_p_front():
    space = space_of(sphere(80), 0.2)
    nodes = space.mesh.points
    apart = np.linalg.norm(nodes[:, None] - nodes, axis=2) - 2 * space.mesh.diameters.max()
    block = one_block(space, element_pairs(space, "default"), 0, 0, 1).toarray()
    x = space.displacement[:, 0]
    assert (apart > 1).any() and not block[np.ix_(x, x)][apart > 1].any()


def test_a_flat_surface_stores_half_its_entries_and_gives_the_same_sum(monkeypatch):
    zone = {"at": [0, 0, 0], "radius": 0.3, "h": 0.5}
    ground = {"shape": "half-space", "from": [-1, -1], "to": [1, 1], "h": 1, "refine": zone}
    space = space_of(ground | {"absorber": 2}, 0.3, boundary={"on": "surface", "pressure": 1})
    steps = 20
    halved = assemble(space, steps, Method(), MPI.COMM_SELF)
    monkeypatch.setattr("tdbem_mpi.bem.history.tiled.is_flat", lambda _: False)
    whole = assemble(space, steps, Method(), MPI.COMM_SELF)
    assert halved.nbytes < 0.52 * whole.nbytes
    found, wanted = np.empty((2, space.size))
    for n, x in enumerate(np.random.default_rng(1).normal(size=(steps - 1, space.size)), 1):
        halved.advance(n, steps - n, x[halved.touched], found)
        whole.advance(n, steps - n, x, wanted)
        assert np.abs(found - wanted[halved.touched]).max() < 1e-12 * np.abs(wanted).max()
