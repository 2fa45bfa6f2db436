#!/usr/bin/env bash
# What tpu_pod.sh runs on each worker: one job at a time, detached from the SSH session. gcloud repeats a
# command whose connection drops, so each of these is safe to repeat.
#
#   tpu_worker.sh start JOB COMMAND   starts a shell command, unless that job has been started
#   tpu_worker.sh status              prints what the job has logged since the last look, and how it is doing
#   tpu_worker.sh stop                sends SIGTERM, waits two minutes for a checkpoint, and then kills
set -euo pipefail

folder=$HOME/jaxslots-job

# A job holds the lock on `alive` for as long as it runs.
is_running() { ! flock -n "$folder/alive" true; }

start() {
  [[ $(<"$folder/name") != "$1" ]] || return 0
  if is_running; then
    echo "$(<"$folder/name") is still running" >&2
    return 1
  fi
  rm -f "$folder/status"
  echo "$1" >"$folder/name"
  exec 9>>"$folder/alive"
  flock 9
  # The trap lets this shell outlive a SIGTERM and record the status. What the command leaves behind, such as
  # a mount's daemon, must not hold the lock.
  # shellcheck disable=SC2016
  setsid bash -c 'trap : TERM; bash -c "$1" 9>&-; echo $? >"$2"' job "$2" "$folder/status" \
    </dev/null >>"$folder/log" 2>&1 8>&- &
  echo $! >"$folder/group"
}

status() {
  local name state size shown
  name=$(<"$folder/name") shown=$(<"$folder/shown")
  if is_running; then
    state=running
  elif [[ -s $folder/status ]]; then
    state=$(<"$folder/status")
  else
    state=lost # As after a reboot.
  fi
  size=$(wc -c <"$folder/log")
  head -c "$size" "$folder/log" | tail -c "+$((${shown:-0} + 1))"
  echo "$size" >"$folder/shown"
  printf '\njaxslots-job %s %s;\n' "${name:-none}" "$state"
}

stop() {
  local signal
  for signal in TERM KILL; do
    is_running || return 0
    kill "-$signal" -- "-$(<"$folder/group")" || true
    flock -w 120 "$folder/alive" true || true
  done
}

main() {
  mkdir -p "$folder"
  touch "$folder/name" "$folder/shown" "$folder/log"
  exec 8>>"$folder/turn" # A repeated command waits for the one before it.
  flock 8
  case ${1:-} in
    start) start "$2" "$3" ;;
    status) status ;;
    stop) stop ;;
    *) echo "tpu_worker.sh: give start, status or stop" >&2 && return 2 ;;
  esac
}

main "$@"
