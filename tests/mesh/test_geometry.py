import numpy as np
import pytest
from model_cases import SIDES, SQUARE, area, circle, mesh_of, polygon, refusal, square

from tdbem_mpi.casefile.load import load_case, refine

ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
HOLE = [[0.25, 0.25], [0.75, 0.25], [0.75, 0.75], [0.25, 0.75]]
DISK = {"shape": "disk", "center": [1, 2], "radius": 0.5, "elements": 16}


def test_either_direction_gives_the_same_mesh():
    forward = mesh_of(polygon(sides=SIDES))
    backward = mesh_of(polygon([[0, 0], *SQUARE[::-1]], sides=SIDES[::-1]))
    assert np.array_equal(forward.points, backward.points)
    assert forward.elements.tolist() == [[i, (i + 1) % 16] for i in range(16)]
    for mesh in (forward, backward):
        assert np.allclose(mesh.normals[mesh.sides["right"]], [1, 0])


def test_side_names_may_repeat_or_be_left_out():
    mesh = mesh_of(polygon(sides=["a", "", "A", "b"]))
    assert {name: len(side) for name, side in mesh.sides.items()} == {"a": 8, "b": 4}
    assert len(mesh_of(polygon()).sides["boundary"]) == 16


def test_holes_and_cavities_run_clockwise():
    plate = mesh_of(polygon(holes=[{"points": HOLE, "sides": "hole"}]))
    assert plate.bounded and area(plate) == pytest.approx(0.75)
    assert plate.sides["hole"].tolist() == list(range(16, 24))
    rock = mesh_of(polygon(holes=[{"points": np.add(HOLE, 2)}], domain="exterior"))
    assert not rock.bounded and area(rock) == pytest.approx(-1.25)


@pytest.mark.parametrize(("domain", "sign"), [("interior", 1), ("exterior", -1)])
def test_disk(domain, sign):
    mesh = mesh_of({**DISK, "domain": domain, "h": 0.01})
    assert mesh.points[0].tolist() == [1, 1.5]
    assert np.allclose(np.hypot(*(mesh.points - [1, 2]).T), 0.5)
    assert area(mesh) == pytest.approx(sign * 2 * np.sin(np.pi / 8))


def test_h_replaces_the_elements_of_a_disk():
    assert len(load_case("disk", {"geometry.h": 0.02}).bodies[0].mesh.elements) == 64
    both = load_case("disk", {"geometry.elements": 20, "geometry.h": 0.02})
    assert len(both.bodies[0].mesh.elements) == 20


def test_grading_toward_changes_of_condition():
    case = load_case("slit-1", {"geometry.h": 0.1, "geometry.grading": 2})
    right = [0, 0.1, 0.15, 0.175, 0.2, 0.225, 0.25, 0.3, 0.4, 0.5]
    assert np.allclose(case.bodies[0].mesh.points[:, 0], [*-np.array(right[:0:-1]), *right])
    assert case.contacts[0].elements.tolist() == list(range(5, 13))
    assert case.step == pytest.approx(0.05)


def test_grading_toward_reentrant_corners_only():
    mesh = mesh_of(polygon(ELL, h=1, grading=3))
    assert mesh.lengths.tolist() == [1, 1, 1, 0.5, 0.25, *[0.125] * 4, 0.25, 0.5, 1, 1, 1]
    assert len(mesh_of(polygon(h=1, grading=2, domain="exterior")).elements) == 16
    for curve in (polygon(circle(16, 1), h=0.2), {**DISK, "elements": 6}):
        case = load_case(square(geometry={**curve, "grading": 2, "domain": "exterior"}))
        assert np.ptp(case.bodies[0].mesh.lengths) < 1e-12
        assert "grading has no effect" in case.warnings[0]


@pytest.mark.parametrize("shape", [polygon(ELL, h=0.7, grading=2), DISK])
@pytest.mark.parametrize("time", [{"end": 1}, {"end": 1, "step": 0.3}])
def test_refinement_is_nested(shape, time):
    coarse, fine = (refine(square(geometry=shape, time=time), None, level) for level in (0, 2))
    assert (fine.step, fine.steps) == (coarse.step / 4, coarse.steps * 4)
    assert fine.document != coarse.document
    old = coarse.bodies[0].mesh
    new = fine.bodies[0].mesh
    assert np.abs(old.points[:, None] - new.points).sum(axis=2).min(axis=1).max() < 1e-12
    assert old.lengths.min() / new.lengths.min() == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e3])
