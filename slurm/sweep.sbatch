#!/usr/bin/env bash
# One run for each task of a job array, grouped in W&B. Each is a job of train.sbatch, and takes its flags.
#
#   sbatch --array=0-4 slurm/sweep.sbatch CONFIG [key=value ...]               run.seed is the task's number
#   sbatch --array=0-2 slurm/sweep.sbatch --sets FILE CONFIG [key=value ...]   task N takes set N of FILE, from 0
#
# FILE has one set of overrides on each line, quoted as in a shell. Blank lines and # comments do not count.
# `pcn-dist sweep ... --sets FILE` writes one for a grid. Task N lives in the folder N inside run.dir.
#
#SBATCH --job-name=pcn-dist-sweep
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail
trap : USR1

fail() { echo "error: $*" >&2; exit 2; }
task=${SLURM_ARRAY_TASK_ID:-}
[[ -n $task ]] || fail "submit this as an array, as in sbatch --array=0-4"
python=$(command -v python || command -v python3)
shipped=$("$python" -c 'from pcn_dist.templates import ROOT; print(ROOT)' 2>/dev/null) ||
    fail "${python:-python} cannot import pcn_dist. Activate its environment, then submit."
own=("run.seed=$task")
if [[ ${1:-} == --sets ]]; then
    [[ -n ${2:-} ]] || fail "--sets needs a file"
    words=$("$python" -m pcn_dist.config.override_sets "$2" "$task") || exit
    mapfile -t own <<<"$words"
    shift 2
fi
(($#)) || fail "give a config: sbatch --array=0-4 slurm/sweep.sbatch CONFIG [key=value ...]"

# The array's id, not the task's, names the folder that the tasks share.
# The config may be complete only with the set, but a set does not choose that folder.
mapfile -t settings < <(printf '%s\n' "${own[@]}" | grep -vE '^(--)?run\.dir=')
sweep_dir=$(SLURM_JOB_ID=$SLURM_ARRAY_JOB_ID "$python" -m pcn_dist train --print-run-dir "$@" "${settings[@]}") || exit
export WANDB_RUN_GROUP=${WANDB_RUN_GROUP:-$(basename "$sweep_dir")}
# sbatch runs a copy of this script, so its neighbour is found through the package.
exec bash "$shipped/slurm/train.sbatch" "$@" "${own[@]}" "run.dir=$sweep_dir/$task"
