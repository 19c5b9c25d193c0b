"""`tdbem export` to XDMF, read back with VTK."""

import numpy as np
import pytest
from small_runs import oddly_named, saved, solved
from vtkmodules.util.numpy_support import vtk_to_numpy
from xdmf_files import array, read

from tdbem_mpi.cli import main
from tdbem_mpi.io.hdf5 import import_h5py


def test_boundary_series(tmp_path):
    result = solved("impact")
    path = tmp_path / "out.xdmf"
    assert main(["export", saved(result, tmp_path), str(path)]) == 0
    times, data = read(path, result.time[24])
    np.testing.assert_array_equal(times, result.time)
    np.testing.assert_allclose(vtk_to_numpy(data.GetPoints().GetData())[:, :2], result.points)
    cells = vtk_to_numpy(data.GetCells().GetConnectivityArray())
    np.testing.assert_array_equal(cells, result.elements.ravel())
    np.testing.assert_array_equal(array(data, "displacement")[:, :2], result.displacement[24])
    np.testing.assert_array_equal(array(data, "traction")[:, :2], result.traction[24, :, 0])
    exact = np.where(result.points[:, 1] == 0, 2e-3, 0)
    np.testing.assert_allclose(array(data, "contact_pressure"), exact, atol=1e-4)
    np.testing.assert_allclose(array(data, "contact_traction")[:, 1], exact, atol=1e-4)
    behind = result.points[:, 1] < 0.6  # the front is at the top
    np.testing.assert_allclose(array(data, "stress_yy")[behind], -2e-3, rtol=0.05)
    np.testing.assert_allclose(array(data, "velocity")[behind], 0, atol=5e-5)


def test_interior_series(tmp_path):
    result = solved("impact")
    path = tmp_path / "out.xdmf"
    assert main(["export", saved(result, tmp_path), str(path), "--interior", "--frames", "4"]) == 0
    times, data = read(path, 0.5)
    np.testing.assert_allclose(times, [0, 0.5, 1, 1.5])
    assert data.GetBlock(0).GetNumberOfCells() == len(result.elements)
    interior = data.GetBlock(1)
    y = vtk_to_numpy(interior.GetPoints().GetData())[:, 1]
    behind = y < 0.5  # the front is at 0.8
    np.testing.assert_allclose(array(interior, "stress_yy")[behind], -2e-3, rtol=0.05)
    np.testing.assert_allclose(array(interior, "von_mises")[behind], 2e-3, rtol=0.05)
    np.testing.assert_allclose(array(interior, "velocity")[behind], 0, atol=5e-5)
    exact = -1e-4 - 5e-4 * y[behind]
    np.testing.assert_allclose(array(interior, "displacement")[behind, 1], exact, rtol=0.02)


@pytest.mark.parametrize("name", ["result.xdmf", " a:b & <c> 'é'.XDMF"])
def test_odd_names_several_bodies_and_a_moved_folder(tmp_path, name):
    result = oddly_named(solved("pair"))
    folder = tmp_path / "first"
    folder.mkdir()
    assert main(["export", saved(result, folder), str(folder / name), "--interior"]) == 0
    (folder / "result.h5").unlink()
    _, data = read(folder.rename(tmp_path / "moved on") / name, 1.0)
    boundary = data.GetBlock(0)
    interior = data.GetBlock(1)
    np.testing.assert_array_equal(array(boundary, "displacement")[:, :2], result.displacement[-1])
    triangles = vtk_to_numpy(interior.GetCells().GetConnectivityArray()).reshape(-1, 3)
    x = vtk_to_numpy(interior.GetPoints().GetData())[triangles, 0].mean(axis=1)
    np.testing.assert_array_equal(array(interior, "body"), x > 1)


def test_the_arrays_never_replace_the_result(tmp_path, capsys):
    source = tmp_path / "out.xdmf.h5"
    solved("cavity").save(source)
    before = source.read_bytes()
    assert main(["export", str(source), str(tmp_path / "out.xdmf")]) == 2
    assert "the result being read" in capsys.readouterr().err
    assert source.read_bytes() == before


def test_the_number_of_datasets_does_not_grow_with_the_times(tmp_path):
    source = saved(solved("impact"), tmp_path)
    names = {"2": [], "40": []}
    for frames, found in names.items():
        assert main(["export", source, str(tmp_path / "a.xdmf"), "--frames", frames]) == 0
        with import_h5py().File(tmp_path / "a.xdmf.h5") as file:
            file.visit(found.append)
    assert names["2"] == names["40"]
