"""Meshing a CAD drawing with Gmsh, in a subprocess, so that its output or a crash harms no run.

The first mesh of each drawing and size is cached. So a resumed run gets the same mesh, even if its
processor rounds differently or Gmsh has been updated.
"""

import hashlib
import json
import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tdbem_mpi.mesh.generate.subdivision import MAX_ELEMENTS
from tdbem_mpi.mesh.io.geo_script import sanitised_script, skipped_commands
from tdbem_mpi.mesh.io.gmsh_file import read_gmsh
from tdbem_mpi.mesh.io.raw_mesh import MeshError, RawMesh, listing
from tdbem_mpi.mesh.io.step_names import step_names
from tdbem_mpi.runtime.caches import private_folder
from tdbem_mpi.runtime.launcher import GMSH_REMEDY, run_python
from tdbem_mpi.runtime.messages import BadKeyError

_WORKER = Path(__file__).with_name("gmsh_worker.py")
_SECONDS = 300  # time limit for one mesh, so that an endless script cannot hang a run
LOWER_H = "Lower h, or name the STEP file that it was made from."
_REMEDIES = {
    ".geo": "Open it in Gmsh, and mend what that reports.",
    ".step": "Try another h, or export it again with its faults mended.",
    ".npz": LOWER_H,
}
# A program gets these signals by a fault of its own. Any other is sent to it from outside.
_CRASHES = signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE, signal.SIGILL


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

    `kind` is "missing" (no Gmsh), "fine" (too many triangles, as counted in `text`), "unmeshed"
    (the command `text` of a script edits an incomplete mesh) or "failed".
    """
    if kind == "fine":
        return too_many_triangles(float(text))
    if kind == "unmeshed":
        return MeshError(
            f"has {text}, which edits a mesh, but the script does not mesh all that it draws. Put "
            '"Mesh 2;" after the drawing and before that command, or remove the command.'
        )
    if kind == "missing":
        need = "be remeshed to h" if suffix == ".npz" else "be meshed"
        return MeshError(
            f"needs Gmsh to {need}, which cannot be loaded ({text[:200]}). {GMSH_REMEDY}"
        )
    text = re.sub(r"'[^']*part\.\w+',? ?", "", text)[:300].rstrip(".")
    return MeshingError(f"cannot be meshed. Gmsh reports: {text}. {_REMEDIES[suffix]}")


def _early_end_error(status: int, suffix: str) -> MeshError:
    """Return the error for a worker that left no result. A negative `status` is a signal."""
    ending = signal.strsignal(-status) if status < 0 else f"status {status}"
    if status < 0 and -status not in _CRASHES:
        return MeshError(
            f"was not meshed, because Gmsh was stopped from outside ({ending}). Run it again. If "
            "the system stopped it for lack of memory or time, allow more, or raise h."
        )
    return MeshingError(f"cannot be meshed: Gmsh ended early ({ending}). {_REMEDIES[suffix]}")


def _run_worker(files: Mapping[str, bytes], suffix: str, h: float | None) -> bytes:
    """Run `gmsh_worker.py` on `files` in a temporary folder, and return the .msh that it writes."""
    with tempfile.TemporaryDirectory(prefix="tdbem-gmsh-") as name:
        folder = Path(name)
        task = {
            "folder": str(folder.absolute()),
            "name": f"part{suffix}",
            "h": h,
            "max_triangles": MAX_ELEMENTS,
            "seconds": _SECONDS + 5,
        }
        for file, content in files.items():
            (folder / file).write_bytes(content)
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
            raise _early_end_error(status, suffix)
        return (folder / "mesh.msh").read_bytes()


def _cache_folder() -> Path | None:
    """Return the user's folder of cached meshes, or a private one if that is not writable."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(home, "tdbem_mpi", "meshes")
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else private_folder("meshes")


def _write_cached(mesh: bytes, path: Path) -> None:
    """Cache a mesh atomically. A hard link cannot replace a file, so the first process wins."""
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


def mesh_with_gmsh(
    content: bytes, suffix: str, h: float | None, other_files: Mapping[str, bytes] | None = None
) -> RawMesh:
    """Return second-order triangles of size `h` on the surfaces of a drawing.

    `suffix` tells what `content` is: ".geo", ".step", or ".npz" for the patches from
    `remeshing.py`. `other_files` are further inputs of the worker, by name.
    """
    files = {f"part{suffix}": content, **(other_files or {})}
    digest = hashlib.sha256(_WORKER.read_bytes() + f"{suffix} {h!r} ".encode())
    for file in files.values():
        digest.update(file)
    folder = _cache_folder()
    path = folder and folder / f"{digest.hexdigest()[:32]}.msh"
    cached = _read_cached(path) if path else None
    if cached:
        return cached
    try:
        mesh = _run_worker(files, suffix, h)
    except OSError as error:
        raise MeshError(
            f"cannot be meshed ({error.strerror}). Set TMPDIR to a folder with some free space."
        ) from None
    if b"$EndElements" not in mesh:
        raise MeshError("draws no surface. Add the surfaces and the volume of the body.")
    if path:
        _write_cached(mesh, path)
    return (path and _read_cached(path)) or read_gmsh(mesh, "", "")


def mesh_script(content: bytes, h: float | None) -> RawMesh:
    """Return the mesh of a .geo script: of size `h`, or the script's own if it edits that.

    The script's own mesh has the format "msh", since it no longer follows the drawing.
    """
    script = sanitised_script(content)
    raw = mesh_with_gmsh(script.text.encode(), ".geo", h)
    own_mesh = any(block.cell.order == 1 for block in raw.blocks_of(2))
    skipped = raw.skipped + skipped_commands(script, own_mesh)
    return replace(raw, skipped=skipped, format="msh" if own_mesh else "geo")


def mesh_step(content: bytes, h: float | None) -> RawMesh:
    """Return the mesh of a STEP file, with a side for each face's number and for each name."""
    names = step_names(content)
    raw = mesh_with_gmsh(content, ".step", h, names.files)
    found = set(raw.groups(2).values())
    lost = [f"'{name}'" for name in names.sides if name not in found]
    skipped = (f"the naming of faces as {listing(lost)}",) if lost else ()
    return replace(raw, skipped=raw.skipped + skipped, format="step")
