"""The meshes of cracks, and what is refused of them."""

import re

import numpy as np
import pytest
from cracked import CUBE, MATERIAL, OPENED, PENNY, PLANE, PLATE, SPACE, cracked

from tdbem_mpi import CaseError, load_case
from tdbem_mpi.casefile.load import refine
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.mesh.rigid_body import mass_properties

INNER = {"points": [[0.5, 0], [1.5, 0]]}
DISK = {"shape": "disk", "radius": 1, "elements": 8}
RING = DISK | {"elements": 32, "holes": [{"center": [0, 0], "radius": 0.4}]}
GROUND = {"shape": "half-plane", "from": -2, "to": 2, "h": 0.5}
SQUARE = {"points": [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]}
ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
SPIKES = [[0, 0], [3, 0.1], [0.3, 0.5], [2, 0.6], [0.1, 2]]


def mesh_of(*arguments, level=0, **tables):
    return refine(cracked(*arguments, **tables), None, level).bodies[0].mesh


def line(*points, **keys):
    return {"points": list(points)} | keys


@pytest.mark.parametrize("level", [0, 1])
def test_a_lone_parallelogram_is_regular(level):
    corners = [[0, 0, 0], [2, 0, 0], [2.5, 1, 1], [0.5, 1, 1]]
    mesh = mesh_of(SPACE, line(*corners, h=0.5), level=level)
    edges = np.diff(mesh.points[mesh.elements], axis=1).reshape(-1, 6)
    assert len(mesh.elements) == 24 * 4**level
    assert np.abs(edges) == pytest.approx(np.tile(np.abs(edges[0]), (len(edges), 1)))
    assert mesh.diameters.max() < 0.6 / 2**level  # the shorter diagonal
    assert -mesh.normals[0] == pytest.approx(np.sqrt(0.5) * np.array([0, -1, 1]))


def test_a_rotated_rectangle_that_is_typed_to_a_few_digits_is_regular():
    corners = [[0, 0, 0], [25.981, 15, 0], [22.231, 21.495, -12.99], [-3.75, 6.496, -12.99]]
    mesh = mesh_of(SPACE, line(*corners, h=3.1))
    assert mesh.is_uniform_sheet
    assert mesh.measures.sum() == pytest.approx(30 * 15, rel=1e-4)


def test_only_a_lone_regular_crack_with_an_h_is_ungraded_by_default():
    def grading(*arguments):
        return load_case(cracked(*arguments)).document["crack"][0]["grading"]

    h = {"h": 0.25}
    assert grading(PLANE | h, INNER) == grading(SPACE, SQUARE | h) == 0
    assert grading(PLATE, INNER | h) == grading(PLANE | h, line([0, 0], [1, 0], [2, 1])) == 5
    assert grading(PLANE, INNER) == 5
    assert grading(SPACE, PENNY | h) == 2


def test_thin_rings_get_a_finer_quadrature_or_a_warning():
    def outcome(grading, **method):
        case = load_case(cracked(SPACE, PENNY | {"grading": grading}, method=method))
        return case.method.quadrature, len(case.warnings)

    assert outcome(2) == ("default", 0)
    assert outcome(4) == ("fine", 0)
    assert outcome(5) == ("fine", 1)
    assert outcome(3, quadrature="default") == ("default", 1)


@pytest.mark.parametrize("corners", [ELL, ELL[::-1], SPIKES, ELL[:3]])
@pytest.mark.parametrize("h", [0.13, 0.4, 5])
def test_triangles_cover_a_polygon(corners, h):
    points = np.array(corners) @ [[0.6, 0, 0.8], [0, 1, 0]] + 1000
    area = np.cross(points - 1000, np.roll(points - 1000, -1, axis=0)).sum(axis=0) / 2
    mesh = mesh_of(SPACE, line(*points, h=h))
    assert -mesh.normals * mesh.measures.sum() == pytest.approx(
        np.tile(area, (len(mesh.normals), 1)), abs=1e-6
    )
    assert mesh.diameters.max() < 2 * h
    assert len(mesh.points) == 1 + (len(mesh.elements) + mesh.tips.size) // 2  # Euler's formula


def test_halved_and_refined_cracks_stay_round():
    zone = {"refine": [{"at": [1, 0, 0], "radius": 0.1, "h": 0.05}]}
    penny = mesh_of(SPACE | zone, PENNY | {"h": 0.5}, level=1)
    assert np.linalg.norm(penny.points[penny.tips], axis=1) == pytest.approx(1)
    assert penny.diameters[closest_points(penny, np.array([[0.95, 0, 0]])).element] < 0.06
    zone = {"refine": [{"at": [0, 1], "radius": 0.1, "h": 0.01}]}
    arc = mesh_of(PLANE | zone, {"center": [0, 0], "radius": 1, "angles": [0, 300]}, level=1)
    assert np.hypot(*arc.points.T) == pytest.approx(1)
    assert arc.lengths[closest_points(arc, np.array([[0.0, 1]])).element] == pytest.approx(
        0.005, rel=0.01
    )


