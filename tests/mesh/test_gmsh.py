import numpy as np
import pytest
from model_cases import (
    LINE,
    LINE3,
    QUAD,
    SQUARE,
    TRIANGLE,
    TRIANGLE6,
    area,
    circle,
    mesh_of,
    refusal,
    ring,
    square,
    write_annulus,
    write_gmsh,
)

from tdbem_mpi.casefile.load import load_case

HALVES = [[0, 1, 2], [0, 3, 2]]  # one runs each way
FORMATS = [{"version": v, "binary": b} for v in ("2.2", "4.1") for b in (False, True)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "part.msh"


@pytest.mark.parametrize("options", FORMATS)
def test_annulus(path, options):
    mesh = mesh_of(write_annulus(path, **options))
    assert np.array_equal(mesh.points[:24], circle(24, 1.0))
    assert mesh.sides["hole"].tolist() == list(range(24, 36))
    assert (np.sum(mesh.normals * mesh.points, axis=1) < 0).tolist() == [False] * 24 + [True] * 12


@pytest.mark.parametrize("options", FORMATS)
def test_overlapping_numbered_and_missing_groups(path, options):
    entities = [
        (LINE, [[1, 0]], [1, 5]),
        (LINE, [[1, 2]], [7, 5]),
        (LINE, [[2, 3]], []),
        (TRIANGLE, HALVES, [1, 2]),
    ]
    geometry = {**write_gmsh(path, SQUARE, entities, {1: "Foot"}, **options), "h": 0.5}
    loads = [{"on": on, "pressure": 1} for on in ("foot", 1, "5", 7, "boundary")]
    body = load_case(square(geometry=geometry, boundary=loads)).bodies[0]
    assert area(body.mesh) == 1
    elements = [load.elements.tolist() for load in body.tractions]
    assert elements == [[0, 1], [0, 1], [0, 1, 2, 3], [2, 3], list(range(8))]


@pytest.mark.parametrize(
    "entity",
    [(LINE3, [[0, 2, 1], [2, 4, 3], [0, 4, 5]], []), (TRIANGLE6, [[0, 2, 4, 1, 3, 5]], [])],
)
def test_second_order_elements_follow_the_curve(path, entity):
    mesh = mesh_of(write_gmsh(path, circle(6, 1), [entity]))
    assert np.array_equal(mesh.points, circle(6, 1))


def test_unmerged_corners_and_scale(path):
    points = np.array(SQUARE)[np.ravel(ring(4))] + 1e-12 * np.arange(8)[:, None]
    geometry = write_gmsh(path, points, [(LINE, np.arange(8).reshape(4, 2), [])])
    mesh = mesh_of({**geometry, "scale": 0.5})
    assert len(mesh.points) == 4 and area(mesh) == pytest.approx(0.25)


@pytest.mark.parametrize("surface", [[], [(QUAD, [[0, 1, 2, 3]], [9])]])
@pytest.mark.parametrize("curve", [[[0, 4], [4, 2]], [[0, 4]], [[4, 5]]])
def test_interior_curves_are_ignored(path, surface, curve):
    entities = [(LINE, ring(4), [1]), (LINE, curve, [2]), *surface]
    geometry = write_gmsh(path, [*SQUARE, [0.5, 0.5], [0.5, 0.7]], entities, {2: "fault"})
    case = load_case(square(geometry=geometry))
    assert case.bodies[0].mesh.points.tolist() == SQUARE
    assert "ignored, in 'fault'" in case.warnings[0]
    tables = square(geometry=geometry, boundary={"on": "fault", "pressure": 1})
    assert "not a curve on the boundary" in refusal(tables)


def test_two_cavities(path):
    geometry = write_gmsh(path, [*SQUARE, *np.add(SQUARE, 2)], [(LINE, ring(4) + ring(4, 4), [])])
    assert area(mesh_of({**geometry, "domain": "exterior"})) == -2
    assert "A body is one piece" in refusal(square(geometry=geometry))


def test_a_probe_on_the_true_curve_is_on_the_boundary(path):
    at = [circle(48, 1.0)[1], circle(24, 0.4)[1], [0.7, 0]]
    probes = [{"name": str(i), "at": point} for i, point in enumerate(at)]
    case = load_case(square(geometry={**write_annulus(path), "h": 0.1}, probe=probes))
    assert [probe.element is None for probe in case.probes] == [False, False, True]


@pytest.mark.parametrize(
    ("points", "entity", "words"),
    [
        (SQUARE, (LINE, ring(4)[:3]), "open at (0, 0)"),
        ([*SQUARE, [2, 2]], (LINE, [*ring(4), [2, 4]]), "open at (2, 2)"),
        ([*circle(4, 3), *circle(8, 1)], (LINE, ring(4) + ring(8, 4)[:7]), "open at (1, 0)"),
        (SQUARE, (LINE, [[0, 2], [2, 1], [1, 3], [3, 0]]), "itself at (0.5, 0.5)"),
        ([*SQUARE, [2, 1], [2, 2]], (TRIANGLE, [*HALVES, [2, 4, 5]]), "itself at (1, 1)"),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 1]], (TRIANGLE, [[0, 1, 2]]), "in the x-y plane"),
        ([[0, 0], [1, 0], [0, np.nan]], (LINE, ring(3)), "not finite"),
        (SQUARE, (LINE, ring(5)), "damaged"),
    ],
)
def test_refusal(path, points, entity, words):
    message = refusal(square(geometry=write_gmsh(path, points, [(*entity, [])])))
    assert message.startswith("case: geometry.file: ") and words in message


@pytest.mark.parametrize("options", FORMATS)
def test_a_file_cut_short_is_refused(path, options):
    tables = square(geometry=write_annulus(path, **options))
    content = path.read_bytes()
    for length in range(0, len(content) - 2, 97):
        path.write_bytes(content[:length])
        assert "Save it again" in refusal(tables)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_mesh_that_passed_through_an_editor(path, encoding):
    clean = mesh_of(geometry := write_annulus(path))
    path.write_bytes(path.read_text().replace("\n", " \r\n").encode(encoding))
    assert np.array_equal(mesh_of(geometry).points, clean.points)


def test_paths_start_at_the_case_file(tmp_path, monkeypatch):
    (tmp_path / "meshes").mkdir()
    write_annulus(tmp_path / "meshes" / "ring.msh")
    (tmp_path / "case.toml").write_text(
        "material = { density = 1, cp = 2, cs = 1 }\ntime.end = 1\n"
        "geometry = { shape = 'mesh', file = 'meshes\\ring.msh' }\n"
    )
    document = load_case(tmp_path / "case.toml").document
    monkeypatch.chdir(tmp_path / "meshes")
    assert load_case("../case.toml").document == document
    write_annulus(tmp_path / "meshes" / "ring.msh", version="2.2")
    assert load_case("../case.toml").document != document
