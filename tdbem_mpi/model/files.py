"""Finding and decoding the files that a case is made of."""

import codecs
import hashlib
import os
from pathlib import Path

from tdbem_mpi.model.messages import BadKeyError, brief

EXAMPLES = Path(__file__).parent.parent / "examples"
EXAMPLE_PREFIX = "example:"
MAX_FILE_BYTES = 256 * 2**20
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def read_bytes(path: Path, key: str, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(2**16)  # most files end here, and need no large buffer
            if len(content) == 2**16:
                content += file.read(limit)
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


def decode(content: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16 or UTF-32.

    No code page is guessed. Other bytes become UNREADABLE, which does no harm in a comment.
    """
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None:
        zeros = "".join("x" if byte else "0" for byte in content[:4])
        unmarked = {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}
        encoding = unmarked.get(zeros, "utf-8")
    text = content.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
