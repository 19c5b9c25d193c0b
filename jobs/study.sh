#!/usr/bin/env bash
# Submit a refinement study: a job array with one task a level, then a job that tabulates them.
set -euo pipefail
USAGE="jobs/study.sh CASE -o DIR --levels N --ranks N [--refine both|space|time]"
USAGE+=" [--set KEY=VALUE]... [-- SBATCH_OPTION...]"
# shellcheck source=jobs/common.sh
source "$(dirname "$(realpath "${BASH_SOURCE[0]}")")/common.sh"

read_arguments "$@"
need_count --ranks "$RANKS"
need_count --levels "$LEVELS"
((LEVELS >= 2)) || refuse "--levels must be at least 2."
[[ $REFINE =~ ^(both|space|time)?$ ]] ||
    refuse "--refine must be both, space or time, not '$REFINE'."
prepare "$OUTPUT"

study=("$CASE" --levels "$LEVELS" -o "$OUTPUT" "${OVERRIDES[@]}")
[[ -z $REFINE ]] || study+=(--refine "$REFINE")
array=$(submit "$OUTPUT/level" -%a-%A --job-name=tdbem-level "--ntasks=$RANKS" \
    "--array=0-$((LEVELS - 1))" -- level "${study[@]}")
collector=$(submit_collector "$array" collect "${study[@]}")
echo "Submitted the levels as array $array. Job $collector will write $OUTPUT/study.txt" >&2
echo "$collector"
