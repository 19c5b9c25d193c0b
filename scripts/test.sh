#!/usr/bin/env bash
# Run the tests: all serial ones, on up to 4 cores, then those marked `mpi` on 2 and on 3 ranks.
# Arguments go to pytest each time, as in: scripts/test.sh tests/post -x
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

set_up "$ROOT/.venv" dev
use_one_machine
# Tests run side by side, so their ranks must neither claim a core nor spin on it.
export OMPI_MCA_mpi_yield_when_idle=1
export OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none
export PATH=$ROOT/.venv/bin:$PATH
cd "$ROOT"

selected=$# ran=0
# stage NAME COMMAND...: pytest's status 5 means no tests, which only a selection may cause.
stage() {
    local name=$1 status=0
    shift
    say "Tests $name"
    "$@" || status=$?
    case $status in
    0) ran=1 ;;
    5) ((selected)) || fail "there are no tests $name." ;;
    124 | 137) fail "the tests $name ran out of time or were killed." ;;
    *) fail "the tests $name failed." ;;
    esac
}

# parallel_tests RANKS ARGUMENT...: rank 0 reports as it goes, and the others only after a failure.
# Under `-m mpi4py` a rank that fails aborts the job; else it would wait for the others forever.
# Only a thread can time out a test that hangs inside MPI.
parallel_tests() {
    local ranks=$1 status=0 reports
    shift
    if (($#)); then # a selection may hold no parallel test
        python -m pytest --collect-only -m mpi "$@" >/dev/null || return
    fi
    reports=$(mktemp -d)
    # shellcheck disable=SC2016
    on_ranks "$ranks" 900 bash -c '
        rank=${PMIX_RANK:-$PMI_RANK}
        ((rank == 0)) || exec >"$0/rank-$rank" 2>&1
        exec "$@"' "$reports" python -m mpi4py -m pytest -q -x -m mpi --only-mpi \
        --timeout-method=thread -p no:cacheprovider "$@" || status=$?
    ((status == 0)) || tail -v -n 80 "$reports"/rank-*
    rm -r "$reports"
    return "$status"
}

# Or else each worker would compile all the kernels for itself. A failure shows in the tests.
compile_kernels() {
    say "Compiling the kernels"
    printf '%s\n' 2d 3d |
        timeout --foreground 900 xargs -n 1 -P 2 python tests/support/rehearse.py || true
}

((selected)) || compile_kernels
stage "on one rank" timeout --foreground --kill-after=10 2400 python -m pytest -q -m "not mpi" \
    --numprocesses=auto --maxprocesses=4 --dist=worksteal "$@"
stage "on 2 ranks" parallel_tests 2 "$@"
stage "on 3 ranks" parallel_tests 3 "$@"
((ran)) || fail "the arguments select no test."
say "All tests passed"
