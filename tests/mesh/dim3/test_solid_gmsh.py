"""The files that Gmsh writes in three dimensions, and the meshes that it makes for a case."""

import re
import shutil
from importlib.util import find_spec

import numpy as np
import pytest
from solid_files import binary_stl, lathe, read, refused, side_areas, text_stl, volume

from tdbem_mpi import load_case
from tdbem_mpi.casefile.validation import dimension_of_file
from tdbem_mpi.mesh.io import gmsh_process
from tdbem_mpi.runtime.launcher import run_python

pytestmark = pytest.mark.skipif(not find_spec("gmsh"), reason="Gmsh is not installed")

OCC = 'SetFactory("OpenCASCADE");\n'
BOX = OCC + "Box(1) = {0, 0, 0, 1, 2, 3};\n"
HOLLOW = (
    BOX
    + """Box(2) = {0.25, 0.5, 1, 0.5, 1, 1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Volume("part") = {3};
Physical Surface("top") = Surface In BoundingBox{-1, -1, 2.9, 4, 4, 4};
"""
)
TOUCHING = (
    BOX
    + """Box(2) = {0, 0, 3, 1, 2, 1};
Physical Volume("lower", 7) = {1}; Physical Volume("upper", 8) = {2};
Physical Surface("seat", 8) = {11};
"""
)
ROD = (
    OCC
    + """Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.7; Mesh.MeshSizeMin = 0.7;
%s Extrude {0, 0, 1} {Surface{1}; %s}
"""
)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def saved(tmp_path):
    """Gmsh runs in a process of its own here too, since it may abort."""

    def save(script, dimension, name="a.msh", **options):
        options = {"MeshSizeFactor": 1 if "Disk" in script else 3} | options
        settings = "".join(f"\nMesh.{option} = {value:g};" for option, value in options.items())
        (tmp_path / "a.geo").write_text(f'{script}{settings}\nMesh {dimension}; Save "{name}";\n')
        code = "import gmsh; gmsh.initialize(['gmsh'], False); gmsh.open('a.geo')"
        assert run_python(["-c", code], 60, tmp_path).returncode == 0
        return (tmp_path / name).read_bytes()

    return save


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(("version", "dimension"), [(2.2, 3), (4.1, 3), (4.1, 2)])
def test_a_hollow_box_in_every_format(saved, version, dimension, binary):
    script = HOLLOW + 'Physical Volume("again") = {3};'
    options = {"MshFileVersion": version, "Binary": binary, "SaveAll": dimension == 2}
    content = saved(script, dimension, **options)
    assert dimension_of_file(content, "a.msh") == 3
    for region in (None, "part"):
        mesh = read(content, "a.msh", region)
        assert volume(mesh) == pytest.approx(5.5)
        assert side_areas(mesh) == pytest.approx({"top": 2})


def test_a_cavity_that_was_not_saved_is_not_taken_for_solid(saved):
    outside = "Physical Surface(9) = Surface{:}; Physical Surface(9) -= Surface In BoundingBox"
    content = saved(HOLLOW + outside + "{0.1, 0.1, 0.1, 0.9, 1.9, 2.9};", 2)
    assert "-save_all" in refused(content, "a.msh")


def test_a_plane_face_of_a_surface_mesh_stays_a_2d_body(saved):
    content = saved(HOLLOW + 'Physical Surface("all") = Surface{:};', 2)
    assert dimension_of_file(content, "a.msh", "all") == 3
    assert dimension_of_file(content, "a.msh", "top") == 2


