"""Bodies and cracks from `nodes`, `cells` and `sides`, in place of a mesh file."""

import copy
import itertools
import json
from dataclasses import replace

import meshio
import numpy as np
import pytest
from model_cases import LINE, MATERIAL, TRIANGLE, area, circle, refusal, ring, write_gmsh
from mpi4py import MPI
from problems import difference

from tdbem_mpi import CaseError, load_case, open_result, solve
from tdbem_mpi.api import run_to_file
from tdbem_mpi.casefile.load import refine
from tdbem_mpi.diagnostics.mesh_input import mesh_warnings
from tdbem_mpi.io.checkpoint import checkpoint_path
from tdbem_mpi.mesh.boundary import BodyOptions, checked_boundary
from tdbem_mpi.mesh.io.arrays import read_arrays
from tdbem_mpi.mesh.rigid_body import mass_properties

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])
CUBE = np.vstack([np.c_[SQUARE, np.zeros(4)], np.c_[SQUARE, np.ones(4)]])
TETRAHEDRA = np.array([[0, a, b, 6] for a, b in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])])
WEDGES = np.hstack([HALVES, HALVES + 4])
QUADS = np.array([[0, 1, 2, 3], [4, 5, 6, 7], *([a, b, b + 4, a + 4] for a, b in ring(4))])
TRIANGLES = QUADS[:, HALVES].reshape(-1, 3)
TOP = HALVES + 4
PUSH = {"on": "top", "pressure": "t"}


def arrays(nodes, cells, **keys):
    return {"shape": "mesh", "nodes": nodes, "cells": cells, **keys}


def case_of(geometry, **tables):
    return {"material": MATERIAL, "geometry": geometry, "time": {"end": 1, "step": 0.25}} | tables


def mesh_of(geometry, **tables):
    case = load_case(case_of(geometry, **tables))
    assert case.warnings == ()
    return case.bodies[0].mesh


def second_order(nodes, cells, edges):
    """Add a node in the middle of each of the `edges`, such as "01 12 20", in that order."""
    ends = np.sort(cells[:, [[int(k) for k in edge] for edge in edges.split()]], axis=2)
    distinct, which = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    middles = len(nodes) + which.reshape(len(cells), -1)
    return np.vstack([nodes, nodes[distinct].mean(axis=1)]), np.hstack([cells, middles])


def assert_same_result(first, second):
    first, second = solve(first), solve(second)
    assert difference(first["displacement"], second["displacement"]) < 1e-12


@pytest.mark.parametrize(
    ("nodes", "cells"),
    [
        (SQUARE, ring(4)),
        (SQUARE, [[1, 0], [2, 3], [1, 2], [0, 3]]),
        (SQUARE.astype(np.int8), HALVES.astype(np.float32)),
        (np.c_[SQUARE, np.full(4, 7)].astype(np.float32), HALVES.astype(np.uint64)),
        (np.c_[SQUARE, np.zeros(4)].tolist(), [(0, 1, 2, 3)]),
        second_order(SQUARE, np.array(ring(4)), "01"),
        second_order(SQUARE, HALVES, "01 12 20"),
        second_order(SQUARE, HALVES, "12 20 01"),
        second_order(SQUARE, QUADS[:1], "01 12 23 30"),
    ],
)
def test_every_2d_cell_gives_the_mesh_of_the_polygon(nodes, cells):
    mesh = mesh_of(arrays(nodes, cells, sides={"Top": [[3, 2]]}, h=0.5, scale=2))
    polygon = {"shape": "polygon", "points": 2 * SQUARE, "sides": ["", "", "Top", ""], "h": 0.5}
    expected = mesh_of(polygon)
    assert np.array_equal(mesh.points, expected.points)
    assert np.array_equal(mesh.elements, expected.elements)
    assert list(mesh.sides) == ["Top"]
    assert np.array_equal(mesh.sides["Top"], expected.sides["Top"])