@pytest.mark.parametrize(
    ("geometry", "points"),
    [
        (DISK, [[0.5403, 0.8415], [0.2, 0.3]]),
        (DISK | {"domain": "exterior"}, [[1, 2], [0.5403, 0.8415]]),
        (PLATE, [[0, 1], [1, 0]]),
        (PLATE, [[0.004, 1], [1, 0]]),
        (RING, [[0.24, 0.32], [0.6, 0.8]]),
        (GROUND, [[0.123, 0], [1, -1]]),
    ],
)
def test_a_mouth_is_where_it_was_stated(geometry, points):
    mesh = mesh_of(geometry, line(*points), level=1)
    assert len(mesh.mouths) == 2 - mesh.tips.size == 1 + (geometry is RING)
    assert not np.ptp(mesh.points[mesh.mouths], axis=1).any()
    assert mesh.points[mesh.crack_nodes][[0, -1]] == pytest.approx(np.array(points), abs=1e-4)
    assert mesh.rim.size == 2 * (geometry is GROUND)


def test_a_tip_within_the_sag_of_a_circle_is_no_mouth():
    assert not mesh_of(DISK, line([0, 0], [0, 0.96])).mouths.size


def test_the_boundary_leaves_out_the_cracks():
    notched = PLATE | {
        "points": [[0, -0.1], [1, 0], [0, 0.1], [0, 1], [2, 0], [0, -1]][::-1],
        "sides": "",
    }
    case = load_case(
        cracked(notched, line([1, 0], [1.5, 0]), boundary=[{"on": "boundary", "pressure": 1}])
    )
    mesh = case.bodies[0].mesh
    assert case.bodies[0].tractions[0].elements.size == len(mesh.boundary.elements)
    assert mass_properties(mesh).volume == pytest.approx(1.9)
    assert (closest_points(mesh.boundary, np.array([[1.01, 0.02], [1.01, -0.02]])).depth > 0).all()


def test_parts_of_a_fault_have_names():
    geometry = PLANE | {"h": 0.1, "where": {"weak": "x > 1"}}
    case = refine(cracked(geometry, INNER, contact=[{"on": "weak"}]), None, 1)
    assert case.contacts[0].elements.tolist() == list(range(10, 20))


def test_the_default_step_follows_the_crack():
    case = load_case(cracked(PLATE, INNER | {"h": 0.05}, time={"end": "1/sqrt(3)"}))
    assert case.steps == 20


def test_warnings_of_ligaments_and_absorbers():
    case = cracked(PLATE, line([0.5, 0.95], [1.5, 0.95]))
    (notice,) = load_case(case).warnings
    at, radius, h = re.search(r"at = \[(.*)\], radius = (.*), h = (.*)\.", notice).groups()
    zone = {"at": at.split(","), "radius": radius, "h": h}
    assert load_case(case, {"geometry.refine": [zone]}).warnings == ()
    assert load_case(cracked(PLATE, line([0, 0], [1, 0.7]))).warnings == ()
    assert "beneath the absorber" in load_case(cracked(GROUND, line([1, -1], [3, -1]))).warnings[0]


def test_a_probe_that_just_misses_a_crack_is_told_where_it_is():
    def loaded(at):
        probe = [{"name": "p", "at": at}]
        return load_case(cracked(PLANE, line([512, 4321e3], [536.575, 4320982.793]), probe=probe))

    (notice,) = loaded([530.431, 4320987.095]).warnings
    mended = loaded(re.search(r"move it to \((.*)\)", notice)[1].split(","))
    assert mended.warnings == ()
    assert mended.probes[0].element is not None
    assert loaded([530.431, 4320987.2]).warnings == ()


