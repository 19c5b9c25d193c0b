"""Meshing with Gmsh, in a process of its own: what it prints, or how it ends, cannot harm the run.

The first mesh of each task is kept. So all ranks, and a resumed run, have the same one even if
their processors round differently or Gmsh has been updated.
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

from tdbem_mpi.geometry.gmsh_file import GmshFile, read_gmsh
from tdbem_mpi.geometry.meshing import MAX_ELEMENTS
from tdbem_mpi.geometry.solid.files.model import FileError
from tdbem_mpi.runtime.caches import private_folder
from tdbem_mpi.runtime.children import GMSH_REMEDY, run_python
from tdbem_mpi.runtime.messages import BadKeyError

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
