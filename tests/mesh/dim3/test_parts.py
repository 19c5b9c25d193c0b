"""Bodies that touch, in every format, and the faults of a surface that have a cause to name."""

import meshio
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from solid_files import CORNERS, QUADS, binary_stl, cube, lathe, read, refused, text_stl, volume

from tdbem_mpi import load_case
from tdbem_mpi.mesh.boundary import BodyOptions, checked_boundary
from tdbem_mpi.mesh.boundary_3d import choose_body
from tdbem_mpi.mesh.faces_3d import faces_of
from tdbem_mpi.mesh.io import read_mesh_file
from tdbem_mpi.mesh.io.arrays import read_arrays
from tdbem_mpi.mesh.io.raw_mesh import MeshError
from tdbem_mpi.mesh.surface_3d import find_crossing
from tdbem_mpi.mesh.triangle_pairs import near_pairs

BRICK = np.array([[0, 4, 6, 2, 1, 5, 7, 3]])
TRIANGLES = np.array(list(QUADS.values()))[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
# The lowest corner and the size of a cube that touches the unit cube.
PLACES = {
    "resting": ((0.25, 0.25, 1), 0.5),
    "in a corner": ((0, 0, 1), 0.5),
    "face to face": ((0, 0, 1), 1),
    "edge to edge": ((1, 1, 0), 1),
}


def case_with(geometry):
    material = {"density": 1, "cp": 2, "cs": 1}
    return load_case({"material": material, "time": {"end": 1}, "geometry": geometry})


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((name, "triangle") for name in ("a.stl", "a.obj", "a.msh", "arrays")),
        *((name, "hexahedron") for name in ("a.inp", "a.msh", "arrays")),
    ],
)
def test_parts_that_only_touch_are_separate_bodies(tmp_path, name, kind, place):
    low, size = PLACES[place]
    points = np.r_[CORNERS, np.add(low, size * CORNERS)]
    cells = TRIANGLES if kind == "triangle" else BRICK
    cells = np.r_[cells, cells + 8]
    if name == "arrays":
        raw = read_arrays(points, cells, {}, 3, "geometry")
    else:
        options = {"file_format": "gmsh22"} if name == "a.msh" else {}
        meshio.write_points_cells(tmp_path / name, points, {kind: cells}, **options)
        raw = read_mesh_file((tmp_path / name).read_bytes(), name, "geometry")
    for region, expected in (("body 1", 1), ("body 2", size**3)):
        outline, findings = checked_boundary(raw, 3, BodyOptions(region=region))
        assert volume(outline.mesh) == pytest.approx(expected)
        assert not findings
    if (kind, place) == ("hexahedron", "face to face"):
        assert checked_boundary(raw, 3, BodyOptions())[1][0].kind == "joined_parts"
    else:
        with pytest.raises(MeshError, match=r"several bodies.*body 1, body 2"):
            choose_body(faces_of(raw), None, False)


def test_a_cavity_stays_with_its_body_whatever_touches_it():
    hollow = np.r_[cube(size=4), cube((1, 1, 1), 2)]
    for other, size in ((cube((1.5, 1.5, 1)), 1), (cube((1, 1, 4)), 1), (cube((1, 1, 1), 2), 8)):
        content = binary_stl(np.r_[hollow, other])
        assert volume(read(content, region="body 1")) == pytest.approx(56)
        assert volume(read(content, region="body 2")) == pytest.approx(size)
    open_to_the_wall = binary_stl(np.r_[cube(size=4), cube((1, 1, 0))])
    assert "touches itself" in refused(open_to_the_wall, region="body 1")


def test_a_repeated_triangle_does_not_hide_the_bodies():
    content = binary_stl(np.r_[cube(), cube()[:1], cube((3, 0, 0), 2)])
    assert volume(read(content, region="body 2")) == pytest.approx(8)


@pytest.mark.parametrize("shift", [1, 3])
def test_solids_of_one_name_are_offered_by_number(shift):
    content = text_stl(pin=cube()) + b"\n" + text_stl(pin=cube((shift, 0, 0), 2))
    assert "body 1, body 2" in refused(content, region="pin")
    assert volume(read(content, region="body 2")) == pytest.approx(8)


def seven_digits(triangles):
    return text_stl(part=np.vectorize(lambda x: float(f"{x:.6e}"))(triangles))


