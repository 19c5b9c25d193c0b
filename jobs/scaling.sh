#!/usr/bin/env bash
# Submit a strong-scaling study: one case on each number of ranks, then a job that tabulates.
set -euo pipefail
USAGE="jobs/scaling.sh CASE -o DIR --ranks N,N,... [--set KEY=VALUE]... [-- SBATCH_OPTION...]"
# shellcheck source=jobs/common.sh
source "$(dirname "$(realpath "${BASH_SOURCE[0]}")")/common.sh"

read_arguments "$@"
[[ $RANKS =~ ^$COUNT(,$COUNT)+$ ]] ||
    refuse "--ranks must list two or more numbers of ranks, such as 1,2,4, not '$RANKS'."
mapfile -t counts < <(tr , '\n' <<<"$RANKS" | sort -nu)
prepare "$OUTPUT"

# An untimed run comes first, on the most ranks. It compiles the case's kernels and caches its mesh.
job=$(submit "$OUTPUT/warm-up" -%j --job-name=tdbem-scaling "--ntasks=${counts[-1]}" \
    -- warm "$OUTPUT/warm-up" "$CASE" "${OVERRIDES[@]}")

# Each job waits for the one before, so that they never compete for memory bandwidth.
for ranks in "${counts[@]}"; do
    rm -f -- "$OUTPUT/ranks-$ranks.seconds"
    job=$(submit "$OUTPUT/ranks-$ranks" -%j --job-name=tdbem-scaling "--ntasks=$ranks" \
        "--dependency=afterany:$job" -- time "$OUTPUT/ranks-$ranks" "$CASE" "${OVERRIDES[@]}")
done
collector=$(submit_collector "$job" speedups "$OUTPUT" "${counts[@]}")
echo "Submitted a warm-up and ${#counts[@]} runs. Job $collector will write $OUTPUT/scaling.csv" >&2
echo "$collector"
