"""Checkpoints: a broken run must end as an unbroken one does."""

import errno
import os
import signal
from pathlib import Path

import h5py
import held_run
import numpy as np
import pytest
from mpi4py import MPI
from problems import DATA, difference, run, tdbem
from processes import execute, python, wait_until
from random_cases import random_case

from tdbem_mpi import CaseError, load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.contact.search.driver import ContactSearch
from tdbem_mpi.errors import StorageError
from tdbem_mpi.io.checkpoint import holds

CASE = ["square-2", "--set", "geometry.h=0.125", "--set", "time.end=60"]
SETTINGS = {"geometry.h": 0.125, "time.end": 60}


@pytest.fixture(scope="module")
def unbroken():
    return run("square-2", SETTINGS)


def assert_same(path, expected):
    result = open_result(path)
    assert np.array_equal(result.time, expected.time)
    for name in ("displacement", "traction", "work", "contact/force", "contact/gap"):
        assert difference(result[name], expected[name]) < 1e-9, name
    assert not path.with_name(path.name + ".checkpoint").exists()


@pytest.fixture
def hold(launch, tmp_path_factory):
    """Starts a run, and returns it once it is held inside a write, with the way to let it go."""

    def start(path, ranks):
        folder = tmp_path_factory.mktemp("hold")
        arguments = "run", *CASE, "-o", path, "--checkpoint-every", 0
        held = launch(python(held_run.__file__, folder, *arguments, ranks=ranks))
        wait_until(lambda: (folder / "held").exists() or held.process.poll() is not None, "a hold")
        assert held.process.poll() is None, held.finish().stderr
        return held, (folder / "go").touch

    return start


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 2)])
def test_a_signal_to_any_rank_ends_the_run_with_a_checkpoint(
    tmp_path, unbroken, hold, number, ranks
):
    path = tmp_path / "out.h5"
    held, release = hold(path, ranks)
    os.kill(held.ranks()[-1], number)
    release()
    done = held.finish()
    assert "--resume" in done.stderr
    assert done.returncode == 75
    assert not path.exists()
    resumed = tdbem("run", *CASE, "-o", path, "--resume", ranks=3 - ranks)
    assert "Resumed from step" in resumed.stderr
    assert_same(path, unbroken)


# The last rank gets SIGTERM in an assembly that never ends.
SIGNAL_IN_ASSEMBLY = """
import signal, sys, time
from tdbem_mpi.cli import main
from tdbem_mpi.solver import operators, simulation

def assemble(dofs, steps, method, comm, *_):
    if comm.rank == comm.size - 1:
        signal.raise_signal(signal.SIGTERM)
    while True:
        time.sleep(1)

simulation.compile_once = lambda *_: False
operators.PoincareSteklov = assemble
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_signal_does_not_wait_for_the_assembly(tmp_path, ranks):
    done = execute(python("-c", SIGNAL_IN_ASSEMBLY, "run", *CASE, ranks=ranks), cwd=tmp_path)
    assert done.returncode == 75
    assert done.stderr.count("Stopped by a signal") == 1
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.glob("*.h5*"))


@pytest.mark.parametrize(("victim", "ranks"), [("one rank", 2), ("all ranks", 1), ("all", 2)])
def test_a_run_killed_in_a_write_resumes_and_is_cleared_up(tmp_path, unbroken, hold, victim, ranks):
    """scripts/check_kills.py does this at random moments."""
    path = tmp_path / "out.h5"
    held, _ = hold(path, 2)
    [scratch] = tmp_path.glob("*.part")
    semaphore = Path("/dev/shm", f"sem.OMPIO_{scratch.name}")
    semaphore.touch()  # what Open MPI leaves of a kill while the file is open
    ids = {"one rank": held.ranks()[-1:], "all ranks": held.ranks(), "all": held.members()}
    held.kill(ids[victim])
    wait_until(lambda: not held.ranks(), "the end of the ranks")
    resumed = tdbem("run", *CASE, "-o", path, "--resume", ranks=ranks)
    assert "Resumed from step" in resumed.stderr
    assert_same(path, unbroken)
    assert list(tmp_path.iterdir()) == [path]
    assert not semaphore.exists()


def test_a_second_run_is_refused_and_touches_nothing(tmp_path, hold):
    path = tmp_path / "out.h5"
    hold(path, 1)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    second = tdbem("run", *CASE, "-o", path, "--resume", ranks=2)
    assert second.returncode == 2
    assert second.stderr.count("another run is writing") == 1
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_run_that_was_taken_for_dead_changes_nothing_more(tmp_path, unbroken, hold):
    path = tmp_path / "out.h5"
    held, release = hold(path, 1)
    for file in tmp_path.glob(".tdbem-*"):  # as a run on another machine would, after its wait
        file.unlink()
    run_to_file(load_case("square-2", SETTINGS), path, MPI.COMM_SELF, resume=True)
    release()
    done = held.finish()
    assert done.returncode == 4
    assert "another run has taken this output over" in done.stderr
    assert_same(path, unbroken)


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, unbroken, monkeypatch):
    def fsync(descriptor):
        if os.fstat(descriptor).st_size > 250_000:
            raise OSError(errno.ENOSPC, "full")

    path = tmp_path / "out.h5"
    case = load_case("square-2", SETTINGS)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(StorageError, match=r"No space left.*--resume"):
            run_to_file(case, path, MPI.COMM_SELF, every=0)
    assert [file.name for file in tmp_path.iterdir()] == ["out.h5.checkpoint"]
    assert len(open_result(tmp_path / "out.h5.checkpoint").time) > 10
    run_to_file(case, path, MPI.COMM_SELF, resume=True)
    assert_same(path, unbroken)


@pytest.mark.parametrize("seed", range(6))
def test_a_finished_run_goes_on_to_a_later_end(tmp_path, seed):
    case = random_case(seed)
    path = tmp_path / "out.h5"
    for steps in (7, 45, 45, 100):
        settings = {"time.end": steps * case["time"]["step"]}
        run_to_file(load_case(case, settings), path, MPI.COMM_SELF, resume=True)
    assert_same(path, run(case, settings))


def test_a_default_step_is_kept_for_a_later_end(tmp_path):
    path = tmp_path / "out.h5"
    for end in (1.0, 2.0, 2.0):
        case = load_case("disk", {"geometry.elements": 16, "time.end": end})
        run_to_file(case, path, MPI.COMM_SELF, resume=True)
    assert_same(path, run("disk", {"geometry.elements": 16, "time.step": 1 / 26}))


@pytest.mark.parametrize(
    "change",
    [
        {"material.density": 2},
        {"geometry.h": 0.25},
        {"time.step": 0.4},
        {"time.end": 1},
        {"method.constraint": "mean"},
    ],
)
def test_any_other_change_is_refused_by_name(tmp_path, change):
    path = tmp_path / "out.h5"
    settings = {"geometry.h": 0.5}
    run_to_file(load_case("square-2", settings), path, MPI.COMM_SELF)
    before = path.read_bytes()
    with pytest.raises(CaseError, match=f"{next(iter(change))} is"):
        run_to_file(load_case("square-2", settings | change), path, MPI.COMM_SELF, resume=True)
    assert path.read_bytes() == before


@pytest.fixture
def paired_once(monkeypatch):
    """The first release paired the stored run's two bodies where they start, for good."""

    update = ContactSearch.update

    def update_at_rest(search, displacement, *rest):
        update(search, 0 * displacement, *rest)

    monkeypatch.setattr(ContactSearch, "update", update_at_rest)


