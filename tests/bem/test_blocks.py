"""The Toeplitz blocks against independently computed ones, and against their own structure."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import DATA

from tdbem_mpi import CaseError, load_case, toeplitz_blocks
from tdbem_mpi.bem.dim2.kernels import lag_kernels
from tdbem_mpi.bem.dim2.late_lags import _late_kernels, fit_tail, tail_kernels
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.element_pairs import element_pairs
from tdbem_mpi.bem.function_space import make_function_space
from tdbem_mpi.bem.history import compression as blocks
from tdbem_mpi.bem.history.circulant import CirculantStore
from tdbem_mpi.bem.history.store import assemble
from tdbem_mpi.bem.history.tiled import integrate_tiles, one_block
from tdbem_mpi.bem.history.tiling import assign_ranks, make_tiles
from tdbem_mpi.bem.tail import TAIL_MARGIN
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import MAX_STEPS, Method

SELF = MPI.COMM_SELF


def space_of(loops, degree=0, cs=0.55, loaded=slice(None)):
    """Return the function space on closed loops of complex points, in units of cP dt."""
    points = np.concatenate(loops)
    elements = []
    for loop in loops:
        nodes = len(elements) + np.arange(len(loop))
        elements += zip(nodes, np.roll(nodes, -1), strict=True)
    mesh = Mesh(np.column_stack([points.real, points.imag]), np.array(elements), {})
    with_traction = np.zeros(len(points), dtype=bool)
    with_traction[loaded] = True
    return make_function_space(
        mesh, 1.0, cs, degree, np.zeros((len(points), 2), dtype=bool), with_traction
    )


def ring(count, radius):
    return radius * np.exp(2j * np.pi * np.arange(count) / count)


def plain_blocks(space, lags):
    """Return the blocks (size, size, lags), integrated lag by lag, without compression."""
    tiles = make_tiles(space, np.arange(space.offsets.size - 1)).upper()
    out = np.zeros((space.size, space.size, lags))
    first = np.zeros(tiles.rows.size, dtype=np.int64)
    band = element_pairs(space, "default").band(tiles.distances, range(lags), None)
    for _, jobs, dense in integrate_tiles(space, band, tiles, (first, first + lags), None):
        for job in jobs:
            rows, columns = (slice(*space.offsets[i : i + 2]) for i in (job.rows, job.columns))
            shape = (*out[rows, columns].shape[:2], job.stride)
            tile = dense[job.offset :][: np.prod(shape)].reshape(shape)[..., :lags]
            out[rows, columns] = tile
            out[columns, rows] = tile.swapaxes(0, 1)
    return out


def check_pentagon(comm, quadrature, limit, degree):
    exact = dict(np.load(DATA / "pentagon.npz"))
    case = {
        "material": {name: float(exact[name]) for name in ("density", "cp", "cs")},
        "geometry": {"shape": "polygon", "points": exact["points"], "h": 100},
        "time": {"end": 4 * float(exact["dt"]), "step": float(exact["dt"])},
        "method": {"traction_degree": degree, "free_traction": "solved", "quadrature": quadrature},
    }
    system = toeplitz_blocks(case, comm)
    psi = system.traction
    u = system.displacement
    embed = np.eye(20) if degree else np.kron(np.eye(5), np.tile(np.eye(2), 2))
    k = embed @ exact["K"]
    k[0] += embed @ exact["M"] / 2
    parts = (psi, psi, embed @ exact["V"] @ embed.T), (psi, u, -k), (u, psi, k.swapaxes(1, 2))
    for lag in range(10):
        block = system.block(lag)
        assert block.getComm().getSize() == comm.size
        for rows, columns, theirs in (*parts, (u, u, -exact["W"])):
            part = block.createSubMatrix(rows, columns)
            own = range(*part.getOwnershipRange())
            ours = part.getValues(own, range(theirs.shape[2])).reshape(len(own), theirs.shape[2])
            error = np.abs(ours - theirs[lag, own.start : own.stop]).max(initial=0)
            assert error < limit * np.abs(theirs[0]).max()
            part.destroy()
        block.destroy()
    with pytest.raises(CaseError, match="integer lag"):
        system.block(-1)


@pytest.mark.parametrize(("quadrature", "limit"), [("default", 2e-4), ("finest", 1e-8)])
@pytest.mark.parametrize("degree", [0, 1])
def test_pentagon(quadrature, limit, degree):
    check_pentagon(SELF, quadrature, limit, degree)


@pytest.mark.mpi
def test_pentagon_on_several_ranks():
    check_pentagon(MPI.COMM_WORLD, "finest", 1e-8, 1)


@pytest.mark.parametrize("scale", [0.2, 1, 3])
def test_the_default_rules_agree_with_the_fine_ones_on_sharp_and_uneven_corners(scale):
    z = np.r_[0, 0.03, 1, np.arange(2, 9), 8.2 + 3j, 5 + 2j, 4.9 + 0.3j, 4.5 + 2.1j, 3 + 0.4j]
    space = space_of([scale * z], 1)
    lags = np.unique(np.r_[0, 1, np.round(scale * np.array([3, 7, 14, 200]))]).astype(int)
    default, fine = (
        np.array(
            [one_block(space, element_pairs(space, rule), lag, 0, 1).toarray() for lag in lags]
        )
        for rule in ("default", "fine")
    )
    assert np.abs(default - fine).max() < 3e-4 * np.abs(fine[0]).max()
    assert np.abs(default - fine)[-1].max() < 3e-6 * np.abs(fine[-1]).max()


@pytest.mark.parametrize("start", [4, 30, 400])
@pytest.mark.parametrize("cs", [0.2, 0.7])
def test_tail_holds_at_distances_and_lags_that_it_was_not_fitted_to(start, cs):
    tail = fit_tail(start, cs, 1e-9)
    radii = cs * (start - TAIL_MARGIN) * np.linspace(0.003, 1, 37)
    lags = np.r_[start : start + 100, np.geomspace(start, MAX_STEPS, 300).astype(int)]
    exact = sum(_late_kernels(radii[:, None], lags, cs))
    error = np.abs(tail_kernels(radii[:, None], tail, cs) @ tail.basis(lags) - exact)
    assert (error.max(axis=(0, 2, 3)) < 2e-8 * np.abs(exact).max(axis=(0, 2, 3))).all()
    assert len(tail.skeleton) < 32


def test_kernels_do_not_depend_on_the_order_of_lags_or_on_the_other_radii():
    radii = np.linspace(7.01, 7.49, 12)
    lags = np.array([9, 8, 300, 7, 20, 21, 200, 19, 3, 21])
    found = lag_kernels(radii[None], lags, 0.5)[0]
    for j, lag in enumerate(lags):
        alone = lag_kernels(radii[:, None], np.array([lag]), 0.5)[:, :, 0, 0]
        assert np.array_equal(found[:, :, j], alone.T)


def test_late_lags_are_free_of_cancellation():
    lag = 900_000
    cs = 0.5
    late = lag_kernels(np.array([[3.0]]), np.array([lag]), cs).ravel()
    # Far behind the fronts f_1 is log(2cT/r), whose second difference is -1/T^2.
    assert late[0] == pytest.approx(-(1 + cs**-2) / (4 * np.pi * lag**2), rel=1e-9)
    assert late[10] == pytest.approx(1 / (2 * np.pi), rel=1e-10)


def test_late_w_does_not_resist_rigid_motion():
    space = space_of([ring(30, 5) * (1 + 0.2 * np.cos(np.arange(30)))], loaded=slice(0))
    w = one_block(space, element_pairs(space, "default"), MAX_STEPS - 1, 0, 1).toarray()
    motions = space.rigid_motions()
    assert motions.shape[1] == 3
    assert np.abs(w @ motions).max() < 1e-6 * np.abs(w).max() * np.abs(motions).max()


GEAR = ring(48, 6) * (1 + 0.1 * (np.arange(48) % 3 == 0))
SHAPES = {
    "irregular": [ring(90, 14) * (1 + 0.02 * np.cos(np.arange(90)))],
    "disk of odd order": [ring(21, 4) + 30],
    "gear with a hole": [GEAR, ring(16, 2)[::-1] * np.exp(0.3j)],
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("degree", "loaded"), [(0, slice(7)), (0, slice(0)), (1, slice(None))])
def test_history_sum_is_the_plain_convolution(monkeypatch, shape, degree, loaded):
    monkeypatch.setattr(blocks, "_FEW_UNKNOWNS", 0)
    space = space_of(SHAPES[shape], degree, loaded=loaded)
    steps = 150
    plain = plain_blocks(space, steps)
    x = np.random.default_rng(1).standard_normal((steps, space.size))
    exact = np.zeros(x.shape)
    for lag in range(1, steps):
        exact[lag:] += x[:-lag] @ plain[..., lag].copy()
    sizes = []
    for compression, limit in ((0, 1e-9), (1e-9, 1e-7), (1e-7, 1e-6)):
        store = assemble(space, steps, Method(compression=compression), SELF)
        sums = 0 * x
        assert isinstance(store, CirculantStore) == (shape != "irregular")
        assert np.abs(store.first_block.toarray() - plain[..., 0]).max() < 1e-10
        for n in range(1, steps):
            store.advance(n, steps - n, x[n - 1], sums[n])
        assert np.abs(sums - exact).max() < limit * np.abs(exact).max()
        sizes.append(store.nbytes)
    assert sizes[0] > 1.5 * sizes[1] > 2 * sizes[2]


def test_storage_does_not_depend_on_the_end_time():
    space = space_of(SHAPES["irregular"])
    short, long = (assemble(space, steps, Method(), SELF) for steps in (100, 100_000))
    assert short.nbytes == long.nbytes


def test_with_more_ranks_each_touches_fewer_dofs():
    space = space_of([ring(3000, 480) * (1 + 0.1 * np.cos(np.arange(3000) * np.pi / 500))])
    tiles = make_tiles(space, np.arange(space.offsets.size - 1)).upper()
    touched = []
    for ranks in (64, 1024):
        owners = assign_ranks(tiles, tiles.entries.astype(float), ranks)
        work = np.bincount(owners, tiles.entries, ranks)
        assert work.max() < 1.15 * work.mean()
        touched.append(np.union1d(tiles.rows[owners == 5], tiles.columns[owners == 5]).size)
    assert touched[1] < touched[0] / 2 < space.offsets.size / 3


@pytest.mark.mpi
def test_the_ranks_divide_the_stored_entries():
    comm = MPI.COMM_WORLD
    case = load_case("square-1", {"geometry.h": 0.025})
    space = make_dof_map(case).spaces[0]
    shared, alone = (assemble(space, case.steps, case.method, c) for c in (comm, SELF))
    assert comm.allreduce(shared.nbytes) == pytest.approx(alone.nbytes, rel=1e-3)
    assert shared.nbytes <= 1.2 / comm.size * alone.nbytes
    total = comm.allreduce(shared.first_block.toarray())
    assert np.allclose(total, alone.first_block.toarray(), rtol=0, atol=1e-12)
