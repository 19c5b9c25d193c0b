#!/usr/bin/env bash
# Run the scripts of jobs/ through a real sbatch, on a private two-node SLURM. Needs root.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

if [[ ${1:-} != --inside ]]; then
    [[ $# -le 1 && ${1:-} != -* ]] || fail "usage: scripts/check_slurm.sh [VENV]"
    ((EUID == 0)) || fail "a private SLURM needs root. Run this with sudo."
    venv=$(realpath -ms -- "${1:-$ROOT/.venv}")
    set_up "$venv"
    exec "$ROOT/scripts/private_slurm.sh" "$ROOT/scripts/check_slurm.sh" --inside "$venv"
fi

venv=$2
folder=$(mktemp -d -t "tdbem 100% check.XXXXXX") # the name tests the scripts' quoting
cd "$folder"
trap '(($? == 0)) && rm -rf "$folder" || say "The logs are in $folder"' EXIT
export TMPDIR=$NODE_LOCAL TDBEM_SITE=$folder/site.sh
cat >tdbem <<END
#!/bin/bash
[[ -z \$SLURM_PROCID ]] || echo "Rank \$SLURM_PROCID is on \$(hostname)"
exec $(printf %q "$venv/bin/tdbem") "\$@"
END
chmod +x tdbem
{
    cat "$ROOT/jobs/site.sh"
    printf 'TDBEM=%q\n' "$folder/tdbem"
} >"$TDBEM_SITE"

# await WHAT COMMAND...
await() {
    for _ in {1..3000}; do
        "${@:2}" && return 0
        sleep 0.2
    done
    fail "$1 did not happen within 10 minutes."
}
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }
logged_or_ended() { grep -qs "$1" "$2" || queue_is_empty; }

# finish JOB STATUS: wait for all jobs, and check the exit status of one.
finish() {
    await "the end of job $1" queue_is_empty
    [[ $(scontrol show job "$1") == *"ExitCode=$2:0"* ]] ||
        fail "job $1 did not end with status $2."
}

# on_both_nodes TIMES LOG: the job of this log has started so many times, on both nodes each time.
on_both_nodes() {
    [[ $(grep -c "Rank 0 is on node1" "$2") == "$1" && $(grep -c "is on node2" "$2") -ge $1 ]] ||
        fail "$2 does not show ranks on both nodes."
}
bytes_from_node2() { awk '$1 == "veth1:" { print $2 }' /proc/net/dev; }

# holds EXPRESSION FILE...: a Python condition on the results `r`.
holds() {
    "$venv/bin/python" -c 'import sys, numpy as np, tdbem_mpi
r = [tdbem_mpi.open_result(path) for path in sys.argv[2:]]
sys.exit(not eval(sys.argv[1]))' "$@" || fail "the results do not satisfy: $1"
}

say "A study of three levels, on both nodes"
"$venv/bin/tdbem" example plane-wave >"my case.toml"
job=$("$ROOT/jobs/study.sh" "my case.toml" --levels 3 --ranks 2 -o "my study" \
    --set geometry.h=0.1 --set 'boundary.1.traction=[0, "-2 * (t > 1)"]' -- --nodes=2)
finish "$job" 0
cat "my study/study.txt"
for level in 0 1 2; do
    on_both_nodes 1 "my study/level-$level"-*.log
done
holds '[level._attributes["ranks"] for level in r] == [2, 2, 2]' "my study"/level-*.h5
awk -F, 'END { exit !(NR == 4 && $NF > 1.3 && $NF < 1.7) }' "my study/study.csv" ||
    fail "the study does not show order 1.5 in L2."

say "A run on both nodes that is warned of its time limit and requeued, and then preempted"
long=(square-1 --set geometry.h=0.05 --set time.end=250)
before=$(bytes_from_node2)
job=$("$ROOT/jobs/run.sh" "${long[@]}" -o "my run.h5" --ranks 2 -- --nodes=2)
log="my run-$job.log"
await "the start of job $job" logged_or_ended "(10%)" "$log"
scancel --signal=USR1 "$job" # as --signal does, but without its minute of uncertainty
finish "$job" 75
scontrol requeue "$job"
await "the restart of job $job" logged_or_ended "(50%)" "$log"
scontrol requeue "$job" # of a running job, so its ranks get SIGTERM
finish "$job" 0
cat "$log"
on_both_nodes 3 "$log"
stopped=$(grep -oP "Stopped by a signal after step \K\d+" "$log")
[[ $(wc -w <<<"$stopped") == 2 && $(grep -oP "Resumed from step \K\d+" "$log") == "$stopped" ]] ||
    fail "the job did not go on twice from the step at which it had stopped."
sent=$(($(bytes_from_node2) - before))
echo "node2 sent $sent bytes to node1"
((sent > 1000000)) || fail "the ranks' messages did not pass between the nodes."

say "A sweep in 3D on both nodes, and one of its cases alone"
job=$("$ROOT/jobs/sweep.sh" bar-impact-3d --vary 'material.density=1,2' \
    --vary 'motion.velocity=[0,0,-0.01],[0,0,-0.02]' --set geometry.h=0.25 -o "my sweep" --ranks 3 \
    -- --nodes=2)
finish "$job" 0
on_both_nodes 1 "my sweep/sweep-$job.log"
cat "my sweep/sweep.csv"
"$venv/bin/tdbem" run bar-impact-3d --set material.density=2 --set 'motion.velocity=[0,0,-0.02]' \
    --set geometry.h=0.25 -o single.h5 2>single.log
holds 'abs(r[0].displacement - r[1].displacement).max() < 1e-8 * abs(r[0].displacement).max()' \
    single.h5 "my sweep/case-003.h5"

say "An output in a folder that only node1 sees: written, but resumed only once it is moved"
small=(square-2 --set geometry.h=0.25)
job=$("$ROOT/jobs/run.sh" "${small[@]}" -o "$NODE_LOCAL/local.h5" --ranks 3 -- --nodes=2)
finish "$job" 0
grep "does not see the folder" "$NODE_LOCAL/local-$job.log" || fail "there was no warning."
later=("${small[@]}" --set time.end=7 --ranks 3)
job=$("$ROOT/jobs/run.sh" "${later[@]}" -o "$NODE_LOCAL/local.h5" -- --nodes=2)
finish "$job" 2
grep "does not see this file" "$NODE_LOCAL/local-$job.log" || fail "the cause was not given."
mv "$NODE_LOCAL/local.h5" .
job=$("$ROOT/jobs/run.sh" "${later[@]}" -o local.h5 -- --nodes=2)
finish "$job" 0
grep Resumed "local-$job.log" || fail "the moved result was not resumed."

say "A scaling study of the same case, on 1 and 2 ranks"
job=$("$ROOT/jobs/scaling.sh" "${long[@]}" -o "my scaling" --ranks 1,2)
finish "$job" 0
cat "my scaling/scaling.csv"
holds 'all(np.allclose(x.displacement, r[0].displacement, rtol=0, atol=1e-9) for x in r)' \
    "my run.h5" "my scaling"/ranks-{1,2}.h5

say "A site with --export=NONE and --mem-per-cpu, whose user asks for --mem"
cat >needs-module <<END
#!/bin/bash
[[ \$LOADED_MODULE ]] && exec $(printf %q "$venv/bin/tdbem") "\$@"
END
chmod +x needs-module
{
    cat site.sh
    declare -f use_one_machine
    printf 'TDBEM=%q\n' "$folder/needs-module"
    echo 'SBATCH_OPTIONS=(--time=10 --export=NONE --mem-per-cpu=500M)'
    printf 'load_environment() { use_one_machine; export LOADED_MODULE=1 SLURM_CONF=%q PYTHONPATH=%q; }\n' \
        "$SLURM_CONF" "${PYTHONPATH:-}"
} >strict-site.sh
job=$(TDBEM_SITE=strict-site.sh "$ROOT/jobs/run.sh" "${small[@]}" -o strict.h5 --ranks 2 \
    -- --nodes=1 --mem=1500M)
finish "$job" 0
[[ $(scontrol show job "$job") == *MinMemoryNode=1500M* ]] || fail "the job did not get --mem."
holds 'r[0]._attributes["ranks"] == 2' strict.h5

say "A rank that dies on the other node must end its job, with no help from MPI"
cat >dying <<'END'
#!/bin/bash
[[ $1 == check ]] && exit 0
((SLURM_PROCID == 0)) && exec sleep 3600
exit 9
END
chmod +x dying
{
    cat site.sh
    printf 'TDBEM=%q\nLAUNCHER=(srun --mpi=none)\n' "$folder/dying"
} >dying-site.sh
job=$(TDBEM_SITE=dying-site.sh "$ROOT/jobs/run.sh" "${small[@]}" -o dying.h5 --ranks 2 -- --nodes=2)
finish "$job" 143 # SIGTERM, which srun sends to the rank that waits

say "One rank may run in the batch script of a job with two tasks"
job=$(sbatch --parsable --ntasks=2 --output=alone.log \
    --wrap "$(printf '%q ' "$venv/bin/tdbem" run "${small[@]}" -o alone.h5)")
finish "$job" 0

say "The job scripts work"
