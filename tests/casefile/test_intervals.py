"""What is read off a formula: its bounds, and its factors in space and in time."""

import numpy as np
import pytest
from model_cases import load_field

from tdbem_mpi.model import formula
from tdbem_mpi.model.fields import separate
from tdbem_mpi.model.intervals import Interval, enclose

CALLS = [f"{name}({', '.join('xtx'[:count])})" for name, (_, count) in formula._FUNCTIONS.items()]
OPERATORS = [f"x {name} t" for name in (*formula._BINARY, *formula._COMPARISONS)]
OTHERS = ["-x", "not floor(x)", "x^2", "x^3", "x^-1", "x^-2", "x^0.5", "2^x", "x % 0.7", "H(x) / t"]


@pytest.mark.parametrize("text", CALLS + OPERATORS + OTHERS + ["where(x > 0, t, x)"])
def test_bounds_hold_every_value(text):
    random = np.random.default_rng(1)
    low = random.uniform(-4, 4, (2, 400, 1))
    width = 10 ** random.uniform(-3, 0.7, (2, 400, 1))
    x, t = low + width * random.random((2, 400, 50))
    program = formula.parse(text)
    values = formula.evaluate(program, {"x": x, "t": t})
    bounds = enclose(program, dict(zip("xt", map(Interval, low, low + width), strict=True)))
    assert not ((values < bounds.low - 1e-12) | (values > bounds.high + 1e-12)).any()
    assert (bounds.high < bounds.low + 0.05).any()


@pytest.mark.parametrize(
    ("text", "products", "rest"),
    [
        ("-2 * x * sin(t) / (1 + y) * nx", 1, False),
        ("H(0.5 - t) * (x * sqrt(0.5 - t))", 1, False),
        ("x * t - (3 - cos(t) * y)", 3, False),
        ("x / (1 + t) - sin(x - t) + x^t", 1, True),
    ],
)
def test_the_parts_add_up_to_the_formula(text, products, rest):
    field = load_field(text)
    at = np.random.default_rng(2).random((5, 30))
    parts = separate(field)
    assert (len(parts.products), parts.rest is not None) == (products, rest)
    total = sum(shape(*at) * history(*at) for shape, history in parts.products)
    assert total + (parts.rest(*at) if rest else 0) == pytest.approx(field(*at))
