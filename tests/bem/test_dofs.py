"""The dof map's masks, and the mass matrix of a function space."""

import numpy as np
import pytest

from tdbem_mpi import load_case
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.function_space import make_function_space
from tdbem_mpi.mesh.mesh import Mesh


def test_every_dof_is_a_displacement_or_a_traction():
    dofs = make_dof_map(load_case("billiards"))
    tractions = np.sort(dofs.traction[dofs.traction >= 0])
    assert np.array_equal(np.flatnonzero(~dofs.is_displacement), tractions)
    assert np.array_equal(dofs.is_displacement, dofs.row_scale != 0)


@pytest.mark.parametrize("degree", [0, 1])
def test_the_mass_matrix_integrates_a_traction_times_a_displacement(degree):
    points = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
    square = Mesh(points, np.array([[0, 1], [1, 2], [2, 3], [3, 0]]))
    space = make_function_space(square, 1.0, 0.5, degree, np.zeros((4, 2), bool), np.ones(4, bool))
    traction, displacement = np.zeros((2, space.size))
    traction[space.traction] = space.traction_element.nodes @ points[square.elements]
    displacement[space.displacement] = points
    # Around the unit square x . x integrates to 10/3, and by the midpoint rule to 3.
    assert traction @ space.mass() @ displacement == pytest.approx(10 / 3 if degree else 3)
