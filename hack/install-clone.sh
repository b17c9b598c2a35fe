#!/bin/bash
# Clones what is committed, installs that in target/cloned, and removes the clone.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

clone=$(mktemp -d)
trap 'rm -rf "$clone"' EXIT
git clone --quiet "file://$ROOT" "$clone"
rm -rf "$ROOT/target/cloned"
make -C "$clone" install PREFIX="$ROOT/target/cloned"
