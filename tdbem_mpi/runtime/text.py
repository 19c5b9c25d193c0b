"""Decoding the text files that users have."""

import codecs

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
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
