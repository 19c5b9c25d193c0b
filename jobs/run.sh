#!/usr/bin/env bash
# Submit one run. It writes a checkpoint before its time limit; the same command then resumes it.
set -euo pipefail
USAGE="jobs/run.sh CASE -o OUT.h5 --ranks N [--set KEY=VALUE]... [-- SBATCH_OPTION...]"
# shellcheck source=jobs/common.sh
source "$(dirname "$(realpath "${BASH_SOURCE[0]}")")/common.sh"

read_arguments "$@"
need_count --ranks "$RANKS"
[[ ! -d $OUTPUT ]] || refuse "-o: $OUTPUT is a folder. Name a file, such as result.h5."
prepare "$(dirname "$OUTPUT")"

job=$(submit "${OUTPUT%.h5}" -%j --job-name=tdbem-run "--ntasks=$RANKS" -- \
    run "$CASE" -o "$OUTPUT" "${OVERRIDES[@]}")
echo "Submitted job $job. Its log is ${OUTPUT%.h5}-$job.log" >&2
echo "$job"
