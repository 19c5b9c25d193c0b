"""The result file and the checkpoint of a run, from the first check to the last write."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tdbem_mpi.errors import CaseError, StorageError
from tdbem_mpi.results.checkpoint import checkpoint_path
from tdbem_mpi.results.claim import Claim, claimed
from tdbem_mpi.results.earlier import is_damaged, set_aside_if_damaged
from tdbem_mpi.results.hdf5 import Datasets, try_writing, write
from tdbem_mpi.results.scratch import remove
from tdbem_mpi.runtime.parallel import Comm, on_root

_LOG = logging.getLogger("tdbem_mpi")


@dataclass(frozen=True)
class Output:
    """Every method is collective."""

    path: Path
    claim: Claim  # held by rank 0
    comm: Comm

    @property
    def checkpoint(self) -> Path:
        return checkpoint_path(self.path)

    def find_start(self, resume: bool) -> Path | None:
        """The file to continue: with `resume`, the checkpoint or else the result."""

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
            return found

        return on_root(self.comm, find)

    def _write(self, target: Path, datasets: Datasets, attributes: Mapping[str, Any]) -> None:
        try:
            write(target, datasets, attributes, self.comm, self.claim.confirm)
        except StorageError as error:
            on_root(self.comm, self.claim.confirm)  # if the claim is lost, that is the cause
            raise StorageError(f"{error} Then repeat the command with --resume.") from None

    def write_checkpoint(self, datasets: Datasets, attributes: Mapping[str, Any]) -> None:
        self._write(self.checkpoint, datasets, attributes)

    def write_result(self, datasets: Datasets, attributes: Mapping[str, Any]) -> None:
        """The checkpoint is then of no use, and is removed."""

        def remove_checkpoint() -> None:
            self.claim.confirm()
            remove(self.checkpoint)

        self._write(self.path, datasets, attributes)
        on_root(self.comm, remove_checkpoint)


def _check_name(path: Path) -> None:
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
        raise CaseError(f"{path}: -o would overwrite a file that is no result. Use OUT.h5.")


@contextmanager
def taken_output(path: Path, comm: Comm) -> Iterator[Output]:
    """Collective on entry. Keep other runs off `path`, and find out now if it can be written."""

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
        obstacle = try_writing(path, comm)
        if obstacle and comm.rank == 0:
            _LOG.warning(f"{obstacle}, so rank 0 writes {path.name} alone.")
        yield Output(path, claim, comm)
