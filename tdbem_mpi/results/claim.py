"""One run at a time for each output, without any lock of the file system.

A run puts an empty file with a unique name beside its output, and touches it every second. Such a
claim lapses when its process has ended or, seen from another machine, when the touching stops.
A run that was only held up finds its claim gone, and must then change nothing.
"""

import os
import random
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tdbem_mpi.errors import CaseError, StorageError
from tdbem_mpi.results.scratch import Owner, owned_files, remove, short_hash, unique_name

_BEAT = 1.0  # seconds between touches
_PATIENCE = 15.0  # seconds without a touch, after which another machine's claim has lapsed
_GRACE = 3.0  # seconds for which ranks may outlive their killed launcher


@dataclass(frozen=True)
class Claim:
    output: Path
    file: Path

    def confirm(self) -> None:
        """Call this before each change to the output or its checkpoint."""
        if _last_touch(self.file) is None:
            raise StorageError(
                f"{self.output}: another run has taken this output over, or {self.file.name} was"
                " removed from its folder. This run ends and changes nothing. Give each run its"
                " own -o."
            )


def _last_touch(file: Path) -> int | None:
    """None if the file is gone. Opening it makes NFS ask the server, and not its cache."""
    try:
        with file.open("rb") as stream:
            return os.fstat(stream.fileno()).st_mtime_ns
    except PermissionError:  # another user's
        return file.stat().st_mtime_ns
    except FileNotFoundError:
        return None


def _is_held(file: Path, owner: Owner) -> bool:
    """Watch a claim until it is clear whether its run is alive."""
    first = _last_touch(file)
    deadline = time.monotonic() + (_GRACE if owner.is_here else _PATIENCE)
    while time.monotonic() < deadline:
        latest = _last_touch(file)
        if latest is None or owner.has_ended:
            return False
        if latest != first and not owner.is_here:
            return True
        time.sleep(0.1)
    return owner.is_here


def _claims(folder: Path, kind: str) -> dict[Path, Owner]:
    return {file: owner for file, owner in owned_files(folder).items() if file.name.endswith(kind)}


def _acquire(output: Path) -> Path:
    target = Path(os.path.realpath(output))
    folder, kind = target.parent, f"{short_hash(target.name)}.claim"
    while True:
        earlier = _claims(folder, kind)
        for file, owner in earlier.items():
            if _is_held(file, owner):
                where = "on this machine" if owner.is_here else "of another machine or user"
                raise CaseError(
                    f"{output}: another run is writing this output (process {owner.pid} {where})."
                    " Wait for it, end it, or choose another -o."
                )
            if _last_touch(file) is not None:  # it has lapsed, and was not given up
                for leftover, maker in owned_files(folder).items():
                    if maker == owner:
                        remove(leftover)
        mine = folder / unique_name(kind)  # new each time: a rival may count the last as lapsed
        mine.touch(exist_ok=False)
        if _claims(folder, kind).keys() <= {mine, *earlier}:
            return mine
        mine.unlink()  # two runs came at once: both step back, for different times
        time.sleep(random.SystemRandom().uniform(0.05, 0.5))


def _keep_touching(file: Path, released: threading.Event) -> None:
    while not released.wait(_BEAT):
        with suppress(OSError):
            os.utime(file)


@contextmanager
def claimed(output: Path) -> Iterator[Claim]:
    """Hold `output` and its checkpoint for this process, or refuse if a live run holds them."""
    file, released = _acquire(output), threading.Event()
    try:
        threading.Thread(target=_keep_touching, args=(file, released), daemon=True).start()
        yield Claim(output, file)
    finally:
        released.set()
        remove(file)
