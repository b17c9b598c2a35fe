#!/bin/bash
# Builds the last release's packages from git history, and links them as target/released.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

out=$CACHE/release-$RELEASE
if [ ! -d "$out" ]; then
    git -C "$ROOT" cat-file -e "$RELEASE^{commit}" ||
        die "this checkout lacks the release $RELEASE: run git fetch --unshallow"
    say "Building the release $RELEASE"
    tree=$(mktemp -d)
    trap 'rm -rf "$tree"' EXIT
    git -C "$ROOT" archive "$RELEASE" | tar -C "$tree" -xf -
    make -C "$tree" package
    rm -rf "$out.new"
    cp -r "$tree/target/package" "$out.new"
    mv "$out.new" "$out"
fi
mkdir -p "$ROOT/target"
ln -sfn "$out" "$ROOT/target/released"
