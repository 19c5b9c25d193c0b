"""Storage that no earlier run, other run or file system can block or damage."""

import errno
import fcntl
import os
import resource
import sys
import time

import pytest
from mpi4py import MPI
from problems import command, difference, run, tdbem
from processes import execute, wait_until

from tdbem_mpi import CaseError, load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.cli import main
from tdbem_mpi.errors import DamagedError, StorageError
from tdbem_mpi.io import hdf5, scratch
from tdbem_mpi.io import output as claim

SMALL = ["square-2", "--set", "geometry.h=0.5"]
STUDY = ["study", "plane-wave", "--set", "geometry.h=0.5", "--level", "0", "-o"]
ELSEWHERE = ".tdbem-0123456789-77-5-0000abcd"  # a name that a process on another machine made


def small_case():
    return load_case("square-2", {"geometry.h": 0.5})


def assert_whole(path):
    expected = run(small_case().document, comm=MPI.COMM_SELF)
    assert difference(open_result(path).displacement, expected.displacement) < 1e-9


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


def foreign_claim(output):
    file = output.with_name(f"{ELSEWHERE}.{scratch.short_hash(output.name)}.claim")
    file.touch()
    return file


@pytest.mark.parametrize("layer", ["ompio", "^ompio"])  # the other is ROMIO; MPICH has only that
def test_colons_and_long_paths_work_under_both_io_layers(tmp_path, layer):
    path = tmp_path / "run-12:30" / ("d" * 200) / ("e" * 200) / f"ufs:{'n' * 230}.h5"
    done = tdbem("run", *SMALL, "-o", path, ranks=2, env={"OMPI_MCA_io": layer})
    assert done.returncode == 0, done.stderr
    assert ("alone" in done.stderr) != hdf5.has_parallel_hdf5()
    assert list(path.parent.iterdir()) == [path]
    assert_whole(path)


def test_a_name_too_long_for_its_checkpoint_is_refused_at_once(tmp_path, capsys):
    assert main(["run", *SMALL, "-o", str(tmp_path / f"{'n' * 250}.h5")]) == 2
    assert "name too long" in capsys.readouterr().err


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("module", "name", "number"),
    [(os, "posix_fallocate", errno.EOPNOTSUPP), (fcntl, "lockf", errno.ENOSYS)],
)
def test_a_file_system_may_lack_fallocate_or_locks(common_path, monkeypatch, module, name, number):
    monkeypatch.setattr(module, name, failing(number))
    run_to_file(small_case(), common_path / "out.h5", MPI.COMM_WORLD)
    assert_whole(common_path / "out.h5")


@pytest.mark.mpi(min_size=2)
def test_trouble_is_found_before_assembly_and_named(common_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EDQUOT))
    monkeypatch.setattr("tdbem_mpi.solver.run_to_file.simulation", None)
    with pytest.raises(StorageError, match=r"quota exceeded.*your quota"):
        run_to_file(small_case(), common_path / "out.h5", MPI.COMM_WORLD)
    MPI.COMM_WORLD.Barrier()
    assert not any(common_path.iterdir())