TILTED = line([0.5, 0.2, -1], [0.5, 0.8, -1], [0.5, 0.5, 1])
TWO = {name: {"material": MATERIAL, "geometry": PLANE} for name in "ab"}
REFUSED = [
    (cracked(PLANE), r"geometry.shape: .*Add a \[\[crack"),
    (cracked(PLATE, prestress={"xx": 1}), "prestress: .*no .*crack"),
    (cracked(PLANE, INNER, prestress={"zz": 1}), "prestress.zz"),
    (cracked(PLANE, INNER, prestress={"yy": "t"}), "prestress.yy"),
    (cracked(PLANE, INNER, method={"formulation": "nonsymmetric"}), "method.formulation"),
    (cracked(PLANE, INNER, motion={"velocity": [1, 0]}), "motion.velocity"),
    (cracked(PLANE | {"grading": 2}, INNER), "geometry.grading"),
    (cracked(PLANE, INNER, boundary=[{"on": "boundary", "pressure": 1}]), "Choose from: c."),
    ({"bodies": TWO, "time": {"end": 1}}, "no room for another body"),
    (cracked(PLANE, {}), "it has no shape"),
    (cracked(PLANE, INNER | {"radius": 1}), "does not go with"),
    (cracked(PLANE, {"center": [0, 0], "radius": 1}), "angles: this key is missing"),
    (cracked(PLANE, {"center": [0, 0], "radius": 1, "angles": [0, 360]}), "angles: give"),
    (cracked(PLANE, {"curve": "c"}), "file: this key is missing"),
    (cracked(PLANE, line([0, 0])), "at least 2"),
    (cracked(PLANE, line()), "at least 2"),
    (cracked(PLANE, line([0, 0], [1, 0], [1, 0])), r"\(1, 0\) is repeated"),
    (cracked(PLANE, INNER | {"h": 2}), "no node that can open"),
    (cracked(PLANE, INNER | {"h": 1e-9}), "h: .*the limit"),
    (cracked(PLATE, INNER | {"name": "Top"}), "names a side"),
    (cracked(PLANE, INNER, line([0, 1], [1, 1], name="C")), r"crack\[1\].name"),
    (cracked(PLANE, INNER, line([1.01, -1], [1.01, 2])), r"crack\[1\]: .*crack 'c' at \(1.01, 0\)"),
    (cracked(PLANE, INNER, line([1.5, 0], [2, 1])), r"crack 'c' at \(1.5, 0\)"),
    (cracked(PLANE, line([0, 0], [2, 0], [1, 1], [1, -1])), r"itself at \(1, 0\)"),
    (cracked(PLANE, line([0, 0], [2, 0], [1, 0])), "itself"),
    (cracked(PLATE, line([1, 0.1], [3, 0.1])), r"leaves the body.* at \(2, 0.1\)"),
    (cracked(PLATE, line([0.5, 1], [1.5, 1])), "touches its boundary"),
    (cracked(PLATE, line([0, 0], [1, 0]), line([0, 0], [1, 0.5])), r"crack 'c' at \(0, 0\)"),
    (cracked(PLATE, line([3, 0], [4, 0])), "outside the body"),
    (cracked(PLATE, line([2, 0], [3, 0])), "outside the body"),
    (cracked(GROUND, line([0, 1], [1, 1])), "outside the body"),
    (cracked(PLATE, line([0, 0], [2, 0])), r"in two, from \(0, 0\) to \(2, 0\)"),
    (cracked(RING, line([0.4, 0], [1, 0]), line([0, 1], [0, 0.4])), r"crack\[1\]: .*in two"),
    (cracked(PLATE, INNER, boundary=[{"on": "c", "displacement": [0, 0]}]), "no displacement"),
    (cracked(PLATE, INNER, force=[{"at": [1, 0], "value": [0, 1]}]), "not on a crack"),
    (cracked(PLANE, INNER, force=[{"at": [1, 1], "value": [0, 1]}]), "not on a crack"),
    (cracked(PLATE, INNER, contact=[{"on": "c", "clearance": 1}]), "only each other"),
    (cracked(PLATE, INNER, contact=[{"on": ["c", "top"]}]), "a crack and the boundary"),
    (cracked(PLATE, INNER, contact=[{"on": "c"}, {"on": "c"}]), "repeats"),
    (cracked(SPACE, PENNY | {"grading": 7}), "grading: .*at most 6"),
    (cracked(SPACE, PENNY | {"normal": [0, 0, 0]}), "normal: it is zero"),
    (cracked(SPACE, line([0, 0, 0], [1, 0, 0], [1, 1, 0.2], [0, 1, 0])), "not flat"),
    (cracked(SPACE, line([0, 0, 0], [1, 1, 0], [1, 0, 0], [0, 1, 0])), r"itself at \(0.5, 0.5,"),
    (cracked(SPACE, line([0, 0, 0], [1, 1, 1], [2, 2, 2])), "itself"),
    (cracked(SPACE, SQUARE, TILTED), r"crack 'c' at \(0.5, "),
    (cracked(SPACE, SQUARE, PENNY), "crack 'c'"),
    (cracked(CUBE, SQUARE), "must lie inside"),
    (cracked(CUBE, PENNY | {"center": [0, 0, 2]}), "outside the body"),
]


