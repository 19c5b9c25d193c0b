"""Slip weakening. Until waves come from its edges, a surface under even stress obeys

impedance * speed = shear - pressure * coefficient(slip).
"""

import re
import subprocess
import sys

import numpy as np
import pytest
from lattice_cases import ROCK, WEAKENING
from mpi4py import MPI
from problems import difference, run

from tdbem_mpi import CaseError, load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.contact.laws import FrictionCone, conflicting_keys
from tdbem_mpi.contact.solvers.uzawa import StepUzawa
from tdbem_mpi.diagnostics.finished_run import FinishedRun
from tdbem_mpi.diagnostics.process_zone import unresolved_process_zones
from tdbem_mpi.solver.simulation import simulation

PRESSURE = 1e-3
SHEAR = 0.65e-3
END = 30


def exact_slip(time, impedance):
    static, dynamic, distance = WEAKENING.values()
    softening = PRESSURE * (static - dynamic) / distance
    excess = (SHEAR - static * PRESSURE) / softening
    weakened = impedance / softening * np.log1p(distance / excess)
    assert weakened < 0.7 * END
    late = distance + (SHEAR - dynamic * PRESSURE) / impedance * (time - weakened)
    return np.where(time < weakened, excess * np.expm1(softening / impedance * time), late)


def fault(half, **method):
    return {
        "material": ROCK,
        "geometry": {"shape": "plane"},
        "crack": [{"name": "fault", "points": [[-half, 0], [half, 0]], "h": 1}],
        "prestress": {"yy": -PRESSURE, "xy": SHEAR},
        "time": {"end": END},
        "contact": [{"on": "fault", "friction": WEAKENING}],
        "probe": [{"name": "middle", "at": [0, 0]}],
        "method": method,
    }


