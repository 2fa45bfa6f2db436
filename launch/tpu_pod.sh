#!/usr/bin/env bash
# Installs this checkout on every worker of a Cloud TPU slice, trains there, and shows the log. The training is
# detached: it outlives this script, and the same command follows it again. After a preemption the script installs
# and resumes. The work directory must be a gs:// path, and the data prepared in a gs:// data.dir.
#
#   launch/tpu_pod.sh --name NAME --zone ZONE [OPTION ...] -- CONFIG --workdir gs://BUCKET/RUN [...]
#
#   --accelerator-type v5litepod-256 --version v2-alpha-tpuv5-lite
#                      queue for spot capacity if there is no slice, and again after a preemption
#   --delete           when the run ends or fails, delete the slice or its request, if this script made it
#   --data-disk SPEC   attach a disk to a slice that it creates, as gcloud's option of that name does
#   --setup FILE       a bash script to run on each worker before each install, such as to mount that disk
#   --python 3.11      the Python that uv installs, or the path of one on the workers
#   --restarts 20      how often in a row to try again, to get a slice or to reach a new checkpoint
#   --pause 60         the seconds between tries, and between looks at the run
#   --project ID, --dry-run
set -euo pipefail
# shellcheck source=common.sh
source "$(dirname "$0")/common.sh"

