"""Rank 0 alone reads and meshes a case, and all ranks get it, or its refusal."""

import numpy as np
import pytest

from tdbem_mpi import CaseError, load_case, solve
from tdbem_mpi.casefile import load
from tdbem_mpi.casefile.source import EXAMPLES
from tdbem_mpi.solver.collective_load import load_collectively

pytestmark = pytest.mark.mpi(min_size=2)
CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def square(pressure, nodes=CORNERS):
    cells = [[0, 1], [1, 2], [2, 3], [3, 0]]
    return {
        "material": {"density": 1, "young": 1, "poisson": 0.3},
        "geometry": {"shape": "mesh", "nodes": nodes, "cells": cells, "sides": {"top": [[2, 3]]}},
        "boundary": [{"on": "top", "pressure": pressure}],
        "time": {"end": 2, "step": 0.5},
    }


@pytest.mark.parametrize("name", ["billiards", "chen-plate", "sphere-cavity", "tunnel"])
def test_only_rank_0_builds_the_case(name, world, monkeypatch):
    expected = load_case(name)
    if world.rank > 0:
        monkeypatch.delattr(load, "build_case")
    case = load_collectively(name, world)
    assert case.document == expected.document
    assert case.warnings == expected.warnings
    assert np.array_equal(case.all_points, expected.all_points)
    assert np.array_equal(case.all_elements, expected.all_elements)


def test_only_rank_0_needs_the_file(world, tmp_path):
    path = tmp_path / "case.toml"
    if world.rank == 0:
        path.write_text((EXAMPLES / "disk.toml").read_text())
    case = load_collectively(path, world, {"geometry.elements": 12}, level=1)
    assert len(case.all_elements) == 24


def test_each_rank_calls_its_own_functions(world):
    from mpi4py import MPI

    calls = []

    def ramp(t):
        calls.append(t)
        return 0.01 * t

    tables = square(ramp, CORNERS * (1 + 1e-15 * world.rank))
    if world.rank == 1:
        tables = dict(reversed(tables.items()))
    expected = solve(square("0.01 * t"), MPI.COMM_SELF).displacement
    assert abs(solve(tables).displacement - expected).max() < 1e-8 * abs(expected).max()

    case = load_collectively(square(1.0), world, {"boundary.0.pressure": ramp})
    calls.clear()
    assert case.bodies[0].tractions[0].components[1](0, 0, 3.0, 0, 1) == -0.03
    assert calls == [3.0]


def test_a_refusal_reaches_all_ranks():
    with pytest.raises(CaseError, match=r"boundary\[0\].pressure: the function failed"):
        solve(square(lambda t: t.missing))


@pytest.mark.parametrize(
    ("on_rank_0", "on_rank_1", "key"),
    [
        (square(0.01), square(0.02), "pressure"),
        (square(0.01), square(lambda t: 0.01), "pressure"),
        (square(lambda t: 0.01), square("0.01"), "pressure"),
        (square(0.01), square(0.01, 2 * CORNERS), "geometry.nodes"),
        (square(0.01), square(0.01) | {"method": {"compression": 0}}, "method.compression"),
    ],
)
def test_ranks_that_state_different_cases_are_refused(on_rank_0, on_rank_1, key, world):
    from mpi4py import MPI

    tables = on_rank_1 if world.rank == 1 else on_rank_0
    with pytest.raises(CaseError, match=f"rank 1: .*{key}: it is not as on rank 0.*COMM_SELF"):
        solve(tables)
    assert solve(tables, MPI.COMM_SELF).displacement.any()
