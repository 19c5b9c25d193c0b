"""One step of the contact search between two blocks, in two and three dimensions."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import box as rectangle
from processes import execute, python
from solid_contacts import SOFT, box, pair

from tdbem_mpi import load_case
from tdbem_mpi.contact.constraints import evaluate_gaps
from tdbem_mpi.contact.obstacles import Obstacles


def gaps_after_a_step(d, lift, fall):
    """The gaps of a block that is lifted off a wider one, and is then about to fall."""
    if d == 2:
        shapes = rectangle(1, 1, 1 / 3), rectangle(3, 1, 0.5, (-1, -1))
    else:
        shapes = box([0, 0, 0], [1, 1, 1], 1 / 3), box([-1, -1, -1], [2, 2, 0], 0.5)
    bodies = [{"material": SOFT, "geometry": shape} for shape in shapes]
    case = load_case(pair(*bodies, 1, 0.5, "a.bottom", "b.top"))
    obstacles = Obstacles(case, MPI.COMM_SELF)
    up = np.outer(obstacles.nodes < case.node_starts[1], np.eye(d)[-1])
    obstacles.write_constraints(0, 0 * up, 0 * up)  # leaves constraints that must not survive
    obstacles.write_constraints(0, lift * up, -fall * up)
    y = np.empty(obstacles.constraints.motion.shape)
    gaps = np.empty(len(y))
    evaluate_gaps(obstacles.constraints, lift * up, -fall * up, False, y, gaps)
    return gaps[obstacles.points.constraint]


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(("lift", "fall"), [(0.01, 0), (0.01, 0.03), (5, 5.5)])
def test_every_slave_point_gets_its_gap_however_far_it_travels(d, lift, fall):
    assert gaps_after_a_step(d, lift, fall) == pytest.approx(lift - fall, abs=1e-12)


@pytest.mark.parametrize("d", [2, 3])
def test_sides_that_cannot_meet_in_the_step_have_no_constraints(d):
    assert np.isinf(gaps_after_a_step(d, 5, 1)).all()


def test_a_2d_search_imports_no_3d_geometry():
    script = """
import sys, tdbem_mpi
tdbem_mpi.solve(tdbem_mpi.load_case("disk-on-block", {"time.end": 2e-5}))
loaded = [name for name in sys.modules if name.startswith("tdbem_mpi.contact.search.")]
assert any(name.endswith("_2d") for name in loaded)
assert not any(name.endswith("_3d") for name in loaded)
"""
    done = execute(python("-c", script))
    assert done.returncode == 0, done.stderr