@pytest.mark.parametrize(("version", "dimension"), [(2.2, 3), (4.1, 3), (4.1, 2)])
def test_volumes_that_touch_are_two_bodies_unless_they_share_faces(saved, version, dimension):
    options = {"MshFileVersion": version, "SaveAll": dimension == 2}
    content = saved(TOUCHING, dimension, **options)
    assert "lower, upper" in refused(content, "a.msh")
    assert side_areas(read(content, "a.msh", "lower")) == pytest.approx({"boundary": 22})
    assert side_areas(read(content, "a.msh", "8")) == pytest.approx({"seat": 2})
    fused = TOUCHING.replace("Physical Volume", "Coherence; Physical Volume", 1)
    content = saved(fused.rpartition("Physical")[0], dimension, **options)
    assert read(content, "a.msh").measures.sum() == pytest.approx(28)
    assert volume(read(content, "a.msh", "upper")) == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "order"), [("a.msh", 2), ("a.msh", 3), ("a.inp", 2)], ids=["2", "3", "abaqus"]
)
@pytest.mark.parametrize(
    "cells",
    [("", ""), ("", "Layers{1}; Recombine;"), ("Recombine Surface{1};", "Layers{1}; Recombine;")],
    ids=["tetrahedra", "prisms", "bricks"],
)
def test_curved_cells_pass_through_the_middles_of_their_edges(saved, cells, name, order):
    if order == 3 and cells[1] and not cells[0]:
        order = 2  # Gmsh cannot make cubic prisms
    content = saved(ROD % cells, 3, name, ElementOrder=order, SecondOrderIncomplete=order == 2)
    mesh = read(content, name, warnings=[])
    wall = mesh.points[mesh.elements[np.abs(mesh.normals[:, 2]) < 0.5]]
    assert np.hypot(wall[..., 0], wall[..., 1]) == pytest.approx(1, abs=3e-3)
    assert volume(mesh) == pytest.approx(np.pi, rel=0.025)  # the corners alone lose 6% or more


def test_a_script_is_meshed_to_h_in_silence_and_always_alike(tmp_path, capfd, monkeypatch):
    script = HOLLOW + f'Printf("x") > "{tmp_path}/log"; Save "{tmp_path}/out.msh"; Exit; // System'
    mesh = read(script, "a.geo", scale=1e-3, h=6e-4)
    assert volume(mesh) == pytest.approx(5.5e-9)
    assert side_areas(mesh) == pytest.approx({"top": 2e-6})
    assert 0.7 < np.median(mesh.diameters) / 6e-4 < 1.2
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]
    assert capfd.readouterr() == ("", "")
    for lose in (
        lambda: shutil.rmtree(tmp_path / "cache"),
        lambda: hide_gmsh(tmp_path, monkeypatch),
    ):
        lose()
        again = read(script, "a.geo", scale=1e-3, h=6e-4)
        assert np.array_equal(again.points[again.elements], mesh.points[mesh.elements])
    assert re.search("needs Gmsh.*libGLU.*scripts/setup.sh", refused(script, "a.geo"))


def test_h_is_in_the_scaled_units_even_if_the_script_scales_and_meshes():
    mesh = read(BOX + "Mesh.ScalingFactor = 0.01; Mesh 1 + 1;", "a.geo", scale=10.0, h=0.1)
    assert volume(mesh) == pytest.approx(6e-3)
    assert 0.7 < np.median(mesh.diameters) / 0.1 < 1.2


def hide_gmsh(folder, monkeypatch, code="raise OSError('libGLU.so.1 is missing')"):
    (folder / "gmsh.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(folder))


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ('SystemCall "true";', "SystemCall"),
        ('s = "//"; /* */ System "true";', "System"),
        ("Field[1] = ExternalProcess;", "ExternalProcess"),
        ('Include "sizes.geo";', "Include"),
        ('Merge "part.step";', "Merge"),
        ('S2N["a"] = 1;', "S2N"),
    ],
)
def test_a_script_may_only_draw(line, word):
    assert f"has {word} in line 3" in refused(BOX + line, "a.geo")


def test_whatever_goes_wrong_in_gmsh_gives_one_message(tmp_path, monkeypatch):
    assert "line 3" in refused(BOX + "Box(2) = {0, 0, 0, 1, 1, wide};", "a.geo")
    assert "draws no surface" in refused("a = 1;", "a.geo", h=1.0)
    assert refused(BOX, "a.geo", h=1e-4).startswith("geometry.h: 'a.geo' would get about")
    assert "cannot be meshed" in refused("no STEP file", "a.step")
    monkeypatch.setattr(gmsh_process, "_SECONDS", 1)
    assert "not meshed within 1 s" in refused("For i In {1:1e15}\na = i;\nEndFor", "a.geo")
    monkeypatch.setattr(gmsh_process, "_SECONDS", 60)
    hide_gmsh(tmp_path, monkeypatch, "import os, signal; os.kill(os.getpid(), signal.SIGKILL)")
    assert "Gmsh ended early (Killed)" in refused(BOX, "a.geo")


