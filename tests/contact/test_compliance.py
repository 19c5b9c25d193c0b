"""The sparse compliance matrix, against its definition as a product of dense matrices."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import box, floor

from tdbem_mpi import load_case
from tdbem_mpi.contact.compliance import Compliance
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.ownership import Ranges

BLOCKS = 4


def stack():
    material = {"density": 1, "cp": 2, "cs": 1}
    bodies = {
        f"b{i}": {"material": material, "geometry": box(2, 1, 0.5 - 0.1 * (i % 2), (0, i))}
        for i in range(BLOCKS)
    }
    between = [{"on": f"b{i}.top", "against": f"b{i + 1}.bottom"} for i in range(BLOCKS - 1)]
    contacts = [floor(on="b0.bottom"), *between]
    return load_case({"bodies": bodies, "contact": contacts, "time": {"end": 1}})


@pytest.mark.parametrize("width", [1, 2])
def test_the_matrix_is_its_definition_and_all_bodies_share_the_solves(width):
    case = stack()
    obstacles = Obstacles(case, MPI.COMM_SELF)
    obstacles.place_undeformed()
    constraints = obstacles.constraints
    bodies = np.searchsorted(case.node_starts, obstacles.nodes, side="right") - 1
    free = np.ones((bodies.size, 2), dtype=bool)
    free[0] = free[7, 1] = False
    random = np.random.default_rng(0)
    inverse = random.normal(size=(*free.shape, *free.shape)) * free * free[..., None, None]
    inverse *= (bodies[:, None] == bodies)[:, None, :, None]
    solves = []

    def responses(forces):
        solves.extend(forces)
        return [np.tensordot(inverse, each) for each in forces]

    selected = np.delete(np.flatnonzero(constraints.terms), [3, 9])
    compliance = Compliance(responses, free, bodies, np.arange(bodies.size))
    ranges = Ranges(selected.size, MPI.COMM_SELF)
    found = compliance.matrix(constraints, selected, width, ranges).diagonal_block
    assert len(solves) <= 2 * np.bincount(bodies).max()

    rows = np.zeros((selected.size, width, *free.shape))
    for row, i in zip(rows, selected, strict=True):
        for term in range(constraints.terms[i]):
            frame = constraints.frame[i, :width]
            row[:, constraints.node[i, term]] += constraints.factor[i, term] * frame
    rows = rows.reshape(-1, free.size)
    expected = rows @ inverse.reshape(free.size, -1) @ rows.T
    expected *= np.repeat(constraints.weight[selected], width)
    expected += np.diag(np.repeat(constraints.local_compliance[selected], width))
    dense = np.zeros(expected.shape)
    dense[np.repeat(np.arange(len(dense)), np.diff(found.starts)), found.columns] = found.values
    assert dense == pytest.approx(expected, abs=1e-13)
    assert found.values.all()
    assert found.values.size < 0.7 * dense.size
