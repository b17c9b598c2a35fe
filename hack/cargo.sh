#!/bin/bash
# cargo for tests, lints and tools. With --sandbox first, what it runs goes in sandbox.sh.
# The dependencies are those of the release build. Our own crates are built for debugging.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

need_cargo
cd "$ROOT"
settings=()
if [ "$1" = --sandbox ]; then
    shift
    settings+=(--config "target.$TRIPLE.runner = ['$ROOT/hack/sandbox.sh']")
fi
while read -r crate; do
    for setting in opt-level=0 debug-assertions=true overflow-checks=true incremental=true \
        "debug='line-tables-only'" strip=false; do
        settings+=(--config "profile.release.package.$crate.$setting")
    done
done < <(sed -n 's/^name = "\(squeezy-.*\)"/\1/p' Cargo.lock)
release_cargo "$1" "${settings[@]}" "${@:2}"
