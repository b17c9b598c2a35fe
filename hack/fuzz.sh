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
cd "$ROOT/crates"
[ $# -gt 0 ] || mapfile -t all < <(cargo fuzz list)

for target in "$@" "${all[@]}"; do
    say "Fuzzing $target for $seconds s"
    corpus=$CACHE/fuzz/corpus/$target
    mkdir -p "$corpus"
    [ ! -d "fuzz/seeds/$target" ] || cp "fuzz/seeds/$target"/* "$corpus"
    # The sanitizers need a nightly compiler. Assertions and overflow checks are on.
    cargo fuzz run --features targets --sanitizer none --dev "$target" "$corpus" -- \
        -max_total_time="$seconds" -timeout=20 -verbosity=0 -print_final_stats=1
done
