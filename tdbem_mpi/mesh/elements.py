"""Lagrange elements on the reference segment and triangle: basis functions and mass matrices.

A boundary element of a body in d dimensions has d corners: it is a segment in 2D and a triangle
in 3D. A point on it is given by its d barycentric coordinates, which sum to 1. The last d - 1 of
them are its reference coordinates, on the unit interval or the unit triangle.

Integrals over the reference element are means. Multiply them by an element's length or area,
`Mesh.measures`, to get the integrals over that element.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from tdbem_mpi.arrays import Floats, Ints


@dataclass(frozen=True)
class LagrangeElement:
    """The scalar basis functions of one polynomial degree on the reference segment or triangle.

    Degree 0 has the one function N = 1, with its node at the centroid. Degree 1 has a function for
    each corner, which is the barycentric coordinate of that corner.
    """

    dimension: int  # d, of the body: 2 for a segment and 3 for a triangle
    degree: int

    def __post_init__(self) -> None:
        if self.degree not in (0, 1):
            raise ValueError(f"Lagrange elements have degree 0 or 1, not {self.degree}.")

    @classmethod
    def with_size(cls, dimension: int, size: int) -> "LagrangeElement":
        """Return the element that has `size` basis functions: degree 0 for 1, and degree 1 for d.

        Use it to find the element from an array that has one entry for each basis function.
        """
        return cls(dimension, {1: 0, dimension: 1}[size])

    @property
    def _factors(self) -> Ints:
        """(size, degree): the barycentric coordinates whose product is each basis function."""
        if self.degree == 0:
            return np.zeros((1, 0), dtype=np.int64)
        return np.arange(self.dimension)[:, None]

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self._factors)

    @property
    def nodes(self) -> Floats:
        """(size, d): the barycentric coordinates of the node of each basis function."""
        if self.degree == 0:
            return np.full((1, self.dimension), 1 / self.dimension)
        return np.eye(self.dimension)

    def basis(self, barycentric: Floats) -> Floats:
        """Return the basis functions (..., size) at points given as `barycentric` (..., d)."""
        return np.asarray(np.take(barycentric, self._factors, axis=-1).prod(axis=-1))

    def mass_matrix(self, other: "LagrangeElement | None" = None) -> Floats:
        """Return the exact means of N_i N_j over the element, (size, other.size).

        N_i is a basis function of this element, and N_j one of `other`, by default this one too.
        """
        columns = (other or self)._factors.tolist()
        return np.array(
            [
                [float(_monomial_mean(self.dimension, row + column)) for column in columns]
                for row in self._factors.tolist()
            ]
        )

    def lumped_mass(self, measures: Floats | float = 1.0) -> Floats:
        """Return the integrals (..., size) of the basis functions over some elements.

        `measures` (...) are the elements' lengths or areas. The default, 1, gives the means, which
        are the row sums of `mass_matrix`.
        """
        means = [_monomial_mean(self.dimension, row) for row in self._factors.tolist()]
        numerators, denominators = np.array([mean.as_integer_ratio() for mean in means]).T
        return np.asarray(np.multiply.outer(measures, numerators) / denominators)

    def load_vector(self, corner_values: Floats) -> Floats:
        """Return the exact means of N_i f, (..., size, components), for a linear function f.

        `corner_values` (..., d, components) holds f at the corners. This is the closed form of the
        product with the mass matrix.
        """
        d = self.dimension
        total = corner_values.sum(axis=-2, keepdims=True)
        if self.degree == 0:
            return np.asarray(total / d)
        return np.asarray((corner_values + total) / (d * (d + 1)))


def _monomial_mean(dimension: int, factors: list[int]) -> Fraction:
    """Return the mean over an element of the product of the barycentric coordinates `factors`.

    With the exponent a_i of coordinate i, it is (d - 1)! prod(a_i!) / (d - 1 + sum(a_i))!.
    """
    exponents = [factors.count(corner) for corner in range(dimension)]
    numerator = math.factorial(dimension - 1) * math.prod(map(math.factorial, exponents))
    return Fraction(numerator, math.factorial(dimension - 1 + sum(exponents)))


def barycentric_coordinates(reference: Floats) -> Floats:
    """Return the barycentric coordinates (..., d) of `reference` coordinates (..., d - 1)."""
    return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)


class AffineMap:
    """The maps from the reference element to some straight segments or flat triangles."""

    def __init__(self, corners: Floats) -> None:
        """`corners` (elements, d, d) holds the coordinates of each element's corners."""
        self._origins = corners[:, 0]
        self._edges = corners[:, 1:] - corners[:, :1]

    def points(self, elements: Ints, reference: Floats) -> Floats:
        """Return the physical points (elements, points, d) on some `elements`.

        `reference` holds their reference coordinates: (points, d - 1) if they are the same on all
        elements, and otherwise (elements, points, d - 1).
        """
        return self._origins[elements, None] + reference @ self._edges[elements]
