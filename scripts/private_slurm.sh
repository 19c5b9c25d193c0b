#!/usr/bin/env bash
# private_slurm.sh COMMAND...: run a command beside a one-node SLURM that ends when it does.
# Needs root. The daemons live in a network namespace of their own, with loopback alone.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

(($#)) || fail "usage: scripts/private_slurm.sh COMMAND..."
if [[ $1 != --inside ]]; then
    ((EUID == 0)) || fail "a network namespace needs root. Run this with sudo."
    install_packages slurm-wlm munge libpmix-dev iproute2
    unshare --net true || fail "this machine does not allow network namespaces."
    exec unshare --net "$BASH" "$0" --inside "$@"
fi
shift

# The path is short because sockets live there.
scratch=$(mktemp -d /tmp/slurm.XXXXXX)
daemons=()
stop() {
    if ((${#daemons[@]} == 3)); then
        timeout 10 scancel --user=root 2>/dev/null || true
        for _ in {1..40}; do
            [[ -n $(timeout 5 squeue --noheader 2>/dev/null) ]] || break
            sleep 1
        done
    fi
    for daemon in "${daemons[@]}"; do
        kill "$daemon" 2>/dev/null || true
        wait "$daemon" 2>/dev/null || true
    done
    rm -rf "$scratch"
}
trap stop EXIT
trap 'exit 130' INT TERM

# start NAME ARGUMENT...: the last daemon to start is the first to stop.
start() {
    "/usr/sbin/$1" "${@:2}" >"$scratch/$1.log" 2>&1 </dev/null &
    daemons=("$!" "${daemons[@]}")
}

# await WHAT COMMAND...
await() {
    for _ in {1..120}; do
        "${@:2}" 2>/dev/null && return 0
        sleep 0.5
    done
    tail -n 15 "$scratch"/*.log >&2
    fail "$1 did not start."
}
idle() { [[ $(timeout 5 sinfo --noheader --format=%T) == idle ]]; }

ip link set lo up
ip address add 127.0.0.2/8 dev lo # name look-ups fail with 127.0.0.1 as the only address
chmod 755 "$scratch"
mkdir "$scratch/state" "$scratch/spool"
host=$(hostname -s)
unset "${!SLURM_@}" "${!SBATCH_@}"
export SLURM_CONF=$scratch/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=local
SlurmctldHost=$host(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$scratch/munge.sock
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/ctld.pid
SlurmdPidFile=$scratch/d.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
MpiDefault=pmix
SlurmdParameters=config_overrides
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=debug Nodes=ALL Default=YES
END

/usr/sbin/mungekey --create --keyfile="$scratch/munge.key"
start munged --foreground --key-file="$scratch/munge.key" --socket="$scratch/munge.sock" \
    --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed"
await munged test -S "$scratch/munge.sock"
start slurmctld -D
start slurmd -D
await SLURM idle

use_one_machine
"$@"
