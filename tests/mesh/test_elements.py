"""Lagrange elements and the affine map, against textbook values and Gauss quadrature."""

from itertools import product

import numpy as np
import pytest

from tdbem_mpi.mesh.elements import AffineMap, LagrangeElement, barycentric_coordinates


def gauss_rule(d):
    """Barycentric points and weights of a mean; a triangle is a collapsed square."""
    x, w = np.polynomial.legendre.leggauss(4)
    x = (1 + x) / 2
    if d == 2:
        return np.column_stack([1 - x, x]), w / 2
    a, b = (grid.ravel() for grid in np.meshgrid(x, x))
    return np.column_stack([1 - a, a * (1 - b), a * b]), a * np.outer(w, w).ravel() / 2


def test_linear_mass_matrices_are_the_textbook_ones():
    assert np.array_equal(LagrangeElement(2, 1).mass_matrix(), np.array([[2, 1], [1, 2]]) / 6)
    triangle = np.array([[2, 1, 1], [1, 2, 1], [1, 1, 2]]) / 12
    assert np.array_equal(LagrangeElement(3, 1).mass_matrix(), triangle)


@pytest.mark.parametrize(("d", "first", "second"), list(product((2, 3), (0, 1), (0, 1))))
def test_mass_matrices_integrate_the_basis(d, first, second):
    rows = LagrangeElement(d, first)
    columns = LagrangeElement(d, second)
    points, weights = gauss_rule(d)
    expected = rows.basis(points).T * weights @ columns.basis(points)
    assert rows.mass_matrix(columns) == pytest.approx(expected, abs=1e-15)
    assert rows.lumped_mass() == pytest.approx(expected.sum(axis=1), abs=1e-15)
    measures = np.array([2.0, 5.0])
    assert rows.lumped_mass(measures) == pytest.approx(np.outer(measures, expected.sum(axis=1)))


@pytest.mark.parametrize(("d", "degree"), list(product((2, 3), (0, 1))))
def test_the_load_vector_integrates_a_linear_function(d, degree):
    element = LagrangeElement(d, degree)
    corner_values = np.random.default_rng(0).normal(size=(4, d, 2))
    points, weights = gauss_rule(d)
    expected = element.basis(points).T * weights @ points @ corner_values
    assert element.load_vector(corner_values) == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize(("d", "degree"), list(product((2, 3), (0, 1))))
def test_the_basis_is_nodal_and_a_partition_of_unity(d, degree):
    element = LagrangeElement(d, degree)
    assert np.array_equal(element.basis(element.nodes), np.eye(element.size))
    assert element.basis(gauss_rule(d)[0]).sum(axis=1) == pytest.approx(1)
    assert LagrangeElement.with_size(d, element.size) == element


def test_other_degrees_are_refused():
    with pytest.raises(ValueError, match="degree 0 or 1, not 2"):
        LagrangeElement(2, 2)


@pytest.mark.parametrize("d", [2, 3])
def test_the_affine_map_interpolates_the_corners(d):
    corners = np.random.default_rng(0).normal(size=(4, d, d))
    barycentric = gauss_rule(d)[0]
    reference = barycentric[:, 1:]
    assert barycentric_coordinates(reference) == pytest.approx(barycentric)
    elements = np.array([3, 1])
    expected = barycentric @ corners[elements]
    assert AffineMap(corners).points(elements, reference) == pytest.approx(expected)
