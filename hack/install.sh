#!/bin/bash
# Installs target/dist under the directory $1. With --undo after that, removes it from there.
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
"${run[@]}" "$ROOT/target/dist/bin/squeezy" install "$prefix"
say "containerd needs $prefix/bin on its PATH."
