"""Results in three dimensions as CSV and XDMF, and their norms."""

import csv
import math

import numpy as np
import pytest
from exact_solids import block, solid_result
from small_runs import saved
from small_solids import solved
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import VTK_TETRA, VTK_TRIANGLE
from xdmf_files import array, read

from tdbem_mpi.cli import main
from tdbem_mpi.post import convergence
from tdbem_mpi.post.tractions import contact_traction


def test_csv_columns(tmp_path):
    source = saved(solved("bar"), tmp_path)
    path = tmp_path / "out.csv"
    assert main(["export", source, str(path), "--interior", "--bodies", "--contacts"]) == 0
    with path.open() as file:
        rows = list(csv.DictReader(file))
    probe = "vx_# vy_# vz_# sxx_# syy_# szz_# sxy_# sxz_# syz_# mises_#"
    assert " ".join(rows[0]) == (
        "t ux_tip uy_tip uz_tip ux_core uy_core uz_core contact_fx contact_fy contact_fz work "
        f"{probe.replace('#', 'core')} {probe.replace('#', 'tip')} "
        "vx_body vy_body vz_body spinx_body spiny_body spinz_body rigid_energy_body "
        "fx_floor fy_floor fz_floor peak_pressure_floor area_floor"
    )
    exact = {"contact_fz": 5e-4, "szz_core": -2e-3, "area_floor": 0.25, "uz_core": -3.25e-4}
    assert {name: float(rows[10][name]) for name in exact} == pytest.approx(exact, rel=0.07)
    assert float(rows[0]["vz_body"]) == -1e-3


def test_xdmf_has_triangles_and_tetrahedra(tmp_path):
    result = solved("bar")
    path = tmp_path / "out.xdmf"
    assert main(["export", saved(result, tmp_path), str(path), "--interior", "--frames", "4"]) == 0
    data = read(path, 0.5)[1]
    boundary = data.GetBlock(0)
    interior = data.GetBlock(1)
    assert (boundary.GetCellType(0), interior.GetCellType(0)) == (VTK_TRIANGLE, VTK_TETRA)
    np.testing.assert_array_equal(vtk_to_numpy(boundary.GetPoints().GetData()), result.points)
    np.testing.assert_array_equal(array(boundary, "displacement"), result.displacement[8])
    np.testing.assert_array_equal(array(boundary, "traction"), result.traction[8, :, 0])
    exact = 2e-3 * (result.points[:, 2] == 0)
    np.testing.assert_allclose(array(boundary, "contact_pressure"), exact, atol=2e-4)
    for grid in (boundary, interior):
        behind = vtk_to_numpy(grid.GetPoints().GetData())[:, 2] < 0.2  # the front is at 0.75
        np.testing.assert_allclose(array(grid, "stress_zz")[behind], -2e-3, rtol=0.1)
        np.testing.assert_allclose(array(grid, "stress_yz")[behind], 0, atol=1e-4)
        np.testing.assert_allclose(array(grid, "velocity")[behind], 0, atol=1e-4)


def test_friction_in_two_tangents_adds_up_to_the_contact_force():
    result = solved("dent")
    force = result["contact/weight"] @ contact_traction(result, np.array([4]))[0]
    assert force[0] > 0.2 * -force[2] > 0
    np.testing.assert_allclose(force, result.contact_force[4], atol=0.01 * abs(force[2]))


def on_cube(h, field):
    mesh = block(h)
    time = np.arange(0, 1 + h / 2, h)
    u = field(*mesh.points.T, time[:, None])[..., None] * [0, 0, 1]
    return solid_result(time, mesh, u, np.zeros((len(time), len(mesh.elements), 3)))


def test_norms_on_triangles():
    """Over the unit cube's faces, z^2 sums to 7/3, and the error of its interpolant to 4 h^4/30."""
    coarse, fine = (on_cube(h, lambda x, y, z, t: z * t) for h in (0.5, 0.25))
    assert convergence.l2_norm(coarse) == pytest.approx(math.sqrt(7 / 9))
    assert convergence.l2_distance(coarse, fine) < 1e-14
    shifted = on_cube(0.25, lambda x, y, z, t: z * t + 1)
    assert convergence.l2_distance(coarse, shifted) == pytest.approx(math.sqrt(6))
    exact = [*[lambda x, y, t, z: 0 * z] * 2, lambda x, y, t, z: z**2]
    error = convergence.exact_error(on_cube(0.25, lambda x, y, z, t: z**2 + 0 * t), [exact])
    assert error == pytest.approx(math.sqrt(4 * 0.25**4 / 30))
