#!/usr/bin/env bash
# Trains every combination of seeds and overrides, each in a folder of its own under --root. Run it again to
# resume. Each line of the --overrides file is one variant: KEY=VALUE words, separated by spaces.
# --launcher is a launch script with its options, split at spaces; the default is host.sh.
#
#   launch/sweep.sh --root DIR [--seeds 0,1,2] [--overrides FILE] [--launcher 'launch/slurm.sh --nodes 2']
#                   [--dry-run] -- CONFIG [--config.KEY=VALUE ...]
set -euo pipefail
# shellcheck source=common.sh
source "$(dirname "$0")/common.sh"

root='' seeds=0 overrides='' launcher=''
parse_options "root seeds overrides launcher" "$@"
[[ $root ]] || die "--root is required"
[[ $seeds =~ ^[0-9]+(,[0-9]+)*$ ]] || die "--seeds takes numbers separated by commas, not '$seeds'"

launch=("$(dirname "$0")/host.sh")
[[ -z $launcher ]] || read -ra launch <<<"$launcher"
! $dry_run || launch+=(--dry-run)

variants=('')
if [[ $overrides ]]; then
  [[ -r $overrides ]] || die "cannot read $overrides"
  variants=()
  while read -r line || [[ $line ]]; do
    line=${line%$'\r'}
    [[ -z $line || $line == \#* ]] || variants+=("$line")
  done <"$overrides"
  ((${#variants[@]})) || die "$overrides has no variants"
fi

failed=0
for variant in "${variants[@]}"; do
  read -ra settings <<<"$variant"
  folder=${variant//%/%25} # Escaped so that no two variants share a folder.
  folder=${folder//\//%2F}
  folder=${folder// /+}
  for seed in ${seeds//,/ }; do
    status=0
    "${launch[@]}" -- "${arguments[@]}" --workdir "$root/${folder:-default}/seed-$seed" "--config.seed=$seed" \
      ${settings[@]+"${settings[@]/#/--config.}"} || status=$?
    ((status != 130 && status != 143)) || exit "$status"
    ((status == 0)) || failed=$((failed + 1))
  done
done
((failed == 0)) || die "$failed run(s) failed"
