import copy
import json

import numpy as np
import pytest
from model_cases import FLOOR, MATERIAL, SQUARE, circle, polygon, refusal, square, two_squares

from tdbem_mpi.casefile.load import load_case, parse_overrides
from tdbem_mpi.casefile.source import EXAMPLES
from tdbem_mpi.contact.laws import Coulomb
from tdbem_mpi.errors import CaseError

CLAMP = {"on": "bottom", "displacement": [0, 0]}
PAIR = {"on": "upper.bottom", "against": "lower.TOP"}


@pytest.mark.parametrize(("plane", "cp"), [("strain", 6000.98), ("stress", 5421.93)])
def test_steel(plane, cp):
    steel = {"density": 7850, "young": 210e9, "poisson": 0.3, "plane": plane}
    material = load_case(square(material=steel, time={"end": 1e-3})).bodies[0].material
    assert (material.cp, material.cs) == pytest.approx((cp, 3207.66), rel=1e-5)


@pytest.mark.parametrize(
    ("time", "step", "steps"),
    [
        ({"end": 1}, 0.125, 8),
        ({"end": 1.1}, 1.1 / 9, 9),
        ({"end": 1, "step": 0.3}, 0.3, 4),
        ({"end": 2.1, "step": 0.3}, 0.3, 7),
    ],
)
def test_time(time, step, steps):
    case = load_case(square(time=time))
    assert (case.step, case.steps, "time.step" not in case.defaults) == (
        step,
        steps,
        "step" in time,
    )
    assert case.document["time"] == {"end": time["end"], "step": step}


def test_warnings_about_the_step():
    assert load_case(square(), {"time.step": 0.25}).warnings == ()
    case = load_case(square(), {"time.step": 0.25, "method.formulation": "nonsymmetric"})
    assert case.method.traction_degree == 1
    assert "unstable" in case.warnings[0]
    assert load_case(square(), {"method.formulation": "nonsymmetric"}).warnings == ()


def test_pressure_pushes_inward_and_a_plane_is_normalised():
    plane = {"normal": [0, 2], "offset": "-1 - t"}
    tables = square(boundary={"on": "top", "pressure": "3*t"}, contact={**FLOOR, "plane": plane})
    case = load_case(tables)
    load = [part(0, 0, 2, 0.6, 0.8) for part in case.bodies[0].tractions[0].components]
    assert load == pytest.approx([-3.6, -4.8])
    assert case.contacts[0].obstacle.normal == (0, 1)
    assert case.contacts[0].obstacle.offset(0, 0, 3) == -2


