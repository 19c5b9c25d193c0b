"""Which part of a Gmsh file is the body, and files that must not pass for one."""

from pathlib import Path

import numpy as np
import pytest
from model_cases import (
    LINE,
    MATERIAL,
    QUAD,
    SQUARE,
    TETRAHEDRON,
    TRIANGLE,
    area,
    circle,
    mesh_of,
    refusal,
    ring,
    square,
    write_gmsh,
)

from tdbem_mpi.casefile.load import load_case
from tdbem_mpi.mesh.io.gmsh_file import read_gmsh

DATA = Path(__file__).parents[1] / "data" / "gmsh"
FORMATS = [{"version": v, "binary": b} for v in ("2.2", "4.1") for b in (False, True)]


def saved(name, **keys):
    return {"shape": "mesh", "file": str(DATA / f"{name}.msh"), **keys}


def pair(name, regions=("lower", "upper"), against="lower.lid"):
    bodies = {
        body: {"material": MATERIAL, "geometry": saved(name, region=region)}
        for body, region in zip(("lower", "upper"), regions, strict=True)
    }
    return {
        "bodies": bodies,
        "time": {"end": 1},
        "contact": {"on": "upper.sole", "against": against},
    }


@pytest.mark.parametrize("name", ["two-bodies", "two-touching", "two-touching-curves"])
def test_two_bodies_from_one_file(name):
    assert 'add region = "lower"' in refusal(pair(name, (None, None)))
    for regions in [("lower", "UPPER"), (1, "2")]:
        case = load_case(pair(name, regions))
        lower, upper = (body.mesh for body in case.bodies)
        assert sorted(lower.points.tolist()) == sorted(SQUARE)
        assert area(upper) == pytest.approx(1) and upper.points[:, 1].min() >= 1
        assert "sole" not in lower.sides and "lid" not in upper.sides
        assert lower.normals[lower.sides["lid"]].tolist() == [[0, 1]]
        assert case.warnings == ()
    assert "boundary of the region 'lower'" in refusal(pair(name, against="lower.sole"))
    assert "Did you mean 'upper'?" in refusal(pair(name, ("lower", "uper")))


@pytest.mark.parametrize("options", FORMATS)
def test_surfaces_that_share_a_curve_are_one_body_or_two(tmp_path, options):
    entities = [(QUAD, [[0, 1, 2, 3]], [1]), (QUAD, [[3, 2, 4, 5]], [2]), (LINE, [[2, 3]], [7])]
    geometry = write_gmsh(tmp_path / "a.msh", [*SQUARE, [1, 3], [0, 3]], entities, **options)
    assert area(mesh_of(geometry)) == 3
    for region in (1, 2):
        mesh = mesh_of({**geometry, "region": region})
        assert area(mesh) == region and list(mesh.sides) == ["7"]
    assert "geometry.region" in refusal(
        square(geometry=geometry, boundary={"on": 7, "pressure": 1})
    )


@pytest.mark.parametrize("options", FORMATS)
def test_a_group_of_touching_surfaces_is_one_body_when_asked_for(tmp_path, options):
    entities = [(QUAD, [[0, 1, 2, 3]], [1, 3]), (QUAD, [[4, 5, 6, 7]], [2, 3])]
    geometry = write_gmsh(
        tmp_path / "a.msh", [*SQUARE, *np.add(SQUARE, [0, 1])], entities, **options
    )
    assert "only touch" in refusal(square(geometry=geometry))
    assert area(mesh_of({**geometry, "region": 3})) == 2


def test_an_inclusion_in_a_file_of_curves():
    assert area(mesh_of(saved("inclusion-curves"))) == 16
    assert area(mesh_of(saved("inclusion-curves", region="matrix"))) == 15
    assert area(mesh_of(saved("inclusion-curves", region="core"))) == 1


def test_a_surface_that_was_not_cut_out_gives_a_warning():
    case = load_case(square(geometry=saved("uncut-curves")))
    assert area(case.bodies[0].mesh) == 15
    assert "surface 2" in case.warnings[0] and "taken as a hole" in case.warnings[0]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("other", "where"),
    [
        ([[1, 1], [2, 1], [1, 2]], "(1.5, 1)"),  # wholly inside
        ([[0, 0], [2, 1], [1, 2]], "("),  # inside, from a corner
        ([[1, -1], [2, 1], [3, -1]], ", 0)"),  # across an edge
        ([[0, 0], [4, 0], [1, 1]], "(2, 0)"),  # folded back over an edge
        ([[0, 0], [4, 0], [0, 4]], "("),  # twice the same
    ],
)
def test_overlapping_cells_are_refused(tmp_path, other, where, turned):
    entities = [(TRIANGLE, [[0, 1, 2]], [1]), (TRIANGLE, [[5, 4, 3] if turned else [3, 4, 5]], [2])]
    geometry = write_gmsh(tmp_path / "a.msh", [[0, 0], [4, 0], [0, 4], *other], entities)
    message = refusal(square(geometry=geometry))
    assert "overlap or fold" in message
    assert turned or where in message
    assert area(mesh_of({**geometry, "region": 1})) == 8