@pytest.mark.parametrize(
    "cells", [[[0, 2, 1], [2, 4, 3], [4, 0, 5]], [[0, 1, 2], [2, 3, 4], [4, 5, 0]]]
)
def test_second_order_segments_are_not_taken_for_triangles(cells):
    assert np.array_equal(mesh_of(arrays(circle(6, 1), cells)).points, circle(6, 1))


@pytest.mark.parametrize(
    ("nodes", "cells", "top"),
    [
        (CUBE, TRIANGLES, TOP),
        (CUBE, QUADS, QUADS[1:2]),
        (CUBE, TETRAHEDRA, TOP),
        (CUBE, WEDGES, TOP),
        (CUBE, [range(8)], QUADS[1:2]),
        (CUBE, [[0, 1, 3, 2, 4, 5, 7, 6]], QUADS[1:2]),  # tensor-product order
        (CUBE, [[0, 4, 1, 3, 5, 7, 2, 6]], QUADS[1:2]),  # scikit-fem's order
        (np.vstack([CUBE, [0.5, 0.5, 0.5]]), np.c_[QUADS, np.full(6, 8)], QUADS[1:2]),
        (*second_order(CUBE, TRIANGLES, "01 12 20"), TOP),
        (*second_order(CUBE, QUADS, "01 12 23 30"), QUADS[1:2]),
        (*second_order(CUBE, TETRAHEDRA, "01 12 20 30 32 31"), TOP),  # Gmsh's order
        (*second_order(CUBE, TETRAHEDRA, "01 12 20 03 13 23"), TOP),  # VTK's order
        (*second_order(CUBE, WEDGES, "01 12 20 34 45 53 03 14 25"), TOP),
        (
            *second_order(CUBE, np.arange(8)[None], "01 12 23 30 45 56 67 74 04 15 26 37"),
            QUADS[1:2],
        ),
    ],
)
@pytest.mark.parametrize("height", [0.2, 1])
def test_every_3d_cell_gives_the_box(nodes, cells, top, height):
    geometry = arrays(nodes * [1, 1, height], cells, sides={"top": top})
    mesh = load_case(case_of(geometry)).bodies[0].mesh
    assert mass_properties(mesh).volume == pytest.approx(height)
    assert mesh.measures.sum() == pytest.approx(2 + 4 * height)
    assert mesh.measures[mesh.sides["top"]] @ mesh.normals[mesh.sides["top"]] == pytest.approx(
        [0, 0, 1]
    )


def test_a_side_of_wedges_may_mix_triangles_and_quadrilaterals():
    mesh = mesh_of(arrays(CUBE, WEDGES, sides={"cap": [[4, 5, 6], [0, 1, 5, 4]]}))
    assert mesh.measures[mesh.sides["cap"]].sum() == pytest.approx(1.5)


def test_numbers_name_only_the_sides_that_have_them_as_names():
    geometry = arrays(SQUARE, HALVES, sides={2: [[0, 1]], "top": [[2, 3]]})
    body = load_case(case_of(geometry, boundary={"on": 2, "pressure": 1})).bodies[0]
    assert body.tractions[0].elements.tolist() == [0]
    assert "unknown side '1'" in refusal(case_of(geometry, boundary={"on": 1, "pressure": 1}))


def test_2d_arrays_give_the_result_of_the_equal_file(tmp_path):
    entities = [(LINE, [[2, 3]], [1]), (TRIANGLE, HALVES, [2])]
    file = write_gmsh(tmp_path / "a.msh", SQUARE, entities, {1: "top"}) | {"h": 0.25}
    given = arrays(SQUARE, HALVES, sides={"top": [[2, 3]]}, h=0.25)
    assert_same_result(case_of(given, boundary=PUSH), case_of(file, boundary=PUSH))


def test_3d_arrays_give_the_result_of_the_equal_file(tmp_path):
    meshio.write_points_cells(tmp_path / "a.msh", CUBE, {"tetra": TETRAHEDRA}, file_format="gmsh22")
    file = {"shape": "mesh", "file": tmp_path / "a.msh", "where": {"top": "nz > 0.5"}}
    given = arrays(CUBE, TETRAHEDRA, sides={"top": TOP})
    assert_same_result(case_of(given, boundary=PUSH), case_of(file, boundary=PUSH))


