"""Norms and verdicts, on made-up results whose integrals are known."""

import json
import math

import numpy as np
import pytest

from tdbem_mpi import Result
from tdbem_mpi.post import convergence, study_report
from tdbem_mpi.post.convergence import measure_convergence


def lines(level, *fields, work=0.0):
    """Bodies that all lie on 0 < x < 1, each with its u_y(x, t), for 0 < t < 2."""
    count = 2 << level
    x = np.linspace(0, 1, count + 1)
    time = np.linspace(0, 2, count + 1)
    chain = np.column_stack([np.arange(count), np.arange(count) + 1])
    u = np.concatenate([field(*np.meshgrid(x, time)) for field in fields], axis=1)
    common = {"density": 1, "cp": 2, "cs": 1, "plane": "strain", "bounded": False, "sides": {}}
    bodies = [
        common
        | {"name": str(i), "velocity": [0, 0], "gravity": [0, 0]}
        | {"nodes": [i * len(x), (i + 1) * len(x)], "elements": [i * count, (i + 1) * count]}
        for i in range(len(fields))
    ]
    datasets = {
        "time": time,
        "mesh/points": np.tile(np.column_stack([x, 0 * x]), (len(fields), 1)),
        "mesh/elements": np.vstack([chain + i * len(x) for i in range(len(fields))]),
        "displacement": np.stack([0 * u, u], axis=-1),
        "work": work * time / 2,
    }
    return Result(datasets, {"bodies": json.dumps(bodies)})


def parabola(x, t):
    return x**2


def test_norms_add_over_bodies_and_never_mix_them():
    fields = (lambda x, t: x * t, lambda x, t: 3 + 0 * x)
    assert convergence.l2_norm(lines(1, *fields)) == pytest.approx(math.sqrt(8 / 9 + 18))
    assert convergence.l2_distance(lines(0, *fields), lines(2, *fields)) < 1e-14
    other = lines(2, fields[0], lambda x, t: 3 + t)
    assert convergence.l2_distance(lines(0, *fields), other) == pytest.approx(math.sqrt(8 / 3))


def test_the_interpolation_error_of_a_parabola_is_exact(monkeypatch):
    monkeypatch.setattr(convergence, "_BATCH_SIZE", 50)  # several batches of steps
    exact = [(lambda x, y, t: np.array(0.0), lambda x, y, t: x**2 + t**2)]
    error = convergence.exact_error(lines(2, lambda x, t: x**2 + t**2), exact)
    h = 1 / 8
    dt = 1 / 4
    assert error == pytest.approx(math.sqrt(2 * (h**4 / 30 + dt**4 / 30 + (h * dt) ** 2 / 18)))


def test_orders_are_not_biased_by_the_finest_level():
    study = measure_convergence([lines(k, parabola, work=5 - 0.5**k) for k in range(4)])
    assert study.l2_order[2:] == pytest.approx([2, 2])
    assert study.energy_order[2:] == pytest.approx([1, 1])
    assert study.energy_error == pytest.approx([1, 0.5, 0.25, 0.125])
    assert study_report.as_text(study).count("is in its asymptotic range") == 2


def test_an_erratic_work_gets_no_limit():
    study = measure_convergence([lines(k, parabola, work=w) for k, w in enumerate([1, 3, 2, 2.5])])
    assert study.energy_error[:3] == pytest.approx([1.5, 0.5, 0.5])
    assert "no Richardson limit" in study_report.as_text(study)
    assert "work is not yet in its asymptotic range" in study_report.as_text(study)


def test_a_body_at_rest_gives_a_report_without_orders(tmp_path):
    study_report.write_report(
        measure_convergence([lines(k, lambda x, t: 0 * x) for k in range(3)]), tmp_path
    )
    text = (tmp_path / "study.txt").read_text()
    assert "The work is 0" in text
    assert "L2 error has converged to rounding error" in text
    assert (tmp_path / "study.csv").read_text().splitlines()[-1] == "2,0.125,0.25,8,8,0.0,,,,"
