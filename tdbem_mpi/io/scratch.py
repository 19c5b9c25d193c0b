"""Scratch files with unique names, and the removal of those that killed runs left behind.

A name identifies the process that made the file: `.tdbem-MACHINE-PID-STARTTIME-RANDOM.KIND`. It is
short and contains no part of the user's file name, because Open MPI names a semaphore and its own
lock files after it.
"""

import hashlib
import os
import re
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_NAME = re.compile(r"(?:sem\.OMPIO_)?\.tdbem-([0-9a-f]{10})-(\d{1,9})-(\d+)-[0-9a-f]{8}\.")
_SEMAPHORES = Path("/dev/shm")  # where Open MPI leaves its semaphores
_ABANDONED_AFTER = 24 * 3600  # seconds; longer than any write, and than two hosts' clocks differ


def short_hash(text: str) -> str:
    """Return ten hexadecimal digits that stand for `text` in a file name."""
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:10]


@cache
def _this_machine() -> str:
    """Return a hash that is the same for all processes that can look each other up by their ids."""
    parts = [socket.gethostname(), str(os.getuid())]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    with suppress(OSError):
        parts.append(os.readlink("/proc/self/ns/pid"))  # containers may share a host's name
    return short_hash(" ".join(parts))


def _start_time(pid: int) -> int | None:
    """Return when a process started, in clock ticks; 0 if that is unknown; None if it ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        try:
            os.kill(pid, 0)
        except (ProcessLookupError, PermissionError):  # the latter: the id is now another user's
            return None
        return 0
    state = fields[0]
    started = fields[19]
    return None if state in (b"Z", b"X") else int(started)


@dataclass(frozen=True)
class Owner:
    """The process that made a file. Its start time tells it from a later one with the same id."""

    machine: str
    pid: int
    start_time: int

    @property
    def is_here(self) -> bool:
        """Whether the process ran on this machine, so that its id can be looked up."""
        return self.machine == _this_machine()

    @property
    def has_ended(self) -> bool:
        """Whether the process is known to have ended. For another machine's, this is False."""
        return self.is_here and _start_time(self.pid) not in (self.start_time, 0)


def unique_name(kind: str) -> str:
    """Return a new file name that identifies this process, with the extension `kind`."""
    pid = os.getpid()
    return f".tdbem-{_this_machine()}-{pid}-{_start_time(pid)}-{secrets.token_hex(4)}.{kind}"


def owned_files(folder: Path) -> dict[Path, Owner]:
    """Return the owner of each file in `folder` that has a `unique_name`, or is named after one."""
    try:
        names = os.listdir(folder)
    except OSError:  # a folder may allow writing, but not listing
        return {}
    matches = filter(None, map(_NAME.match, names))
    return {folder / m.string: Owner(m[1], int(m[2]), int(m[3])) for m in matches}


def remove(path: Path) -> None:
    """Remove a scratch file, claim or checkpoint if possible, and ignore a failure."""
    with suppress(OSError):
        path.unlink()


def clear_leftovers(folder: Path) -> None:
    """Remove the scratch files of ended processes, and those of other machines after a day."""
    for path, owner in (owned_files(folder) | owned_files(_SEMAPHORES)).items():
        with suppress(OSError):
            is_old = time.time() - path.stat().st_mtime > _ABANDONED_AFTER
            if owner.has_ended or (is_old and not owner.is_here):
                path.unlink()


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """Yield an unused path in the folder of `target`, and remove any file there afterwards."""
    clear_leftovers(target.parent)
    scratch = target.with_name(unique_name("part"))
    try:
        yield scratch
    finally:
        remove(scratch)


def flush_to_disk(path: Path) -> None:
    """Force a file's data to the disk. A network file system may report a full disk only now."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
