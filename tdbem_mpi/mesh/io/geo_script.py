"""Preparing a .geo script for Gmsh, so that it can only draw and mesh.

A .geo file is a program, and a case may come from someone else. So a script is passed to Gmsh only
if it runs no commands and writes no files. Nor may it read any, since resuming relies on the hash
of the one file that the case names.

A drawing is meshed after its script has ended, to the case's `h`. That would undo commands that
edit a finished mesh, such as `RefineMesh`. So a script that runs one keeps its own mesh.
"""

import re
from typing import NamedTuple

from tdbem_mpi.mesh.io.raw_mesh import MeshError
from tdbem_mpi.runtime.text import decode

# The commands that a script must not use, by the reason that the refusal gives.
_REFUSED = {
    "runs other programs": "System SystemCall NonBlockingSystemCall ExternalProcess CommandLine "
    "OnelabRun OnelabAction SendToServer Solver Plugin",
    "reads other files": "Include Merge MergeWithBoundingBox ShapeFromFile ListFromFile FileExists "
    "Structured FileName p4estFileToLoad",
    "writes files": "Save Print Printf CreateDir SetName",
    "depends on more than the file": "GetEnv GetValue GetStringValue Today Cpu Memory TotalMemory",
    "may do more than draw": "StringToName S2N GmshOption General Sleep Exit",
}
_REASONS = {word: reason for reason, words in _REFUSED.items() for word in words.split()}
# Gmsh starts a new word after a number, and after the keyword at which it stops skipping.
_WORD_START = r"(?:(?<![A-Za-z_])|(?<=If)|(?<=For)|(?<=Else)|(?<=Return))"
_BOUNDING_BOX_OPTION = r"General\s*\.\s*(?:Min[XYZ]|Max[XYZ]|BoundingBoxSize)\b"
_REFUSED_WORD = re.compile(
    rf"{_WORD_START}(?!{_BOUNDING_BOX_OPTION})(?:{'|'.join(_REASONS)})\b", re.ASCII
)
# The places where a script introduces a name: a loop, a macro, or an assignment that sets no
# option. The name is in the only group that matches.
_DEFINITION = re.compile(
    r"\b(?:For|Macro|Function)\s+(\w+)"
    r"|(?<![\w.])(\w+)\s*(?:\[\s*\]\s*|\(\s*\)\s*|~\s*\{[^{}]*\}\s*)*=(?!=)",
    re.ASCII,
)
# What a script does for its own display and output has no bearing on the body.
_OUTPUT_STATEMENT = re.compile(
    r"(?<![\w.])(?<!For )(?<!Macro )(?<!Function )"
    r"(?:(?:General|Print|Solver)\s*\.\s*[\w.]+\s*=[^;]*"
    r"|(?:Save|Print)(?:\s*\"|\s+[A-Za-z_])[^;]*|Printf\s*\([^;]*);",
    re.ASCII,
)
_MESH_STATEMENT = re.compile(r"(?<![\w.])Mesh\s+[123]\s*;", re.ASCII)
_VOLUME_MESH_STATEMENT = re.compile(r"(?<![\w.])Mesh\s+3\s*;", re.ASCII)
_EXIT_STATEMENT = re.compile(r"(?<![\w.])Exit(?:\s+0)?\s*;", re.ASCII)
# Commands that change the shape or the fineness of a finished mesh.
_MESH_EDIT = re.compile(r"\b(?:RefineMesh|TransformMesh|AdaptMesh)\b", re.ASCII)
# Commands on a finished mesh that leave its shape and fineness as they are.
_MESH_POLISH = re.compile(
    r"\b(?:OptimizeMesh|RecombineMesh|RelocateMesh|PartitionMesh|Coherence\s+Mesh|CreateTopology"
    r"|ClassifySurfaces|CreateGeometry)\b(?!\s*=)",
    re.ASCII,
)
_SET_ORDER = re.compile(r"\bSetOrder\b(?!\s*=)", re.ASCII)
_QUOTED_OR_COMMENT = re.compile(r"\"[^\"]*\"|'[^']*'|//[^\n]*|/\*.*?\*/", re.DOTALL)
_LONGEST_STRING = 1000  # bytes; beyond its limit, Gmsh would read the rest as commands


