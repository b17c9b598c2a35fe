#!/bin/bash
# Builds a static CRIU for the guest unless the cache has it, and prints its directory there.
# CRIU_SOURCE is the tarball of Debian's source package, and is downloaded if it is not set.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

patches=("$ROOT"/criu-patches/*.patch)
out=$CACHE/criu-$({ echo "$CRIU_SHA256" && cat "$0" "${patches[@]}" "$(gcc -print-file-name=libc.a)"; } | digest)

# mmdebstrap installs nothing here. It sets apt up for the suite, whatever this machine runs.
download() {
    say "Downloading CRIU's source from Debian $DEBIAN_SUITE"
    # shellcheck disable=SC2016
    local hook='sed -i "s/^deb /deb-src /" "$1/etc/apt/sources.list" && cd "$1/.." &&
        export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG" && apt-get update -qq && apt-get source -qq --download-only criu'
    mmdebstrap --quiet --mode=chrootless --variant=extract --skip=update --setup-hook="$hook" \
        "$DEBIAN_SUITE" "$out.new/apt" >&2
}

build() {
    local tree=$out.new/tree source=${CRIU_SOURCE:-$out.new/criu_$CRIU_VERSION.orig.tar.xz} patch
    rm -rf "$out.new"
    mkdir -p "$tree"
    [ -n "${CRIU_SOURCE:-}" ] || download
    [ "$(sha256sum <"$source")" = "$CRIU_SHA256  -" ] || die "$source is not CRIU $CRIU_VERSION"
    tar -C "$tree" --strip-components=1 -xf "$source"
    for patch in "${patches[@]}"; do
        patch -d "$tree" -p1 --fuzz=0 --silent <"$patch" >&2
    done
    say "Building CRIU $CRIU_VERSION"
    # Without pkg-config and libbsd it finds none of its optional libraries.
    WRAPFLAGS='-static -s' make -s -C "$tree" -j"$(nproc)" criu WERROR=0 PKG_CONFIG=false \
        FEATURE_TEST_LIBBSD_DEV=none USERCFLAGS=-I/usr/include/libnl3 >"$out.new/log" 2>&1 ||
        { cat "$out.new/log" >&2 && die "CRIU's build failed"; }
    install -D -t "$out.new/built" "$tree"/{criu/criu,COPYING}
    mv "$out.new/built" "$out"
    rm -rf "$out.new"
}

lock criu
[ -d "$out" ] || build
echo "$out"
