# shellcheck shell=bash
# What the launch scripts share. Each takes its own options, then `--`, then arguments for `jaxslots train`.

dry_run=false switches=dry-run

die() {
  printf '%s: error: %s\n' "${0##*/}" "$1" >&2
  exit 2
}

# Prints the comment at the top of the calling script.
usage() {
  sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
  exit 0
}

# Prints its arguments as one line that any POSIX shell reads back unchanged.
quote() {
  local word line='' escaped="'\\''"
  for word; do
    [[ $word =~ ^[A-Za-z0-9_./:=,@%+-]+$ ]] || word="'${word//\'/$escaped}'"
    line+=" $word"
  done
  printf '%s' "${line# }"
}

run() {
  if $dry_run; then
    printf '%s\n' "$(quote "$@")"
  else
    "$@"
  fi
}

# parse_options "name other-name" "$@" sets $name and $other_name from --name VALUE or --name=VALUE,
# and leaves what follows `--` in the array $arguments. An option named in $switches takes no value, and sets true.
parse_options() {
  local known=" $1 " option
  shift
  while (($#)) && [[ $1 != -- ]]; do
    option=${1%%=*}
    option=${option#--}
    if [[ $1 == "--$option" && " $switches " == *" $option "* ]]; then
      printf -v "${option//-/_}" true
    elif [[ $1 == --help || $1 == -h ]]; then
      usage
    elif [[ $1 != --* || $known != *" $option "* ]]; then
      die "unknown option $1; arguments for jaxslots go after --"
    elif [[ $1 == *=* ]]; then
      printf -v "${option//-/_}" '%s' "${1#*=}"
    else
      [[ $# -gt 1 && $2 != -- ]] || die "$1 needs a value"
      printf -v "${option//-/_}" '%s' "$2"
      shift
    fi
    shift
  done
  arguments=("${@:2}")
  ((${#arguments[@]})) || die "give a config and its arguments after --; see --help"
}

require_count() {
  [[ $2 =~ ^(0|[1-9][0-9]*)$ && $2 -ge ${3:-1} ]] || die "--$1 takes a whole number from ${3:-1}, not '$2'"
}
