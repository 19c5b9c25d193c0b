"""`tdbem doctor`: report on the installation, and say how to mend what is broken.

Each check imports its own libraries, since any of them may be missing or broken.
"""

import argparse
import importlib
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from tdbem_mpi._version import __version__
from tdbem_mpi.cli import is_root
from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime.caches import PRIVATE_PREFIX
from tdbem_mpi.runtime.launcher import GMSH_REMEDY, LAUNCHER_REMEDY, launcher_mismatch, run_python

_PACKAGES = ("numpy", "scipy", "numba", "pydantic", "matplotlib", "tqdm", "threadpoolctl")
# The bounds of pyproject.toml that a system's own packages may well break. Older releases crash.
OLDEST = {"numba": "0.59.1", "scipy": "1.11.3"}
UNTESTED_NUMBA = "0.69"  # and later
_NUMBA_REMEDY = f"Run: pip install 'numba>={OLDEST['numba']},<{UNTESTED_NUMBA}'"
_INSTALL = "On Debian, run scripts/setup.sh; elsewhere, see docs/guides/install.md."


@dataclass(frozen=True)
class Finding:
    """The outcome of one check.

    The state "warning" means that runs work, but slowly or in part, and "broken" that they fail.
    """

    state: Literal["ok", "warning", "broken"]
    text: str
    remedy: str = ""


def _reason(error: Exception) -> str:
    """Return an unexpected failure as one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def _python() -> Finding:
    """Report the versions of Python and of this package."""
    found = f"{platform.python_version()} on {platform.machine()}, at {sys.executable}"
    return Finding("ok", f"{found}; tdbem_mpi {__version__}")


def _release(version: str) -> tuple[int, ...]:
    """Return the leading numbers of a version, such as (0, 61, 2) for "0.61.2rc1"."""
    numbers = re.split(r"[^\d.]", version)[0]
    return tuple(int(number) for number in numbers.split(".") if number)


def _packages() -> Finding:
    """Check that the required Python packages import, in versions that work."""
    versions = {name: importlib.import_module(name).__version__ for name in _PACKAGES}
    text = ", ".join(f"{name} {version}" for name, version in versions.items())
    for name, oldest in OLDEST.items():
        if _release(versions[name]) < _release(oldest):
            remedy = _NUMBA_REMEDY if name == "numba" else f"Run: pip install '{name}>={oldest}'"
            return Finding("broken", text, f"This {name} is too old, and crashes. {remedy}")
    if _release(versions["numba"]) >= _release(UNTESTED_NUMBA):
        return Finding("warning", text, f"This numba is newer than any tested. {_NUMBA_REMEDY}")
    if _release(versions["threadpoolctl"]) < (3, 5):
        remedy = "SciPy's BLAS will take all cores. Run: pip install 'threadpoolctl>=3.5'"
        return Finding("warning", text, remedy)
    return Finding("ok", text)


def _caches() -> Finding:
    """Check that compiled kernels can be cached in a lasting folder."""
    import matplotlib

    from tdbem_mpi.runtime.compiled import cache_folder

    kernels = cache_folder()
    fonts = matplotlib.get_cachedir()
    remedy = "Set NUMBA_CACHE_DIR to a lasting folder that you can write."
    if kernels is None:
        return Finding("warning", "no folder can be written, so every run compiles", remedy)
    text = f"kernels in {kernels}, fonts in {fonts}"
    if kernels.parents[1].name.startswith(PRIVATE_PREFIX):
        return Finding("warning", f"{text}; the installation and home are read-only", remedy)
    return Finding("ok", text)


def _kernels() -> Finding:
    """Collective. Compile and run a tiny kernel that uses numba's private interface."""

    def trial() -> None:
        from tdbem_mpi.runtime.trial_kernel import run_trial_kernel

        run_trial_kernel()

    mpi = sys.modules.get("mpi4py.MPI")
    try:
        if mpi is None:
            trial()
        else:
            from tdbem_mpi.runtime.parallel import root_first

            root_first(mpi.COMM_WORLD, trial)
    except CaseError as error:
        return Finding("broken", str(error))
    except Exception as error:
        return Finding("broken", _reason(error), _NUMBA_REMEDY)
    return Finding("ok", "a trial kernel with vector instructions compiles and runs")


def _mpi() -> Finding:
    """Start MPI, and check that the launcher belongs to the same MPI library."""
    import mpi4py
    from mpi4py import MPI

    size = MPI.COMM_WORLD.size
    library = " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())
    text = f"{library}, mpi4py {mpi4py.__version__}"
    if mismatch := launcher_mismatch(size):
        return Finding("broken", f"{text}, {mismatch}", LAUNCHER_REMEDY)
    return Finding("ok", f"{text}, {size} rank{'s' * (size > 1)}")


