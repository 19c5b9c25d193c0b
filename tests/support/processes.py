"""Processes that end with the test that started them, and waits that have a deadline."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

DEADLINE = 280  # seconds; enough to compile the kernels on a busy machine


def python(*words, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, words)]


def wait_until(condition, what, seconds=DEADLINE):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}")
        time.sleep(0.01)


@dataclass(frozen=True)
class Status:
    parent: int
    session: int
    birth: int


def living():
    """All processes that have not ended, by id."""
    found = {}
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, ValueError):
            after_name = (path / "stat").read_bytes().rpartition(b")")[2]
            state, parent, _, session, *rest = after_name.split()
            if state != b"Z":
                found[int(path.name)] = Status(int(parent), int(session), birth=int(rest[15]))
    return found


class Launch:
    """A command in a session of its own. Leaving the `with` block ends all that it started."""

    def __init__(self, command, env=None, **options):
        # Files, unlike pipes, never fill up, and no orphan can keep a reader waiting.
        self._logs = [tempfile.TemporaryFile("a+", errors="replace", newline="") for _ in "12"]  # noqa: SIM115
        # Open MPI 4 and 5 leave their shared memory behind when the launcher is killed.
        self._memory = tempfile.TemporaryDirectory(dir="/dev/shm")
        places = {
            f"OMPI_MCA_btl_{name}_backing_directory": self._memory.name for name in ("vader", "sm")
        }
        self.process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *map(str, command)],  # in case the tests are killed
            # An explicit environment hides what MPI_Init has put into this process's own.
            env=os.environ | places | (env or {}),
            start_new_session=True,
            stdin=subprocess.DEVNULL,
            **{"stdout": self._logs[0], "stderr": self._logs[1]} | options,
        )
        self._births = {}  # of the members seen so far, since an id alone may be used again
        self.members()

    def members(self):
        """The ids of the command and its descendants. MPICH's have sessions of their own."""
        everyone = living()
        found = set()
        while more := {
            pid
            for pid, status in everyone.items()
            if pid not in found
            if status.session == self.process.pid
            or status.parent in found
            or self._births.get(pid) == status.birth
        }:
            found |= more
        self._births |= {pid: everyone[pid].birth for pid in found}
        return sorted(found)

    def ranks(self):
        """The ids of the members that run Python."""
        found = []
        for pid in self.members():
            with suppress(OSError):  # it has just ended
                if os.path.samefile(f"/proc/{pid}/exe", sys.executable):
                    found.append(pid)
        return found

    def kill(self, ids):
        for pid in ids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def finish(self, seconds=DEADLINE):
        """Wait for the command, and return its status and output."""
        status = self.process.wait(seconds)
        texts = []
        for log in self._logs:
            log.seek(0)
            texts.append(log.read())
        return subprocess.CompletedProcess(self.process.args, status, *texts)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        def none_left():
            members = self.members()
            self.kill(members)
            return not members

        wait_until(none_left, "the killed processes to end", 60)
        self.process.wait(60)
        self._memory.cleanup()
        for log in self._logs:
            log.close()


def execute(command, **options):
    with Launch(command, **options) as launch:
        return launch.finish()
