"""The Toeplitz blocks against independently computed ones, and against their own structure."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import DATA

from tdbem_mpi import load_case
from tdbem_mpi.case.problem import MAX_STEPS
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.marching.history import History
from tdbem_mpi.marching.unknowns import make_unknowns
from tdbem_mpi.operators.blocks import assemble
from tdbem_mpi.operators.circulant import assemble_modes
from tdbem_mpi.operators.plane.kernels import lag_kernels
from tdbem_mpi.operators.spaces import make_space
from tdbem_mpi.operators.symmetry import find_sectors
from tdbem_mpi.operators.tail import MARGIN, fit_tail

SELF = MPI.COMM_SELF


def space_of(loops, degree=0, cs=0.55):
    """Closed loops of complex points, in units of cP dt."""
    points, elements = np.concatenate(loops), []
    for loop in loops:
        nodes = len(elements) + np.arange(len(loop))
        elements += zip(nodes, np.roll(nodes, -1), strict=True)
    mesh = Mesh(np.column_stack([points.real, points.imag]), np.array(elements), {})
    return make_space(mesh, 1.0, cs, degree, np.zeros((len(points), 2), dtype=bool))


def ring(count, radius):
    return radius * np.exp(2j * np.pi * np.arange(count) / count)


def dense(blocks, lags):
    return np.array([blocks.local_block(lag).toarray() for lag in lags])


@pytest.mark.parametrize(("quadrature", "limit"), [("default", 2e-4), ("finest", 1e-8)])
@pytest.mark.parametrize("degree", [0, 1])
def test_pentagon(quadrature, limit, degree):
    exact = dict(np.load(DATA / "pentagon.npz"))
    length, modulus = exact["cp"] * exact["dt"], exact["density"] * exact["cp"] ** 2
    space = space_of([exact["points"] @ [1, 1j] / length], degree, float(exact["cs"] / exact["cp"]))
    blocks = dense(assemble(space, 10, quadrature, 0, SELF), range(10))
    psi, u = space.traction.ravel(), space.displacement.ravel()
    embed = np.eye(20) if degree else np.kron(np.eye(5), np.tile(np.eye(2), 2))
    pairs = [
        (blocks[:, psi][:, :, psi] * length**2 / modulus, embed @ exact["V"] @ embed.T),
        (-blocks[:, psi][:, :, u] * length, embed @ exact["K"]),
        (-blocks[:, u][:, :, psi] * length, (embed @ exact["K"]).transpose(0, 2, 1)),
        (blocks[:, u][:, :, u] * modulus, exact["W"]),
        (space.mass().toarray()[None, psi][:, :, u] * length, embed @ exact["M"][None]),
    ]
    for ours, theirs in pairs:
        assert np.abs(ours - theirs).max() < limit * np.abs(theirs[0]).max()


@pytest.mark.parametrize("start", [4, 30, 400])
@pytest.mark.parametrize("cs", [0.2, 0.7])
def test_tail_holds_at_distances_and_lags_that_it_was_not_fitted_to(start, cs):
    tail = fit_tail(start, cs, 1e-9)
    radii = cs * (start - MARGIN) * np.linspace(0.003, 1, 37)
    lags = np.r_[start : start + 100, np.geomspace(start, MAX_STEPS, 300).astype(int)]
    terms = tail.mixing @ lag_kernels(radii, tail.skeleton, cs)
    exact = lag_kernels(radii, lags, cs)
    error = np.abs(tail.basis(lags).T @ terms - exact).max(axis=(0, 1))
    assert (error < 2e-8 * np.abs(exact).max(axis=(0, 1))).all()
    assert len(tail.skeleton) < 32


def test_late_lags_are_free_of_cancellation():
    lag, cs = 900_000, 0.5
    late = lag_kernels(np.array([3.0]), np.array([lag]), cs)[0, 0]
    # Far behind the fronts f_1 is log(2cT/r), whose second difference is -1/T^2.
    assert late[0] == pytest.approx(-(1 + cs**-2) / (4 * np.pi * lag**2), rel=1e-9)
    assert late[10] == pytest.approx(1 / (2 * np.pi), rel=1e-10)


def test_late_w_does_not_resist_rigid_motion():
    z = ring(30, 5) * (1 + 0.2 * np.cos(np.arange(30)))
    space = space_of([z])
    u = space.displacement.ravel()
    w = dense(assemble(space, MAX_STEPS, "default", 1e-9, SELF), [MAX_STEPS - 1])[0][u][:, u]
    for motion in (np.ones(30) + 0j, 1j * z):
        assert np.abs(w @ motion.view(float)).max() < 1e-6 * np.abs(w).max()


def history_sums(blocks, x, symmetric):
    history, sums = History(blocks, symmetric), np.zeros(x.shape)
    for n in range(1, len(x)):
        history.advance(n, len(x) - n, x[n - 1], sums[n])
    return sums


GEAR = ring(48, 6) * (1 + 0.1 * (np.arange(48) % 3 == 0))
SHAPES = {
    "irregular": [ring(40, 7) * (1 + 0.2 * np.cos(np.arange(40)))],
    "disk of odd order": [ring(21, 4) + 30],
    "gear with a hole": [GEAR, ring(16, 2)[::-1] * np.exp(0.3j)],
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("symmetric", "degree"), [(True, 0), (False, 1)])
def test_history_sum_is_the_plain_convolution(shape, symmetric, degree):
    space, steps = space_of(SHAPES[shape], degree), 170
    plain = dense(assemble(space, steps, "default", 0, SELF), range(steps))
    x = np.random.default_rng(1).standard_normal((steps, space.size))
    exact = np.zeros(x.shape)
    for lag in range(1, steps):
        exact[lag:] += x[:-lag] @ plain[lag].T
    sectors = find_sectors(space)
    assert (sectors is None) == (shape == "irregular")
    if sectors:
        blocks = assemble_modes(space, sectors, steps, "default", 1e-9, SELF)
    else:
        blocks = assemble(space, steps, "default", 1e-9, SELF)
    assert blocks.tails
    if not symmetric:
        exact[:, space.displacement] = 0
    assert np.abs(history_sums(blocks, x, symmetric) - exact).max() < 1e-7 * np.abs(exact).max()


def test_storage_does_not_depend_on_the_end_time():
    space = space_of(SHAPES["irregular"])
    short, long = (assemble(space, steps, "default", 1e-9, SELF) for steps in (100, 100_000))
    assert np.array_equal(short.values, long.values)


@pytest.mark.mpi
def test_ranks_share_the_entries():
    comm = MPI.COMM_WORLD
    case = load_case("square-1")
    space = make_unknowns(case).spaces[0]
    shared, alone = (assemble(space, case.steps, "default", 1e-9, c) for c in (comm, SELF))
    assert comm.allreduce(shared.offsets[-1]) == alone.offsets[-1]
    assert shared.offsets[-1] <= 1.2 / comm.size * alone.offsets[-1]
    assert shared.matrix.getComm().getSize() == comm.size
    assert np.shares_memory(shared.matrix.getDenseArray(), shared.values)
    for lag in (0, 7, 100):
        total = comm.allreduce(shared.local_block(lag).toarray())
        assert np.allclose(total, alone.local_block(lag).toarray(), rtol=0, atol=1e-12)
    shared.destroy()
