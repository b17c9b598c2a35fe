#!/bin/bash
# Builds pjdfstest and fsx for `make test-compat`, and links them under target/file-testers.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

find_cargo
out=$CACHE/file-testers-$PJDFSTEST_VERSION-$FSX_VERSION
lock file-testers
for crate in "pjdfstest@$PJDFSTEST_VERSION" "fsx@$FSX_VERSION"; do
    if [ ! -x "$out/bin/${crate%@*}" ]; then
        say "Building $crate"
        env -u CARGO_TARGET_DIR cargo install --quiet --locked --root "$out" "$crate"
    fi
done
mkdir -p "$ROOT/target"
ln -sfn "$out/bin" "$ROOT/target/file-testers"
