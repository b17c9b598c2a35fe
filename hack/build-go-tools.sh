#!/bin/bash
# Builds the tools that the named modules in integration/go pin, and links them under target/go.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

command -v go >/dev/null || die "this target needs Go on PATH, as new as integration/go/*/go.mod ask"
export CGO_ENABLED=0 GOFLAGS=-buildvcs=false

build() {
    case $name in
    critest) go test -c -o "$1/critest" tool ;;
    *) go build -tags no_aufs,no_btrfs,no_devmapper,no_zfs -o "$1/" tool ;;
    esac
}

lock go
mkdir -p "$ROOT/target/go"
for name in "$@"; do
    module=$ROOT/integration/go/$name
    out=$CACHE/go-$name-$({ find "$module" -type f -print0 | sort -z | xargs -0 cat && declare -f build; } | digest)
    if [ ! -d "$out" ]; then
        say "Building $name"
        mkdir -p "$out.new"
        (cd "$module" && build "$out.new")
        mv "$out.new" "$out"
    fi
    ln -sfn "$out" "$ROOT/target/go/$name"
done
