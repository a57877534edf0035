#!/usr/bin/env bash
# Trains on all of the allocation, saves before the time limit or a preemption, and requeues itself.
# Submit it from an active environment, with any sbatch flags:
#
#   sbatch --nodes=2 --gpus-per-node=4 --cpus-per-gpu=8 --time=4:00:00 slurm/train.sbatch CONFIG [key=value ...]
#   sbatch ... slurm/train.sbatch resume RUN [key=value ...]
#   sbatch ... slurm/train.sbatch doctor
#
# For a model that is larger than a GPU, add learning.sync=fsdp, or learning.sync=stages. Neighbouring ranks form a
# pipeline, so learning.stages=G gives each node of G GPUs one. A large checkpoint may need an earlier warning than the
# two minutes below, as with --signal=B:USR1@600.
#
#SBATCH --job-name=pcn-dist
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

# Seconds that a batch may run on after the warning. Past them, the run is saved as it was before that batch.
readonly BATCH_GRACE=60

warned_at=
trap 'warned_at=${warned_at:-$SECONDS}' USR1
# The ranks get Slurm's SIGTERM too. The job must outlive their saving.
is_cancelled=
trap 'is_cancelled=1' TERM

fail() { echo "error: $*" >&2; exit 2; }
(($#)) || fail "give a config: sbatch slurm/train.sbatch CONFIG [key=value ...]"
[[ $1 == resume || $1 == doctor ]] || set -- train "$@"
python=$(command -v python || command -v python3)
shipped=$("$python" -c 'from pcn_dist.templates import ROOT; print(ROOT)' 2>/dev/null) ||
    fail "${python:-python} cannot import pcn_dist. Activate its environment, then submit."

# Each node runs one launcher, which must get all of that node's share, however it was asked for.
tasks=${SLURM_NTASKS:+$SLURM_TASKS_PER_NODE}
given=$(($(scontrol show job -d "$SLURM_JOB_ID" | grep -o 'JOB_GRES=.*' | tr ',=' '\n' |
    sed -nE 's/^gpu(:[^:]*)?:([0-9]+)$/\2+/p' | tr -d '\n')0))
all_gpus=()
if [[ -n ${SLURM_GPUS_PER_TASK:-} ]]; then  # a step would inherit one task's share
    ((given)) || given=$((${SLURM_NTASKS:-1} * ${SLURM_GPUS_PER_TASK##*:}))
    all_gpus=(--gpus="$given" --gpu-bind=none)
fi
unset SLURM_NTASKS SLURM_NPROCS SLURM_NTASKS_PER_{NODE,GPU,SOCKET,CORE} SLURM_CPUS_PER_{TASK,GPU} SRUN_CPUS_PER_TASK \
    SLURM_GPUS SLURM_GPUS_PER_{TASK,NODE,SOCKET} SLURM_GPU_BIND SLURM_TRES_{BIND,PER_TASK} SLURM_DISTRIBUTION
on_each_node=(srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1
    --whole --kill-on-bad-exit=1 --export=ALL "${all_gpus[@]}")
# Through a file, because a signal would interrupt $(...).
answer=$(mktemp)
trap 'rm -f "$answer"' EXIT
readonly USE="Ask for --nodes=N --gpus-per-node=G --cpus-per-gpu=C."
"${on_each_node[@]}" bash -c 'echo "$SLURM_NODEID ${SLURM_GPUS_ON_NODE:-0}"' >"$answer" ||
    fail "this allocation cannot run one launcher on each node. $USE"
mapfile -t ranks < <(sort -n "$answer" | cut -d' ' -f2)
seen=$(($(printf '%s+' "${ranks[@]}")0))
((seen >= given)) || fail "the job has $given GPUs, but its launchers would get $seen. $USE"
if ((seen == 0)); then  # one CPU rank for each task
    for node in "${!ranks[@]}"; do ranks[node]=1; done
    node=0
    for group in ${tasks//,/ }; do
        [[ $group =~ ^([0-9]+)(\(x([0-9]+)\))?$ ]] || continue
        for ((repeat = 0; repeat < ${BASH_REMATCH[3]:-1}; repeat++)); do ranks[node++]=${BASH_REMATCH[1]}; done
    done
fi
[[ " ${ranks[*]} " != *" 0 "* ]] || fail "some nodes of this job have no GPU. $USE"

run_dir=
if [[ $1 != doctor ]]; then
    "$python" -m pcn_dist "$1" --print-run-dir "${@:2}" >"$answer" || [[ -n $is_cancelled ]] || exit 2
    run_dir=$(<"$answer")
    [[ -n $run_dir && -z $is_cancelled ]] || exit 0
fi

# summary KEY: its value in the run's summary, if there is one.
summary() { sed -nE "s/^  \"$1\": \"?([^\",]*).*/\1/p" "$run_dir/summary.json" 2>/dev/null; }
batches_before=$(summary batches)
status_before=$(summary status)

first_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
# From the job id, so that jobs on one node differ, and below the ports that the system hands out.
port=$((15000 + SLURM_JOB_ID % 15000))
while [[ -n $(ss -Htan "sport = :$port" 2>/dev/null) ]]; do port=$((15000 + (port + 997) % 15000)); done

# Accelerate divides --num_processes by the nodes, and the launchers then add up what each has started.
read -r -d '' launch <<'END'
python=$1 config=$2 first_node=$3 port=$4 ranks=($5)
shift 5
exec "$python" -m accelerate.commands.launch --config_file "$config" \
    --num_machines "$SLURM_JOB_NUM_NODES" --num_processes $((SLURM_JOB_NUM_NODES * ranks[SLURM_NODEID])) \
    --machine_rank "$SLURM_NODEID" --main_process_ip "$first_node" --main_process_port "$port" -m pcn_dist "$@"
END
"${on_each_node[@]}" bash -c "$launch" launch "$python" "$shipped/launch/multi_node.yaml" \
    "$first_node" "$port" "${ranks[*]}" "$@" &
step=$!

while kill -0 "$step" 2>/dev/null; do
    # Again and again, since a run that is only starting clears old stop files.
    if [[ -n $warned_at && -d $run_dir ]]; then
        touch "$run_dir/STOP"
        ((SECONDS - warned_at < BATCH_GRACE)) || touch "$run_dir/STOP.now"
    fi
    sleep 0.5
done
wait "$step"
status=$?
[[ -n $run_dir ]] || exit "$status"
[[ -z $warned_at ]] || rm -f "$run_dir/STOP" "$run_dir/STOP.now"

requeue() {
    echo "Requeuing job $SLURM_JOB_ID, $1."
    scontrol requeue "$SLURM_JOB_ID" || exit 1
    exit 0
}
# In a grace time only the tasks are signalled, and Slurm does not requeue a script that ends within it.
if [[ -z $is_cancelled ]] && scontrol show job "$SLURM_JOB_ID" | grep -qE 'PreemptTime=[0-9]'; then
    has_ended=$(summary status | grep -E 'finished|diverged')
    [[ -n $has_ended && "$has_ended $(summary batches)" != "$status_before $batches_before" ]] ||
        requeue "which was preempted"
    [[ $has_ended != finished ]] || exit 0
fi
if ((status == 0)) && [[ -n $warned_at && -z $is_cancelled && $(summary status) == stopped ]]; then
    # A job too short for one batch would requeue for ever.
    (($(summary batches) != ${batches_before:-0})) || fail "no batch ended before the warning. Ask for more --time."
    requeue "to go on from batch $(summary batches)"
fi
exit "$status"
