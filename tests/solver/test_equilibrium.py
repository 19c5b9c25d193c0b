"""The start from static equilibrium, against exact solutions."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import DATA, block, box, difference, floor, force_error, run

from tdbem_mpi import CaseError, interior_fields, load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.bem.dense_lu import DenseLU
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.element_pairs import element_pairs
from tdbem_mpi.bem.history.body_owners import ALL_RANKS
from tdbem_mpi.bem.history.tiled import one_block
from tdbem_mpi.bem.static_blocks import StaticBlocks
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.solver.static_memory import static_owners
from tdbem_mpi.solver.static_start import find_initial_state

G = 1e-4
BAR = {"density": 1, "young": 1, "poisson": 0}
SOLID = {"density": 1, "cp": 2, "cs": 1}
PLANE_MODULUS = 3  # E / (1 - nu^2) of SOLID
DOWN = {"gravity": [0, -G]}


def balanced(end=1.0, **tables):
    return block(**tables) | {"time": {"end": end, "start": "equilibrium"}}


def several(bodies, end=1.0, **tables):
    bodies = {name: {"material": SOLID, "motion": DOWN} | body for name, body in bodies.items()}
    return {"bodies": bodies, "time": {"end": end, "start": "equilibrium"}} | tables


def disk(center, radius, elements):
    return {"shape": "disk", "center": center, "radius": radius, "elements": elements}


def on_slope(slope, friction, **motion):
    gravity = (G * np.array([slope, -1])).tolist()
    contact = floor(friction=friction)
    return balanced(height=0.5, motion={"gravity": gravity} | motion, contact=contact)


def drift(result):
    return difference(result.displacement, result.displacement[:1])


def test_a_block_at_rest_presses_with_its_weight():
    granite = {"density": 2700, "young": 50e9, "poisson": 0.25}
    motion = {"gravity": [0, -9.81]}
    result = run(balanced(0.005, h=0.1, material=granite, motion=motion, contact=floor()))
    assert result.contact_force[:, 1] == pytest.approx(2700 * 9.81, rel=1e-8)
    assert drift(result) < 1e-8
    assert np.abs(result["bodies/velocity"]).max() < 1e-9 * 9.81 * 0.005


@pytest.mark.parametrize(
    "method",
    [
        {"solver": "uzawa"},
        {"solver": "uzawa-spacetime", "tolerance": 1e-8},
        {"traction_degree": 1, "multiplier": "element", "constraint": "mean"},
        {"formulation": "nonsymmetric"},
    ],
)
def test_every_method_stays_at_rest(method):
    result = run(on_slope(0.2, {"coulomb": 0.4}) | {"method": method}, {"time.end": 0.5})
    assert np.abs(result.contact_force / (G / 2) - [-0.2, 1]).max() < 1e-4
    assert drift(result) < 1e-4


def test_the_preloaded_bar_strikes_its_wall_and_returns():
    """A pressure of 1/2 is released at t = 0, scaled down here to small strains."""
    boundary = [
        {"on": "right", "displacement": [0, 0]},
        {"on": "left", "pressure": "0.5e-3 * H(-t)"},
    ]
    wall = {"on": "left", "plane": {"normal": [1, 0]}}
    case = balanced(3, height=0.1, h=0.0125, material=BAR, boundary=boundary, contact=wall)
    result = run(case | {"probe": {"name": "end", "at": [0, 0.05]}})
    exact = np.maximum(np.abs(result.time - 1.5) - 0.5, 0) / 2
    assert np.abs(result.probes["end"][:, 0] / 1e-3 - exact).max() < 0.02 * 0.5
    assert force_error(result, lambda t: 0.5e-4 * (abs(t - 1.5) < 0.5), axis=0) < 0.02


def test_a_column_under_its_own_weight_converges_at_second_order():
    """It stands on the traction of its weight, and the stress is G (y - 2) along y alone."""
    errors = []
    inside = np.array([[0.3, 0.4], [0.5, 1.0], [0.9, 1.7], [1, 1]])
    along, across = G / PLANE_MODULUS, -G / PLANE_MODULUS / 2  # strains for each unit of y - 2
    foot = {"on": "bottom", "displacement": [f"{-2 * across} * x", f"{-across / 2} * x^2"]}
    for h in (0.25, 0.125):
        result = run(balanced(0.5, height=2, h=h, motion=DOWN, boundary=foot))
        fields = interior_fields(result, inside)
        x, y = np.vstack([result.points, inside]).T
        exact = np.c_[across * x * (y - 2), along * (y**2 / 2 - 2 * y) - across * x**2 / 2]
        errors.append(difference(np.hstack([result.displacement, fields.displacement]), exact))
        assert np.abs(fields.stress / G - np.outer(inside[:, 1] - 2, [0, 1, 0])).max() < 0.02
        assert result.traction[0, :, 0, 1].sum() * h == pytest.approx(2 * G, rel=2e-3)
        assert drift(result) < 1e-10
    assert errors[1] < min(errors[0] / 3, 2e-3)


def test_a_thick_ring_under_pressure_falls_freely():
    turn = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    circle = np.c_[np.cos(turn), np.sin(turn)]
    hole = {"points": (circle / 2).tolist(), "sides": "hole"}
    ring = {"shape": "polygon", "points": circle.tolist(), "holes": hole, "h": 1}
    load = {"on": "hole", "pressure": 1e-3}
    result = run(balanced(0.2, geometry=ring, boundary=load, motion=DOWN))
    r = np.linalg.norm(result.points, axis=1, keepdims=True)
    lame = 1e-3 / 3 * (r / 3 + 1 / r) / 2 * result.points / r
    assert difference(result.displacement[0], lame) < 5e-3
    assert np.abs(result.displacement[-1] - result.displacement[0] - [0, -G * 0.02]).max() < 1e-14
    stress = interior_fields(result, [[0.45, 0.6]], steps=[0]).stress[0, 0]
    radial = 1e-3 / 3 * (np.array([1, 1, 0]) - np.array([-0.28, 0.28, 0.96]) / 0.75**2)
    assert difference(stress, radial) < 5e-3


def test_a_cavity_under_pressure():
    cavity = disk([0, 0], 1, 64) | {"domain": "exterior"}
    result = run(balanced(geometry=cavity, boundary={"on": "boundary", "pressure": 1e-3}))
    assert difference(result.displacement, 5e-4 * result.points) < 3e-3
    assert difference(interior_fields(result, [0, 2]).displacement, np.array([0, 2.5e-4])) < 4e-3


def test_a_cylinder_has_the_pressure_of_hertz():
    half_width = 0.15
    weight = np.pi * PLANE_MODULUS * half_width**2 / 4
    motion = {"gravity": [0, -weight / np.pi]}
    case = balanced(0.05, geometry=disk([0, 1], 1, 320), motion=motion)
    result = run(case | {"contact": floor(on="boundary")})
    x = result.points[result["contact/nodes"][:, 0], 0]
    pressure = result["contact/pressure"][0]
    assert pressure.max() == pytest.approx(2 * weight / (np.pi * half_width), rel=0.02)
    assert x[pressure > 0].max() == pytest.approx(half_width, abs=0.02)
    assert drift(result) < 1e-8


def test_a_cylinder_rests_on_a_half_plane():
    half_width = 0.1
    fine = {"refine": {"at": [0, 0], "radius": 0.15, "h": 0.01}}
    weight = np.pi * PLANE_MODULUS / 2 * half_width**2 / 4
    ground = {"shape": "half-plane", "from": -2, "to": 2, "h": 0.1}
    bodies = {
        "ground": {"geometry": ground | fine, "motion": {}},
        "roll": {
            "geometry": disk([0, 1], 1, 64) | fine,
            "motion": {"gravity": [0, -weight / np.pi]},
        },
    }
    result = run(
        several(bodies, 0.05, contact={"on": "roll.boundary", "against": "ground.surface"})
    )
    peak = 2 * weight / (np.pi * half_width)
    assert result["contacts/peak_pressure"] == pytest.approx(peak, rel=0.01)
    below = interior_fields(result, [0, -half_width], steps=[0]).stress[0, 0] / peak
    assert below == pytest.approx([2 - 3 / 2**0.5, -(0.5**0.5), 0], abs=0.01)
    assert drift(result) < 1e-6


@pytest.mark.parametrize("friction", [{"coulomb": 0.31}, {"tresca": 0.16 * G}])
def test_friction_holds_a_block_on_a_slope(friction):
    result = run(on_slope(0.3, friction))
    assert np.abs(result.contact_force / (G / 2) - [-0.3, 1]).max() < 1e-8
    assert drift(result) < 1e-7


@pytest.mark.parametrize(
    ("case", "rest"),
    [
        (on_slope(0.3, {"coulomb": 0.29}), r"A force of \(5e-07, 0\)"),
        (on_slope(2.5, {"coulomb": 9}), "A "),  # it topples
        (balanced(boundary={"on": "left", "pressure": 1e-3}), r"A force of \(0.001, 0\)"),
        (balanced(boundary={"on": ["left", "right"], "traction": [0, "nx"]}), "A moment"),
    ],
)
def test_a_case_without_equilibrium_is_refused(case, rest):
    with pytest.raises(
        CaseError, match=rf"time\.start: the body has no static equilibrium. {rest}"
    ):
        run(case)


def test_a_load_that_is_switched_on_at_the_start_is_no_preload():
    sides = [{"on": "left", "pressure": "1e-3*H(t)"}, {"on": "top", "pressure": "1e-3*sqrt(t)"}]
    first = run(balanced(boundary=sides))
    second = run(block(end=1, boundary=sides))
    assert difference(first.displacement, second.displacement) < 1e-12


def test_a_load_carries_a_body_across_a_gap():
    result = run(balanced(boundary={"on": "top", "pressure": 1e-7}, contact=floor(-0.02)))
    assert result.contact_force[:, 1] == pytest.approx(1e-7, rel=1e-6)


@pytest.mark.parametrize("by", ["support", "obstacle"])
def test_a_press_fit(by):
    lid = {"on": "top", "plane": {"normal": [0, -1], "offset": -0.999}}
    tables = {"contact": [floor(), lid]}
    if by == "support":
        tables = {"contact": floor(), "boundary": {"on": "top", "displacement": ["free", -1e-3]}}
    result = run(balanced(**tables))
    assert result["contact/pressure"] == pytest.approx(PLANE_MODULUS * 1e-3, rel=1e-3)
    assert drift(result) < 1e-8
    with pytest.raises(CaseError, match=r'time\.start = "equilibrium"'):
        load_case(block(**tables))


def test_a_ring_is_shrunk_on_a_shaft():
    turn = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    circle = np.c_[np.cos(turn), np.sin(turn)]
    bore = {"points": (circle / 2).tolist(), "sides": "bore"}
    ring = {"shape": "polygon", "points": circle.tolist(), "holes": bore, "h": 1}
    bodies = {
        "ring": {"geometry": ring, "motion": {}},
        "shaft": {"geometry": disk([0, 0], 0.5005, 64), "motion": {}},
    }
    result = run(several(bodies, 0.1, contact={"on": "shaft.boundary", "against": "ring.bore"}))
    compliance = (0.5 / 3 + 2) / 6 + 0.5 / 6  # Lame: of the bore and the shaft, to a unit pressure
    assert result["contact/pressure"] == pytest.approx(5e-4 / compliance, rel=0.01)
    assert drift(result) < 1e-4


def test_the_shaken_block_slips_as_far_as_a_rigid_one(caplog):
    result = run("shaken-block")
    pull = 6
    grip = 0.3 * 9.81
    duration = 0.02
    slip = result["obstacles/0/shift"][-1, 0] - result.probes["foot"][-1, 0]
    assert slip == pytest.approx(pull * duration**2 / 2 * (pull / grip - 1), rel=0.01)
    assert not caplog.records


def test_a_sliding_block_presses_with_its_weight_and_brakes():
    result = run(on_slope(0, {"coulomb": 0.1}, velocity=[0.01, 0]), {"time.end": 8})
    assert result.contact_force[0, 1] == pytest.approx(G / 2)
    assert result.contact_force[1:].mean(axis=0) == pytest.approx([-0.05 * G, G / 2], rel=0.01)


def test_a_moving_body_without_equilibrium_starts_undeformed(caplog):
    result = run(on_slope(0.3, None, velocity=[0, -0.01]))
    assert "weight acts only from t = 0 on" in caplog.text
    assert not result.displacement[0].any()
    assert result.contact_force[1, 1] > 0.01


def stack(end):
    """A block lies on another, and a third falls on both at t = 1/2."""
    bodies = {
        "base": {"geometry": box(1, 0.5, 0.25)},
        "lid": {"geometry": box(0.5, 0.5, 0.2, (0.25, 0.5))},
        "drop": {"geometry": box(0.5, 0.25, 0.25, (0.25, 1 + G / 8))},
    }
    rough = {"friction": {"coulomb": 0.3}}
    contacts = [
        floor(on="base.bottom", **rough),
        {"on": "lid.bottom", "against": "base.top"} | rough,
        {"on": "drop.bottom", "against": "lid.top"},
    ]
    probe = {"name": "core", "body": "base", "at": [0.4, 0.2]}
    return several(bodies, contact=contacts, probe=probe) | {
        "time": {"end": end, "step": 0.1, "start": "equilibrium"}
    }


def test_a_body_that_nothing_holds_falls_on_a_resting_stack():
    result = run(stack(3))
    force = result["contacts/force"][..., 1] / G
    early = result.time < 0.55
    assert np.abs(force[early] - [0.75, 0.25, 0]).max() < 1e-5
    assert result.displacement[early, -1, 1] == pytest.approx(-G * result.time[early] ** 2 / 2)
    assert force[:, 2].max() > 0.1


def test_the_energy_check_counts_the_work_of_a_weight_that_starts_in_equilibrium():
    lifted = floor("1e-4 * (1 - cos(t/2))")
    result = run(balanced(6, motion=DOWN, contact=lifted))
    energy = energy_balance(result, np.array([0, 48, 96]), MPI.COMM_SELF)
    assert energy.supplied[0] == pytest.approx(G**2 / PLANE_MODULUS / 6, rel=0.03)
    assert energy.kinetic + energy.strain == pytest.approx(energy.supplied, rel=0.02)


def test_the_strain_energy_of_a_released_preload_stays_in_the_body():
    squeeze = {"on": ["left", "right"], "pressure": "1e-3 * (1 - min(t, 1))"}
    energy = energy_balance(run(balanced(2, boundary=squeeze)), np.array([0, 32]), MPI.COMM_SELF)
    assert energy.supplied[0] == pytest.approx(1e-6 / PLANE_MODULUS / 2, rel=1e-3)
    assert np.abs(energy.kinetic + energy.strain - energy.supplied).max() < 0.01 * energy.strain[0]


@pytest.mark.parametrize("solver", ["newton", "uzawa-spacetime"])
def test_a_resumed_run_agrees(tmp_path, solver):
    path = tmp_path / "out.h5"
    method = {"method.solver": solver}
    run_to_file(load_case(stack(1.5), method), path, MPI.COMM_SELF)
    run_to_file(load_case(stack(2), method), path, MPI.COMM_SELF, resume=True)
    resumed = open_result(path)
    whole = run(stack(2), method)
    for name in ("displacement", "traction", "work", "contact/gap", "probes/displacement"):
        assert difference(resumed[name], whole[name]) < (1e-9 if solver == "newton" else 1e-2)


@pytest.mark.mpi
def test_the_ranks_agree():
    alone = run(stack(2), comm=MPI.COMM_SELF)
    together = run(stack(2), comm=MPI.COMM_WORLD)
    for name in ("displacement", "traction", "work", "contact/pressure", "probes/displacement"):
        assert difference(together[name], alone[name]) < 1e-9
    with pytest.raises(CaseError, match="no static equilibrium"):
        run(on_slope(0.3, None), comm=MPI.COMM_WORLD)


def cube(**tables):
    geometry = {"shape": "box", "from": [0, 0, 0], "to": [1, 1, 1], "h": 0.25}
    return balanced(geometry=geometry, motion={"gravity": [0, 0, -G]}, **tables)


def slab_with_parcels(count):
    """A finely meshed, cracked slab on a support carries some coarse blocks."""
    bodies = {"slab": {"geometry": box(4, 1, 0.05)}}
    bodies |= {f"b{i}": {"geometry": box(0.5, 0.5, 0.25, (i + 0.25, 1))} for i in range(count)}
    rough = {"against": "slab.top", "friction": {"coulomb": 0.3}}
    return several(
        bodies,
        contact=[{"on": f"b{i}.bottom"} | rough for i in range(count)],
        boundary={"on": "slab.bottom", "displacement": [0, 0]},
        crack={"name": "c", "body": "slab", "points": [[0, 0.5], [0.4, 0.5]]},
    )


def initial_state(tables, comm):
    case = load_case(tables)
    return find_initial_state(case, make_dof_map(case), comm)[1]


@pytest.mark.parametrize("tables", [slab_with_parcels(0), cube()], ids=["2d", "3d"])
def test_the_overlapping_blocks_add_up_to_the_static_operators(tables):
    case = load_case(tables, {"time.step": 10, "time.end": 10, "method.free_traction": "solved"})
    space = make_dof_map(case).spaces[0]
    blocks = StaticBlocks(space, "default")
    total = np.zeros((space.size, space.size))
    for pair in blocks.pairs():
        for rows, columns, values in blocks.integrate(*pair):
            total[np.ix_(rows, columns)] += values
    assert len(blocks.pairs()) >= 6
    tiled = one_block(space, element_pairs(space, "default"), None, 0, 1).toarray()
    assert difference(total, tiled) < 1e-10


def test_a_large_body_is_spread_and_small_ones_are_dealt_out():
    case = load_case(slab_with_parcels(4))
    assert static_owners(case, 2).tolist() == [ALL_RANKS, 0, 0, 1, 1]


def test_a_body_without_contact_is_solved_for_no_unit_forces(monkeypatch):
    shapes = []
    solve = DenseLU.solve

    def recorded_solve(self, right):
        shapes.append(right.shape)
        return solve(self, right)

    monkeypatch.setattr(DenseLU, "solve", recorded_solve)
    initial = initial_state(
        cube(boundary={"on": "bottom", "displacement": [0, 0, 0]}), MPI.COMM_SELF
    )
    assert initial.forces.sum(axis=0) == pytest.approx([0, 0, G], abs=1e-3 * G)
    assert shapes == [(3 * (98 + 32), 1)]  # all nodes, and the triangles of the support alone


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    ("tables", "weight"),
    [
        (slab_with_parcels(1), 4.25 * G),
        (cube(contact={"on": "bottom", "plane": {"normal": [0, 0, 1]}}), G),
    ],
    ids=["2d", "3d"],
)
def test_a_body_that_is_spread_over_the_ranks_bears_the_weight(tables, weight):
    alone = initial_state(tables, MPI.COMM_SELF)
    together = initial_state(tables, MPI.COMM_WORLD)
    on_boundary = ~load_case(tables).crack_nodes
    assert together.forces[on_boundary, -1].sum() == pytest.approx(weight, rel=1e-3)
    for name in ("displacement", "traction", "forces"):
        assert difference(getattr(together, name), getattr(alone, name)) < 1e-9


def test_a_file_of_format_2_opens_and_resumes(tmp_path):
    """Never write tests/data/format-2.h5 again: it stands for what users have stored."""
    path = tmp_path / "out.h5"
    stored = open_result(DATA / "format-2.h5")
    path.write_bytes((DATA / "format-2.h5").read_bytes())
    later = {"time.end": 2 * stored.case["time"]["end"]}
    run_to_file(load_case(stored.case, later), path, MPI.COMM_SELF, resume=True)
    whole = run(stored.case, later)
    assert difference(open_result(path).displacement, whole.displacement) < 1e-4
    old, new = (interior_fields(r, [0.4, 0.2], steps=[0, 2]).stress for r in (stored, whole))
    assert difference(old, new) < 1e-4
