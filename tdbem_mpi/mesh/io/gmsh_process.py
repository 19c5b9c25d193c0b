"""Meshing a CAD drawing with Gmsh, in a subprocess, so that its output or a crash harms no run.

The first mesh of each drawing and size is cached. So all ranks, and a resumed run, get the same
mesh even if their processors round differently or Gmsh has been updated.

A .geo file is a program, and a case may come from someone else. So a script is passed to Gmsh only
if it runs no commands and writes no files. Nor may it read any, since resuming relies on the hash
of the one file that the case names.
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
from tdbem_mpi.mesh.io.gmsh_file import read_gmsh
from tdbem_mpi.mesh.io.raw_mesh import MeshError, RawMesh
from tdbem_mpi.runtime.caches import private_folder
from tdbem_mpi.runtime.launcher import GMSH_REMEDY, run_python
from tdbem_mpi.runtime.messages import BadKeyError
from tdbem_mpi.runtime.text import decode

_WORKER = Path(__file__).with_name("gmsh_worker.py")
_SECONDS = 300  # time limit for one mesh, so that an endless script cannot hang a run
LOWER_H = "Lower h, or name the STEP file that it was made from."
_REMEDIES = {
    ".geo": "Open it in Gmsh, and mend what that reports.",
    ".step": "Try another h, or export it again with its faults mended.",
    ".npz": LOWER_H,
}

# The commands that a .geo script must not use, by the reason that the refusal gives.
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
_WORD_START = r"(?:(?<![A-Za-z_])|(?<=If)|(?<=For)|(?<=Else)|(?<=Return))"
_BOUNDING_BOX_OPTION = r"General\s*\.\s*(?:Min[XYZ]|Max[XYZ]|BoundingBoxSize)\b"
_REFUSED_WORD = re.compile(
    rf"{_WORD_START}(?!{_BOUNDING_BOX_OPTION})(?:{'|'.join(_REASONS)})\b", re.ASCII
)
# What a script does for its own display and output has no bearing on the body.
_OUTPUT_STATEMENT = re.compile(
    r"(?<![\w.])(?:(?:General|Print|Solver)\s*\.\s*[\w.]+\s*=[^;]*|Save\s[^;]*|Save\"[^;]*"
    r"|Printf\s*\([^;]*|Mesh\s+[123]\s*|Exit\s*);",
    re.ASCII,
)
_QUOTED_OR_COMMENT = re.compile(r"\"[^\"]*\"|'[^']*'|//[^\n]*|/\*.*?\*/", re.DOTALL)
_LONGEST_STRING = 1000  # bytes; beyond its limit, Gmsh would read the rest as commands


class MeshingError(MeshError):
    """Gmsh ran and failed. Another element size or algorithm may succeed."""


def too_many_triangles(count: float) -> MeshError:
    """Return the refusal of an element size that would give about `count` triangles."""
    return MeshError(
        f"would get about {float(f'{count:.2g}'):,.0f} triangles, and the limit is "
        f"{MAX_ELEMENTS:,}. Raise h, and check the units and the scale.",
        "h",
    )


def _worker_error(kind: str, text: str, suffix: str) -> MeshError:
    """Return the error for a failure of `gmsh_worker.py` on a file of the type `suffix`.

    `kind` is "missing" (no Gmsh), "fine" (too many triangles, as counted in `text`) or "failed".
    """
    if kind == "fine":
        return too_many_triangles(float(text))
    if kind == "missing":
        need = "be remeshed to h" if suffix == ".npz" else "be meshed"
        return MeshError(
            f"needs Gmsh to {need}, which cannot be loaded ({text[:200]}). {GMSH_REMEDY}"
        )
    text = re.sub(r"'[^']*part\.\w+',? ?", "", text)[:300].rstrip(".")
    return MeshingError(f"cannot be meshed. Gmsh reports: {text}. {_REMEDIES[suffix]}")


def _run_worker(content: bytes, suffix: str, h: float | None) -> bytes:
    """Run `gmsh_worker.py` on a file in a temporary folder, and return the .msh that it writes."""
    task = {"name": f"part{suffix}", "h": h, "max_triangles": MAX_ELEMENTS, "seconds": _SECONDS + 5}
    with tempfile.TemporaryDirectory(prefix="tdbem-gmsh-") as name:
        folder = Path(name)
        (folder / f"part{suffix}").write_bytes(content)
        (folder / "task.json").write_text(json.dumps(task))
        try:
            status = run_python([str(_WORKER)], _SECONDS, name).returncode
        except subprocess.TimeoutExpired:
            raise MeshError(
                f"was not meshed within {_SECONDS} s. Use larger elements, or mesh it yourself "
                "with gmsh -2 and name the .msh file here."
            ) from None
        if (folder / "failure.json").exists():
            kind, text = json.loads((folder / "failure.json").read_text())
            raise _worker_error(kind, text, suffix)
        if status or not (folder / "mesh.msh").exists():
            ending = signal.strsignal(-status) if status < 0 else f"status {status}"
            raise MeshingError(
                f"cannot be meshed: Gmsh ended early ({ending}). {_REMEDIES[suffix]}"
            )
        return (folder / "mesh.msh").read_bytes()


def _cache_folder() -> Path | None:
    """Return the user's folder of cached meshes, or a private one if that is not writable."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(home, "tdbem_mpi", "meshes")
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else private_folder("meshes")


