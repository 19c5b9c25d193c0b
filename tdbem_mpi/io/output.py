"""The result file and the checkpoint of a run, from the first check to the last write.

Only one run at a time may write an output, and cluster file systems may have no locks. So a run
claims its output: it puts an empty file with a unique name beside it, and touches that file every
second as a heartbeat. A claim expires when its process has ended or, seen from another machine,
when the heartbeat stops. A run that was only suspended then finds its claim gone, and must change
nothing.
"""

import logging
import os
import random
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tdbem_mpi.errors import CaseError, StorageError
from tdbem_mpi.io.checkpoint import checkpoint_path, is_damaged, set_aside_if_damaged
from tdbem_mpi.io.hdf5 import Datasets, try_writing, verify, write
from tdbem_mpi.io.scratch import Owner, owned_files, remove, short_hash, unique_name
from tdbem_mpi.runtime.parallel import Comm, on_root

_LOG = logging.getLogger("tdbem_mpi")
_HEARTBEAT = 1.0  # seconds between two touches of a claim
_EXPIRY = 15.0  # seconds without a touch, after which another machine's claim has expired
_GRACE = 3.0  # seconds for which ranks may outlive their killed launcher


@dataclass(frozen=True)
class Claim:
    """The exclusive right of this process to write `output`, which lasts while `file` exists."""

    output: Path
    file: Path

    def confirm(self) -> None:
        """Raise if the claim is lost. Call this before each change to the output or checkpoint."""
        if _last_touch(self.file) is None:
            raise StorageError(
                f"{self.output}: another run has taken this output over, or {self.file.name} was"
                " removed from its folder. This run ends and changes nothing. Give each run its"
                " own -o."
            )


def _last_touch(file: Path) -> int | None:
    """Return a file's modification time in nanoseconds, or None if the file is gone.

    Opening the file makes NFS ask the server, and not its cache.
    """
    try:
        with file.open("rb") as stream:
            return os.fstat(stream.fileno()).st_mtime_ns
    except PermissionError:  # another user's
        return file.stat().st_mtime_ns
    except FileNotFoundError:
        return None


def _is_alive(file: Path, owner: Owner) -> bool:
    """Return whether the run that made a claim (lock) `file` is alive. This may wait some seconds.

    On this machine its process is looked up. From another machine, it must touch the file.
    """
    first = _last_touch(file)
    deadline = time.monotonic() + (_GRACE if owner.is_here else _EXPIRY)
    while time.monotonic() < deadline:
        latest = _last_touch(file)
        if latest is None or owner.has_ended:
            return False
        if latest != first and not owner.is_here:
            return True
        time.sleep(0.1)
    return owner.is_here


def _claims(folder: Path, kind: str) -> dict[Path, Owner]:
    """Return the owner of each claim file in `folder` whose name ends with `kind`."""
    return {file: owner for file, owner in owned_files(folder).items() if file.name.endswith(kind)}


def _acquire(output: Path) -> Path:
    """Create and return a claim (lock) file for `output`. Raise CaseError if a live run has one."""
    target = Path(os.path.realpath(output))
    folder = target.parent
    kind = f"{short_hash(target.name)}.claim"
    while True:
        earlier = _claims(folder, kind)
        for file, owner in earlier.items():
            if _is_alive(file, owner):
                where = "on this machine" if owner.is_here else "of another machine or user"
                raise CaseError(
                    f"{output}: another run is writing this output (process {owner.pid} {where})."
                    " Wait for it, end it, or choose another -o."
                )
            if _last_touch(file) is not None:  # it has expired, and was not given up
                for leftover, maker in owned_files(folder).items():
                    if maker == owner:
                        remove(leftover)
        mine = folder / unique_name(kind)  # new each time: a rival may count the last as expired
        mine.touch(exist_ok=False)
        if _claims(folder, kind).keys() <= {mine, *earlier}:
            return mine
        mine.unlink()  # two runs came at once: both step back, for different times
        time.sleep(random.SystemRandom().uniform(0.05, 0.5))


def _keep_touching(file: Path, released: threading.Event) -> None:
    """Touch the claim (lock) `file` every second to show that the run lives, until `released`."""
    while not released.wait(_HEARTBEAT):
        with suppress(OSError):
            os.utime(file)


