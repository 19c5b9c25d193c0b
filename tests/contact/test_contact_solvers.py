"""Three solvers of one discrete problem, and the obstacles that they meet."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import PAPER, block, difference, floor, run

from tdbem_mpi import SolverError
from tdbem_mpi.bem.dense_lu import DenseLU
from tdbem_mpi.contact.laws import FrictionCone
from tdbem_mpi.contact.ownership import Ranges
from tdbem_mpi.contact.problem import ComplianceMatrix, ContactProblem, Csr
from tdbem_mpi.contact.projection import linearise_projection, uzawa_projection
from tdbem_mpi.contact.solvers import newton

COARSE = {"square-2": {"geometry.h": 0.2, "time.end": 4}, "disk": {"geometry.elements": 24}}


def as_csr(matrix):
    """Return the nonzero entries of a dense square matrix in compressed sparse row form."""
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return Csr(starts, np.ascontiguousarray(columns), matrix[rows, columns])


@pytest.mark.parametrize(("name", "scheme"), [("square-2", {}), ("square-2", PAPER), ("disk", {})])
def test_solvers_agree(name, scheme):
    settings = COARSE[name] | scheme
    direct = run(name, settings)
    assert direct["contact/pressure"].max() > 0.1
    for solver in ("uzawa", "uzawa-spacetime"):
        other = run(name, settings | {"method.solver": solver, "method.tolerance": 1e-11})
        assert difference(other.displacement, direct.displacement) < 1e-6


@pytest.mark.parametrize("solver", ["uzawa", "uzawa-spacetime"])
def test_rho_is_taken_as_given(solver):
    settings = COARSE["square-2"] | {"method.solver": solver}
    slow, fast = (run("square-2", settings | {"method.rho": rho}) for rho in (1, 3))
    assert slow["iterations"].sum() > 2 * fast["iterations"].sum()
    with pytest.raises(SolverError, match=r"did not converge.*method\.rho"):
        run("square-2", settings | {"method.rho": 1e5, "method.max_iterations": 300})


def test_two_walls_as_planes_or_as_one_clearance():
    walls = [floor(), {"on": "left", "plane": {"normal": [1, 0], "offset": 0}}]
    push = [{"on": ["top", "right"], "pressure": 0.01}]
    planes = run(block(boundary=push, contact=walls))
    profile = run(block(boundary=push, contact=[{"on": ["left", "bottom"], "clearance": 0}]))
    assert difference(profile.displacement, planes.displacement) < 1e-10
    assert (planes.points + planes.displacement).min() > -1e-14
    assert (planes["contact/pressure"] * planes["contact/gap"]).max() < 1e-14


def test_a_rising_floor_acts_as_a_falling_body_does():
    rising = run(block(contact=[floor("0.01 * t - 0.002")]))
    falling = run(block(contact=[floor(-0.002)], motion={"velocity": [0, -0.01]}))
    lift = 0.01 * rising.time[:, None, None] * [0, 1]
    assert difference(rising.displacement - lift, falling.displacement) < 1e-10


def test_a_circle_indents_as_its_profile_does():
    base = {"on": "bottom", "displacement": [0, 0]}
    circle = {"on": "top", "circle": {"center": [0.5, "6 - 0.004 * t"], "radius": 5}}
    profile = {"on": "top", "clearance": "5 - sqrt(25 - (x - 0.5)**2) - 0.004 * t"}
    round_, shaped = (run(block(h=0.05, boundary=[base], contact=[c])) for c in (circle, profile))
    assert difference(round_.contact_force, shaped.contact_force) < 0.01
    center = round_["obstacles/0/center"][:, None]
    assert np.linalg.norm(round_.points + round_.displacement - center, axis=2).min() > 5 - 1e-12


def test_a_circle_that_comes_from_afar_pushes_along_its_present_normal():
    path = ["-1.5 + t", "2.2 - 0.505 * t"]  # it grazes the top at x = 0.5, t = 2
    circle = {"on": "top", "circle": {"center": path, "radius": 0.2}}
    result = run(block(h=0.05, end=2, contact=[circle]))
    fx, fy = result.contact_force.sum(axis=0)
    assert fy < 0
    assert abs(fx) < 0.3 * abs(fy)


def test_redundant_element_multipliers_are_solved():
    tube = {"on": "boundary", "clearance": "0.002 - 0.01 * t"}
    disk = {"shape": "disk", "radius": 1, "elements": 24}
    result = run(
        block(contact=[tube], end=1) | {"geometry": disk}, {"method.multiplier": "element"}
    )
    assert np.abs(result["contact/gap"][-1]).max() < 1e-12
    assert result["contact/pressure"][-1].min() > 0


def test_the_projection_onto_the_coulomb_cone():
    """Open, sticking and slipping points, and one whose coefficient falls to 0.5 - 0.02 * 5."""
    slope = np.array([0, 0, 0, 0.02])
    cone = FrictionCone(np.full(4, 0.5), np.zeros(4), slope, np.zeros(4), np.ones(4))
    trial = np.array([[-1, 3, 4], [20, 3, 4], [5, 3, 4], [5, 3, 4]], float)
    expected = np.array([[0, 0, 0], [20, 3, 4], [5, 1.5, 2], [5, 1.2, 1.6]])
    assert uzawa_projection(0 * trial, -trial, np.ones((4, 3)), cone) == pytest.approx(expected)
    assert cone.project(trial)[:3] == pytest.approx(expected[:3])


def test_the_derivative_of_the_projection_matches_finite_differences():
    rng = np.random.default_rng(0)
    count = 100
    slope = 0.1 * (np.arange(count) % 2)
    tresca = np.where(slope == 0, 0.2, 0.0)
    cone = FrictionCone(
        np.full(count, 0.8), tresca, slope, np.full(count, 0.7), np.full(count, 0.1)
    )
    trial, direction = rng.standard_normal((2, count, 3))
    trial[:, 0] += 1

    def linearised(at):
        return linearise_projection(at, 0 * at, np.ones(count), cone)

    change = linearised(trial + 1e-7 * direction)[0] - linearised(trial - 1e-7 * direction)[0]
    derivative, _, states = linearised(trial)[1:4]
    assert np.abs(change / 2e-7 - np.einsum("pab,pb->pa", derivative, direction)).max() < 1e-7
    assert set(states % 4) == {0, 1, 3}


def solve_by_newton(matrix, free, cone, max_iterations=None):
    ranges = Ranges(len(free), MPI.COMM_SELF)
    compliance = ComplianceMatrix(as_csr(matrix), ranges, free.shape[1])
    problem = ContactProblem(compliance, free, np.ones(len(free)))
    return newton.Newton(None, max_iterations, DenseLU).solve(problem, cone, 0 * free)


def test_newton_solves_coulomb_friction_in_3d():
    states = set()
    for seed in range(50):
        rng = np.random.default_rng(seed)
        factor = rng.standard_normal((24, 24))
        matrix = np.eye(24) + factor @ factor.T / 24
        free = rng.standard_normal((8, 3)) - [1, 0, 0]
        cone = FrictionCone(np.full(8, 0.6), np.zeros(8))
        x, count = solve_by_newton(matrix, free, cone)
        y = free + (matrix @ x.ravel()).reshape(8, 3)
        shear = np.linalg.norm(x[:, 1:], axis=1)
        slip = np.linalg.norm(y[:, 1:], axis=1)
        assert count < 15
        assert min(x[:, 0].min(), y[:, 0].min(), (0.6 * x[:, 0] - shear).min()) > -1e-10
        assert np.abs(x[:, 0] * y[:, 0]).max() < 1e-10
        assert np.abs(x[:, 1:] * slip[:, None] + 0.6 * x[:, :1] * y[:, 1:]).max() < 1e-10
        states |= set(zip(x[:, 0] > 0, slip > 1e-9, strict=True))
    assert len(states) == 3


def test_the_safeguard_converges_where_plain_active_sets_cycle(monkeypatch):
    def failures():
        count = 0
        for seed in range(300):
            rng = np.random.default_rng(seed)
            factor = rng.standard_normal((12, 13))  # far more strongly coupled than any mesh
            matrix = factor @ factor.T
            free = rng.standard_normal((6, 2))
            cone = FrictionCone(np.ones(6), np.zeros(6))
            try:
                x, _ = solve_by_newton(matrix, free, cone, max_iterations=200)
            except SolverError:
                count += 1
                continue
            y = free + (matrix @ x.ravel()).reshape(6, 2)
            assert np.abs(cone.project(x - y) - x).max() < 1e-9
        return count

    assert failures() == 0
    monkeypatch.setattr(newton, "gauss_seidel", lambda *arguments: None)
    assert failures() > 3


@pytest.mark.parametrize(
    "obstacle",
    [
        {"circle": {"center": [0, "3 - 0.01 * t"], "radius": 2}},
        {"plane": {"normal": [0.01, -1], "offset": "0.01 * t - 1"}},
    ],
)
def test_an_obstacle_that_meets_a_support_passes_it_with_a_warning(obstacle, caplog):
    roller = {"on": "left", "displacement": ["free", 0]}
    result = run(block(boundary=[roller], contact=[{"on": "top"} | obstacle]))
    assert 0 < result["contact/pressure"].max() < 0.5
    assert "passes through a point" in caplog.text