@pytest.mark.parametrize("case", [fault(50), fault(50, solver="uzawa"), fault(501)])
def test_a_fault_slips_at_second_order(case):
    errors = []
    for step in (1, 0.5):
        result = run(case, {"time.step": step})
        exact = exact_slip(result.time, ROCK["cs"] / 2)
        errors.append(difference(result.probes["middle"][:, 0], exact))
        assert (result["contact/state"][1:, result["contact/weight"].size // 2] == 2).all()
    assert errors[0] < 1e-3
    assert errors[1] < errors[0] / 3


def test_a_half_plane_slips_on_a_floor():
    floor = {
        "on": "surface",
        "plane": {"normal": [0, -1]},
        "friction": WEAKENING | {"distance": 2e-3},
    }
    case = {
        "material": ROCK,
        "geometry": {"shape": "half-plane", "from": -50, "to": 50, "h": 1},
        "time": {"end": END},
        "boundary": [{"on": "surface", "traction": [SHEAR, PRESSURE]}],
        "contact": [floor],
        "probe": [{"name": "middle", "at": [0, 0]}],
    }
    result = run(case)  # half the distance and twice the impedance give half a fault's slip
    slip = result.probes["middle"][:, 0]
    assert difference(slip, exact_slip(result.time, ROCK["cs"] / 2) / 2) < 1e-3
    assert result["contact/path"][50] == pytest.approx(slip[-1])


@pytest.mark.parametrize("half", [50, 501])
def test_below_its_strength_a_fault_sticks(half):
    result = run(fault(half), {"prestress.xy": 0.599e-3, "time.end": 5})
    assert np.abs(result.displacement).max() < 1e-13
    assert (result["contact/state"][1:, 1:-1] == 1).all()


def test_the_slip_path_survives_a_resume(tmp_path):
    path = tmp_path / "out.h5"
    for end in (4, 8):
        case = load_case(fault(20), {"time.end": end, "time.step": 0.5})
        run_to_file(case, path, MPI.COMM_SELF, resume=True)
    resumed = open_result(path)
    assert difference(resumed["contact/path"], np.abs(resumed["contact/slip"]).sum(axis=0)) < 1e-12
    unbroken = run(fault(20), {"time.end": 8, "time.step": 0.5})
    assert difference(resumed.displacement, unbroken.displacement) < 1e-9


def test_the_warning_gives_the_length_of_the_process_zone():
    case = load_case(fault(20), {"time.end": 2, "contact.0.friction.distance": 1e-4})
    with simulation(case, MPI.COMM_SELF) as started:
        started.advance()
        finished = FinishedRun(case, started.checkpoint_datasets(), [None], MPI.COMM_SELF)
        [warning] = unresolved_process_zones(finished)
    length = 9 * np.pi / 32 * ROCK["density"] * ROCK["cs"] ** 2 * 1e-4 / (0.1 * PRESSURE)
    assert f"weakens within about {length:.2g} behind" in warning
    assert f"Lower h to {length / 3:.2g}." in warning


def steep_fault():
    """A 3D fault on which a step of the default length would have several solutions."""
    corners = [[-4e3, -1e3, 0], [4e3, -1e3, 0], [4e3, 1e3, 0], [-4e3, 1e3, 0]]
    friction = {"static": 0.677, "dynamic": 0.525, "distance": 0.1}
    return {
        "material": {"density": 2670.0, "cp": 6000.0, "cs": 3464.0},
        "geometry": {"shape": "space"},
        "crack": [{"name": "fault", "points": corners, "h": 250}],
        "prestress": {"zz": -120e6, "xz": "70e6 + 11.6e6 * (abs(x) < 1500)"},
        "time": {"end": 0.125},
        "contact": [{"on": "fault", "friction": friction}],
    }


def advised_steps(result):
    found = re.findall(
        r"several solutions.*?time.step = (\S+)\.$", "\n".join(result.summary["warnings"]), re.M
    )
    return [float(step) for step in found]


@pytest.mark.parametrize(
    ("case", "settings"),
    [(steep_fault(), {}), (fault(20), {"time.end": 4, "contact.0.friction.distance": 1e-4})],
)
def test_a_step_with_several_solutions_warns_and_the_advice_works(case, settings):
    [step] = advised_steps(run(case, settings))
    assert not advised_steps(run(case, settings | {"time.step": step}))


def test_a_steep_law_gives_the_same_step_from_any_first_guess(monkeypatch):
    """Without the limit, a fault below its strength could also slip at the dynamic strength."""
    settings = {"time.end": 2, "contact.0.friction.distance": 1e-5, "prestress.xy": 0.59e-3}
    settings["method.solver"] = "uzawa"
    solve = StepUzawa.solve

    def from_frictionless_slip(self, problem, cone, guess):
        slipping, _ = solve(self, problem, FrictionCone(0 * cone.floor, cone.tresca), guess)
        return solve(self, problem, cone, slipping)

    monkeypatch.setattr(StepUzawa, "solve", from_frictionless_slip)
    assert np.abs(run(fault(20), settings).displacement).max() < 1e-11
    monkeypatch.setattr("tdbem_mpi.contact.step_stiffness._SAFETY", np.inf)
    assert np.abs(run(fault(20), settings).displacement).max() > 1e-5


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_a_steep_law_gives_the_same_step_on_any_ranks():
    alone = run(steep_fault(), comm=MPI.COMM_SELF)
    together = run(steep_fault())
    assert difference(together.displacement, alone.displacement) < 1e-8
    assert together.summary["warnings"] == alone.summary["warnings"]


def test_each_law_excludes_the_keys_of_the_others():
    assert conflicting_keys() == {
        "coulomb": ("tresca", "static", "dynamic", "distance"),
        "tresca": ("coulomb", "static", "dynamic", "distance"),
        "static": ("coulomb", "tresca"),
    }


def test_reading_a_law_loads_no_compiler():
    change = {"contact.0.friction": WEAKENING}
    script = (
        f"import sys, tdbem_mpi; tdbem_mpi.load_case('square-2', {change!r});"
        " assert not {'numba', 'mpi4py.MPI'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_unresolved_process_zone_warns(caplog):
    run(fault(50), {"time.end": 3})
    assert not caplog.records
    run(fault(50), {"time.end": 3, "contact.0.friction.distance": 1e-4})
    assert "weakens within" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"contact.0.friction.distance": None}, "needs static, dynamic and distance"),
        ({"contact.0.friction.dynamic": 0.7}, r"friction\.dynamic.*at most static"),
        ({"contact.0.friction": WEAKENING | {"coulomb": 0.7}}, "found coulomb and static"),
        ({"method.solver": "uzawa-spacetime"}, "step by step"),
    ],
)
def test_bad_weakening_is_refused(change, message):
    with pytest.raises(CaseError, match=message):
        load_case(fault(5), change)


def test_tpv3_as_it_is_shipped():
    """The figures are from the public solution of G. Ely's Coseis, with cells of 100 m."""
    result = run("tpv3")
    for name, arrival, final in (("inplane", 3.035, 3.141), ("antiplane", 2.934, 2.086)):
        slip = np.maximum.accumulate(result.probes[name][:, 0])
        assert np.interp(0.1, slip, result.time) == pytest.approx(arrival, rel=0.015)
        assert result.probes[name][-1, 0] == pytest.approx(final, rel=0.015)
    assert result["contact/gap"].min() > -1e-10
    assert not result.summary["warnings"]
