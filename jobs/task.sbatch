#!/usr/bin/env bash
# The body of every job: task.sbatch JOBS SITE TASK ARGUMENT...
# SLURM runs a copy of this file, so the folder it came from arrives as an argument.
set -eo pipefail
# shellcheck disable=SC2034
JOBS=$1
# shellcheck source=jobs/site.sh
source "$2"
load_environment
set -u
# Under `sbatch --export=NONE`, srun would start the ranks without the modules just loaded.
export SLURM_EXPORT_ENV=ALL
# srun's --kill-on-bad-exit: without it, the other ranks would wait for a dead one.
export SLURM_KILL_BAD_EXIT=1
task=$3
shift 3

# SLURM sends its warning to the ranks themselves, so this shell has nothing to forward.
solve() {
    local status=0
    "${LAUNCHER[@]}" "$TDBEM" "$@" || status=$?
    ((status != 75)) || echo "Stopped with a checkpoint. Submit the same command again to resume."
    return "$status"
}

# Prints the wall time of `tdbem run ARGUMENT...`.
seconds() {
    local start milliseconds
    start=$(date +%s%N)
    "${LAUNCHER[@]}" "$TDBEM" run "$@" >&2 || return
    milliseconds=$((($(date +%s%N) - start) / 1000000))
    printf '%d.%03d\n' $((milliseconds / 1000)) $((milliseconds % 1000))
}

# warm_up STEM CASE OPTION...: solve the case only for what that leaves in the caches.
warm_up() {
    local status=0
    seconds "${@:2}" -o "$1.h5" >/dev/null || status=$?
    rm -f -- "$1.h5" "$1.h5.checkpoint"
    return "$status"
}

# time_run STEM CASE OPTION...: the repeat of a tiny run times the start-up; then the case is timed.
time_run() {
    local stem=$1 startup total
    local tiny=(disk --set geometry.elements=16 --set time.step=0.05 -o "$stem.h5")
    seconds "${tiny[@]}" >/dev/null
    startup=$(seconds "${tiny[@]}")
    rm -- "$stem.h5"
    total=$(seconds "${@:2}" -o "$stem.h5")
    echo "$total $startup" >"$stem.seconds"
}

# speedups DIR RANKS...: relative to the fewest ranks that finished.
speedups() {
    local folder=$1 ranks status=0 rows=()
    for ranks in "${@:2}"; do
        if [[ -f $folder/ranks-$ranks.seconds ]]; then
            rows+=("$ranks $(<"$folder/ranks-$ranks.seconds")")
        else
            echo "The run on $ranks ranks did not finish. See its log in $folder." >&2
            status=1
        fi
    done
    printf '%s\n' "${rows[@]}" | LC_ALL=C awk '
        BEGIN { print "ranks,seconds,startup_seconds,speedup,efficiency" }
        NR == 1 { ranks = $1; seconds = $2 }
        NF { printf "%d,%s,%s,%.2f,%.2f\n", $1, $2, $3, seconds / $2, seconds * ranks / ($2 * $1) }
    ' | tee "$folder/scaling.csv"
    return "$status"
}

case $task in
run) solve run "$@" --resume ;;
level) solve study "$@" --level "$SLURM_ARRAY_TASK_ID" ;;
sweep) solve sweep "$@" ;;
collect) "${LAUNCHER[@]}" "$TDBEM" study "$@" --collect ;;
warm) warm_up "$@" ;;
time) time_run "$@" ;;
speedups) speedups "$@" ;;
*) echo "task.sbatch: unknown task '$task'. Submit with a script of jobs/." >&2 && exit 2 ;;
esac
