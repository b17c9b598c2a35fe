#!/bin/bash
# rustfmt, clippy, shellcheck, flake8 and mypy, with warnings as errors. They need no kernel.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

need_cargo
cd "$ROOT"
say "rustfmt and clippy"
{ cargo fmt --version && cargo clippy --version; } >/dev/null 2>&1 || rustup component add rustfmt clippy
cargo fmt --all --check
hack/cargo.sh clippy --quiet --all-targets --features squeezy-fuzz/targets -- -D warnings

say "shellcheck"
shellcheck --external-sources hack/*.sh hack/packaging/{preinst,postinst,prerm,uninstall} .ci/run integration/tests/compat/services/*.sh

say "flake8 and mypy"
python=(integration/src/bin/bench/*.py integration/tests/compat/{,services/,twins/}*.py)
flake8 --max-line-length 100 "${python[@]}"
mypy --strict --no-error-summary --cache-dir "$CACHE/mypy" "${python[@]}"