@pytest.mark.mpi
def test_a_cube_of_tetrahedra_gives_one_result_on_any_number_of_ranks():
    case = case_of(arrays(CUBE, TETRAHEDRA, sides={"top": TOP}, h=0.8), boundary=PUSH)
    alone = solve(case, MPI.COMM_SELF)
    assert difference(solve(case)["displacement"], alone["displacement"]) < 1e-9


def test_a_2d_crack_from_arrays_is_the_crack_through_its_points():
    points = [[1.0, 0], [0, 0], [-1, 0]]
    given = {"nodes": np.array(points[::-1]) * 10, "cells": [[2, 1], [0, 1]], "scale": 0.1}
    load = {"on": "c", "pressure": 1}
    cases = [
        case_of({"shape": "plane", "h": 0.25}, crack={"name": "c", **shape}, boundary=load)
        for shape in (given, {"points": points})
    ]
    assert_same_result(*cases)


@pytest.mark.parametrize("cells", [HALVES, QUADS[:1]])
def test_a_3d_crack_from_arrays_is_the_crack_of_the_equal_file(tmp_path, cells):
    kind = "triangle" if len(cells) == 2 else "quad"
    meshio.write_points_cells(tmp_path / "a.obj", CUBE, {kind: cells})
    given, file = (
        mesh_of({"shape": "space"}, crack={"name": "c", "h": 0.4, **shape})
        for shape in ({"nodes": CUBE, "cells": cells}, {"file": tmp_path / "a.obj"})
    )
    assert np.array_equal(given.points[given.elements], file.points[file.elements])
    assert given.measures @ given.normals == pytest.approx([0, 0, -1])


def test_a_crack_on_the_nodes_of_its_body_has_the_scale_of_the_body():
    nodes = np.vstack([SQUARE, [[0.4, 0.5], [0.6, 0.5]]])
    crack = {"name": "c", "nodes": nodes, "cells": [[4, 5]]}
    mesh = mesh_of(arrays(nodes, ring(4), scale=10, h=1), crack=crack)
    assert mesh.points[mesh.tips].tolist() == [[4, 5], [6, 5]]


def test_the_other_keys_of_a_mesh_apply():
    assert area(mesh_of(arrays(SQUARE, HALVES, domain="exterior"))) == -1
    cavity = mesh_of(arrays(CUBE, TETRAHEDRA, domain="exterior", scale=2))
    assert not cavity.bounded and mass_properties(cavity).volume == pytest.approx(-8)
    zone = {"at": [0, 0, 0], "radius": 0.1, "h": 0.1}
    assert mesh_of(arrays(CUBE, TETRAHEDRA, refine=zone)).sizes.min() == pytest.approx(0.1, rel=0.3)
    pair = arrays(np.vstack([CUBE, 2 * CUBE + 5]), np.vstack([QUADS, QUADS + 8]))
    assert 'region = "body 1"' in refusal(case_of(pair))
    assert mass_properties(mesh_of(pair | {"region": "body 2"})).volume == pytest.approx(8)


def test_a_study_halves_the_elements():
    for geometry, counts in [(arrays(SQUARE, HALVES), [4, 8]), (arrays(CUBE, QUADS), [12, 48])]:
        cases = [refine(case_of(geometry), None, level) for level in (0, 1)]
        assert [len(case.bodies[0].mesh.elements) for case in cases] == counts


def test_toml_lists_and_overrides_serve(tmp_path):
    (tmp_path / "case.toml").write_text(
        "material = { density = 1, cp = 2, cs = 1 }\ntime.end = 1\n[geometry]\nshape = 'mesh'\n"
        f"nodes = {SQUARE.tolist()}\ncells = {HALVES.tolist()}\nsides.Top = [[2, 3]]\n"
    )
    case = load_case(tmp_path / "case.toml")
    assert load_case(case.document).document == case.document
    settings = {"geometry.nodes": 3 * SQUARE, "geometry.sides.top": [[0, 1]]}
    mesh = load_case(tmp_path / "case.toml", settings).bodies[0].mesh
    assert area(mesh) == 9 and mesh.sides["Top"].tolist() == [0]