@pytest.mark.parametrize(("case", "message"), REFUSED, ids=[row[1] for row in REFUSED])
def test_refusals(case, message):
    with pytest.raises(CaseError, match=message):
        load_case(case)


def gmsh_file(path, points, groups):
    """In format 2.2. `groups` has the cells of each name, with nodes counted from 0."""
    names = []
    cells = []
    for number, (name, own) in enumerate(groups.items(), 1):
        kind = len(own[0]) - 1
        names.append(f'{kind} {number} "{name}"')
        cells += [f"{kind} 2 {number} {number} {' '.join(str(n + 1) for n in c)}" for c in own]
    nodes = [" ".join(map(str, [*point, 0][:3])) for point in points]
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for title, rows in (("PhysicalNames", names), ("Nodes", nodes), ("Elements", cells)):
        rows = rows if rows is names else [f"{i} {row}" for i, row in enumerate(rows, 1)]
        text += "\n".join([f"${title}", str(len(rows)), *rows, f"$End{title}\n"])
    path.write_text(text)
    return str(path)


def test_curves_of_a_mesh_file(tmp_path):
    points = [[0, 0], [2, 0], [4, 0], [4, 4], [0, 4], [2, 1], [2, 2], [1, 3], [3, 3]]
    rim = [[0, 1], [1, 2], [2, 3], [3, 4], [4, 0]]
    groups = {"rim": rim, "edge": [[6, 5], [1, 5]], "inner": [[7, 8]]}
    file = gmsh_file(tmp_path / "plate.msh", points, groups)
    geometry = {"shape": "mesh", "file": file, "scale": 0.5, "h": 0.2}
    case = load_case(
        cracked(geometry, {"curve": "Edge"}, {"curve": 3, "name": "inner", "file": file})
    )
    mesh = case.bodies[0].mesh
    assert case.warnings == ()
    assert mesh.points[mesh.mouths[:, 2]].tolist() == [[1, 0]]
    assert mesh.points[mesh.tips].tolist() == [[1, 1], [0.5, 1.5], [1.5, 1.5]]
    assert "'inner'" in load_case(cracked(geometry, {"curve": "edge"})).warnings[0]
    alone = mesh_of(PLANE, {"file": file, "curve": "edge", "scale": 2})
    assert alone.measures.sum() == pytest.approx(4)
    for curve, message in [
        ("egde", "Did you mean 'edge'"),
        ("rim", "closed loop"),
        (["rim", "edge"], r"branches at \(2, 0\)"),
        (["edge", "inner"], "several pieces"),
    ]:
        with pytest.raises(CaseError, match=rf"crack\[0\].curve: .*{message}"):
            load_case(cracked(geometry, {"curve": curve}))


def test_a_curve_of_a_mesh_file_is_smooth_up_to_its_tips_and_keeps_its_kinks(tmp_path):
    def meshed(points):
        edges = [[i, i + 1] for i in range(len(points) - 1)]
        return mesh_of(PLANE, {"file": gmsh_file(tmp_path / "c.msh", points, {"c": edges})})

    angles = np.array([0, 0.2, 0.5, 0.7, 1])
    arc = meshed(np.column_stack([np.cos(angles), np.sin(angles)]))
    assert np.hypot(*arc.points.T) == pytest.approx(1)
    for heights in ([0, 0, 0.3], [0, 0.3, 0.3, 0.6], [0, 0, 0, 0.3]):
        x, y = meshed(list(enumerate(heights))).points.T
        assert y == pytest.approx(np.interp(x, range(len(heights)), heights))


def test_surfaces_of_a_mesh_file(tmp_path):
    """A roof inside an octahedron. One of its triangles faces the wrong way."""
    roof = [[0, 0, 0.3], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]
    skin = [[5 + i, 6 + j, 7 + k] for i in (0, 3) for j in (0, 3) for k in (0, 3)]
    groups = {"skin": skin, "roof": [[0, 1, 2], [0, 3, 2], [0, 3, 4], [0, 4, 1]]}
    file = gmsh_file(tmp_path / "part.msh", [*roof, *9 * np.eye(3), *-9 * np.eye(3)], groups)
    for geometry in (SPACE | {"file": file}, {"shape": "mesh", "file": file}):
        mesh = mesh_of(geometry, {"surface": "roof", "h": 0.3}, boundary=OPENED)
        own = mesh.cracks["c"]
        assert -mesh.normals[own, 2] @ mesh.measures[own] == pytest.approx(2, rel=0.01)
        assert len(mesh.boundary.elements) == 8 * (geometry["shape"] == "mesh")
    for crack, message in [({"surface": "skin"}, "closed surface"), ({}, "several pieces")]:
        with pytest.raises(CaseError, match=message):
            load_case(cracked(SPACE | {"file": file}, crack))
