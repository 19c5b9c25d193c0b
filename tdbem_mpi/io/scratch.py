"""Scratch files that no two runs share, and the clearing of those that killed runs left.

A name tells who made the file: `.tdbem-MACHINE-PID-BIRTH-RANDOM.KIND`. It is short and holds
nothing of the user's, because Open MPI names a semaphore and its own lock files after it.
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
_SEMAPHORES = Path("/dev/shm")
_ABANDONED_AFTER = 24 * 3600  # seconds; longer than any write, and than two hosts' clocks differ


def short_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:10]


@cache
def _this_machine() -> str:
    """The same for all processes that can look each other up by their ids."""
    parts = [socket.gethostname(), str(os.getuid())]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    with suppress(OSError):
        parts.append(os.readlink("/proc/self/ns/pid"))  # containers may share a host's name
    return short_hash(" ".join(parts))


def _birth(pid: int) -> int | None:
    """When a process started, in clock ticks; 0 if the system does not say; None if it ended."""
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
    """The process that made a file. Its birth tells it from a later process with the same id."""

    machine: str
    pid: int
    birth: int

    @property
    def is_here(self) -> bool:
        return self.machine == _this_machine()

    @property
    def has_ended(self) -> bool:
        """Known only on the owner's machine; False elsewhere."""
        return self.is_here and _birth(self.pid) not in (self.birth, 0)


def unique_name(kind: str) -> str:
    pid = os.getpid()
    return f".tdbem-{_this_machine()}-{pid}-{_birth(pid)}-{secrets.token_hex(4)}.{kind}"


def owned_files(folder: Path) -> dict[Path, Owner]:
    """The files in `folder` that bear a `unique_name`, or that Open MPI named after one."""
    try:
        names = os.listdir(folder)
    except OSError:  # a folder may allow writing, but not listing
        return {}
    matches = filter(None, map(_NAME.match, names))
    return {folder / m.string: Owner(m[1], int(m[2]), int(m[3])) for m in matches}


def remove(path: Path) -> None:
    """Remove a file of ours, if that is possible. One that stays is in nobody's way."""
    with suppress(OSError):
        path.unlink()


def clear_leftovers(folder: Path) -> None:
    """Remove what ended processes left. Another machine's files must be a day old."""
    for path, owner in (owned_files(folder) | owned_files(_SEMAPHORES)).items():
        with suppress(OSError):
            is_old = time.time() - path.stat().st_mtime > _ABANDONED_AFTER
            if owner.has_ended or (is_old and not owner.is_here):
                path.unlink()


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """A free name in the folder of `target`. Whatever still bears it afterwards is removed."""
    clear_leftovers(target.parent)
    scratch = target.with_name(unique_name("part"))
    try:
        yield scratch
    finally:
        remove(scratch)


def flush_to_disk(path: Path) -> None:
    """A network file system may report a full disk only now."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
