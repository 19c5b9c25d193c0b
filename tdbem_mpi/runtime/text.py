"""The decoding of users' text files, whatever their Unicode encoding and line ends."""

import codecs
import io
from collections.abc import Iterator

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(content: bytes) -> str:
    """Detect the encoding from a byte order mark, or else from the zeros in the first bytes."""
    for mark, name in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return name
    zeros = "".join("x" if byte else "0" for byte in content[:4])
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros, "utf-8")


def _plain(text: str) -> str:
    """Return text with Unix line ends, and without a byte order mark or a DOS end of file."""
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" not in text:
        return text
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    plain = line_ends.decode(text, final=True)
    if isinstance(line_ends.newlines, tuple):  # several kinds, as in a file converted twice
        return line_ends.decode(text.replace("\r\r\n", "\n"), final=True)
    return plain


def decode(content: bytes) -> str:
    """Return the text of a file, with Unix line ends, from UTF-8, UTF-16 or UTF-32.

    No code page is guessed. Other bytes become UNREADABLE, which does no harm in a comment.
    """
    return _plain(content.decode(_encoding(content), errors="replace"))


def decode_in_pieces(content: bytes, letters: int) -> Iterator[str]:
    """Yield the text of `decode` in pieces of whole lines, each of about `letters` characters.

    So a large file is never held in memory twice.
    """
    newline = "\n" if b"\n" in content[:letters] else ""  # looking for any line end is slower
    stream = io.TextIOWrapper(io.BytesIO(content), _encoding(content), "replace", newline)
    while piece := stream.read(letters):
        yield _plain(piece + stream.readline())
