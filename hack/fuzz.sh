#!/bin/bash
# Runs crates/fuzz/targets under libFuzzer. Usage: fuzz.sh SECONDS [TARGET...]
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

find_cargo
seconds=${1:?usage: fuzz.sh SECONDS [TARGET...]}
shift
tools=$CACHE/cargo-fuzz-$CARGO_FUZZ_VERSION
if [ ! -x "$tools/bin/cargo-fuzz" ]; then
    say "Building cargo-fuzz"
    CARGO_TARGET_DIR=$tools/build cargo install --quiet --locked --debug --root "$tools" "cargo-fuzz@$CARGO_FUZZ_VERSION"
    rm -rf "$tools/build"
fi
# Its flags would have every dependency in the usual directory built again.
export PATH=$tools/bin:$PATH CARGO_TARGET_DIR=$CACHE/fuzz/target
cd "$ROOT"
targets=${*:-$(cargo fuzz list --fuzz-dir crates/fuzz)}

for target in $targets; do
    say "Fuzzing $target for $seconds s"
    corpus=$CACHE/fuzz/corpus/$target
    mkdir -p "$corpus"
    [ ! -d "crates/fuzz/seeds/$target" ] || cp "crates/fuzz/seeds/$target"/* "$corpus"
    # The sanitizers need a nightly compiler. Assertions and overflow checks are on.
    cargo fuzz run --fuzz-dir crates/fuzz --features targets --sanitizer none --dev "$target" "$corpus" -- \
        -max_total_time="$seconds" -timeout=20 -verbosity=0 -print_final_stats=1
done