def _petsc() -> Finding:
    """Check that PETSc loads, and has real, double-precision scalars."""
    import numpy as np

    try:
        from tdbem_mpi.runtime.petsc import PETSc, options_origin
    except CaseError as error:
        return Finding("broken", str(error))

    version = ".".join(map(str, PETSc.Sys.getVersion()))
    text = f"{version}, {np.dtype(PETSc.ScalarType)} scalars"
    return Finding("ok", f"{text}; {options_origin()} in force")


def _hdf5() -> Finding:
    """Check that h5py can write a file through MPI-IO."""
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
    import h5py

    text = f"{h5py.version.hdf5_version}, h5py {h5py.__version__}"
    if not h5py.get_config().mpi:
        remedy = f"Rank 0 will write results alone. For an h5py with MPI: {_INSTALL}"
        return Finding("warning", f"{text}, without MPI", remedy)
    from mpi4py import MPI

    with tempfile.TemporaryDirectory() as folder:
        # Open MPI names a semaphore after the file, so the name must be unique.
        path = os.path.join(folder, f"{os.path.basename(folder)}.h5")
        with h5py.File(path, "w", driver="mpio", comm=MPI.COMM_SELF) as file:
            file["trial"] = [1.0]
    return Finding("ok", f"{text}, writes through MPI-IO")


def _blas_libraries() -> list[dict[str, str]]:
    """Return threadpoolctl's description of each loaded BLAS library."""
    import numpy  # noqa: F401  (loads the library that threadpoolctl looks for)
    import threadpoolctl

    return [info for info in threadpoolctl.threadpool_info() if info["user_api"] == "blas"]


def _blas() -> Finding:
    """Check that NumPy uses an optimised BLAS."""
    names = [
        " ".join(filter(None, (info["internal_api"], info["version"], info.get("architecture"))))
        for info in _blas_libraries()
    ]
    if not names:
        remedy = "Matrix products will be slow. Install OpenBLAS (Debian: libopenblas0-pthread)."
        return Finding("warning", "no optimised library", remedy)
    return Finding("ok", ", ".join(sorted(set(names))))


def _threads() -> Finding:
    """Check that the environment asks for no more than one BLAS thread on each rank."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    text = f"{cores} core{'s' * (cores != 1)} open to this process"
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "")
        if value not in ("", "1"):
            remedy = f"One thread a rank is fastest when every core has a rank: unset {name}."
            return Finding("warning", f"{text}; {name}={value}", remedy)
    return Finding("ok", f"{text}; one BLAS thread a rank")


def _gmsh() -> Finding:
    """Check that Gmsh starts in a process of its own, as a run would start it."""
    trial = "import gmsh; gmsh.initialize(['gmsh'], False); print('\\n' + gmsh.__version__)"
    try:
        done = run_python(["-c", trial], 60)
        if done.returncode == 0:
            return Finding("ok", done.stdout.split()[-1])
        reason = done.stderr.strip().rpartition("\n")[2][:200] or f"status {done.returncode}"
    except subprocess.TimeoutExpired:
        reason = "it does not start"
    remedy = f"Only .geo and STEP files, and remeshing, need it. {GMSH_REMEDY}"
    return Finding("warning", reason, remedy)


_CHECKS: dict[str, Callable[[], Finding]] = {
    "MPI": _mpi,  # first, so that every rank knows whether it is the one that prints
    "Python": _python,
    "Packages": _packages,
    "Caches": _caches,
    "Kernels": _kernels,
    "PETSc": _petsc,
    "HDF5": _hdf5,
    "BLAS": _blas,
    "Threads": _threads,
    "Gmsh": _gmsh,
}


def _worst_of_ranks(finding: Finding) -> Finding:
    """Collective. Return rank 0's finding, unless only another rank's installation is broken."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None:
        return finding
    findings = mpi.COMM_WORLD.allgather(finding)
    for rank, other in enumerate(findings):
        if other.state == "broken" and findings[0].state != "broken":
            return Finding("broken", f"on rank {rank}: {other.text}", other.remedy)
    return findings[0]


def examine() -> Iterator[tuple[str, Finding]]:
    """Run the checks, and yield each topic with its finding.

    Each is yielded as soon as it is known, in case a later check aborts the process.
    """
    for topic, check in _CHECKS.items():
        try:
            finding = check()
        except Exception as error:
            finding = Finding("broken", _reason(error), _INSTALL)
        yield topic, _worst_of_ranks(finding)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the help text of `tdbem doctor`, which has no arguments."""
    parser.epilog = "Run it under mpirun or srun too. The exit status is 1 if anything is broken."


def run(options: argparse.Namespace) -> int:
    """Print all findings, and return the exit status: 1 if anything is broken."""
    broken = False
    for topic, finding in examine():
        broken |= finding.state == "broken"
        if is_root():
            print(f"{finding.state:<8}{topic:<10}{finding.text}", flush=True)
            if finding.remedy:
                print(f"{'':<18}{finding.remedy}", flush=True)
    # A launcher kills the job when one rank fails, so only the rank that prints may do so.
    return int(broken and is_root())
