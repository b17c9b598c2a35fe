#!/bin/bash
# Copies target/dist to the directory $1. With --undo after that, removes it from there.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

prefix=${1:?usage: install.sh DIR [--undo]}
if [ "${2:-}" = --undo ]; then
    [ -e "$prefix/libexec/squeezy/uninstall" ] || die "Squeezy is not installed under $prefix"
    as_root "$prefix/libexec/squeezy/uninstall"
    exit
fi
run=()
{ mkdir -p "$prefix" && [ -w "$prefix" ]; } 2>/dev/null || run=(as_root)
# Replaces each file and never rewrites it, so shims and VMs that are running go on.
while IFS=' ' read -r mode file; do
    "${run[@]}" install -D -m "$mode" "$ROOT/target/dist/$file" "$prefix/$file"
done < <(find "$ROOT/target/dist" -type f -printf '%m %P\n')
say "Installed under $prefix. containerd needs $prefix/bin on its PATH."
