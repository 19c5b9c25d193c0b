"""STL, OBJ and Abaqus files, as meshio and other programs write them."""

import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from processes import execute
from solid_files import (
    CORNERS,
    QUADS,
    binary_stl,
    cube,
    read,
    refused,
    side_areas,
    text_stl,
    volume,
)

from tdbem_mpi.casefile.validation import dimension_of_file

PLANE_MESHES = sorted((Path(__file__).parents[2] / "data" / "gmsh").glob("*.msh"))
BRICK = CORNERS[[0, 4, 6, 2, 1, 5, 7, 3]]
NODES = "\n".join(f"{n}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(BRICK, 11))
ELEMENT = "*Element, type=C3D8R\n7, 11, 12, 13, 14,\n15, 16, 17, 18"
DECK = f"""*Heading
** Two instances of one part, the second shifted and then turned.
*Part, name=Block
*Node
{NODES}
{ELEMENT}
*Nset, nset=Foot, generate
11, 14, 1
*Elset, elset=Foot
7,
*End Part
*Assembly, name=Assembly
*Instance, name=Block-1, part=Block
*End Instance
*Instance, name=Block-2, part=Block
2., 0., 0.
0., 0., 0., 0., 0., 5., 90.
*End Instance
*Node
11, 9., 9., 9.
*Elset, elset=_Face_S4, internal, instance=Block-2
7,
*Surface, type=ELEMENT,
 name="Struck face"
_FACE_S4, S4
*Surface, name=lid
Block-2.7, S2
*End Assembly
*Step
*Node Output
U,
"""


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.stl", {"binary": True}),
        ("a.stl", {"binary": False}),
        ("a.obj", {}),
        ("a.inp", {}),
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
        ("a.msh", {"file_format": "gmsh", "binary": False}),
    ],
)
def test_what_meshio_writes_is_read(tmp_path, name, options):
    points, nodes = np.unique(cube(size=2).reshape(-1, 3), axis=0, return_inverse=True)
    meshio.write_points_cells(
        tmp_path / name, points, {"triangle": nodes.reshape(-1, 3)}, **options
    )
    content = (tmp_path / name).read_bytes()
    assert dimension_of_file(content, name) == 3
    assert volume(read(content, name)) == pytest.approx(8)


def test_2d_meshes_stay_2d_and_import_no_3d_extractor():
    assert all(dimension_of_file(path.read_bytes(), "named.stl") == 2 for path in PLANE_MESHES)
    assert dimension_of_file(b"$MeshFormat\n4.1 0 8\n", "cut-short.msh") == 2
    code = (
        "import sys, tdbem_mpi; tdbem_mpi.load_case('steel-part'); "
        "print([m for m in sys.modules if m in ('gmsh', 'meshio') or m.endswith('.faces_3d')])"
    )
    assert execute([sys.executable, "-c", code]).stdout == "[]\n"


def test_stl_files_with_their_usual_faults():
    text = text_stl(part=cube(size=0.5)).decode()
    for content in (
        binary_stl(cube(size=0.5)) + b"\n",
        binary_stl(cube(size=0.5)) + bytes(200),
        text.upper().replace("\n", "\r\n").encode("utf-16"),
        text.replace(".", ",").replace("solid part", "solid"),
    ):
        assert volume(read(content, "PART.STL")) == pytest.approx(0.125)
    for content in (b"", binary_stl(cube())[:-20], text[:-60], text.replace("0.5", "x", 1)):
        assert "Export it again" in refused(content)
    assert "not finite" in refused(text.replace("0.5", "nan", 1))
    assert "meshio convert" in refused(b"ply", "part.ply")


def test_obj_groups_are_sides_and_objects_are_regions():
    lines = ["mtllib a.mtl", "vn 0 0 1", "vt 0 0"]
    for body, size in (("First body", 1), ("second", 2)):
        lines += [f"o {body}", *("v {} {} {} 1 0 0".format(*p) for p in size * (CORNERS + 3))]
        for name, quad in QUADS.items():
            lines += [f"g {name} skin", "f " + " ".join(f"{k - 8}/1/1" for k in quad) + " # a quad"]
    content = "\n".join(lines)
    assert "First body, second" in refused(content, "a.obj")
    areas = side_areas(read(content, "a.obj", "second"))
    assert (areas["top"], areas["skin"], areas["second"]) == pytest.approx((4, 24, 24))
    assert "vertex 99" in refused(content + "\nf 1 2 99", "a.obj")
    assert "damaged line 'f 1 2'" in refused(content + "\nf 1 2", "a.obj")
    warnings = []
    read(content + "\nl 1 2\ns off\ncall hole.obj\nF 1 2 3", "a.obj", "second", warnings=warnings)
    assert warnings == [
        "geometry.file: 'a.obj' has the line 'call hole.obj' (and 1 more), which is not read."
    ]


@pytest.mark.parametrize(
    ("outline", "area"),
    [
        ([(0, 0), (1, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], 7),
        ([(0, 0), (4, -1), (3, 0), (4, 1)], 3),
    ],
)
def test_obj_polygons_need_not_be_convex(outline, area):
    n = len(outline)
    lines = [f"v {x} {y} {z}" for z in (0, 1) for x, y in outline]
    lines += ["f " + " ".join(str(first + k) for k in range(n)) for first in (1, n + 1)]
    lines += [f"f {k + 1} {(k + 1) % n + 1} {(k + 1) % n + n + 1} {k + n + 1}" for k in range(n)]
    mesh = read("\n".join(lines), "a.obj", warnings=[])
    assert volume(mesh) == pytest.approx(area)
    assert mesh.measures[np.abs(mesh.normals[:, 2]) > 0.5].sum() == pytest.approx(2 * area)


def test_abaqus_instances_are_placed_and_their_sets_name_sides():
    assert "Block-1, Block-2" in refused(DECK, "job.inp")
    assert side_areas(read(DECK, "job.inp", "block-1")) == pytest.approx({"Foot": 1})
    mesh = read(DECK, "job.inp", "Block-2")
    centres = {
        k: mesh.points[mesh.elements[own]].mean(axis=(0, 1)) for k, own in mesh.sides.items()
    }
    assert centres["Foot"] == pytest.approx([-0.5, 2.5, 0])
    assert centres["Struck face"] == pytest.approx([-0.5, 3, 0.5])
    assert centres["lid"] == pytest.approx([-0.5, 2.5, 1])


def test_a_collapsed_brick_is_a_wedge_and_unmerged_bricks_are_joined():
    wedge = f"*NODE\n{NODES}\n*ELEMENT,TYPE=C3D8\n1,11,12,13,13,15,16,17,17"
    assert volume(read(wedge, "a.inp")) == pytest.approx(0.5)
    above = "\n".join(f"{n}, {x}, {y}, {z + 1}D0" for n, (x, y, z) in enumerate(BRICK, 1))
    stack = f"*NODE\n{NODES}\n*NODE\n{above}\n{ELEMENT}\n8,1,2,3,4,5,6,7,8"
    warnings = []
    assert read(stack, "a.inp", warnings=warnings).measures.sum() == pytest.approx(10)
    assert "a crack there is closed" in warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("*Step", "*Include, input=more.inp", "reads another file"),
        ("*Step", "*Ngen\n1, 9", "computes nodes"),
        ("17, 18", "17, 19", "needs 19"),
        ("17, 18", "17", "damaged or cut short"),
        ("C3D8R", "B31", "no surface or volume elements, only B31"),
    ],
)
def test_an_abaqus_file_that_would_be_misread_is_refused(old, new, words):
    assert words in refused(DECK.replace(old, new), "job.inp", "Block-1")
