#!/bin/bash
# Builds the tools that each module in integration/go pins, and links them under target/go.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

command -v go >/dev/null || die "this target needs Go on PATH, as new as integration/go/*/go.mod ask"
export CGO_ENABLED=0 GOFLAGS=-buildvcs=false
lock go
mkdir -p "$ROOT/target/go"
for module in "$ROOT"/integration/go/*; do
    name=${module##*/}
    out=$CACHE/go-$name-$(cat "$module"/go.{mod,sum} "$0" | digest)
    if [ ! -d "$out" ]; then
        say "Building $name"
        mkdir -p "$out.new"
        case $name in
        critest) go -C "$module" test -c -o "$out.new/critest" tool ;;
        *) go -C "$module" build -tags no_aufs,no_btrfs,no_devmapper,no_zfs -o "$out.new/" tool ;;
        esac
        mv "$out.new" "$out"
    fi
    ln -sfn "$out" "$ROOT/target/go/$name"
done
