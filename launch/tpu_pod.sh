#!/usr/bin/env bash
# Installs this checkout on every worker of a Cloud TPU slice and trains there. After a preemption it
# installs and resumes again. Given --accelerator-type and --version, it also creates the slice as spot
# capacity when there is none, and replaces one that was preempted. It never deletes a working slice: do that
# when you are done. The work directory must be a gs:// path.
#
#   launch/tpu_pod.sh --name NAME --zone ZONE [--project ID] [--accelerator-type v5litepod-256]
#                     [--version v2-alpha-tpuv5-lite] [--python python3.11] [--restarts 20] [--pause 60]
#                     [--dry-run] -- CONFIG --workdir gs://BUCKET/RUN [...]
set -euo pipefail
# shellcheck source=common.sh
source "$(dirname "$0")/common.sh"

name='' zone='' project='' accelerator_type='' version='' python=python3.11 restarts=20 pause=60
parse_options "name zone project accelerator-type version python restarts pause" "$@"
[[ $name && $zone ]] || die "--name and --zone are required"
[[ ${accelerator_type:+set} == "${version:+set}" ]] || die "give --accelerator-type and --version together"
[[ " ${arguments[*]}" =~ \ --workdir[\ =]gs:// ]] || die "--workdir must be a gs:// path, since workers share no disk"
require_count restarts "$restarts" 0
require_count pause "$pause" 0

place=("--zone=$zone")
[[ -z $project ]] || place+=("--project=$project")
tpu() { run gcloud compute tpus tpu-vm "$@" "${place[@]}"; }
on_workers() { tpu ssh "$name" --worker=all "--command=$1"; }

state() {
  if $dry_run; then
    tpu describe "$name" '--format=value(state)' >&2
    [[ $accelerator_type ]] || echo READY
  else
    tpu describe "$name" '--format=value(state)' || true
  fi
}

provide() {
  local now
  now=$(state)
  [[ $now != READY ]] || return 0
  if [[ $now && $now != PREEMPTED && $now != TERMINATED ]]; then
    echo "$name is $now; waiting" >&2
    return 1
  fi
  [[ $accelerator_type ]] || die "$name is ${now:-not found}; give --accelerator-type and --version to create it"
  [[ -z $now ]] || tpu delete "$name" --quiet || return
  tpu create "$name" "--accelerator-type=$accelerator_type" "--version=$version" --spot
}

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
contents=(-C "$(cd "$(dirname "$0")/.." && pwd)" pyproject.toml README.md jaxslots configs)
if [[ ${arguments[0]} =~ ^(.*\.py)(:[a-z]+)?$ ]]; then # A config file of the user's own goes along.
  own=${BASH_REMATCH[1]}
  arguments[0]=own_config.py${BASH_REMATCH[2]}
  cp -- "$own" "$scratch/own_config.py" || die "cannot read $own"
  contents+=(-C "$scratch" own_config.py)
fi
run tar -czf "$scratch/jaxslots.tar.gz" --exclude=__pycache__ "${contents[@]}"

install="rm -rf jaxslots-source && mkdir jaxslots-source && tar -xzf jaxslots.tar.gz -C jaxslots-source"
install+=" && $(quote "$python") -m venv jaxslots-venv && jaxslots-venv/bin/pip install -q -e './jaxslots-source[tpu,gcs]'"
# A worker notes that it saved on SIGTERM, since the status of gcloud does not tell that from a failure.
train="rm -f jaxslots-stopped; cd jaxslots-source; ../jaxslots-venv/bin/jaxslots train --distributed $(quote "${arguments[@]}")"
train+="; status=\$?; [ \$status -ne 143 ] || touch ../jaxslots-stopped; exit \$status"

for ((attempt = 0; attempt <= restarts; attempt++)); do
  ((attempt == 0)) || sleep "$pause"
  provide || continue
  if tpu scp "$scratch/jaxslots.tar.gz" "$name:jaxslots.tar.gz" --worker=all && on_workers "$install" && on_workers "$train"; then
    exit 0
  fi
  if [[ $(state) == READY ]] && ! tpu ssh "$name" --worker=0 '--command=rm jaxslots-stopped' 2>/dev/null; then
    die "the run failed and $name was not preempted, so it is not restarted"
  fi
  echo "Interrupted; $((restarts - attempt)) restarts are left" >&2
done
die "gave up after $restarts restarts"
