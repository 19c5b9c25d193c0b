"""The files that Gmsh writes in three dimensions, and the meshes that it makes for a case."""

import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec

import meshio._cli
import numpy as np
import pytest
from cracked import OPENED, SPACE, cracked
from solid_files import (
    CORNERS,
    QUADS,
    binary_stl,
    lathe,
    read,
    refused,
    side_areas,
    text_stl,
    volume,
)

from tdbem_mpi import CaseError, load_case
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
    hide_gmsh(tmp_path, monkeypatch, "import os; os._exit(7)")
    assert "Gmsh ended early (status 7). Open it in Gmsh" in refused(BOX, "a.geo")
    hide_gmsh(tmp_path, monkeypatch, "import os, signal; os.kill(os.getpid(), signal.SIGKILL)")
    assert "stopped from outside (Killed). Run it again" in refused(BOX, "a.geo")


def test_gmsh_ends_with_the_process_that_started_it(tmp_path, monkeypatch):
    """The worker holds a named pipe open, so the end of that pipe tells that it has ended."""
    os.mkfifo(tmp_path / "alive")
    endless = f"""import os, time
pipe = open({str(tmp_path / "alive")!r}, "w")
print(os.getcwd(), file=pipe, flush=True)
time.sleep(100)
print("outlived", file=pipe, flush=True)
"""
    (tmp_path / "gmsh.py").write_text(endless)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    code = "from tdbem_mpi.mesh.io import read_mesh_file; read_mesh_file(b'', 'a.geo', 'geometry')"
    with subprocess.Popen([sys.executable, "-c", code]) as parent, open(tmp_path / "alive") as pipe:
        folder = pipe.readline().strip()
        assert os.path.isdir(folder)
        parent.kill()
        assert pipe.read() == ""
    assert not os.path.exists(folder)


CUBE = OCC + "Box(1) = {0, 0, 0, 1, 1, 1};\nMesh.MeshSizeMin = 0.5;\n"


def test_a_script_that_edits_its_mesh_keeps_it():
    plain = read(CUBE, "a.geo")
    refined = read(CUBE + 'Mesh 3; RefineMesh; OptimizeMesh "Gmsh"; RefineMesh;', "a.geo")
    assert len(refined.elements) == 16 * len(plain.elements)
    shrunk = CUBE + "Mesh 3; TransformMesh{0.001,0,0,0, 0,0.001,0,0, 0,0,0.001,0};"
    assert volume(read(shrunk, "a.geo", h=1e-4)) == pytest.approx(1e-9)
    unused = read(CUBE + "If (0)\nMesh 2; RefineMesh;\nEndIf", "a.geo")
    assert np.array_equal(unused.points, plain.points)


def test_a_command_on_the_mesh_that_has_no_effect_is_named():
    assert re.search("RefineMesh in line 4.*Mesh 2;", refused(CUBE + "RefineMesh;", "a.geo"))
    late = CUBE + "Mesh 2; RefineMesh; Box(2) = {2, 0, 0, 1, 1, 1};"
    assert "does not mesh all" in refused(late, "a.geo")
    warnings = []
    read(CUBE + 'Mesh 3; OptimizeMesh "Gmsh";\nSetOrder 2;', "a.geo", warnings=warnings)
    assert re.search("OptimizeMesh in line 4.*SetOrder in line 5", " ".join(warnings))


@pytest.mark.parametrize(
    "ending",
    ['Save "a.msh"; Exit;', "If (0)\nExit;\nEndIf\nFor i In {1:2}\nExit 0;\nEndFor\n"],
)
def test_exit_ends_a_script(ending):
    mesh = read(CUBE + ending + "Dilate {{0, 0, 0}, 2} {Volume{1};}", "a.geo")
    assert volume(mesh) == pytest.approx(1)


def test_a_variable_may_be_called_like_a_refused_command():
    script = """Structured = 2; Save = 1; FileName = "a"; System[] = {3}; p1Merge = 1;
DefineConstant[Solver = 1];
For Print In {1:1}
  Box(1) = {0, 0, 0, Structured, Save * System[0], Solver * Print * p1Merge};
EndFor
Save FileName;
"""
    assert volume(read(OCC + script, "a.geo", h=1.0)) == pytest.approx(6)
    assert "Merge" in refused(BOX + 'Merge = 1; Merge "a.step";', "a.geo")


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


def with_names(content, entity, names):
    """Name the entities of one type in a STEP file, in their order."""
    names = iter(names)
    pattern = rf"= {entity}\(''".encode()
    return re.sub(pattern, lambda _: f"= {entity}('{next(names)}'".encode(), content)


def centre(mesh, side):
    own = mesh.sides[side]
    return np.average(mesh.points[mesh.elements[own]].mean(axis=1), 0, mesh.measures[own])