def test_the_callers_arrays_are_neither_changed_nor_shared():
    geometry = arrays(CUBE.copy(), TRIANGLES.copy(), sides={"top": TOP.copy()}, scale=2)
    before = copy.deepcopy(geometry)
    case = load_case(case_of(geometry))
    np.testing.assert_equal(geometry, before)
    document = json.dumps(case.document)
    geometry["nodes"] += 1
    geometry["cells"][:] = 0
    assert mass_properties(case.bodies[0].mesh).volume == pytest.approx(8)
    assert case.bodies[0].mesh.points.min() == 0 and json.dumps(case.document) == document


def grid(count):
    """The unit square, of count x count quadrilaterals."""
    ticks = np.linspace(0, 1, count + 1)
    first = np.arange((count + 1) ** 2).reshape(count + 1, -1)[:-1, :-1].reshape(-1, 1)
    return arrays(
        np.array(list(itertools.product(ticks, ticks))),
        first + np.array([0, 1, count + 2, count + 1]),
    )


def test_a_large_array_is_stored_as_a_hash_of_its_values():
    geometry = grid(40)
    document = load_case(case_of(geometry)).document
    assert len(json.dumps(document)) < 1000
    lists = arrays(geometry["nodes"].tolist(), np.asfortranarray(geometry["cells"], np.int32))
    assert load_case(case_of(lists)).document == document
    assert "only the hash" in refusal(document)


def test_a_result_opens_and_a_checkpoint_resumes_only_with_the_same_arrays(tmp_path):
    geometry = grid(23) | {"where": {"top": "ny > 0.5"}}
    case = case_of(geometry, boundary=PUSH)
    path = tmp_path / "a.h5"
    run_to_file(load_case(case, {"time.end": 0.5}), path, MPI.COMM_SELF)
    assert open_result(path).case["geometry"]["nodes"].startswith("<array (576, 2), sha256")
    path.rename(checkpoint_path(path))
    moved = geometry["nodes"].copy()
    moved[30] += 1e-3  # an interior node
    with pytest.raises(CaseError, match=r"geometry\.nodes is .* but it was"):
        run_to_file(load_case(case, {"geometry.nodes": moved}), path, MPI.COMM_SELF, resume=True)
    run_to_file(load_case(case), path, MPI.COMM_SELF, resume=True)
    assert difference(open_result(path)["displacement"], solve(case)["displacement"]) < 1e-9


def test_arrays_get_the_warnings_of_files():
    soup = arrays(SQUARE[HALVES].reshape(-1, 2), [[0, 1, 2], [3, 4, 5]])
    assert area(mesh_of(soup)) == 1
    (warning,) = load_case(case_of(arrays(SQUARE, [*ring(4), [0, 2]]))).warnings
    assert warning.startswith("geometry.cells: 1 interior curve elements of the mesh of 5 segments")
    warnings = load_case(case_of(arrays(CUBE * [1, 1, 20], TETRAHEDRA))).warnings
    assert warnings[0].startswith("geometry.cells: the mesh of 6 tetrahedra has 8 slivers")


def test_what_a_reader_skipped_is_warned_of():
    raw = replace(read_arrays(SQUARE, HALVES, {}, 2, "geometry"), skipped=("a beam",))
    (warning,) = mesh_warnings(raw, checked_boundary(raw, 2, BodyOptions())[1], "geometry")
    assert warning.endswith("has a beam, which is not read.")


def changed(array, row, value):
    array = np.array(array, dtype=float)
    array[row] = value
    return array


