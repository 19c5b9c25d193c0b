#!/usr/bin/env bash
# Install Debian's MPI, PETSc and parallel HDF5, then Gmsh and this clone into a virtual environment.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

usage="usage: scripts/setup.sh [VENV]    (default: .venv in the clone)"
if [[ ${1:-} == -h || ${1:-} == --help ]]; then
    echo "$usage"
    exit 0
elif (($# > 1)) || [[ ${1:-} == -* ]]; then
    echo "$usage" >&2
    exit 2
fi

venv=$(realpath -ms -- "${1:-$ROOT/.venv}")
set_up "$venv"
say "Ready: $venv/bin/tdbem"
