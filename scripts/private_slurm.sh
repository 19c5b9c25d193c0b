#!/usr/bin/env bash
# private_slurm.sh COMMAND...: run a command on node1 of a two-node SLURM that ends when it does.
# Needs root. Each node has its own network namespace, host name, /dev/shm and folder $NODE_LOCAL.
# A veth pair joins the two, and leads nowhere else. All other files are shared.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

NAMESPACES=(--net --uts --mount --ipc)
SUBNET=192.0.2 # reserved for examples, by RFC 5737

(($#)) || fail "usage: scripts/private_slurm.sh COMMAND..."
if [[ $1 != --inside ]]; then
    ((EUID == 0)) || fail "a network namespace needs root. Run this with sudo."
    install_packages slurm-wlm munge libpmix-dev iproute2
    unshare "${NAMESPACES[@]}" true || fail "this machine does not allow namespaces."
    exec unshare "${NAMESPACES[@]}" "$BASH" "$0" --inside "$@"
fi
shift

# The path is short because sockets live there.
scratch=$(mktemp -d /tmp/slurm.XXXXXX)
export NODE_LOCAL=$scratch/local
daemons=()
stop() {
    if [[ -f $scratch/ready ]]; then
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
    umount --lazy "$NODE_LOCAL" 2>/dev/null || true
    rm -rf "$scratch"
}
trap stop EXIT
trap 'exit 130' INT TERM

# start LOG COMMAND...: the last daemon to start is the first to stop.
start() {
    "${@:2}" >"$scratch/$1.log" 2>&1 </dev/null &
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
idle() { [[ $(timeout 5 sinfo --noheader --format='%D %T') == "2 idle" ]]; }
has_own_namespaces() { [[ $(<"/proc/$1/comm") == sleep ]]; }

# set_up_node NUMBER [COMMAND_PREFIX...]: the prefix runs a command on that node.
set_up_node() {
    local on=("${@:2}")
    "${on[@]}" hostname "node$1"
    "${on[@]}" ip link set lo up
    "${on[@]}" ip address add "$SUBNET.$1/24" dev "veth$1"
    "${on[@]}" ip link set "veth$1" up
    "${on[@]}" mount --bind "$scratch/hosts" /etc/hosts
    "${on[@]}" mount -t tmpfs tmpfs /dev/shm
    "${on[@]}" mount -t tmpfs tmpfs "$NODE_LOCAL"
}

chmod 755 "$scratch"
mkdir "$scratch/state" "$NODE_LOCAL"
printf '%s\n' "127.0.0.1 localhost" "$SUBNET.1 node1" "$SUBNET.2 node2" >"$scratch/hosts"
start node2 unshare "${NAMESPACES[@]}" sleep infinity # keeps the namespaces of node2 alive
node2=${daemons[0]}
await node2 has_own_namespaces "$node2"
on_node2=(nsenter "--target=$node2" "${NAMESPACES[@]}")
ip link add name veth1 type veth peer name veth2 netns "$node2"
set_up_node 1
set_up_node 2 "${on_node2[@]}"

unset "${!SLURM_@}" "${!SBATCH_@}"
export SLURM_CONF=$scratch/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=local
SlurmctldHost=node1
SlurmUser=root
# A requeued job waits until its credential has expired, which by default takes two minutes.
AuthInfo=socket=$scratch/munge.sock,cred_expire=20
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$NODE_LOCAL/spool
TmpFS=$NODE_LOCAL
SlurmctldPidFile=$scratch/ctld.pid
SlurmdPidFile=$NODE_LOCAL/d.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
MpiDefault=pmix
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
NodeName=node[1-2] CPUs=2 RealMemory=4000
PartitionName=debug Nodes=ALL Default=YES
END

/usr/sbin/mungekey --create --keyfile="$scratch/munge.key"
start munged /usr/sbin/munged --foreground --key-file="$scratch/munge.key" \
    --socket="$scratch/munge.sock" --pid-file="$scratch/munge.pid" \
    --seed-file="$scratch/munge.seed"
await munged test -S "$scratch/munge.sock"
start slurmctld /usr/sbin/slurmctld -D
start slurmd1 /usr/sbin/slurmd -D
start slurmd2 "${on_node2[@]}" /usr/sbin/slurmd -D
await SLURM idle
touch "$scratch/ready"

use_one_machine
export OMPI_MCA_btl=self,vader,tcp OMPI_MCA_btl_tcp_if_include=$SUBNET.0/24
export OMPI_MCA_oob_tcp_if_include=$SUBNET.0/24
export OMPI_MCA_mpi_yield_when_idle=1 # the nodes share their cores
"$@"
