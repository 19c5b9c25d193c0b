"""Checkpoints: a broken run must end as an unbroken one does."""

import errno
import os
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from problems import DATA, command, difference, run, tdbem
from random_cases import random_case

from tdbem_mpi import CaseError, load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.errors import StorageError

CASE = ["square-2", "--set", "geometry.h=0.125", "--set", "time.end=60"]
SETTINGS = {"geometry.h": 0.125, "time.end": 60}


@pytest.fixture(scope="module")
def unbroken():
    return run("square-2", SETTINGS)


def assert_same(path, whole):
    result = open_result(path)
    assert np.array_equal(result.time, whole.time)
    for name in ("displacement", "traction", "work", "contact/force", "contact/gap"):
        assert difference(result[name], whole[name]) < 1e-9, name
    assert not path.with_name(path.name + ".checkpoint").exists()


def start(path, ranks, every):
    """Launch a run, and return once it has a checkpoint: the launcher and its ranks' ids."""
    arguments = "run", *CASE, "-o", path, "--checkpoint-every", every
    process = subprocess.Popen(
        command(*arguments, ranks=ranks), env=dict(os.environ), stderr=subprocess.PIPE, text=True
    )
    while not path.with_name(path.name + ".checkpoint").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return process, [int(child) for child in children] if ranks > 1 else [process.pid]


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 2)])
def test_a_signal_to_any_rank_ends_the_run_with_a_checkpoint(tmp_path, unbroken, number, ranks):
    path = tmp_path / "out.h5"
    process, ids = start(path, ranks, 0)
    os.kill(ids[-1], number)
    assert "--resume" in process.communicate(timeout=60)[1]
    assert process.returncode == 75
    assert not path.exists()
    resumed = tdbem("run", *CASE, "-o", path, "--resume", ranks=3 - ranks)
    assert "Resumed from step" in resumed.stderr
    assert_same(path, unbroken)


@pytest.mark.parametrize("seed", range(10))
def test_a_killed_run_resumes_on_another_number_of_ranks(tmp_path, unbroken, seed):
    path = tmp_path / "out.h5"
    process, ids = start(path, 2, 0)  # always writing, so most kills land inside a checkpoint
    time.sleep(np.random.default_rng(seed).uniform(0, 1))
    for rank in ids:
        with suppress(ProcessLookupError):  # the launcher may have been quicker
            os.kill(rank, signal.SIGKILL)
    process.communicate(timeout=60)
    assert not path.exists()
    run_to_file(load_case("square-2", SETTINGS), path, MPI.COMM_SELF, resume=True)
    assert_same(path, unbroken)


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, unbroken, monkeypatch):
    def fsync(descriptor):
        if os.fstat(descriptor).st_size > 250_000:
            raise OSError(errno.ENOSPC, "full")

    path, case = tmp_path / "out.h5", load_case("square-2", SETTINGS)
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
    case, path = random_case(seed), tmp_path / "out.h5"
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
    path, settings = tmp_path / "out.h5", {"geometry.h": 0.5}
    run_to_file(load_case("square-2", settings), path, MPI.COMM_SELF)
    before = path.read_bytes()
    with pytest.raises(CaseError, match=f"{next(iter(change))} is"):
        run_to_file(load_case("square-2", settings | change), path, MPI.COMM_SELF, resume=True)
    assert path.read_bytes() == before


def test_a_file_of_format_1_opens_whole_and_resumes(tmp_path):
    """Never write tests/data/format-1.h5 again: it stands for what users have stored."""
    stored = open_result(DATA / "format-1.h5")
    path = tmp_path / "out.h5"
    stored.save(path)
    with h5py.File(DATA / "format-1.h5") as old, h5py.File(path) as new:
        assert dict(old.attrs) == dict(new.attrs)
        assert np.array_equal(old["obstacles/0/against"], new["obstacles/0/against"])
    assert stored.probes["corner"].shape == (len(stored.time), 2)
    later = {"time.end": 2 * stored.case["time"]["end"]}
    run_to_file(load_case(stored.case, later), path, MPI.COMM_SELF, resume=True)
    resumed = open_result(path).displacement
    assert np.array_equal(resumed[: len(stored.time)], stored.displacement)
    assert difference(resumed, run(stored.case, later).displacement) < 1e-4


def test_probes_inside_the_body_go_on_too(tmp_path):
    path, settings = tmp_path / "out.h5", {"geometry.h": 0.25, "probe.0.at": [0.1, 0.1]}
    for end in (1, 2):
        run_to_file(load_case("square-1", settings | {"time.end": end}), path, MPI.COMM_SELF, True)
    whole = run("square-1", settings | {"time.end": 2})
    assert difference(open_result(path)["probes/displacement"], whole["probes/displacement"]) < 1e-9
