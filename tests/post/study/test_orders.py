import math

import pytest

from tdbem_mpi.post.convergence import changes, orders, richardson, why_not_asymptotic


@pytest.mark.parametrize("order", [0.5, 1, 2])
@pytest.mark.parametrize("factor", [3, -3])
def test_a_power_law_gives_back_its_limit_and_order(order, factor):
    values = [7 + factor * 0.5 ** (order * level) for level in range(4)]
    assert richardson(values) == pytest.approx(7, abs=1e-12)
    assert orders([abs(change) for change in changes(values)])[2:] == pytest.approx([order] * 2)
    assert why_not_asymptotic(changes(values)) is None


@pytest.mark.parametrize(
    "values", [[1, 2], [1, 2, 1.5], [1, 2, 4], [1, 2, 2.99], [1, 2, 2], [1] * 3]
)
def test_there_is_no_limit_where_the_law_does_not_fit(values):
    assert richardson(values) is None


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ([1, 2, 1.5, 1.75], "one direction"),
        ([1, 2, 4, 8], "does not settle"),
        ([1, 1, 2, 2.5], "does not settle"),
        ([1, 2, 2.5], "too few levels"),
        ([0, 1, 1.5, 1.625], "1.00 and 2.00"),
    ],
)
def test_each_reason_against_an_asymptotic_range_is_named(values, reason):
    assert reason in why_not_asymptotic(changes(values))


def test_rounding_errors_have_no_order():
    assert all(math.isnan(order) for order in orders([1e-3, 1e-16, 0.0], floor=1e-12))