@contextmanager
def claimed(output: Path) -> Iterator[Claim]:
    """Hold the sole right to write `output` and its checkpoint, or raise if another run has it."""
    file = _acquire(output)
    released = threading.Event()
    try:
        threading.Thread(target=_keep_touching, args=(file, released), daemon=True).start()
        yield Claim(output, file)
    finally:
        released.set()
        remove(file)


@dataclass(frozen=True)
class Output:
    """The result file and checkpoint, which only this run may write. Every method is collective."""

    path: Path
    claim: Claim  # held by rank 0
    comm: Comm

    @property
    def checkpoint(self) -> Path:
        """The path of the checkpoint that belongs to the result file."""
        return checkpoint_path(self.path)

    def find_start(self, resume: bool) -> Path | None:
        """Return the file to resume: the checkpoint, or else the result; None to start anew."""

        def find() -> Path | None:
            if not resume:
                set_aside_if_damaged(self.checkpoint)
                if self.checkpoint.is_file():
                    _LOG.warning(
                        f"This run starts afresh and will replace {self.checkpoint};"
                        " 'tdbem run --resume' with its case continues it."
                    )
                return None
            found = next((file for file in (self.checkpoint, self.path) if file.is_file()), None)
            if not found:
                _LOG.info(f"There is no {self.checkpoint}, so the run starts from the beginning.")
            elif is_damaged(found):
                raise CaseError(
                    f"{found}: damaged, or no tdbem result, so it cannot be resumed. Move it away,"
                    " and repeat the command."
                )
            else:
                verify(found)
            return found

        return on_root(self.comm, find)

    def _write(self, target: Path, datasets: Datasets, attributes: Mapping[str, Any]) -> None:
        """Replace the result or the checkpoint `target`, if this run still has its claim."""
        try:
            write(target, datasets, attributes, self.comm, self.claim.confirm)
        except StorageError as error:
            on_root(self.comm, self.claim.confirm)  # if the claim is lost, that is the cause
            raise StorageError(f"{error} Then repeat the command with --resume.") from None

    def write_checkpoint(self, datasets: Datasets, attributes: Mapping[str, Any]) -> None:
        """Write or replace the checkpoint."""
        self._write(self.checkpoint, datasets, attributes)

    def write_result(self, datasets: Datasets, attributes: Mapping[str, Any]) -> None:
        """Write the final result, and remove the checkpoint, which is no longer needed."""

        def remove_checkpoint() -> None:
            self.claim.confirm()
            remove(self.checkpoint)

        self._write(self.path, datasets, attributes)
        on_root(self.comm, remove_checkpoint)


def _check_name(path: Path) -> None:
    """Refuse an output path that is a folder, or that would overwrite anything but a result."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise CaseError(f"{path}: -o names a folder or a device. Name a file, such as out.h5.")
    checkpoint = checkpoint_path(path)
    if os.path.isdir(checkpoint):
        raise CaseError(f"{checkpoint}: a folder is in the checkpoint's place. Change -o.")
    if not os.path.isfile(path):
        return
    try:
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError as error:
        raise CaseError(
            f"{path}: -o would overwrite a file that cannot be read ({error.strerror})."
            " Remove it, or choose another name."
        ) from None
    if signature not in (b"\x89HDF", b"") and path.suffix not in (".h5", ".hdf5"):
        raise CaseError(f"{path}: -o would overwrite a file that is not a result. Use OUT.h5.")


@contextmanager
def claimed_output(path: Path, comm: Comm) -> Iterator[Output]:
    """Collective on entry. Lock `path` against other runs, and test now that it can be written."""

    def take() -> Claim:
        _check_name(path)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):
                checkpoint_path(path).stat()  # its longer name may be too long
            return stack.enter_context(claimed(path))
        except OSError as error:
            raise CaseError(
                f"{path}: -o cannot be written ({error.strerror}). Choose another name or place."
            ) from None

    with ExitStack() as stack:
        claim = on_root(comm, take)
        reason = try_writing(path, comm)
        if reason and comm.rank == 0:
            _LOG.warning(f"{reason}, so rank 0 writes {path.name} alone.")
        yield Output(path, claim, comm)