def test_a_coarse_drawing_tells_how_much_volume_it_lacks():
    warnings = []
    mesh = read(OCC + "Sphere(1) = {0, 0, 0, 1};", "a.geo", h=0.45, warnings=warnings)
    told = float(re.search(r"([\d.]+)% too little", warnings[0])[1]) / 100
    assert told == pytest.approx(1 - volume(mesh) / (4 / 3 * np.pi), rel=0.05)


def test_the_solids_of_a_step_file_are_regions_in_millimetres(saved):
    content = saved(TOUCHING, 0, "a.step")
    warnings = []
    assert 'region = "1"' in refused(content, "a.STEP")
    mesh = read(content, "a.stp", "2", None, warnings=warnings)
    assert (volume(mesh), len(mesh.sides)) == (pytest.approx(2), 6)
    assert "scale = 0.001" in warnings[0]


@pytest.mark.parametrize("exterior", [False, True])
def test_remeshing_keeps_edges_flats_sides_and_volume(exterior):
    solids = {
        "foot": lathe([(0.4, 0), (1, 0)], 60),
        "grip": lathe([(1, 0), (1, 1)], 60),
        "rest": lathe([(1, 1), (1, 3), (0.4, 3), (0.4, 0)], 60),
    }
    options = {"scale": 1e-3, "exterior": exterior}
    old = read(text_stl(**solids), warnings=[], **options)
    new = read(text_stl(**solids), h=4e-4, **options)
    assert volume(new) == pytest.approx(volume(old), rel=1e-6)
    assert side_areas(new) == pytest.approx(side_areas(old), rel=0.03)
    assert (new.diameters**2 / new.measures).max() < 10
    assert 0.7 < np.median(new.diameters) / 4e-4 < 1.3
    heights = {name: new.points[new.elements[own], 2] for name, own in new.sides.items()}
    assert np.abs(heights["foot"]).max() < 1e-12
    assert np.ptp(heights["grip"]) == pytest.approx(1e-3, rel=0.01)


def test_a_fine_ball_is_coarsened_evenly_with_its_volume():
    angles = np.linspace(0, np.pi, 31)
    ball = lathe(np.c_[np.sin(angles).round(12), 1 - np.cos(angles)], 60)
    old = read(binary_stl(ball), warnings=[])
    new = read(binary_stl(ball), h=0.4)
    assert volume(new) == pytest.approx(volume(old), rel=1e-6)
    assert len(new.elements) < 1.5 * 4 * np.pi / (0.433 * 0.4**2)
    assert new.points[:, 2].min() >= 0
    assert np.linalg.norm(new.points - [0, 0, 1], axis=1) == pytest.approx(1, abs=0.04)


def test_the_bracket_has_the_volume_and_the_sides_of_its_drawing():
    case = load_case("bracket")
    mesh, lug = case.bodies[0].mesh, 36 * 42 + np.pi * (18**2 / 2 - 8**2)  # in millimetres
    assert not case.warnings
    assert volume(mesh) == pytest.approx((12 * lug + 48 * 36 * 12) * 1e-9, rel=0.005)
    expected = {"foot": 60 * 36e-6, "back": lug * 1e-6, "hole": 16 * np.pi * 12e-6}
    assert side_areas(mesh) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("height", [0.3, 4])
def test_a_cone_keeps_its_tip(height):
    mesh = read(binary_stl(lathe([(0, 0), (1, 0), (0, height)], 90)), h=0.3)
    assert mesh.points[mesh.points[:, 2].argmax()] == pytest.approx([0, 0, height], abs=0.01)
    assert volume(mesh) == pytest.approx(np.pi * height / 3, rel=0.002)
