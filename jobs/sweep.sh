#!/usr/bin/env bash
# Submit a sweep as one job, so that its cases share their assembly. The same command resumes it.
set -euo pipefail
USAGE="jobs/sweep.sh CASE --vary KEY=V1,V2,... [--vary ...] -o DIR --ranks N"
USAGE+=" [--set KEY=VALUE]... [-- SBATCH_OPTION...]"
# shellcheck source=jobs/common.sh
source "$(dirname "$(realpath "${BASH_SOURCE[0]}")")/common.sh"

read_arguments "$@"
need_count --ranks "$RANKS"
((${#VARIED[@]})) || refuse "--vary is required. Usage: $USAGE"
sweep=("$CASE" "${VARIED[@]}" -o "$OUTPUT" "${OVERRIDES[@]}")
prepare "$OUTPUT" sweep "${sweep[@]}" --dry-run

job=$(submit "$OUTPUT/sweep" -%j --job-name=tdbem-sweep "--ntasks=$RANKS" -- sweep "${sweep[@]}")
echo "Submitted job $job. It will write $OUTPUT/sweep.csv, and logs to $OUTPUT/sweep-$job.log" >&2
echo "$job"