name='' zone='' project='' accelerator_type='' version='' data_disk='' setup='' python=3.11 restarts=20 pause=60
delete=false switches+=' delete'
parse_options "name zone project accelerator-type version data-disk setup python restarts pause" "$@"
[[ $name && $zone ]] || die "--name and --zone are required"
[[ ${accelerator_type:+set} == "${version:+set}" ]] || die "give --accelerator-type and --version together"
[[ -z $data_disk || $accelerator_type ]] || die "--data-disk needs --accelerator-type and --version"
require_count restarts "$restarts" 0
require_count pause "$pause" 0
workdir=''
for ((i = 0; i < ${#arguments[@]}; i++)); do
  case ${arguments[i]} in
    --workdir) workdir=${arguments[i + 1]:-} ;;
    --workdir=*) workdir=${arguments[i]#*=} ;;
  esac
done
[[ $workdir == gs://?* ]] || die "--workdir must be a gs:// path, since workers share no disk"
$dry_run || command -v gcloud >/dev/null || die "gcloud is not installed"

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# What the workers get, and what they run.

checkout=$(cd "$(dirname "$0")/.." && pwd)
contents=(-C "$checkout" pyproject.toml README.md LICENSE NOTICE jaxslots configs)
if [[ ${arguments[0]} =~ ^(.*\.py)(:[a-z]+)?$ ]]; then # A config file of the user's own goes along.
  own=${BASH_REMATCH[1]}
  arguments[0]=own_config.py${BASH_REMATCH[2]}
  cp -- "$own" "$scratch/own_config.py" 2>/dev/null || die "cannot read $own"
  contents+=(-C "$scratch" own_config.py)
fi
install='set -e; rm -rf jaxslots-source; mkdir jaxslots-source; tar -xzf jaxslots.tar.gz -C jaxslots-source'
if [[ $setup ]]; then
  cp -- "$setup" "$scratch/setup.sh" 2>/dev/null || die "cannot read $setup"
  contents+=(-C "$scratch" setup.sh)
  install+='; bash -e jaxslots-source/setup.sh'
fi
# The image's own Python is too old for JAX, but its pip can fetch uv, which brings a Python.
install+='; [ -x jaxslots-uv/bin/uv ] || python3 -m pip install -q --upgrade --target jaxslots-uv uv'
install+="; jaxslots-uv/bin/uv venv -q --clear $(quote "--python=$python") jaxslots-venv"
install+="; jaxslots-uv/bin/uv pip install -q --python=jaxslots-venv/bin/python -e './jaxslots-source[tpu,gcs]'"
train="cd jaxslots-source && exec env $(quote "JAX_COMPILATION_CACHE_DIR=${workdir%/}/compiled")"
train+=" ../jaxslots-venv/bin/jaxslots train --distributed $(quote "${arguments[@]}")"
export COPYFILE_DISABLE=1 # Or macOS adds a file of attributes beside each.
run tar -czf "$scratch/jaxslots.tar.gz" --exclude=__pycache__ "${contents[@]}"

# A job's name says what it runs, so that this script can tell its own training from another.
training=train-$(printf '%s' "$train" | cksum | cut -d ' ' -f 1)

# The slice.

place=("--zone=$zone")
[[ -z $project ]] || place+=("--project=$project")
tpu() { run gcloud compute tpus tpu-vm "$@" "${place[@]}"; }
queue() { run gcloud compute tpus queued-resources "$@" "${place[@]}"; }

# `describe tpu|queue FIELD` prints a field of the slice or of its request: ABSENT for none, UNKNOWN if gcloud cannot tell.
describe() {
  local value
  if value=$("$1" describe "$name" "--format=value($2)" 2>"$scratch/error"); then
    echo "${value:-UNKNOWN}"
  elif grep -qiE 'not.?found' "$scratch/error"; then
    echo ABSENT
  else
    cat "$scratch/error" >&2
    echo UNKNOWN
  fi
}
state() { describe tpu state; }
request_state() { describe queue state.state; }

is_dead() { [[ $1 == PREEMPTED || $1 == TERMINATED || $1 == ABSENT ]]; }

# Sets $removal to the command that deletes the slice. One that was queued for goes with its request.
choose_removal() {
  removal=(queue delete "$name" --force)
  [[ $1 != ABSENT ]] || removal=(tpu delete "$name")
}

created=false
create() {
  local options=("--accelerator-type=$accelerator_type" "--runtime-version=$version" --spot --labels=creator=jaxslots)
  [[ -z $data_disk ]] || options+=("--data-disk=$data_disk")
  queue create "$name" "--node-id=$name" "${options[@]}" && created=true
}

# Returns once the slice is ready. Waiting in the queue takes no tries.
provide() {
  local now request said='' tries=0
  if $dry_run; then
    [[ -z $accelerator_type ]] || create
    return 0
  fi
  # The request comes first. The other way round, a slice that has just been granted could look lost.
  while request=$(request_state) && now=$(state) && [[ $now != READY ]]; do
    [[ $said == "$now $request" ]] || echo "$name is $now, and its request is $request" >&2
    said="$now $request"
    ! is_dead "$now" || in_use=false
    if [[ ! $request =~ ^(CREATING|ACCEPTED|WAITING_FOR_RESOURCES|PROVISIONING|SUSPENDING|DELETING)$ ]]; then
      ((tries++ <= restarts)) || die "gave up on getting $name after $((restarts + 1)) tries"
      if is_dead "$now" && [[ $request != UNKNOWN ]]; then
        [[ $accelerator_type ]] || die "$name is $now; give --accelerator-type and --version to create it"
        [[ $request != FAILED ]] || describe queue state.failedData.error.message >&2
        choose_removal "$request"
        { [[ $said == 'ABSENT ABSENT' ]] || "${removal[@]}" --quiet; } && create || true
      fi
    fi
    sleep "$pause"
  done
}

# The label outlasts this script, for the time when it is run again to follow its training.
is_ours() {
  $created || [[ $(describe tpu labels.creator) == jaxslots ]] ||
    [[ $(describe queue 'tpu.nodeSpec[0].node.labels.creator') == jaxslots ]]
}

# A slice on which a training may be running is never deleted. Until the workers have answered, one may be.
in_use=true
finish() {
  local status=$? now request why='' gone=false
  trap '' PIPE HUP # Nobody may be left to read the messages.
  set +e
  if $dry_run; then
    ! $delete || queue delete "$name" --force --quiet
  elif now=$(state) && request=$(request_state) && [[ "$now $request" != 'ABSENT ABSENT' ]]; then
    choose_removal "$request"
    if $in_use && ! is_dead "$now"; then
      why=' A training may be running on it; if it is this one, the same command follows it.'
    elif $delete && ! is_ours; then
      why=' This script did not create it.'
    elif $delete && "${removal[@]}" --quiet; then
      gone=true
      echo "Deleted $name." >&2
    fi
    if ! $gone; then
      echo "$name is left $now, and its request $request. It is billed whenever it runs.$why To delete it:" >&2
      echo "  $(dry_run=true "${removal[@]}")" >&2
    fi
  fi
  rm -rf "$scratch"
  exit "$status"
}
trap finish EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM

# The jobs on its workers.

on_workers() { tpu ssh "$name" --worker=all "--command=$(quote bash tpu_worker.sh "$@")"; }

# Shows the workers' new log lines, once each, and sets $jobs to a line of "NAME STATE;" for each worker.
# $saved is the step of the newest checkpoint that the log has named.
jobs='' saved=''
look() {
  local status=0 step mark='jaxslots-job [a-z0-9-]+ [a-z0-9]+;'
  # In a subshell, or a signal would send the last messages of this script to those files.
  (on_workers status) >"$scratch/output" 2>"$scratch/error" || status=$?
  jobs=$(grep -aoE "$mark" "$scratch/output" | cut -d ' ' -f 2-) || true
  step=$(sed -nE 's/.*(Resuming|stopped) at step ([0-9]+).*/\2/p' "$scratch/output" | tail -n 1)
  saved=${step:-$saved}
  sed -E "s/$mark//" "$scratch/output" | awk 'NF && !seen[$0]++' >&2
  ((status == 0)) || tail -n 1 "$scratch/error" >&2
  ((status == 0)) && [[ $jobs ]]
}

# Whether any worker's line matches a pattern, and whether all do.
any() { grep -qE "$1" <<<"$jobs"; }
all() { ! grep -qvE "$1" <<<"$jobs"; }

# Waits for a job to end. Returns 0 if it succeeded, and 1 if it was interrupted. If it failed, the script ends.
follow() {
  local job=$1 silent=0 now
  if $dry_run; then
    on_workers status
    return
  fi
  while true; do
    if look; then
      silent=0
      if ! any "^$job running;" || ! all "^$job (running|0);"; then break; fi
    else
      now=$(state)
      # While gcloud cannot tell, it is this machine that is cut off, and the job goes on.
      [[ $now == UNKNOWN ]] || { [[ $now == READY ]] && ((++silent < 10)); } || return 1
    fi
    sleep "$pause"
  done
  # Those that still run would wait for ever for one that has ended.
  ! any "^$job running;" || on_workers stop || return 1
  all "^$job | ([0-9]+|lost);" || return 1 # Another job has taken its place.
  in_use=false
  all "^$job 0;" && return 0
  # 143 is the status of a training that saved on SIGTERM, as it gets before a preemption or maintenance.
  any ' (143|lost);' || ! all "^$job " || [[ $(state) != READY ]] || die "$2 failed, and $name was not preempted"
  return 1
}

# Starts a job on every worker. Whether that worked shows when it is followed.
launch() { on_workers start "$1" "$2" || true; }

attempt() {
  local running suffix
  suffix=$(date +%s)-$$-$1
  provide
  tpu scp "$scratch/jaxslots.tar.gz" "$checkout/launch/tpu_worker.sh" "$name:" --worker=all || return
  $dry_run || look || return
  running=$(sed -n 's/ running;$//p' <<<"$jobs" | sort -u | head -n 1)
  if [[ $running == "$training"-* ]]; then
    echo "Following the training that is already running on $name, with the code that it started with" >&2
    follow "$running" "the training"
    return
  fi
  [[ $running != train-* ]] || { in_use=true && die "$name is busy with another training"; }
  in_use=false
  [[ -z $running ]] || on_workers stop || return # An install that an earlier script left behind.
  # Workers install at their own pace, and then start together, since JAX waits only five minutes for the last.
  launch "install-$suffix" "$install"
  follow "install-$suffix" "the install" || return
  in_use=true
  launch "$training-$suffix" "$train"
  follow "$training-$suffix" "the training"
}

attempts=0 try=0 before=''
until attempt $((attempts++)); do
  [[ $saved == "$before" ]] || try=0
  before=$saved
  ((try++ < restarts)) || die "gave up after $restarts restarts with no new checkpoint"
  echo "Interrupted; trying again ($try of $restarts)" >&2
  sleep "$pause"
done
