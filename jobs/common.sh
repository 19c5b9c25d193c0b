# shellcheck shell=bash disable=SC2034
# Sourced by the scripts beside it: the command line, the site settings and sbatch.
# What the user typed travels as arguments, and is never read as shell code.

JOBS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd -P)
COUNT='[1-9][0-9]{0,6}'

refuse() {
    printf '%s: %s\n' "$(basename "$0")" "$*" >&2
    exit 2
}

# Sets CASE, OUTPUT, RANKS, LEVELS, REFINE, and the arrays OVERRIDES, VARIED and EXTRA (for sbatch).
read_arguments() {
    CASE='' OUTPUT='' RANKS='' LEVELS='' REFINE='' OVERRIDES=() VARIED=() EXTRA=()
    while (($#)); do
        case $1 in
        -h | --help) echo "usage: $USAGE" && exit 0 ;;
        --) EXTRA=("${@:2}") && break ;;
        --ranks=* | --levels=* | --refine=* | --set=* | --vary=*)
            set -- "${1%%=*}" "${1#*=}" "${@:2}" && continue
            ;;
        -o | --ranks | --levels | --refine | --set | --vary)
            [[ -n ${2:-} ]] || refuse "$1 needs a value. Usage: $USAGE"
            [[ $USAGE == *"$1 "* ]] || refuse "unknown option $1. Usage: $USAGE"
            case $1 in
            -o) OUTPUT=$(realpath -ms -- "$2") ;;
            --ranks) RANKS=$2 ;;
            --levels) LEVELS=$2 ;;
            --refine) REFINE=$2 ;;
            --set) OVERRIDES+=("--set=$2") ;;
            --vary) VARIED+=("--vary=$2") ;;
            esac
            shift
            ;;
        -*) refuse "unknown option $1. Options for sbatch go after --. Usage: $USAGE" ;;
        *)
            [[ -z $CASE ]] || refuse "unexpected argument '$1'. Usage: $USAGE"
            CASE=$1
            ;;
        esac
        shift
    done
    [[ -n $CASE && -n $OUTPUT && -n $RANKS ]] ||
        refuse "CASE, -o and --ranks are required. Usage: $USAGE"
    [[ $OUTPUT != *\\* ]] || refuse "-o: SLURM cannot write a log to a path with a backslash."
}

need_count() {
    [[ $2 =~ ^$COUNT$ ]] || refuse "$1 must be a positive whole number, not '$2'."
}

# SLURM refuses two ways of asking for memory, so the user's must remove the site's.
yield_memory_options() {
    local option kept=() is_value=0 memory='^--mem(-per-cpu|-per-gpu)?(=|$)' asked=0
    # Inherited from a job that submits, they would clash inside the new job.
    unset SLURM_MEM_PER_CPU SLURM_MEM_PER_GPU SLURM_MEM_PER_NODE
    for option in "${EXTRA[@]}"; do
        [[ ! $option =~ $memory ]] || asked=1
    done
    ((asked)) || return 0
    unset SBATCH_MEM_PER_CPU SBATCH_MEM_PER_GPU SBATCH_MEM_PER_NODE
    for option in "${SBATCH_OPTIONS[@]}"; do
        if ((is_value)); then
            is_value=0
        elif [[ $option =~ $memory ]]; then
            [[ $option == *=* ]] || is_value=1
        else
            kept+=("$option")
        fi
    done
    SBATCH_OPTIONS=("${kept[@]}")
}

# prepare FOLDER [ARGUMENT...]: load the site's settings, and find mistakes before any job waits in
# the queue, by `tdbem ARGUMENT...` or else by `tdbem check`.
prepare() {
    SITE=$(realpath -ms -- "${TDBEM_SITE:-$JOBS/site.sh}")
    [[ -f $SITE ]] || refuse "TDBEM_SITE: there is no file $SITE."
    set +u # module systems and conda read unset variables
    # shellcheck source=jobs/site.sh
    source "$SITE"
    load_environment
    set -u
    yield_memory_options
    command -v sbatch >/dev/null || refuse "sbatch is not on PATH. Run this on a SLURM login node."
    command -v "$TDBEM" >/dev/null ||
        refuse "there is no command $TDBEM. Run scripts/setup.sh, or set TDBEM in $SITE."
    (($# > 1)) || set -- "$1" check "$CASE" "${OVERRIDES[@]}"
    "$TDBEM" "${@:2}" >&2
    mkdir -p -- "$1" || refuse "-o: cannot create the folder $1."
}

# submit LOG_STEM LOG_PATTERN SBATCH_OPTION... -- TASK ARGUMENT...: prints the job's number.
submit() {
    local log=${1//%/%%}$2.log options=() answer
    shift 2
    while [[ $1 != -- ]]; do
        options+=("$1")
        shift
    done
    answer=$(sbatch --parsable "--signal=USR1@$WARNING_SECONDS" --open-mode=append \
        "--output=$log" "${SBATCH_OPTIONS[@]}" "${EXTRA[@]}" "${options[@]}" \
        "$JOBS/task.sbatch" "$JOBS" "$SITE" "${@:2}") || return
    echo "${answer%%;*}" # a cluster's name may follow
}

# submit_collector JOB[:JOB]... TASK ARGUMENT...: one rank, once those jobs have ended in any way.
submit_collector() {
    submit "$OUTPUT/collect" -%j --job-name=tdbem-collect --nodes=1 --ntasks=1 \
        "--dependency=afterany:$1" -- "${@:2}"
}