def test_step_faces_have_their_names_also_where_solids_touch(saved):
    names = ["wall", "wall", "NONE", "", "Fu\\X2\\00DF\\X0\\", "it''s; (top)"]
    names += ["", "", "", "", "seat", "lid"]
    content = with_names(saved(TOUCHING, 0, "a.step"), "ADVANCED_FACE", names)
    content = with_names(content, "MANIFOLD_SOLID_BREP", ["lower", "upper"])
    lower = read(content, "a.step", "lower", h=1.0)
    assert set(lower.sides) == {*"123456", "wall", "Fuß", "it's; (top)"}
    assert side_areas(lower)["wall"] == pytest.approx(12)
    assert centre(lower, "Fuß") == pytest.approx([0.5, 1, 0])
    assert centre(lower, "it's; (top)") == pytest.approx([0.5, 1, 3])
    upper = read(content, "a.step", "upper", h=1.0)
    assert {name for name in upper.sides if not name.isdigit()} == {"seat", "lid"}
    assert centre(upper, "seat") == pytest.approx([0.5, 1, 3])


def test_step_names_follow_a_part_to_its_place_and_into_a_cavity(saved):
    script = """Cylinder(1) = {0, 0, 0, 0, 0, 2, 1}; Box(2) = {-0.25, -0.25, 1, 0.5, 0.5, 0.5};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Box(4) = {-0.25, -0.25, 1, 0.5, 0.5, 0.5};"""
    names = ["mantle", "end", "end", *["cavity"] * 6, *["core"] * 6]
    content = with_names(saved(OCC + script, 0, "a.step"), "ADVANCED_FACE", names)
    # Move the first part of the assembly, and turn the file's millimetres into centimetres.
    placement = re.search(rb"ITEM_DEFINED_TRANSFORMATION\('','',#\d+,(#\d+)", content)[1]
    origin = re.search(placement + rb" = AXIS2_PLACEMENT_3D\('',(#\d+)", content)[1]
    moved = re.sub(origin + rb" = [^;]*", origin + b" = CARTESIAN_POINT('',(5.,0.,0.))", content)
    for text, x, unit in [(content, 0, 1), (moved.replace(b".MILLI.", b".CENTI."), 5, 10)]:
        mesh = read(text, "a.step", "1", h=0.5 * unit, warnings=[])
        assert "core" not in mesh.sides
        assert side_areas(mesh)["cavity"] == pytest.approx(1.5 * unit**2)
        assert side_areas(mesh)["mantle"] == pytest.approx(4 * np.pi * unit**2, rel=0.02)
        assert centre(mesh, "cavity") / unit == pytest.approx([x, 0, 1.25], abs=1e-9)


def crack_of(geometry, crack):
    """Return the triangles of an ungraded crack, and the warnings about its file."""
    case = load_case(cracked(geometry, crack | {"grading": 0}, boundary=OPENED))
    return case.bodies[0].mesh.faces, [text for text in case.warnings if ".file" in text]


def test_a_sheet_in_a_step_file_can_be_a_crack(saved, tmp_path):
    saved(BOX + "Rectangle(20) = {0.25, 0.5, 1, 0.5, 1}; Point(90) = {9, 9, 9};", 0, "a.step")
    file = {"file": str(tmp_path / "a.step"), "scale": 1}
    body = {"shape": "mesh", "h": 0.5} | file
    with pytest.raises(CaseError, match=r"surface: .*faces among: 7\."):
        crack_of(body, {"file": file["file"]})
    for geometry, crack in [(body, {"surface": 7}), (body, {"surface": "sheet 1"}), (SPACE, file)]:
        mesh, warnings = crack_of(geometry, crack | {"h": 0.5})
        assert mesh.measures.sum() == pytest.approx(0.5)
        assert not warnings
    warnings = []
    read((tmp_path / "a.step").read_bytes(), "a.step", h=0.5, warnings=warnings)
    assert "bound no volume" in warnings[0]


def test_a_drawn_crack_has_the_triangles_that_gmsh_makes_for_h(saved, tmp_path):
    script = OCC + "Rectangle(1) = {0, 0, 0, 3, 2};"
    saved(script, 2, MeshSizeMax=0.2, MeshSizeFactor=1)
    (tmp_path / "b.geo").write_text(script)
    drawn, _ = crack_of(SPACE, {"file": str(tmp_path / "b.geo"), "h": 0.2})
    meshed, _ = crack_of(SPACE, {"file": str(tmp_path / "a.msh"), "h": 0.2})
    assert len(drawn.elements) == len(meshed.elements)


def aspect_ratio(mesh):
    return (mesh.diameters**2 / mesh.measures).max() / 2


