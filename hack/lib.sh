# shellcheck shell=bash
# Shared by the scripts beside it.
set -euo pipefail

# The options and variables that our make was given are not for the kernel's.
unset MAKEFLAGS MAKELEVEL MFLAGS

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${SQUEEZY_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/squeezy}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$CACHE/target}
TRIPLE=x86_64-unknown-linux-gnu
# shellcheck disable=SC2034
PROGRAMS=$CARGO_TARGET_DIR/$TRIPLE/release
# shellcheck source=hack/versions.sh
. "$ROOT/hack/versions.sh"

say() { printf '==> %s\n' "$*" >&2; }
die() { printf 'error: %s\n' "$*" >&2; exit 1; }

# Only installs and test runs need root. Builds run as the user, with the user's cargo.
as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo -- "$@"; fi
}

# A short key for whatever arrives on standard input.
digest() { sha256sum | cut -c1-16; }

# Holds a lock on $CACHE/$1 until the script ends.
lock() {
    mkdir -p "$CACHE"
    exec 9>"$CACHE/$1.lock"
    flock 9
}

# Installs conda-forge's packages in the directory $1, unless they are there.
# A program may have the path of its libraries in it, so the directory cannot be made under another name.
conda_environment() {
    [ ! -e "$1/complete" ] || return 0
    command -v micromamba >/dev/null || die "this target needs micromamba on PATH"
    say "Installing ${*:2}"
    rm -rf "$1"
    micromamba create --yes --quiet --prefix "$1" --override-channels --channel conda-forge "${@:2}"
    touch "$1/complete"
}

# Finds cargo where rustup puts it, also under `sudo make`.
find_cargo() {
    command -v cargo >/dev/null && return
    local home
    for home in "$HOME" "$(getent passwd "${SUDO_USER:-root}" | cut -d: -f6)"; do
        if [ -x "$home/.cargo/bin/cargo" ]; then
            export PATH=$home/.cargo/bin:$PATH RUSTUP_HOME=${RUSTUP_HOME:-$home/.rustup}
            return
        fi
    done
    die "cargo is not on PATH or in ~/.cargo/bin: install Rust first"
}

library_dir() { pkg-config --variable=libdir "$1"; }

# Has cargo build the crates that match the patterns again, if $2 is not what the stamp $1 holds.
rebuild_on_change() {
    local stamp=$CARGO_TARGET_DIR/$1 crates
    [ "$(cat "$stamp" 2>/dev/null)" != "$2" ] || return 0
    for crates in "${@:3}"; do
        find "$CARGO_TARGET_DIR" -path "*/.fingerprint/$crates" -prune -exec rm -rf {} +
    done
    echo "$2" >"$stamp"
}

need_cargo() {
    find_cargo
    mkdir -p "$CARGO_TARGET_DIR"
    # Checkouts share their compiled dependencies. Cargo goes by times to judge the project's own
    # crates, so it must not trust those that another checkout built.
    rebuild_on_change checkout "$ROOT" 'squeezy-*'
    # The system's static libraries are copied into crates and programs, and cargo does not watch them.
    local libraries
    libraries=$(cat "$(gcc -print-file-name=libc.a)" "$(library_dir libseccomp)/libseccomp.a" \
        "$(library_dir libcap-ng)/libcap-ng.a" | digest)
    rebuild_on_change libraries "$libraries" 'squeezy-*' 'libseccomp-*' 'capng-*'
}

# Runs a cargo command for the whole workspace, with the settings of the release build. Builds, lints
# and tests all use these, so that each dependency is compiled once. The agent must be static, so all is.
release_cargo() {
    RUSTFLAGS="-C target-feature=+crt-static" LIBSECCOMP_LINK_TYPE=static \
        LIBSECCOMP_LIB_PATH=$(library_dir libseccomp) \
        LIBCAPNG_LINK_TYPE=static LIBCAPNG_LIB_PATH=$(library_dir libcap-ng) \
        cargo "$1" --locked --release --target $TRIPLE "${@:2}"
}
