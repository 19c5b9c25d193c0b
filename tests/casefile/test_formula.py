import math
import pickle

import numpy as np
import pytest
from model_cases import FLOOR, load_field, refusal, square

from tdbem_mpi.casefile.load import load_case
from tdbem_mpi.errors import CaseError


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x - y/4", 4.25),
        ("-x^2", -4),
        ("x^3^2", 512),
        ("3*x^-1*4", 6),
        ("2 + x**2 * 3", 14),
        ("12/x/y", 2),
        ("SIN(Pi*T) + h(X)", 2),
        ("H(t - 0.5) + H(-x)", 1),
        ("min(x, y, t) + max(x, y)", 3.5),
        ("(0 < t < 1) + 2*(0 < x < 1) + 4*(x >= 2)", 5),
        ("(x > 1 and y < 1) + 2*(x > 1 or y < 1) + 4*(not y < 1)", 6),
        ("where(x == 2, nx, ny)", 0.6),
        ("-(x > 1) - (y > 1)", -2),
        (".5e1 + 02 + 1.", 8),
        ("7 % y + atan2(0, -x)", 1 + math.pi),
        ("2\N{MULTIPLICATION SIGN}\N{GREEK SMALL LETTER PI} \N{MINUS SIGN} x", 2 * math.pi - 2),
        ("+".join(["x"] * 4000), 8000),
        ("H(0.25 - t) * sqrt(0.25 - t)", 0),
        ("sqrt(0.25 - t) * 3 * (1 - (t > 0.25))", 0),
        ("H(t - 0.6) / (t - 0.5)", 0),
        ("where(t > 0.75, log(t - 0.75), 7)", 7),
    ],
    ids=lambda value: str(value)[:30],
)
def test_value(text, expected):
    assert load_field(text)(2, 3, 0.5, 0.6, 0.8) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("9**9**9", "not finite"),
        ("1/t", "at t = 0"),
        ("sqrt(0.5 - t)", "at t = 0.625"),
        ("1/(x - 0.5)", "at x = 0.5"),
        ("H(sqrt(-1 - t))", "not finite"),
        ("sqrt(-1 - t) > 0", "not finite"),
        ("t * 0 * log(-t)", "not finite"),
        ("sine(t)", "Did you mean 'sin'?"),
        ("2t", "Write '*'"),
        ("0,5", "with a point"),
        ("sin(t", "ends too early"),
        ("", "ends too early"),
        ("sin", "Write sin(...)"),
        ("max(t)", "2 or more"),
        ("z", "unknown name 'z'"),
        ("x.real", "not expected"),
        ("open('a')", "unknown function"),
        ("(" * 60 + "t" + ")" * 60, "nested more than 50"),
        ("-" * 5000 + "t", "nested more than 50"),
        ("0<(" * 20 + "t" + ")<1" * 20, "nested too deeply"),
        ("t+" * 6000 + "t", "10000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal(text, words):
    message = refusal(square(boundary=[{"on": "top", "traction": [0, text]}]))
    assert message.startswith("case: boundary[0].traction[1]: ")
    assert words in message


def test_a_load_may_be_singular_where_it_ends():
    assert load_field("1/sqrt(x*(1 - x))")(0.5, 1, 0) == 2


def test_values_keep_small_shapes():
    x = np.ones((5, 1))
    t = np.ones(7)
    shapes = [load_field(value)(x, x, t).shape for value in (1, "2*pi", "t", "x", "x*t")]
    assert shapes == [(), (), (7,), (5, 1), (5, 7)]


def test_a_later_call_names_the_key_and_the_place():
    with pytest.raises(CaseError, match=r"case: boundary\[0\].traction\[1\].* x = 3, t = 2\."):
        load_field("1/(5 - x - t)")(np.array([[0.0], [3.0]]), 0, np.array([1.0, 2.0]))


def test_obstacles_depend_on_time_only():
    for offset in ("-x", lambda x: -x):
        assert "only t" in refusal(square(contact=[FLOOR]), {"contact.0.plane.offset": offset})


def _in_place(x, y, t):
    x *= 2
    return x + t


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: 2 * x + t,
        lambda a, b, c: 2 * a + c,
        lambda *values: 2 * values[0] + values[2],
        lambda **values: 2 * values["x"] + values["t"],
        lambda x, *, t, ny, factor=2: factor * x * ny + t,
        lambda x, t: math.fsum([x, x, t]) if t >= 0 else 0,
        _in_place,
    ],
)
def test_callables(function):
    x = np.array([[1.0], [2.0]])
    t = np.array([0.0, 0.5, 1.0])
    assert np.array_equal(load_field(function)(x, 0, t, 0, 1), [[2, 2.5, 3], [4, 4.5, 5]])
    assert x.ravel().tolist() == [1, 2]


@pytest.mark.parametrize(
    "function", [lambda t: None, lambda t: 1j * t, lambda t: [1, 2], lambda s: s, lambda: 1 / 0]
)
def test_bad_callables(function):
    message = refusal(square(boundary=[{"on": "top", "pressure": function}]))
    assert "boundary[0].pressure: the function failed" in message


def test_a_case_can_be_sent_to_another_process():
    case = pickle.loads(pickle.dumps(load_case("slit-1")))
    assert case.bodies[0].tractions[0].components[1](0, 0, 1 / 16) == pytest.approx(-1)