FAN = np.vstack([SQUARE, [0.5, 0.5]]), np.c_[ring(4), np.full(4, 4)]
CURVED_NODES, CURVED_CELLS = second_order(*FAN, "01 12 20")
BAD_BODIES = [
    (arrays([[0, 0], [1, 0], [1]], HALVES), "nodes: it is ragged.*row 2 has 1"),
    (arrays(SQUARE, [[0, 1, 2], [0, 1, 2, 3]]), "cells: it is ragged.*row 1 has 4"),
    (arrays(SQUARE.ravel(), HALVES), r"nodes: found the shape \(8,\)"),
    (arrays(np.ones((5, 4)), HALVES), r"nodes: found the shape \(5, 4\)"),
    (arrays(SQUARE.T, HALVES), "nodes: .*transpose"),
    (arrays(CUBE, TRIANGLES.T), r"cells: found the shape \(3, 12\).*transpose"),
    (arrays(SQUARE, [[0, 1], [1, 3], [2, 2]]), "cells: .*repeated node.*transpose"),
    (arrays(SQUARE, [[0, 2], [1, 3], [2, 1]]), "cells: .*is open.*transpose"),
    (arrays(CUBE, TETRAHEDRA.T), "cells: .*transpose"),
    (arrays(SQUARE, np.transpose(ring(4))), "cells: .*duplicates.*transpose"),
    (arrays("part.msh", HALVES), "nodes: found 'part.msh'. Give an array"),
    (arrays(SQUARE + 1j, HALVES), "nodes: .*real numbers"),
    (arrays([[0, 0], [1, None], [0, 1]], HALVES), "nodes: found None"),
    (arrays(SQUARE, HALVES > 0), "cells: found false"),
    (arrays(changed(SQUARE, 2, np.nan), HALVES), "nodes: row 2, .*not finite"),
    (arrays(SQUARE, changed(HALVES, 1, 0.5)), "cells: row 1 .*not an integer"),
    (arrays(SQUARE, HALVES - 1), "cells: row 0 has a negative index"),
    (arrays(SQUARE, [[0, 1, 2], [0, 2, 9]]), "cells: row 1 uses node 9, .*out of range"),
    (arrays(SQUARE, HALVES + 1), "cells: .*start at 1"),
    (arrays([], HALVES), "nodes: it is empty"),
    (arrays(SQUARE, np.zeros((0, 3))), "cells: it is empty"),
    (arrays(SQUARE, [[0, 1, 2], [0, 2, 2]]), "cells: row 1, .*repeated node"),
    (arrays(CUBE, [*TETRAHEDRA, TETRAHEDRA[1, ::-1]]), "cells: rows 1 and 6 are duplicates"),
    (arrays(CUBE, ring(8)), "cells: .*no cell of a 3D body has 2 nodes"),
    (arrays(circle(6, 1), [range(6)]), "cells: .*must be second-order triangles"),
    (arrays(changed(CURVED_NODES, 5, -2), CURVED_CELLS), "cells: row 0 has a mid-edge node far"),
    (arrays(CUBE, [[0, 1, 2, 3, 5, 4, 6, 7]]), "cells: .*twisted"),
    (arrays(SQUARE, ring(4)[:3]), r"cells: the boundary is open at \(0, 0\)"),
    (arrays(SQUARE, [[0, 2], [2, 1], [1, 3], [3, 0]]), r"cells: .*crosses .*\(0.5, 0.5\)"),
    (arrays(SQUARE, [[0, 1, 3, 2]]), "cells: .*fold over"),
    (arrays([*SQUARE, [2, 1], [2, 2]], [[0, 1, 2], [2, 4, 5]]), "cells: .*touches itself"),
    (arrays([*SQUARE, *(SQUARE + 2)], [*HALVES, *TOP]), "cells: .*A body is one piece"),
    (arrays(CUBE, TRIANGLES[:-1]), "cells: the mesh of 11 triangles is open"),
    (arrays(CUBE, QUADS[:-1]), "cells: the mesh of 5 quadrilaterals is open"),
    (arrays(CUBE, QUADS[2:3]), "cells: .*It is flat. For a 2D case"),
    (arrays(CUBE, [*TRIANGLES, [0, 2, 6], [0, 6, 4]]), "cells: .*not a manifold"),
    (arrays(changed(CUBE, 6, [0.6, 0.3, -1]), TRIANGLES), "cells: .*crosses"),
    (arrays(SQUARE, HALVES, sides={"a": [[0, 2]]}), "sides.a: row 0, .*between two cells"),
    (arrays(SQUARE, HALVES, sides={"a": [[0, 1], [1, 3]]}), "sides.a: row 1, .*no facet"),
    (arrays(CUBE, TETRAHEDRA, sides={"a": [[0, 1, 6]]}), "sides.a: .*between two cells"),
    (arrays(CUBE, TETRAHEDRA, sides={"a": TOP.T}), "sides.a: .*not on the boundary.*transpose"),
    (arrays(SQUARE, HALVES, sides={"a": [[3, 4]]}), "sides.a: .*start at 1"),
    (arrays(SQUARE, HALVES, sides={"a": [0, 1]}), "sides.a: found a flat list"),
    (arrays(SQUARE, HALVES, sides={"a": []}), "sides.a: it is empty"),
    (arrays(SQUARE, HALVES, sides={"a": [[0, 1], [2]]}), "sides.a: it is ragged"),
    (arrays(SQUARE, HALVES, sides={" ": [[0, 1]]}), "sides: .*empty name"),
    (arrays(SQUARE, HALVES, sides=["a", "b"]), "sides: found only names"),
    (arrays(SQUARE, HALVES, sides=ring(4)), "sides: .*with its facets"),
    (arrays(SQUARE, HALVES, file="a.msh"), "nodes: it does not go with file"),
    (arrays(SQUARE, HALVES, region="a"), "region: 2D arrays have no regions"),
    (arrays(SQUARE, None), "cells: .*needs both"),
    (arrays(None, None), "file: .*or nodes and cells"),
    (arrays(SQUARE, HALVES, shape="disk", radius=1), "nodes: a disk has no such key"),
    ({"shape": "polygon", "points": SQUARE, "h": 1, "sides": {"a": [[0, 1]]}}, "sides: only"),
]