@pytest.mark.parametrize("shift", [0, 1e6])
def test_counts_survive_units_rotation_and_translation(scale, shift):
    for angle in np.linspace(0, 6, 9):
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        points = scale * (np.array(ELL) @ turn + shift)
        tables = square(
            geometry=polygon(points, sides=["foot", *[""] * 5], h=0.1 * scale, grading=1),
            time={"end": scale},
            contact=[{"on": "foot", "plane": {"normal": turn[1], "offset": points[0] @ turn[1]}}],
            probe=[{"name": "p", "at": (points[0] + 2 * points[1]) / 3}],
        )
        case = load_case(tables)
        assert (len(case.bodies[0].mesh.elements), case.steps) == (86, 20)
        assert case.probes[0].element == 14


def test_the_ends_of_a_line_stay_in_place():
    assert "is not clamped" in refusal("slit-1", {"boundary.0.displacement.1": "t"})
    case = load_case("slit-1", {"boundary.0.displacement.1": "t * cos(pi*x)"})
    assert case.bodies[0].displacements[0].components[1](0, 0, 1) == 1


def test_probes_on_and_in_a_disk():
    on_circle = [1 + 0.5 * np.sin(np.pi / 16), 2 - 0.5 * np.cos(np.pi / 16)]
    probes = [{"name": "Rim", "at": on_circle}, {"name": "rim", "at": [1, 1.52]}]
    rim, inside = load_case(square(geometry=DISK, probe=probes)).probes
    assert (rim.name, rim.element, rim.barycentric[1]) == ("Rim", 0, pytest.approx(0.5))
    assert inside.element is None
    outside = refusal(square(geometry={**DISK, "domain": "exterior"}, probe=probes))
    assert "probe[1].at: the probe 'rim' at (1, 1.52) is outside" in outside


def test_probes_beside_a_line_and_a_sharp_corner():
    assert load_case("slit-1", {"probe.0.at": [0, 0.1]}).probes[0].element is None
    assert "outside" in refusal("slit-1", {"probe.0.at": [0, -0.1]})
    wedge = polygon([[0, 0], [1, -0.05], [1, 0.05]])
    for y in (0.08, -0.08):
        assert "outside" in refusal(square(geometry=wedge, probe={"name": "p", "at": [-0.1, y]}))


@pytest.mark.parametrize(
    ("geometry", "words"),
    [
        (polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), "crosses or touches itself at (0.5, 0.5)"),
        (polygon([[0, 0], [2, 0], [2, 1], [1, 0], [0, 1]]), "touches itself at (1, 0)"),
        (polygon([[0, 0], [1, 0], [2, 0]]), "touches itself"),
        (polygon([[0, 0], [1, 0], [1, 0], [0, 1]]), "(1, 0) is repeated"),
        (polygon([[0, 0], [1, 0]]), "at least 3"),
        (polygon([]), "at least 3"),
        (polygon([[0, 0, 0], [1, 0, 0], [0, 1, 0]]), "points[0]: found [0, 0, 0]"),
        (polygon(np.add(SQUARE, 1e12)), "lost in the rounding"),
        (polygon(sides=["bottom"]), "1 names for 4 sides"),
        (polygon(h=1e-9), "the limit is 200,000"),
        (polygon(h=0), "geometry.h: found 0. Give a positive number"),
        (polygon(grading=99), "from 0 to 12"),
        (polygon(radius=1), "geometry.radius: a polygon has no such key"),
        (polygon(holes=[{"points": np.add(HOLE, 2)}]), "outside the rest of the body"),
        (polygon(holes=[{"points": HOLE}], domain="exterior"), "inside a hole or cavity"),
        (polygon(shape="line", sides=["a", "b", "c"]), "end at (0, 0) is not clamped"),
        (polygon(shape="disc"), "Did you mean 'disk'?"),
        ({"shape": "disk", "radius": 1}, "needs h or elements"),
        ({"shape": "disk", "radius": 1, "h": 1e-25}, "the limit is 200,000"),
        ({"shape": "polygon", "points": SQUARE}, "geometry.h: a polygon needs this key"),
    ],
)
def test_refusal(geometry, words):
    assert words in refusal(square(geometry=geometry))
