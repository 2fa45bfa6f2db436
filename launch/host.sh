#!/usr/bin/env bash
# Trains on this host, in one process that uses all of its GPUs or TPU chips.
#
#   launch/host.sh [--gpus 0,1] [--dry-run] -- CONFIG --workdir DIR [--config.KEY=VALUE ...]
set -euo pipefail
# shellcheck source=common.sh
source "$(dirname "$0")/common.sh"

gpus=''
parse_options "gpus" "$@"

command=(jaxslots train "${arguments[@]}")
[[ -z $gpus ]] || command=(env "CUDA_VISIBLE_DEVICES=$gpus" "${command[@]}")
# With exec, a SIGTERM for this script reaches the training, which saves.
$dry_run || exec "${command[@]}"
run "${command[@]}"