@pytest.mark.parametrize(("geometry", "message"), BAD_BODIES, ids=[row[1] for row in BAD_BODIES])
def test_bad_arrays_are_refused_by_their_cause(geometry, message):
    with pytest.raises(CaseError, match=rf"^case: geometry\.{message}") as caught:
        load_case(case_of(geometry))
    assert "Gmsh" not in str(caught.value) and "\n" not in str(caught.value)


BAD_CRACKS = [
    ("plane", {"nodes": SQUARE}, "cells: this key is missing"),
    ("plane", {"nodes": SQUARE, "cells": [[0, 1]], "file": "a.msh"}, "file: .*does not go with"),
    ("plane", {"nodes": SQUARE, "cells": ring(4)}, "cells: it is a closed loop"),
    ("plane", {"nodes": SQUARE, "cells": [[0, 1], [0, 2], [0, 3]]}, "cells: it branches"),
    ("plane", {"nodes": SQUARE, "cells": [[0, 1], [2, 3]]}, "cells: it has several pieces"),
    ("plane", {"nodes": SQUARE, "cells": HALVES}, "cells: .*second-order segments"),
    ("plane", {"nodes": SQUARE, "cells": [[3, 4]]}, "cells: .*start at 1"),
    ("plane", {"nodes": CUBE, "cells": [[0, 6]]}, "nodes: z varies"),
    ("space", {"nodes": SQUARE, "cells": HALVES}, "nodes: found 2 coordinates"),
    ("space", {"nodes": CUBE, "cells": TRIANGLES}, "cells: .*closed surface"),
    ("space", {"nodes": CUBE, "cells": QUADS[:2]}, "cells: .*several pieces"),
    ("space", {"nodes": CUBE, "cells": TETRAHEDRA}, "cells: .*tetrahedra"),
]


@pytest.mark.parametrize(("shape", "crack", "message"), BAD_CRACKS, ids=[r[2] for r in BAD_CRACKS])
def test_bad_arrays_of_a_crack_are_refused_by_their_cause(shape, crack, message):
    with pytest.raises(CaseError, match=rf"^case: crack\[0\]\.{message}"):
        load_case(case_of({"shape": shape}, crack={"name": "c", **crack}))
