#!/usr/bin/env bash
# Trains on the nodes and GPUs of the allocation, saves before the time limit, and requeues itself.
# Submit it from an active environment, with any sbatch flags:
#
#   sbatch --nodes=2 --gpus-per-node=4 --cpus-per-task=32 --time=4:00:00 slurm/train.sbatch CONFIG [key=value ...]
#
#SBATCH --job-name=pcn-dist
#SBATCH --ntasks-per-node=1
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
python=$(command -v python || command -v python3)
shipped=$("$python" -c 'from pcn_dist.templates import ROOT; print(ROOT)' 2>/dev/null) ||
    fail "${python:-python} cannot import pcn_dist. Activate its environment, then submit."
# Through a file, because a signal would interrupt $(...).
answer=$(mktemp)
trap 'rm -f "$answer"' EXIT
"$python" -m pcn_dist train --print-run-dir "$@" >"$answer" || exit
run_dir=$(<"$answer")
[[ -n $run_dir && -z $is_cancelled ]] || exit 0

# summary KEY: its value in the run's summary, if there is one.
summary() { sed -nE "s/^  \"$1\": \"?([^\",]*).*/\1/p" "$run_dir/summary.json" 2>/dev/null; }
batches_before=$(summary batches)

first_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
# From the job id, so that jobs on one node differ, and below the ports that the system hands out.
port=$((15000 + SLURM_JOB_ID % 15000))
while [[ -n $(ss -Htan "sport = :$port" 2>/dev/null) ]]; do port=$((15000 + (port + 997) % 15000)); done

# Runs on each node: one rank for each GPU there, or one in all.
read -r -d '' launch <<'END'
python=$1 config=$2 first_node=$3 port=$4
shift 4
gpus=${SLURM_GPUS_ON_NODE:-1}
exec "$python" -m accelerate.commands.launch --config_file "$config" \
    --num_machines "$SLURM_JOB_NUM_NODES" --num_processes $((SLURM_JOB_NUM_NODES * (gpus > 0 ? gpus : 1))) \
    --machine_rank "$SLURM_NODEID" --main_process_ip "$first_node" --main_process_port "$port" \
    -m pcn_dist train "$@"
END
srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 --kill-on-bad-exit=1 \
    --export=ALL ${SLURM_CPUS_PER_TASK:+--cpus-per-task="$SLURM_CPUS_PER_TASK"} \
    bash -c "$launch" launch "$python" "$shipped/launch/multi_node.yaml" "$first_node" "$port" "$@" &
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
[[ -z $warned_at ]] || rm -f "$run_dir/STOP" "$run_dir/STOP.now"

if ((status == 0)) && [[ -n $warned_at && -z $is_cancelled && $(summary status) == stopped ]]; then
    # A job too short for one batch would requeue for ever.
    (($(summary batches) > ${batches_before:-0})) || fail "no batch ended before the warning. Ask for more --time."
    echo "Requeuing job $SLURM_JOB_ID, to go on from batch $(summary batches)."
    scontrol requeue "$SLURM_JOB_ID" || exit 1
fi
exit "$status"