def _write_cached(mesh: bytes, path: Path) -> None:
    """Cache a mesh atomically. A hard link cannot replace a file, so the first rank wins."""
    with suppress(OSError), tempfile.NamedTemporaryFile(dir=path.parent) as file:
        file.write(mesh)
        file.flush()
        os.link(file.name, path)


def _read_cached(path: Path) -> RawMesh | None:
    """Return the cached mesh, or None if there is none. A damaged one is deleted."""
    try:
        return read_gmsh(path.read_bytes(), path.name, "")
    except BadKeyError:  # as after a crash of the machine
        with suppress(OSError):
            path.unlink()
    except OSError:
        pass
    return None


def mesh_with_gmsh(content: bytes, suffix: str, h: float | None) -> RawMesh:
    """Return second-order triangles of size `h` on the surfaces of a drawing.

    `suffix` tells what `content` is: ".geo", ".step", or ".npz" for the patches from
    `remeshing.py`.
    """
    digest = hashlib.sha256(_WORKER.read_bytes() + f"{suffix} {h!r} ".encode() + content)
    folder = _cache_folder()
    path = folder and folder / f"{digest.hexdigest()[:32]}.msh"
    cached = _read_cached(path) if path else None
    if cached:
        return cached
    try:
        mesh = _run_worker(content, suffix, h)
    except OSError as error:
        raise MeshError(
            f"cannot be meshed ({error.strerror}). Set TMPDIR to a folder with some free space."
        ) from None
    if b"$EndElements" not in mesh:
        raise MeshError("draws no surface. Add the surfaces and the volume of the body.")
    if path:
        _write_cached(mesh, path)
    return (path and _read_cached(path)) or read_gmsh(mesh, "", "")


def _blank(text: str) -> str:
    """Replace all but the line breaks by spaces."""
    return re.sub(r"[^\n]", " ", text)


def _line_number(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def sanitised_script(content: bytes) -> bytes:
    """Return a .geo script without its comments and output statements, or refuse it.

    It is refused if it could do more than define geometry, such as run programs or read files.
    Line numbers are preserved, so Gmsh's messages refer to the user's file.
    """
    text = decode(content).replace("\N{NO-BREAK SPACE}", " ") + "\n"
    text = _QUOTED_OR_COMMENT.sub(lambda m: _blank(m[0]) if m[0][0] == "/" else m[0], text)
    for quoted in _QUOTED_OR_COMMENT.finditer(text):
        if len(quoted[0].encode()) > _LONGEST_STRING:
            raise MeshError(
                f"has too long a string in line {_line_number(text, quoted.start())}. Shorten it."
            )
    code = _QUOTED_OR_COMMENT.sub(lambda m: f'"{_blank(m[0][1:])}', text)
    if "\0" in text:
        raise MeshError("is not text. Save the script as UTF-8.")
    letters = list(text)
    for statement in _OUTPUT_STATEMENT.finditer(code):
        letters[statement.start() : statement.end()] = _blank(statement[0])
    code = _OUTPUT_STATEMENT.sub(lambda m: _blank(m[0]), code)
    found = _REFUSED_WORD.search(code)
    if found:
        raise MeshError(
            f"has {found[0]} in line {_line_number(code, found.start())}, which "
            f"{_REASONS[found[0]]}. Remove it. Or, if you trust the script, mesh it yourself with "
            "gmsh -2 and name the .msh file here."
        )
    return "".join(letters).encode()
