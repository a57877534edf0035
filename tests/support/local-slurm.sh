#!/usr/bin/env bash
# A throwaway two-node Slurm cluster on one machine, for tests. Needs root, no systemd.
#
#   apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2
#
#   local-slurm.sh CMD...    start, run CMD, stop; all in a private network namespace that has only loopback
#
# The nodes are named 127.0.0.1 and 127.0.0.2, so that the usual
# `scontrol show hostnames | head -n1` yields an address that can be connected to.
# A job in the partition `high` preempts others, after a grace time of 30 s.
# Their GPUs are links to /dev/null: Slurm schedules them, nothing can compute on them.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
NODES=(127.0.0.1 127.0.0.2)

die() { echo "local-slurm: $*" >&2; exit 1; }

# spawn NAME CMD...: run a foreground daemon detached, and record its pid.
spawn() {
    local name=$1; shift
    setsid "$@" </dev/null >"$dir/$name.out" 2>&1 &
    echo $! >"$dir/$name.started"
}

# ours PID: is it alive, and still one of this cluster's daemons?
ours() { grep -qaF "$dir/" "/proc/$1/cmdline" 2>/dev/null; }

# await SECONDS CMD...: poll until CMD succeeds.
await() {
    local end=$((SECONDS + $1)); shift
    until "$@"; do ((SECONDS < end)) || return 1; sleep 0.25; done
}
gone() { ! ours "$1"; }
nodes_idle() { [[ $(sinfo -h -t idle -o %D 2>/dev/null) == "${#NODES[@]}" ]]; }
queue_empty() { [[ -z $(squeue -h 2>/dev/null) ]]; }

start() {
    local port=16817 gpus=2 tool i g
    ((EUID == 0)) || die "must run as root"
    for tool in munged slurmctld slurmd sbatch; do
        command -v $tool >/dev/null || die "$tool is not installed"
    done
    dir=$(mktemp -d /tmp/local-slurm.XXXXXX)   # short: socket paths have a length limit
    chmod 755 "$dir"
    export SLURM_CONF=$dir/slurm.conf
    trap stop EXIT
    mkdir "$dir/state"
    (umask 077; head -c 128 /dev/urandom >"$dir/munge.key")

    cat >"$SLURM_CONF" <<EOF
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
# cred_expire is also how long a requeued job waits (default 120 s).
AuthInfo=socket=$dir/munge.sock,cred_expire=10
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool-%n
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd-%n.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=2
SlurmdParameters=config_overrides
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
KillWait=30
GresTypes=gpu
EOF
    for i in "${!NODES[@]}"; do
        echo "NodeName=${NODES[i]} NodeHostname=localhost NodeAddr=127.0.0.1 Port=$((port + 1 + i))" \
            "CPUs=8 RealMemory=64000 Gres=gpu:$gpus" >>"$SLURM_CONF"
        mkdir "$dir/spool-${NODES[i]}"
        for ((g = 0; g < gpus; g++)); do
            ln -s /dev/null "$dir/node$i-gpu$g"   # must be a device, or no CUDA_VISIBLE_DEVICES
            echo "NodeName=${NODES[i]} Name=gpu File=$dir/node$i-gpu$g" >>"$dir/gres.conf"
        done
    done
    echo "PartitionName=local Nodes=ALL Default=YES MaxTime=INFINITE State=UP PriorityTier=1 GraceTime=30" >>"$SLURM_CONF"
    echo "PartitionName=high Nodes=ALL State=UP PriorityTier=9" >>"$SLURM_CONF"

    spawn munged munged -F --socket="$dir/munge.sock" --key-file="$dir/munge.key" \
        --pid-file="$dir/munged.pid" --seed-file="$dir/munged.seed" --origin=127.0.0.1
    await 10 test -S "$dir/munge.sock" || { cat "$dir"/*.out >&2; die "munged did not start"; }
    spawn slurmctld slurmctld -D -f "$SLURM_CONF"
    for i in "${!NODES[@]}"; do spawn "slurmd$i" slurmd -D -f "$SLURM_CONF" -N "${NODES[i]}"; done
    await 30 nodes_idle || { tail -n 15 "$dir"/*.out >&2; die "the nodes did not come up"; }
}

stop() {
    dir=$(dirname "${SLURM_CONF:-.}")
    [[ $dir == /tmp/local-slurm.?????? && -d $dir ]] || die "SLURM_CONF names no cluster of this script"
    local file pid
    if [[ -f $dir/slurmctld.started ]] && ours "$(<"$dir/slurmctld.started")"; then
        scancel --user=root 2>/dev/null || true
        await 45 queue_empty || echo "local-slurm: jobs remain" >&2
    fi
    for file in "$dir"/{slurmd?,slurmctld,munged}.started; do
        [[ -f $file ]] || continue
        pid=$(<"$file")
        ours "$pid" || continue
        kill "$pid"
        await 10 gone "$pid" || kill -KILL "$pid"
    done
    rm -rf "$dir"
}

(($#)) || die "usage: $0 CMD..."
[[ $1 == --inside ]] || exec unshare --net bash "$0" --inside "$@"
shift
ip link set lo up
# Slurm resolves with AI_ADDRCONFIG, which fails if 127.0.0.1 is the only address.
ip addr add 127.0.0.2/8 dev lo
start
"$@"