class Script(NamedTuple):
    """A .geo script whose line numbers are those of the user's file."""

    text: str  # without comments
    code: str  # the same, with every string blanked but for its opening quote

    def substituted(self, pattern: re.Pattern[str], template: str) -> "Script":
        """Return the script with `template` in place of each match outside its strings."""
        return self.edited(
            [(found, found.expand(template)) for found in pattern.finditer(self.code)]
        )

    def edited(self, edits: list[tuple[re.Match[str], str]]) -> "Script":
        """Return the script with new text in place of some matches in `code`, given in order."""
        parts = []
        end = 0
        for found, new in edits:
            parts += [self.text[end : found.start()], new, "\n" * found[0].count("\n")]
            end = found.end()
        return _script("".join(parts) + self.text[end:])

    def place(self, found: re.Match[str]) -> str:
        """Describe a match in `code` for a message, as in "Merge in line 3"."""
        return f"{' '.join(found[0].split())} in line {_line_number(self.code, found.start())}"


def _blank(text: str) -> str:
    """Replace all but the line breaks by spaces."""
    return re.sub(r"[^\n]", " ", text)


def _line_number(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _script(text: str) -> Script:
    return Script(text, _QUOTED_OR_COMMENT.sub(lambda m: f'"{_blank(m[0][1:])}', text))


def _without_comments(content: bytes) -> Script:
    """Return the script in a file, or refuse one that Gmsh would split into other words."""
    text = decode(content).replace("\N{NO-BREAK SPACE}", " ") + "\n"
    text = _QUOTED_OR_COMMENT.sub(lambda m: _blank(m[0]) if m[0][0] == "/" else m[0], text)
    for quoted in _QUOTED_OR_COMMENT.finditer(text):
        if len(quoted[0].encode()) > _LONGEST_STRING:
            raise MeshError(
                f"has too long a string in line {_line_number(text, quoted.start())}. Shorten it."
            )
    if "\0" in text:
        raise MeshError("is not text. Save the script as UTF-8.")
    return _script(text)


def _with_variables_renamed(script: Script) -> Script:
    """Rename the variables and macros that are called like a refused command.

    The word is changed wherever it stands, so Gmsh can nowhere take it for that command.
    """
    names = {found[1] or found[2] for found in _DEFINITION.finditer(script.code)}
    words = {found[0] for name in names for found in _REFUSED_WORD.finditer(name)}
    uses = [found for found in _REFUSED_WORD.finditer(script.code) if found[0] in words]
    return script.edited([(found, f"{found[0]}_variable") for found in uses])


def _recorded(command: re.Match[str]) -> str:
    """Return a command, after an assignment that tells `gmsh_worker.py` that it has run."""
    line = _line_number(command.string, command.start())
    return f"tdbem_line_of_{command[0]} = {line}; {command[0]}"


def sanitised_script(content: bytes) -> Script:
    """Return a .geo script without its output statements, or refuse it.

    It is refused if it could do more than draw and mesh, such as run programs or read files.
    """
    script = _without_comments(content).substituted(_OUTPUT_STATEMENT, " ")
    script = script.substituted(_EXIT_STATEMENT, "Abort;")  # ends the script, but not Gmsh
    script = _with_variables_renamed(script)
    edits = list(_MESH_EDIT.finditer(script.code))
    if edits:
        script = script.edited([(found, _recorded(found)) for found in edits])
        script = script.substituted(_VOLUME_MESH_STATEMENT, "Mesh 2;")
    else:
        script = script.substituted(_MESH_STATEMENT, " ")
    found = _REFUSED_WORD.search(script.code)
    if found:
        raise MeshError(
            f"has {script.place(found)}, which {_REASONS[found[0]]}. Remove it. Or, if you trust "
            "the script, mesh it yourself with gmsh -2 and name the .msh file here."
        )
    return script


def skipped_commands(script: Script, own_mesh: bool) -> tuple[str, ...]:
    """Describe the script's commands on its mesh that have no effect on the mesh that is read.

    `own_mesh` tells that this is the script's own mesh, and not one made after it has ended.
    """
    patterns = [_SET_ORDER] if own_mesh else [_MESH_POLISH, _SET_ORDER]
    return tuple(script.place(m) for pattern in patterns for m in pattern.finditer(script.code))