def test_a_file_of_format_1_opens_in_full_and_resumes(tmp_path, paired_once):
    """Never write tests/data/format-1.h5 again: it stands for what users have stored."""
    stored = open_result(DATA / "format-1.h5")
    path = tmp_path / "out.h5"
    stored.save(path)
    with h5py.File(DATA / "format-1.h5") as old, h5py.File(path) as new:
        assert dict(old.attrs).items() <= dict(new.attrs).items()
        assert np.array_equal(old["obstacles/0/against"], new["obstacles/0/against"])
    assert np.allclose(stored["contacts/force"].sum(axis=1), stored.contact_force, atol=1e-14)
    assert stored.probes["corner"].shape == (len(stored.time), 2)
    later = {"time.end": 2 * stored.case["time"]["end"]}
    run_to_file(load_case(stored.case, later), path, MPI.COMM_SELF, resume=True)
    resumed = open_result(path).displacement
    assert np.array_equal(resumed[: len(stored.time)], stored.displacement)
    assert difference(resumed, run(stored.case, later).displacement) < 1e-4


def test_a_run_of_format_1_goes_on_with_the_method_that_wrote_it(tmp_path, paired_once):
    path = tmp_path / "out.h5"
    case = open_result(DATA / "format-1.h5").case
    path.write_bytes((DATA / "format-1.h5").read_bytes())
    method = case.pop("method")
    end = case["time"]["end"]
    assert (method["free_traction"], method["compression"]) == ("solved", 1e-9)
    case["method"] = {k: v for k, v in method.items() if k not in ("free_traction", "compression")}
    assert holds(path, load_case(case))
    with pytest.raises(CaseError, match=r"method\.free_traction is"):
        run_to_file(load_case(case, {"method.free_traction": "zero"}), path, MPI.COMM_SELF, True)
    for factor in (2, 3):
        run_to_file(load_case(case, {"time.end": factor * end}), path, MPI.COMM_SELF, resume=True)
    resumed = open_result(path)
    assert resumed.case["method"] == method
    assert difference(resumed.displacement, run(resumed.case).displacement) < 1e-5


def test_probes_inside_the_body_go_on_too(tmp_path):
    path = tmp_path / "out.h5"
    settings = {"geometry.h": 0.25, "probe.0.at": [0.1, 0.1]}
    for end in (1, 2):
        run_to_file(load_case("square-1", settings | {"time.end": end}), path, MPI.COMM_SELF, True)
    expected = run("square-1", settings | {"time.end": 2})
    assert (
        difference(open_result(path)["probes/displacement"], expected["probes/displacement"]) < 1e-9
    )
