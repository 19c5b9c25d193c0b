"""Python programs that run beside a rank, and know nothing of its MPI job."""

import os
import subprocess
import sys

_LAUNCHER_PREFIXES = "OMPI_", "PMI_", "PMIX_", "PRTE_", "ORTE_", "SLURM_"
GMSH_REMEDY = (
    "On Debian, run scripts/setup.sh; elsewhere, pip install gmsh, and see docs/install.md for "
    "the libraries that it needs."
)


def run_python(
    arguments: list[str], seconds: float, folder: str | None = None
) -> subprocess.CompletedProcess[str]:
    """Run this interpreter, and keep what it prints. Raises subprocess.TimeoutExpired."""
    # A library that is linked with MPI would otherwise try to join the job as this rank.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    return subprocess.run(
        [sys.executable, "-P", *arguments],
        cwd=folder,
        env=environment | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=seconds,
    )
