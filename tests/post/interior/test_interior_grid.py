"""Grids that fill a body, and the energy on them."""

from dataclasses import replace

import numpy as np
import pytest
from exact_results import HOLE, MATERIAL, SQUARE, PlaneWave, polygon, wave_result
from mpi4py import MPI

from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.post.interior.fields import grid_fields
from tdbem_mpi.post.interior.grids import triangle_grid

NOTCHED = [(0, 0), (2, 0), (2, 1), (1.013, 1), (1, 0.2), (0.99, 0.93), (0, 0.93)]
SHAPES = {
    "hole": (polygon(0.1, SQUARE, HOLE), 0.91),
    "narrow notch": (polygon(0.3, NOTCHED), 1.92115),
    "sharp tip": (polygon(0.1, [(0, 0), (3, 0), (0, 0.1)]), 0.15),
    "thin and slanted": (polygon(0.0141, [(0, 0), (1, 1), (0.99, 1.01), (-0.01, 0.01)]), 0.02),
    "far away": (polygon(0.1, np.add(SQUARE, 1e6)), 1.0),
    "open line": (Mesh(np.c_[:5, [0.0] * 5], np.c_[:4, 1:5], {}, bounded=False), 4 * 1.6),
    "exterior": (polygon(0.05, HOLE, bounded=False), 0.72),
}


@pytest.mark.parametrize("name", SHAPES)
def test_triangles_cover_the_body_exactly(name):
    mesh, area = SHAPES[name]
    grid = triangle_grid(mesh)
    assert grid.measures.min() > 0
    assert grid.measures.sum() == pytest.approx(area, rel=1e-8)


@pytest.mark.parametrize("width", [0.2, 2e-5])
def test_a_window_is_filled_finely_and_the_body_still_exactly(width):
    mesh, area = SHAPES["hole"]
    box = np.array([(0.3, 0.3)]) + np.array([[-width / 2], [width / 2]])
    grid = triangle_grid(mesh, box)
    within = (abs(grid.centroids - 0.3) < 0.45 * width).all(axis=1)
    assert within.sum() > 3000
    assert grid.measures[within].max() < 1e-3 * width**2
    assert grid.measures.sum() == pytest.approx(area, rel=1e-8)


def test_the_grid_is_finer_by_refined_elements():
    x = np.sinh(np.linspace(-6, 6, 61))
    grid = triangle_grid(Mesh(np.c_[x, 0 * x], np.c_[:60, 1:61], {}, bounded=False))
    assert grid.measures[np.hypot(*grid.centroids.T) < 0.5].max() < 0.2**2


@pytest.mark.parametrize("name", ["hole", "sharp tip"])
def test_grid_holds_the_uniform_stress_behind_a_wave(name):
    wave = PlaneWave()
    result = wave_result(SHAPES[name][0], wave, 0.05, 100)
    ((grid, fields),) = grid_fields(result, np.array([100]), MPI.COMM_SELF, ["stress"])
    exact = wave.fields(grid.points, [5.0])[2]
    assert abs(fields["stress"] - exact).max() < 1e-3 * abs(exact).max()


@pytest.mark.parametrize("kind", ["P", "S"])
def test_a_plane_wave_has_equal_kinetic_and_strain_energy(kind):
    result = wave_result(polygon(0.1, SQUARE, HOLE), PlaneWave(kind), 0.05, 80)
    result = replace(result, _datasets={**result._datasets, "work": result.time})
    energy = energy_balance(result, np.array([0, 80]), MPI.COMM_SELF)
    for part in (energy.kinetic, energy.strain):
        np.testing.assert_allclose(part, [0, 0.91 * MATERIAL.density / 2], rtol=1e-3)


def test_an_unbounded_body_has_no_energy_check():
    result = wave_result(SHAPES["exterior"][0], PlaneWave(), 0.05, 2)
    with pytest.raises(CaseError, match="needs bounded bodies"):
        energy_balance(result, np.array([1]), MPI.COMM_SELF)
