"""Meshing with Gmsh, in a process of its own: what it prints, or how it ends, cannot harm the run.

The first mesh of each task is kept. So all ranks, and a resumed run, have the same one even if
their processors round differently or Gmsh has been updated.

A .geo file is a program. Only one that draws, and does nothing else, is handed to Gmsh.

A case may come from someone else, so its script must not run commands or write files. Nor may it
read any, since a resume relies on the hash of the one file that the case names.
"""

import hashlib
import json
import os
import re
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from tdbem_mpi.mesh.generate.subdivision import MAX_ELEMENTS
from tdbem_mpi.mesh.io.gmsh_file import GmshFile, read_gmsh
from tdbem_mpi.mesh.io.raw_mesh import FileError
from tdbem_mpi.runtime.caches import private_folder
from tdbem_mpi.runtime.launcher import GMSH_REMEDY, run_python
from tdbem_mpi.runtime.messages import BadKeyError
from tdbem_mpi.runtime.text import decode

_WORKER = Path(__file__).with_name("gmsh_worker.py")
_SECONDS = 300
LOWER_H = "Lower h, or name the STEP file that it was made from."
_REMEDIES = {
    ".geo": "Open it in Gmsh, and mend what that reports.",
    ".step": "Try another h, or export it again with its faults mended.",
    ".npz": LOWER_H,
}


class MeshingError(FileError):
    """Gmsh ran, and failed. Other settings may succeed."""


def too_fine(count: float) -> FileError:
    return FileError(
        f"would get about {float(f'{count:.2g}'):,.0f} triangles, and the limit is "
        f"{MAX_ELEMENTS:,}. Raise h, and check the units and the scale.",
        "h",
    )


def _failure(kind: str, text: str, suffix: str) -> FileError:
    if kind == "fine":
        return too_fine(float(text))
    if kind == "missing":
        need = "be remeshed to h" if suffix == ".npz" else "be meshed"
        return FileError(
            f"needs Gmsh to {need}, which cannot be loaded ({text[:200]}). {GMSH_REMEDY}"
        )
    text = re.sub(r"'[^']*part\.\w+',? ?", "", text)[:300].rstrip(".")
    return MeshingError(f"cannot be meshed. Gmsh reports: {text}. {_REMEDIES[suffix]}")


def _run(content: bytes, suffix: str, h: float | None) -> bytes:
    task = {"name": f"part{suffix}", "h": h, "most": MAX_ELEMENTS, "seconds": _SECONDS + 5}
    with tempfile.TemporaryDirectory(prefix="tdbem-gmsh-") as name:
        folder = Path(name)
        (folder / f"part{suffix}").write_bytes(content)
        (folder / "task.json").write_text(json.dumps(task))
        try:
            status = run_python([str(_WORKER)], _SECONDS, name).returncode
        except subprocess.TimeoutExpired:
            raise FileError(
                f"was not meshed within {_SECONDS} s. Use larger elements, or mesh it yourself "
                "with gmsh -2 and name the .msh file here."
            ) from None
        if (folder / "failure.json").exists():
            kind, text = json.loads((folder / "failure.json").read_text())
            raise _failure(kind, text, suffix)
        if status or not (folder / "mesh.msh").exists():
            ending = signal.strsignal(-status) if status < 0 else f"status {status}"
            raise MeshingError(
                f"cannot be meshed: Gmsh ended early ({ending}). {_REMEDIES[suffix]}"
            )
        return (folder / "mesh.msh").read_bytes()


def _cache_folder() -> Path | None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(home, "tdbem_mpi", "meshes")
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else private_folder("meshes")


def _keep(mesh: bytes, path: Path) -> None:
    """A link cannot replace a file, so the first of several ranks wins, and with a whole file."""
    with suppress(OSError), tempfile.NamedTemporaryFile(dir=path.parent) as file:
        file.write(mesh)
        file.flush()
        os.link(file.name, path)


def _kept(path: Path) -> GmshFile | None:
    try:
        return read_gmsh(path.read_bytes(), path.name, "")
    except BadKeyError:  # as after a crash of the machine
        with suppress(OSError):
            path.unlink()
    except OSError:
        pass
    return None


def mesh_with_gmsh(content: bytes, suffix: str, h: float | None) -> GmshFile:
    """Second-order triangles on a .geo or .step file, or on the patches in an .npz file."""
    digest = hashlib.sha256(_WORKER.read_bytes() + f"{suffix} {h!r} ".encode() + content)
    folder = _cache_folder()
    path = folder and folder / f"{digest.hexdigest()[:32]}.msh"
    if path and (file := _kept(path)):
        return file
    try:
        mesh = _run(content, suffix, h)
    except OSError as error:
        raise FileError(
            f"cannot be meshed ({error.strerror}). Set TMPDIR to a folder with some free space."
        ) from None
    if b"$EndElements" not in mesh:
        raise FileError("draws no surface. Add the surfaces and the volume of the body.")
    if path:
        _keep(mesh, path)
    return (path and _kept(path)) or read_gmsh(mesh, "", "")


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