@pytest.mark.parametrize("sense", [1, -1])
def test_a_crack_of_slivers_is_remeshed_and_keeps_its_normal(tmp_path, sense):
    angles = sense * np.linspace(0, 2 * np.pi, 40, endpoint=False)
    corners = "".join(f"v {np.cos(a)} {0.6 * np.sin(a)} 0\n" for a in angles)
    (tmp_path / "a.obj").write_text(corners + "f " + " ".join(map(str, range(1, 41))))
    mesh, warnings = crack_of(SPACE, {"file": str(tmp_path / "a.obj")})
    assert aspect_ratio(mesh) < 3
    assert -sense * mesh.normals[:, 2] @ mesh.measures == pytest.approx(0.6 * np.pi, rel=0.01)
    assert not warnings


def test_slivers_in_a_curved_crack_with_a_hole_warn_and_go_with_h():
    corners = lathe([(0.4, 0), (1, 0.5)], 120).reshape(-1, 3)
    crack = {"nodes": corners, "cells": np.arange(len(corners)).reshape(-1, 3), "grading": 0}
    warnings = load_case(cracked(SPACE, crack, boundary=OPENED)).warnings
    assert re.search("slivers.*Give h", " ".join(warnings))
    mesh = load_case(cracked(SPACE, crack | {"h": 0.2}, boundary=OPENED)).bodies[0].mesh
    assert aspect_ratio(mesh) < 4
    assert mesh.measures.sum() == pytest.approx(1.4 * np.pi * np.hypot(0.6, 0.5), rel=0.01)


def test_a_format_that_is_not_read_is_converted_as_advised(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quads = np.array(list(QUADS.values()))
    cells = {"quad": quads[1:], "triangle": quads[0, [[0, 1, 2], [0, 2, 3]]]}
    meshio.write_points_cells("a.vtu", CORNERS, cells)
    message = refused((tmp_path / "a.vtu").read_bytes(), "a.vtu")
    assert refused("GOCAD TSurf 1", "a.ts") == message.replace("a.vtu", "a.ts")
    assert refused('(1 "meshio")', "a.msh") == message.replace("a.vtu", "a.msh")  # of ANSYS
    advice = re.search("'meshio (convert .*)'", message)[1]
    meshio._cli.main(advice.replace("FILE", "a.vtu").split())
    assert volume(read((tmp_path / "part.msh").read_bytes(), "part.msh")) == pytest.approx(1)


def shaft_with_unequal_rims(width):
    """A shaft whose shoulder lies between polygons of 90 and 71 corners."""
    radius = (1 - width) * np.cos(np.pi / 90)
    lower = lathe([(0, 0), (1, 0), (1, 1)], 90)
    upper = lathe([(radius, 1), (radius, 2), (0, 2)], 71)
    turns = np.r_[(np.arange(90) + 0.5) / 90, (np.arange(71) + 0.5) / 71]
    outer = np.argsort(turns, kind="stable") < 90
    steps = np.c_[np.cumsum(outer), np.cumsum(~outer)]
    angles = 2 * np.pi * (steps % [90, 71]) / [90, 71]
    rims = np.stack([np.cos(angles) * [1, radius], np.sin(angles) * [1, radius], angles**0], 2)
    new = np.where(outer[:, None, None], rims[:, :1], rims[:, 1:])
    return np.concatenate([lower, upper, np.concatenate([np.roll(rims, 1, axis=0), new], axis=1)])


NARROW = 3e-4
LEDGES = {
    "shoulder": lathe([(0, 0), (1, 0), (1, 1), (1 - NARROW, 1), (1 - NARROW, 2), (0, 2)], 60),
    "chamfer": lathe([(0, 0), (1, 0), (1, 1 - NARROW), (1 - NARROW, 1), (0, 1)], 4),
    "unequal rims": shaft_with_unequal_rims(NARROW),
}


@pytest.mark.parametrize("name", LEDGES)
def test_a_ledge_far_narrower_than_h_is_closed_and_named(name):
    content = text_stl(part=LEDGES[name])
    warnings = []
    mesh = read(content, h=1000 * NARROW, warnings=warnings)
    assert len(warnings) == 1  # so there are no slivers
    assert "a ledge far narrower than h" in warnings[0]
    assert volume(mesh) == pytest.approx(volume(read(content, warnings=[])), rel=1e-3)


def test_a_thin_wall_is_no_ledge(tmp_path, monkeypatch):
    content = text_stl(foil=lathe([(0, 0), (1, 0), (1, NARROW), (0, NARROW)], 4))
    assert volume(read(content, h=0.3, warnings=[])) == pytest.approx(2 * NARROW)
    hide_gmsh(tmp_path, monkeypatch, "import os; os._exit(1)")
    assert "a wall or a slit 0.0003 wide at" in refused(content, h=0.4)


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