def test_conditions_that_go_together():
    boundary = [
        {"on": ["left", "right"], "displacement": [0, "FREE"], "traction": [0, "t"]},
        {"on": "top", "displacement": ["t * sin(pi*x)", "free"], "pressure": 1},
        {"on": "bottom", "displacement": [0, "free"], "traction": [0, 1]},
    ]
    case = load_case(square(boundary=boundary, contact=[FLOOR]))
    roller = case.bodies[0].displacements[0]
    assert roller.components[1] is None
    assert roller.elements.tolist() == [4, 5, 6, 7, 12, 13, 14, 15]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"materail": MATERIAL}, "materail: unknown key. Did you mean 'material'?"),
        ({"time": {"end": 1, "dt": 0.1}}, "time.dt: unknown key. Did you mean 'step'?"),
        ({"time": {}}, "time.end: this key is missing"),
        ({"time": 3}, "time: found 3. Give a table with keys from: end, step"),
        ({"time": {"end": True}}, "time.end: found true"),
        ({"time": {"end": float("nan")}}, "time.end: found nan"),
        ({"time": {"end": 10**400}}, "time.end: found a huge number"),
        ({"time": {"end": 1e9}}, "the limit is 1,000,000"),
        ({"time": {"end": 1, "step": 2}}, "longer than time.end"),
        ({"time": {"end": 1, "END": 2}}, "time.end: it is given twice"),
        ({"material": {**MATERIAL, "cp": 1.1}}, "material.cp: cp/cs = 1.1"),
        ({"material": {**MATERIAL, "cp": 3, "plane": "stress"}}, "material.cp: cp/cs = 3"),
        ({"material": {**MATERIAL, "young": 1}}, "either cp and cs, or young and poisson"),
        ({"material": {**MATERIAL, "density": -1}}, "material.density: found -1"),
        ({"material": {"density": 1, "young": 1, "poisson": 0.5}}, "material.poisson"),
        ({"method": {"solver": "usawa"}}, "Did you mean 'uzawa'?"),
        ({"method": {"compression": 0.1}}, "method.compression"),
        ({"method": {"formulation": "nonsymmetric", "traction_degree": 0}}, "Set it to 1"),
        ({"geometry": polygon(domain="exterior"), "motion": {"gravity": [0, 1]}}, "motion.gravity"),
        ({"boundary": {**CLAMP, "on": "botom"}}, "boundary[0].on: unknown side 'botom'. Did you"),
        ({"boundary": {**CLAMP, "on": []}}, "the list is empty"),
        ({"boundary": {"on": "top"}}, "it sets nothing"),
        ({"boundary": {"on": "top", "traction": [0, 1], "pressure": 1}}, "write two tables"),
        ({"boundary": {"on": "top", "displacement": [0.1, 0]}}, "starts undeformed"),
        ({"boundary": [CLAMP, {"on": "bottom", "pressure": 1}]}, "boundary[0].displacement, which"),
        ({"boundary": [CLAMP, {"on": "left", "displacement": ["t", 0]}]}, "in x at (0, 0)"),
        ({"boundary": CLAMP, "contact": FLOOR}, "contact[0]: it conflicts with boundary[0]"),
        ({"contact": [FLOOR, FLOOR]}, "contact[1]: it repeats contact[0]"),
        ({"contact": {**FLOOR, "clearance": 0}}, "found plane and clearance"),
        ({"contact": {**FLOOR, "friction": {"colomb": 1}}}, "Did you mean 'coulomb'?"),
        ({"contact": {**FLOOR, "friction": {"tresca": -1}}}, "friction.tresca: found -1"),
        ({"contact": {"on": "top", "plane": {"normal": [0, 0]}}}, "plane.normal: it is zero"),
        ({"contact": {"on": "top", "plane": {"normal": [0, -1]}}}, "starts inside this obstacle"),
        ({"contact": {"on": "bottom", "plane": {"normal": [0, -1]}}}, "normal toward the body"),
        ({"contact": {"on": "top", "clearance": "x - 0.5"}}, "by 0.5 at (0, 1)"),
        ({"contact": {"on": "top", "circle": {"center": [0.5, 2], "radius": 1.1}}}, "by 0.1 at"),
        ({"contact": {"on": "top", "circle": {"center": [0.5, 0.5], "radius": 0.1}}}, "center"),
        ({"contact": {"on": "top", "circle": {"center": [0, 3], "radius": "1 - t"}}}, "positive"),
        ({"contact": {"on": "top", "against": "bottom"}}, "cannot touch itself"),
        ({"probe": [{"name": "a", "at": [0, 0]}] * 2}, "probe[1].name"),
        ({"exact": {"displacement": [0, "nx"]}}, "exact.displacement[1]"),
    ],
)
def test_refusal(tables, words):
    assert words in refusal(square(**tables))


def test_two_bodies():
    probe = {"name": "p", "body": "UPPER", "at": [0.5, 1]}
    tables = two_squares(contact=[PAIR], probe=[probe])
    case = load_case(tables, {"bodies.lower.motion.velocity.1": 2})
    assert [body.name for body in case.bodies] == ["Lower", "upper"]
    assert case.bodies[0].velocity == (0, 2)
    (contact,) = case.contacts
    assert (contact.body, contact.elements.tolist()) == (1, [0, 1, 2, 3, 4])
    assert (contact.obstacle.body, contact.obstacle.elements.tolist()) == (0, [8, 9, 10, 11])
    assert (case.probes[0].body, case.probes[0].element, case.step) == (1, 2, 0.1)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (two_squares((0, 0.999)), "starts inside 'Lower'"),
        (two_squares((0, 0)), "starts inside 'Lower'"),
        (two_squares(material=MATERIAL), "Move it to [bodies.NAME.material]"),
        (two_squares(contact={**PAIR, "on": "bottom"}), "Did you mean 'upper.bottom'?"),
        (two_squares(contact={**PAIR, "on": ["upper.top", "lower.top"]}), "several bodies"),
        (two_squares(contact=[PAIR, {"on": "lower.top", "against": "upper.bottom"}]), "repeats"),
        (two_squares(probe={"name": "p", "at": [0, 0]}), "probe[0].body: it is missing"),
    ],
)
def test_refusal_with_two_bodies(tables, words):
    assert words in refusal(tables)


