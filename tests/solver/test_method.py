"""The options that save dofs and memory, against runs without them."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import block, difference, floor, reference_error, run

from tdbem_mpi import CaseError, load_case
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.history import compression
from tdbem_mpi.solver.simulation import simulation


def test_free_sides_have_no_traction_unknowns_and_lose_no_accuracy():
    coarse = {"geometry.h": 0.06}
    lean, full = (run("boulder", coarse | {"method.free_traction": k}) for k in ("zero", "solved"))
    assert reference_error(lean, "boulder") < 1.1 * reference_error(full, "boulder")
    case = load_case("boulder", coarse)
    sides = case.bodies[0].mesh.sides
    loaded = np.sort(np.r_[sides["foot"], sides["top"]])
    assert make_dof_map(case).size == 2 * (len(lean.points) + loaded.size)
    assert np.array_equal(np.flatnonzero(lean.traction.any(axis=(0, 2, 3))), loaded)


def test_defaults_follow_the_formulation_and_the_preset():
    def method(**keys):
        return load_case(block(method=keys)).document["method"]

    assert method()["free_traction"] == "zero"
    assert method(traction_degree=1)["free_traction"] == "solved"
    assert method(formulation="nonsymmetric")["free_traction"] == "solved"
    paper = method(preset="paper", constraint="end")
    names = "traction_degree", "free_traction", "multiplier", "constraint", "solver"
    assert [paper[name] for name in names] == [1, "solved", "element", "end", "uzawa-spacetime"]
    with pytest.raises(CaseError, match=r"method\.free_traction"):
        method(formulation="nonsymmetric", free_traction="zero")


def test_the_papers_method_gives_the_exact_work():
    result = run("square-1", {"method.preset": "paper", "geometry.h": 0.2, "time.end": 2})
    assert result["iterations"][-1] > 100
    assert result.work[-1] == pytest.approx(0.02, rel=0.02)


@pytest.mark.parametrize("name", ["bar-bounce", "boulder", "slit-1", "steel-part"])
def test_compression_changes_displacements_by_under_1e_5(monkeypatch, name):
    monkeypatch.setattr(compression, "_FEW_UNKNOWNS", 0)
    whole = run(name, {"method.compression": 0})
    assert 0 < difference(run(name).displacement, whole.displacement) < 1e-5


@pytest.mark.parametrize("few_unknowns", [0, 300])
def test_a_struck_free_square_flies_on_for_20000_steps(monkeypatch, few_unknowns):
    monkeypatch.setattr(compression, "_FEW_UNKNOWNS", few_unknowns)
    kick = [{"on": "bottom", "pressure": "0.001 * (t < 0.5) * (1 + x)"}]
    result = run(block(h=0.1, end=1000, boundary=kick))
    assert len(result.time) == 20001
    velocity = np.diff(result.displacement[::2000], axis=0) / 100
    arms = result.points - 0.5
    # The impulse is 7.5e-4, with a moment of 1/24000 about the centre; the inertia is 1/6.
    rigid = np.array([0, 7.5e-4]) + 2.5e-4 * arms[:, ::-1] * [-1, 1]
    assert np.abs(velocity[-1] - rigid).max() < 1e-3 * 7.5e-4
    ringing = np.abs(np.diff(result.displacement, 2, axis=0)).max(axis=(1, 2))
    assert ringing[-1000:].max() < ringing[9000:10000].max() < ringing[1000:2000].max()


@pytest.mark.mpi
def test_the_history_sum_has_the_first_blocks_rows():
    comm = MPI.COMM_WORLD
    with simulation(load_case(block(contact=[floor()])), comm) as started:
        history = started.system.history_sum
        first = started.system.first_block.ksp.getOperators()[0]
        assert history.getOwnershipRange() == first.getOwnershipRange()
        assert history.getSize() == started.dofs.size
        assert started.system.x.getLocalSize() <= started.dofs.size // comm.size + 1
