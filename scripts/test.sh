#!/usr/bin/env bash
# Run the tests: all serial ones, then those marked `mpi` on 2 and on 3 ranks.
# Arguments go to pytest each time, as in: scripts/test.sh tests/study -x
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

set_up "$ROOT/.venv" dev
use_one_machine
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

stage "on one rank" timeout --foreground --kill-after=10 2400 python -m pytest -q -m "not mpi" "$@"
for ranks in 2 3; do
    # Rank 0 reports. A rank that fails stops at once, so that the launcher ends the others.
    # shellcheck disable=SC2016
    stage "on $ranks ranks" on_ranks "$ranks" 900 bash -c '
        if ((OMPI_COMM_WORLD_RANK == 0)); then exec "$@"; fi
        report=$("$@" 2>&1) && exit
        status=$?
        ((status == 5)) || printf "Rank %s:\n%s\n" "$OMPI_COMM_WORLD_RANK" "$report"
        exit "$status"' rank \
        python -m pytest -q -x -m mpi --only-mpi -p no:cacheprovider "$@"
done
((ran)) || fail "the arguments select no test."
say "All tests passed"