def test_folds_within_a_sound_rim_are_refused(tmp_path):
    fan = [[a, b, 4] for a, b in ring(4)]
    geometry = write_gmsh(tmp_path / "a.msh", [*SQUARE, [1.5, 0.5]], [(TRIANGLE, fan, [])])
    assert "overlap or fold" in refusal(square(geometry=geometry))
    geometry = write_gmsh(tmp_path / "a.msh", SQUARE, [(QUAD, [[0, 1, 3, 2]], [])])
    assert "fold over at (0.5, 0.5)" in refusal(square(geometry=geometry))


def test_a_meshed_hole_and_a_flat_cell_are_no_overlap(tmp_path):
    frame = [[a, b, b + 4, a + 4] for a, b in ring(4)]
    points = [*(3 * np.array(SQUARE)), *np.add(SQUARE, 1), [1.5, 0]]
    geometry = write_gmsh(
        tmp_path / "a.msh", points, [(QUAD, frame, []), (TRIANGLE, [[0, 1, 8]], [])]
    )
    assert area(mesh_of(geometry)) == 8


def test_curves_that_were_not_saved():
    assert "curves that have no elements: 1, 2, 3, 4" in refusal(
        square(geometry=saved("hole-only"))
    )
    case = load_case(square(geometry=saved("hole-only", domain="exterior")))
    assert area(case.bodies[0].mesh) < 0 and "bound no cavity" in case.warnings[0]
    assert "Save it as version 4.1" in load_case(square(geometry=saved("hole-only-22"))).warnings[0]


@pytest.mark.parametrize("side", ["foot", 1])
def test_a_group_that_format_2_emptied(side):
    tables = square(geometry=saved("saveall22"), boundary={"on": side, "displacement": [0, 0]})
    assert "has no elements" in refusal(tables) and "MshFileVersion = 4.1" in refusal(tables)
    mesh = load_case({**tables, "geometry": saved("saveall41")}).bodies[0].mesh
    assert mesh.normals[mesh.sides["foot"]].tolist() == [[0, -1]]


@pytest.mark.parametrize("options", FORMATS)
@pytest.mark.parametrize(
    ("kind", "corners", "order", "inside"),
    [(20, 3, 3, 0), (22, 3, 4, 0), (23, 3, 4, 3), (46, 3, 10, 36), (39, 4, 3, 0), (38, 4, 5, 16)],
)
def test_higher_and_incomplete_orders(tmp_path, options, kind, corners, order, inside):
    rim = circle(corners * order, 1)
    nodes = sorted(range(len(rim)), key=lambda node: node % order > 0)
    nodes += range(len(rim), len(rim) + inside)
    points = np.vstack([rim, circle(40, 0.1)[:inside]])
    assert np.array_equal(
        mesh_of(write_gmsh(tmp_path / "a.msh", points, [(kind, [nodes], [])], **options)).points,
        rim,
    )


def test_a_binary_file_with_gaps_in_its_node_numbers(tmp_path):
    numbers = [70, 3, 2_000_000_000, 12]
    nodes = np.array(
        [(number, [*point, 0]) for number, point in zip(numbers, SQUARE, strict=True)],
        dtype=[("number", "<i4"), ("point", "<f8", 3)],
    )
    run_of_two = np.array([TRIANGLE, 2, 0, 5, *numbers[:3], 9, 70, *numbers[2:]], dtype="<i4")
    (tmp_path / "a.msh").write_bytes(
        b"$MeshFormat\n2.2 1 8\n\1\0\0\0\n$EndMeshFormat\n$Nodes\n4\n%b\n$EndNodes\n"
        b"$Elements\n2\n%b\n$EndElements\n" % (nodes.tobytes(), run_of_two.tobytes())
    )
    assert mesh_of({"shape": "mesh", "file": str(tmp_path / "a.msh")}).points.tolist() == SQUARE


@pytest.mark.parametrize("options", FORMATS)
def test_groups_of_every_dimension(tmp_path, options):
    entities = [(LINE, [[0, 1]], [4]), (TRIANGLE, [[0, 1, 2]], [5]), (TETRAHEDRON, [range(4)], [6])]
    write_gmsh(tmp_path / "a.msh", [[0, 0, 0], *np.eye(3)], entities, {4: "edge"}, **options)
    file = read_gmsh((tmp_path / "a.msh").read_bytes(), "part.msh", "key")
    assert [file.groups(dimension) for dimension in (1, 2, 3)] == [{4: "edge"}, {5: "5"}, {6: "6"}]
    (volume,) = file.blocks_of(3)
    assert volume.groups == (6,) and volume.nodes.tolist() == [[0, 1, 2, 3]]
