"""Finding and decoding the files that a case is made of."""

import hashlib
import os
from pathlib import Path

from tdbem_mpi.runtime.messages import BadKeyError, brief

EXAMPLES = Path(__file__).parent.parent / "examples"
EXAMPLE_PREFIX = "example:"
MAX_FILE_BYTES = 256 * 2**20


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def read_bytes(path: Path, key: str, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size or limit  # a pipe has no size
            content = file.read(min(size, limit) + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise BadKeyError(key, f"cannot read '{path}' ({reason}). Check the path.") from None
    if len(content) > limit:
        raise BadKeyError(key, f"'{path}' is past the limit of {limit >> 20} MiB. Make it smaller.")
    return content


def read_named_file(name: str, folder: Path, key: str) -> tuple[bytes, str]:
    """The content and the SHA-256 of a file that a case in `folder` names."""
    if name.lower().startswith(EXAMPLE_PREFIX):
        folder, name = EXAMPLES, name[len(EXAMPLE_PREFIX) :].strip()
    spellings = [name, name.replace("\\", "/")]
    if name.startswith("~/"):
        spellings.append(os.path.expanduser(name))
    for spelling in spellings:
        if os.path.isfile(folder / spelling):
            content = read_bytes(folder / spelling, key)
            return content, hashlib.sha256(content).hexdigest()
    raise BadKeyError(
        key,
        f"there is no file {brief(name)} in '{folder.absolute()}'. "
        "Give an absolute path, or one relative to the case file.",
    )
