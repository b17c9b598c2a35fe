#!/bin/bash
# cargo, with the project's build cache. With --sandbox first, what it runs goes in sandbox.sh.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

need_cargo
cd "$ROOT"
if [ "$1" = --sandbox ]; then
    shift
    exec cargo --config "target.x86_64-unknown-linux-gnu.runner = ['$ROOT/hack/sandbox.sh']" "$@"
fi
exec cargo "$@"