@pytest.mark.parametrize("write", [seven_digits, binary_stl])
def test_too_few_digits_for_map_coordinates_are_named(write):
    angles = np.linspace(0, np.pi, 13)
    ball = lathe(np.c_[np.sin(angles).round(12), -np.cos(angles)], 16)
    ball = ball @ Rotation.random(random_state=0).as_matrix()
    site = np.array([431247.3, 6204711.2, -90.7])
    assert "Its coordinates have too few digits" in refused(write(site + ball))
    warnings = []
    read(write(site + 25 * ball), warnings=warnings)
    assert "too few digits" in warnings[0]
    assert volume(read(write(ball))) == pytest.approx(volume(read(text_stl(a=site + ball))), 1e-5)
    assert volume(read(write(cube(site.round())))) == pytest.approx(1)


def test_a_surface_over_the_limit_is_refused_before_it_is_checked():
    faces = faces_of(read_mesh_file(binary_stl(cube()[:-1]), "open.stl", "geometry"))
    with pytest.raises(MeshError, match="has 11 faces, and the limit is 10"):
        choose_body(faces, None, False, limit=10)


def cad_cylinder(count):
    """Strips and fans, oblique to the axes."""
    corners = lathe([(0, 0), (1, 0), (1, 2), (0, 2)], count)
    points, nodes = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return Rotation.random(random_state=1).apply(points), nodes.reshape(-1, 3)


def test_the_pairs_to_test_grow_like_the_triangles_of_a_cad_export():
    few, many = (sum(map(len, near_pairs(*cad_cylinder(n), 1e-10))) for n in (64, 512))
    assert many < 10 * few


def test_a_fan_that_overlaps_itself_is_found():
    angles = np.linspace(0, 2.1 * np.pi, 200)
    points = np.r_[[[0, 0, 0]], np.c_[np.cos(angles), np.sin(angles), 0 * angles]]
    fan = np.c_[np.zeros(199, dtype=int), np.arange(1, 200), np.arange(2, 201)]
    assert find_crossing(points, fan, 1e-10) is not None
    assert find_crossing(points, fan[:180], 1e-10) is None


@pytest.mark.parametrize(
    ("nodes", "cells", "part"),
    [(CORNERS, TRIANGLES, TRIANGLES[:2]), (CORNERS[::2, :2], [[0, 2, 3, 1]], [[0, 2]])],
)
def test_a_side_called_boundary_that_is_only_a_part_warns(nodes, cells, part):
    geometry = {"shape": "mesh", "nodes": nodes, "cells": cells}
    named, renamed = (case_with(geometry | {"sides": {k: part}}) for k in ("boundary", "foot"))
    assert any("'boundary' that is only" in text for text in named.warnings)
    assert not any("that is only" in text for text in renamed.warnings)


def test_doubled_nodes_are_no_fault_where_a_crack_opens_them():
    # Two bricks with their own nodes, and a quadrilateral between them.
    points = np.r_[CORNERS, np.add(CORNERS, [0, 0, 1])]
    nodes = "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(points))
    bricks = "".join(f"{n}, {str((BRICK[0] + 8 * n).tolist())[1:-1]}\n" for n in (0, 1))
    deck = f"*Node\n{nodes}*Element, type=C3D8\n{bricks}*Element, type=S4, elset=flaw\n2,1,5,7,3"
    raw = read_mesh_file(deck.encode(), "a.inp", "geometry")
    assert checked_boundary(raw, 3, BodyOptions())[1]
    assert not checked_boundary(raw, 3, BodyOptions(cracks=("flaw",)))[1]


def test_a_volume_in_no_group_and_an_unreadable_name_are_reported():
    content = (
        '$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n2\n3 1 "kept"\n2 1 top\n'
        "$EndPhysicalNames\n$Entities\n0 0 0 2\n1 0 0 0 1 1 1 1 1 0\n2 0 0 -1 1 1 0 0 0\n"
        "$EndEntities\n$Nodes\n1 5 1 5\n3 1 0 5\n1 2 3 4 5\n0 0 0 1 0 0 0 1 0 0 0 1 0 0 -1\n"
        "$EndNodes\n$Elements\n2 2 1 2\n3 1 4 1\n1 1 2 3 4\n3 2 4 1\n2 1 3 2 5\n$EndElements\n"
    )
    warnings = []
    assert volume(read(content, "a.msh", warnings=warnings)) == pytest.approx(1 / 6)
    assert "the physical name '2 1 top', which is not read" in warnings[0]
    assert "volume 2 (in no physical group), which the body leaves out" in warnings[1]
    assert volume(read(content.replace("top", '"top"'), "a.msh", "kept")) == pytest.approx(1 / 6)