def test_overlaps_that_no_node_shows_and_a_pin_that_fits():
    bars = [polygon(np.multiply(SQUARE, s) - np.roll(s, 1), h=20) for s in ([10, 1], [1, 10])]
    bars[0]["points"], bars[1]["points"] = (
        bars[0]["points"] + [-1, 10],
        bars[1]["points"] + [10, -1],
    )
    keys = ("bodies.lower.geometry", "bodies.upper.geometry")
    assert "overlap at" in refusal(two_squares(), dict(zip(keys, bars, strict=True)))
    hole = {"shape": "disk", "radius": 1, "elements": 16, "domain": "exterior"}
    fitting = dict(zip(keys, (hole, polygon(circle(24, 1))), strict=True))
    assert len(load_case(two_squares(), fitting).bodies) == 2
    assert "overlap" in refusal(two_squares(), {**fitting, keys[1]: polygon(circle(24, 1.1))})


def test_overrides():
    settings = [
        "Method.Solver=UZAWA",
        "geometry.h = 1/8",
        "contact[0].friction.tresca=1",
        "contact.0.friction.coulomb=0.3",
        "contact.0.friction.tresca=none",
        "boundary.0.traction.1=-(t<=1)",
        'probe.5={name="new", at=[0, 0]}',
        "contact.1=none",
    ]
    case = load_case("square-1", parse_overrides(settings))
    assert (case.method.solver, case.step, case.probes[5].name) == ("uzawa", 0.125, "new")
    assert [c.friction for c in case.contacts] == [Coulomb(0.3)]
    assert case.bodies[0].tractions[0].components[1](0, 0, 1) == -1


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("geometry.h", "write KEY=VALUE"),
        ("motion.velocity=[1,", "not a TOML value"),
        ("geometry.hh=1", "Did you mean 'h'?"),
        ("contact.friction.coulomb=1", "an index counted from 0"),
        ("contact.7.on=top", "contact is a list of 2"),
        ("time.end.x=1", "time.end is one value"),
        ("time..end=1", "not a key"),
    ],
)
def test_bad_overrides(setting, words):
    with pytest.raises(CaseError) as caught:
        load_case("square-1", parse_overrides([setting]))
    assert words in str(caught.value)


def test_the_document_is_plain_complete_and_loads_again(tmp_path, monkeypatch):
    document = load_case("steel-part").document
    assert json.loads(json.dumps(document)) == document
    assert document["method"]["solver"] == "newton" and "callables" not in document
    monkeypatch.chdir(tmp_path)
    assert load_case(document).document == document
    assert "has changed" in refusal(document, {"geometry.sha256": "0"})


def test_a_mapping_is_left_as_it_was():
    tables = square(boundary=[{"on": ("top",), "pressure": lambda t: t}])
    before = copy.deepcopy(tables)
    document = load_case(tables, {"geometry.h": np.float32(0.5), "boundary.0.on": "left"}).document
    assert tables == before
    assert document["callables"] and isinstance(document["boundary"][0]["pressure"], str)


def test_a_file_wins_over_an_example_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "disk").mkdir()
    (tmp_path / "cavity").write_text((EXAMPLES / "disk.toml").read_text())
    assert load_case("cavity").document == load_case("disk").document
    assert "Did you mean 'disk'?" in refusal("disc")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_line_ends_and_letter_case(tmp_path, encoding):
    text = "# caf\xe9\n" + (EXAMPLES / "slit-1.toml").read_text().replace("density", "Density")
    path = tmp_path / "case.toml"
    path.write_bytes(text.replace("[time]", "[TIME]").replace("\n", "\r\n").encode(encoding))
    assert load_case(path).document == load_case("slit-1").document


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"[time]\nend = 0,5\n", "line 2"),
        (b"[time]\nend = .5\n", "a digit on both sides"),
        (b"[probe]\nname = 'caf\xe9'\n", "probe.name: it has unreadable letters"),
        (b"\x89HDF\r\n\x1a\n\0\0", "not a case file"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"", "this is empty"),
    ],
    ids=range(6),
)
def test_bad_files(tmp_path, content, words):
    path = tmp_path / "case.toml"
    path.write_bytes(content)
    assert refusal(path).startswith(f"{path}: ")
    assert words in refusal(path)
