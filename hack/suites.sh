#!/bin/bash
# Runs suites of integration/tests side by side. Usage: suites.sh SUITE... -- [--jobs N] [FILTER...]
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

suites=()
while [ "$1" != -- ]; do
    suites+=(--test "$1")
    shift
done
built=$("$ROOT/hack/cargo.sh" test --no-run --message-format=json-render-diagnostics "${suites[@]}")
# Any password is asked for once, here.
as_root true
"$PROGRAMS/suites" --sandbox "$ROOT/hack/sandbox.sh" "${@:2}" <<<"$built"
