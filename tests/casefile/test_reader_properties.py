"""Whatever the input, a reader ends in a result or in a CaseError."""

import copy
import json
import math

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from model_cases import area, load_field, mesh_of, polygon, square, write_annulus

from tdbem_mpi.casefile.load import load_case, parse_overrides
from tdbem_mpi.casefile.source import EXAMPLES, example_names
from tdbem_mpi.errors import CaseError
from tdbem_mpi.model import formula

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
WORDS = "x t nx pi 0 1 2.5 1e308 + - * / ^ % ( ) , < == and not H( min( where( sqrt( log("
KEYS = "on h file plane offset bodies contact boundary holes points velocity sides scale 0 1"
scalars = st.one_of(
    st.sampled_from([0, 1, -1, 0.5, 3, 1e-30, 1e30, "", "free", "t", "1/t", "top", "disk", "line"]),
    st.none() | st.booleans() | st.floats() | st.dates() | st.text(max_size=5),
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(KEYS.split()), inner, max_size=2)
    ),
    max_leaves=4,
)
expressions = st.recursive(
    st.sampled_from(["x", "t", "2.0", "0.5"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner).map(" ".join),
        st.tuples(st.sampled_from(["({})", "-{}", "cos({})"]), inner).map(
            lambda p: p[0].format(p[1])
        ),
    ),
    max_leaves=6,
)


def assert_result_or_refusal(source, overrides=None):
    try:
        case = load_case(source, overrides)
    except CaseError as error:
        assert str(error).startswith("case: " if isinstance(source, dict) else f"{source}: ")
    else:
        assert case.steps >= 1 and all(body.mesh.sizes.min() > 0 for body in case.bodies)
        json.dumps(case.document, allow_nan=False)


def places(value):
    """Every container in a document, with each of its keys."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def damage(content, data):
    start = data.draw(st.integers(0, len(content)))
    insert = data.draw(st.sampled_from([b"", b"0", b"-", b"\n", b'"', b",", b"\xff", b"\0", b"["]))
    return content[:start] + insert + content[start + data.draw(st.integers(0, 3)) :]


@seeded
@given(expressions)
def test_formulas_mean_what_python_means(text):
    value = formula.evaluate(formula.parse(text.replace("**", "^")), {"x": 1.5, "t": 0.75})
    names = {"x": np.float64(1.5), "t": np.float64(0.75), "cos": np.cos, "f": np.float64}
    with np.errstate(all="ignore"):
        expected = eval(text.replace("2.0", "f(2)").replace("0.5", "f(.5)"), names)
    assert value == pytest.approx(expected, nan_ok=True)


@seeded
@given(st.lists(st.sampled_from(WORDS.split()), max_size=8).map(" ".join) | st.text(max_size=12))
def test_any_formula(text):
    try:
        assert math.isfinite(load_field(text)(0.3, 1.0, 0.7))
    except CaseError as error:
        assert "boundary[0].traction[1]" in str(error)


@pytest.fixture(scope="module")
def documents():
    return [load_case(name).document for name in example_names()]


@settings(seeded, max_examples=400)
@given(data=st.data())
def test_any_value_at_any_key(documents, data):
    tables = copy.deepcopy(data.draw(st.sampled_from(documents)))
    entries = list(places(tables))
    parent, key = entries[data.draw(st.integers(0, len(entries) - 1))]
    parent[key] = data.draw(values)
    assert_result_or_refusal(tables)


@seeded
@given(st.lists(st.sampled_from(["geometry", "motion", *KEYS.split()]), min_size=1), values)
def test_any_override(parts, value):
    assert_result_or_refusal("slit-1", {".".join(parts): value})


@seeded
@given(st.text('a.=[]{}"1, \n', max_size=10))
def test_any_setting(text):
    try:
        assert len(parse_overrides([text])) == 1
    except CaseError as error:
        assert str(error).startswith("--set")


@seeded
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=3, max_size=7))
def test_any_polygon_is_oriented_or_refused(points):
    try:
        mesh = mesh_of(polygon(points, h=1, grading=1))
    except CaseError as error:
        assert "geometry.points" in str(error)
    else:
        assert area(mesh) > 0.49
        assert np.array_equal(np.roll(mesh.elements[:, 0], -1), mesh.elements[:, 1])


@seeded
@given(data=st.data())
def test_any_damage_to_a_file(tmp_path, data):
    kind = data.draw(st.sampled_from(["toml", "csv", "msh"]))
    source = path = tmp_path / f"input.{kind}"
    if kind == "toml":
        path.write_bytes((EXAMPLES / "slit-1.toml").read_bytes())
    elif kind == "csv":
        path.write_text("t;force\n0;0\n0,5;1,5\n1;2\n")
        source = square(boundary={"on": "top", "pressure": {"file": path}})
    else:
        version = data.draw(st.sampled_from(["2.2", "4.1"]))
        source = square(geometry=write_annulus(path, version=version))
    path.write_bytes(damage(path.read_bytes(), data))
    assert_result_or_refusal(source)
