#!/usr/bin/env bash
# Submits a Slurm job with one process for each GPU. Two minutes before its time limit it saves; submit it
# again to resume. After a preemption Slurm requeues it. The work directory must be on a shared disk, and
# `jaxslots` on the PATH. With --mem-per-cpu '' the cluster's default applies.
#
#   launch/slurm.sh [--nodes 1] [--gpus-per-node 8] [--cpus-per-task 4] [--mem-per-cpu 4G] [--time 24:00:00]
#                   [--partition NAME] [--account NAME] [--job-name jaxslots] [--dry-run]
#                   -- CONFIG --workdir DIR [...]
set -euo pipefail
# shellcheck source=common.sh
source "$(dirname "$0")/common.sh"

nodes=1 gpus_per_node=8 cpus_per_task=4 mem_per_cpu=4G time=24:00:00 partition='' account='' job_name=jaxslots
parse_options "nodes gpus-per-node cpus-per-task mem-per-cpu time partition account job-name" "$@"
require_count nodes "$nodes"
require_count gpus-per-node "$gpus_per_node"
require_count cpus-per-task "$cpus_per_task"

options=(
  "--job-name=$job_name" "--nodes=$nodes" "--ntasks-per-node=$gpus_per_node" "--gpus-per-node=$gpus_per_node"
  "--cpus-per-task=$cpus_per_task" "--time=$time" --signal=TERM@120 --requeue --open-mode=append
)
[[ -z $mem_per_cpu ]] || options+=("--mem-per-cpu=$mem_per_cpu")
[[ -z $partition ]] || options+=("--partition=$partition")
[[ -z $account ]] || options+=("--account=$account")

# No --kill-on-bad-exit: the first process to finish saving would have the others killed as they save.
step=(srun "--cpus-per-task=$cpus_per_task" jaxslots train --distributed "${arguments[@]}")
run sbatch "${options[@]}" "--wrap=$(quote "${step[@]}")"
