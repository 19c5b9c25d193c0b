"""What [[wave]] refuses and warns of, and that each remedy works."""

import re

import numpy as np
import pytest
from problems import block
from wave_cases import MATERIAL, cavity, wave

from tdbem_mpi import CaseError, load_case

LINE = {"shape": "line", "points": [[0, 0], [1, 0]], "sides": ["a"], "h": 0.5}
HALF_PLANE = {"shape": "half-plane", "from": 0, "to": 1, "h": 0.5}
RICKER = "1e-3 * (1 - 2*(pi*(t - 1.5))^2) * exp(-(pi*(t - 1.5))^2)"


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (block(wave=wave()), 'wave: a bounded body.*domain = "exterior"'),
        (cavity(16, wave()) | {"geometry": LINE}, "wave: a line has no end"),
        (cavity(16, wave()) | {"geometry": HALF_PLANE}, "wave: a half-plane has no end"),
        (cavity(16, wave(kind="Rayleigh")), r"wave\[0\].kind: .*P, S"),
        (cavity(16, wave(direction=[0, 0])), "direction: it is zero"),
        (cavity(16, wave(direction=[1, 0, 0])), "direction: .*two components"),
        (cavity(16, wave(polarization=[0, 1])), "polarization: a P wave"),
        (cavity(16, wave("S", polarization=[-2, 0.01])), "polarization: .*along the direction"),
        (cavity(20, wave("S", direction=[1, 0, 0]), d=3), "polarization: .*needs it"),
        (cavity(16, wave(stress="sin(t - x)")), "stress: .*depends on x"),
        (cavity(16, wave(stress="sqrt(3 - t)")), "stress: the value is not finite"),
        (cavity(16, [wave(), wave(origin=[0, 0])]), r"wave\[1\].origin: .*at \(-1, "),
        (cavity(16, wave(stress="(abs(t - 0.5) < 1e-7) + H(t - 3)", origin=[0, 0])), "origin: "),
        (cavity(16, wave(origin=[1e20, 0])), "Check the units"),
    ],
)
def test_refusals(case, message):
    with pytest.raises(CaseError, match=message):
        load_case(case)


def test_a_delayed_pulse_may_have_its_origin_in_the_cavity():
    with pytest.raises(CaseError) as refusal:
        load_case(cavity(16, wave("S", "H(t)", origin=[0, 0])))
    delay = re.search(r"delay the pulse by ([\d.]+)\.", str(refusal.value))[1]
    assert not load_case(cavity(16, wave("S", f"H(t - {delay})", origin=[0, 0]))).warnings


def test_an_origin_typed_to_three_digits_touches_the_wall():
    assert not load_case(cavity(64, wave(stress=1, direction=[1, 1], origin=[-0.707] * 2))).warnings


def test_an_oblique_polarization_counts_by_its_part_across():
    oblique = wave("s", 1, direction=[1, 0, 1], polarization=[0, 0, 1])
    case = load_case(cavity(20, oblique, d=3))
    assert case.bodies[0].waves[0].polarization == pytest.approx(np.array([-1, 0, 1]) / 2**0.5)
    assert "(-0.707107, 0, 0.707107)" in case.warnings[0]


@pytest.mark.parametrize("keys", [{"origin": [-20, 0]}, {"stress": 0}, {"stress": "H(t - 13)"}])
def test_a_wave_that_never_arrives(keys):
    (warning,) = load_case(cavity(16, wave(**keys))).warnings
    assert "nothing of it reaches the boundary" in warning


@pytest.mark.parametrize("stress", [RICKER, "exp(-t/0.3)", "H(t - 1) * H(1.01 - t)"])
def test_a_pulse_that_is_too_brief(stress):
    case = cavity(32, wave(stress=stress))
    (warning,) = load_case(case).warnings
    h, step = map(float, re.search(r"size to (\S+) and time.step to (\S+),", warning).groups())
    finer = {"geometry.elements": None, "geometry.h": h, "time.step": step}
    assert not load_case(case, finer).warnings
    (warning,) = load_case(case, finer | {"time.step": 3 * step}).warnings
    assert "too brief for the step," in warning


def test_a_record_must_last_for_the_probes_upstream(tmp_path):
    (tmp_path / "pulse.csv").write_text("t,stress\n0,0\n12,1\n")
    case = cavity(16, wave(stress={"file": tmp_path / "pulse.csv"}))
    load_case(case | {"probe": {"name": "a", "at": [3, 0]}})
    with pytest.raises(CaseError, match="outside = "):
        load_case(case | {"probe": {"name": "a", "at": [-3, 0]}})


def test_the_default_step_follows_the_wave_around_a_soft_filling():
    rock = {"material": MATERIAL, "geometry": cavity(32, None)["geometry"]}
    soft = {"material": {"density": 0.1, "cp": 0.02, "cs": 0.01}}
    soft["geometry"] = {"shape": "disk", "radius": 0.9, "elements": 16}
    case = {"bodies": {"soft": soft, "rock": rock}, "time": {"end": 12}, "wave": wave()}
    case["contact"] = {"on": "soft.boundary", "against": "rock.boundary"}
    assert load_case(case).step <= load_case(cavity(32, wave())).step


def test_an_antiplane_wave_is_not_taken_for_one_in_the_plane():
    with pytest.raises(CaseError, match="there is no SH wave"):
        load_case(cavity(16, wave() | {"kind": "sh"}))


def test_no_waves_leave_no_trace_in_the_stored_case():
    assert load_case(block(wave=[])).document == load_case(block()).document
