"""A .geo file is a program. Only one that draws, and does nothing else, is handed to Gmsh.

A case may come from someone else, so its script must not run commands or write files. Nor may it
read any, since a resume relies on the hash of the one file that the case names.
"""

import re

from tdbem_mpi.geometry.solid.files.model import FileError
from tdbem_mpi.runtime.text import decode

_REFUSED = {
    "runs other programs": "System SystemCall NonBlockingSystemCall ExternalProcess CommandLine "
    "OnelabRun OnelabAction SendToServer Solver Plugin",
    "reads other files": "Include Merge MergeWithBoundingBox ShapeFromFile ListFromFile FileExists "
    "Structured FileName",
    "writes files": "Save Print Printf CreateDir SetName",
    "depends on more than the file": "GetEnv GetValue GetStringValue Today Cpu Memory TotalMemory",
    "may do more than draw": "StringToName S2N GmshOption General Sleep Exit",
}
_REASONS = {word: reason for reason, words in _REFUSED.items() for word in words.split()}
# Gmsh starts a new word after a number, and after the keyword at which it stops skipping.
_START = r"(?:(?<![A-Za-z_])|(?<=If)|(?<=For)|(?<=Else)|(?<=Return))"
_BOUNDS = r"General\s*\.\s*(?:Min[XYZ]|Max[XYZ]|BoundingBoxSize)\b"
_WORD = re.compile(rf"{_START}(?!{_BOUNDS})(?:{'|'.join(_REASONS)})\b", re.ASCII)
# What a script does for its own display and output has no bearing on the body.
_LEFT_OUT = re.compile(
    r"(?<![\w.])(?:(?:General|Print|Solver)\s*\.\s*[\w.]+\s*=[^;]*|Save\s[^;]*|Save\"[^;]*"
    r"|Printf\s*\([^;]*|Mesh\s+[123]\s*|Exit\s*);",
    re.ASCII,
)
_QUOTED_OR_COMMENT = re.compile(r"\"[^\"]*\"|'[^']*'|//[^\n]*|/\*.*?\*/", re.DOTALL)
_LONGEST_STRING = 1000  # bytes; beyond its limit, Gmsh would read the rest as commands


def _blank(text: str) -> str:
    return re.sub(r"[^\n]", " ", text)


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def drawing_only(content: bytes) -> bytes:
    """The script without its comments and its output, with every line where it was."""
    text = decode(content).replace("\N{NO-BREAK SPACE}", " ") + "\n"
    text = _QUOTED_OR_COMMENT.sub(lambda m: _blank(m[0]) if m[0][0] == "/" else m[0], text)
    for quoted in _QUOTED_OR_COMMENT.finditer(text):
        if len(quoted[0].encode()) > _LONGEST_STRING:
            raise FileError(
                f"has too long a string in line {_line(text, quoted.start())}. Shorten it."
            )
    code = _QUOTED_OR_COMMENT.sub(lambda m: f'"{_blank(m[0][1:])}', text)
    if "\0" in text:
        raise FileError("is not text. Save the script as UTF-8.")
    letters = list(text)
    for statement in _LEFT_OUT.finditer(code):
        letters[statement.start() : statement.end()] = _blank(statement[0])
    code = _LEFT_OUT.sub(lambda m: _blank(m[0]), code)
    if found := _WORD.search(code):
        raise FileError(
            f"has {found[0]} in line {_line(code, found.start())}, which {_REASONS[found[0]]}. "
            "Remove it. Or, if you trust the script, mesh it yourself with gmsh -2 and name the "
            ".msh file here."
        )
    return "".join(letters).encode()