@pytest.mark.parametrize("limit", [10, 3000, 20000])
def test_a_write_that_fails_inside_hdf5_names_its_cause(tmp_path, limit):
    result = run("square-2", {"geometry.h": 0.5})
    path = tmp_path / "out.h5"
    result.save(path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
    try:
        with pytest.raises(StorageError, match="ulimit -f"):
            result.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == [path]
    assert_whole(path)


def test_a_study_resumes_a_checkpoint_that_is_locked(tmp_path):
    assert main([*STUDY, str(tmp_path)]) == 0
    checkpoint = (tmp_path / "level-0.h5").rename(tmp_path / "level-0.h5.checkpoint")
    with checkpoint.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        done = tdbem(*STUDY, tmp_path, env={"HDF5_USE_FILE_LOCKING": "TRUE"})
    assert done.returncode == 0
    assert "Resumed" in done.stderr


@pytest.mark.parametrize("name", ["level-0.h5", "level-0.h5.checkpoint"])
def test_a_study_deletes_nothing_that_it_could_not_read(tmp_path, monkeypatch, capsys, name):
    (tmp_path / name).write_bytes(b"precious")
    with monkeypatch.context() as patch:
        patch.setattr(hdf5, "open", failing(errno.EIO), raising=False)
        assert main([*STUDY, str(tmp_path)]) == 2
    assert "Input/output error" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [tmp_path / name]
    assert main([*STUDY, str(tmp_path)]) == 0
    assert (tmp_path / f"{name}.damaged-1").read_bytes() == b"precious"


def test_a_damaged_checkpoint_is_neither_resumed_nor_lost(tmp_path):
    (tmp_path / "out.h5.checkpoint").write_bytes(b"precious")
    with pytest.raises(CaseError, match="Move it away"):
        run_to_file(small_case(), tmp_path / "out.h5", MPI.COMM_SELF, resume=True)
    run_to_file(small_case(), tmp_path / "out.h5", MPI.COMM_SELF)
    assert (tmp_path / "out.h5.checkpoint.damaged-1").read_bytes() == b"precious"


def test_a_damaged_header_is_a_message(tmp_path):
    path = tmp_path / "out.h5"
    refused = 0
    run("square-2", {"geometry.h": 0.5}).save(path)
    whole = path.read_bytes()
    for place in range(200):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 255]) + whole[place + 1 :])
        try:
            open_result(path)
        except DamagedError:
            refused += 1
    assert refused > 50  # the other bytes are unused


def test_only_the_leftovers_of_ended_runs_are_cleared(tmp_path):
    code = "from tdbem_mpi.io.scratch import unique_name; print(unique_name('part'))"
    ended = execute([sys.executable, "-c", code]).stdout.strip()
    live = scratch.unique_name("part")
    prefix, _, _, suffix = live.rsplit("-", 3)
    reused_id = f"{prefix}-{os.getpid()}-1-{suffix}"
    old = f"{ELSEWHERE}.old"
    kept = {live, f"{ELSEWHERE}.part", f"sem.OMPIO_{live}", "sem.OMPIO_theirs.h5", ".tdbem-notes"}
    for name in (*kept, ended, f"{ended}-1-2.lock", f"sem.OMPIO_{ended}", reused_id, old):
        (tmp_path / name).touch()
    for name in (old, live, ".tdbem-notes"):
        os.utime(tmp_path / name, (0, 0))
    scratch.clear_leftovers(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == kept


def test_a_live_run_on_another_machine_keeps_its_output(tmp_path, monkeypatch):
    file = foreign_claim(tmp_path / "out.h5")
    later = time.time() + 60
    monkeypatch.setattr(time, "sleep", lambda _: os.utime(file, (later, later)))  # its next touch
    with pytest.raises(CaseError, match="another run is writing"):
        run_to_file(small_case(), tmp_path / "out.h5", MPI.COMM_SELF)
    run_to_file(small_case(), tmp_path / "other.h5", MPI.COMM_SELF)
    assert set(tmp_path.iterdir()) == {file, tmp_path / "other.h5"}


def test_a_claim_is_touched_for_other_machines_to_see(tmp_path):
    with claim.claimed(tmp_path / "out.h5") as held:
        os.utime(held.file, (0, 0))
        wait_until(lambda: held.file.stat().st_mtime > 0, "a touch")
        assert list(tmp_path.iterdir()) == [held.file]
    assert not any(tmp_path.iterdir())


def test_a_run_killed_on_another_machine_blocks_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_EXPIRY", 0.2)
    foreign_claim(tmp_path / "out.h5")
    (tmp_path / f"{ELSEWHERE}.part").touch()
    run_to_file(small_case(), tmp_path / "out.h5", MPI.COMM_SELF)
    assert list(tmp_path.iterdir()) == [tmp_path / "out.h5"]


def test_two_runs_started_together_leave_one_complete_result(tmp_path, launch):
    path = tmp_path / "out.h5"
    runs = [launch(command("run", *SMALL, "-o", path, "--checkpoint-every=0")) for _ in range(2)]
    first, second = sorted((each.finish() for each in runs), key=lambda done: done.returncode)
    assert first.returncode == 0
    assert second.returncode == 0 or "another run is writing" in second.stderr
    assert list(tmp_path.iterdir()) == [path]
    assert_whole(path)
