# shellcheck shell=bash
# The kernel's source and our patches. KERNEL_SOURCE is a 6.12.y tree or tarball, and is only read.
# shellcheck source=hack/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

KERNEL_SOURCE=${KERNEL_SOURCE:-/usr/src/linux-source-$KERNEL_SERIES.tar.xz}
[ -e "$KERNEL_SOURCE" ] || die "no kernel source at $KERNEL_SOURCE"

# Prints what changes when the source does. Reading a whole tree would take too long.
describe_source() {
    if [ -d "$KERNEL_SOURCE" ]; then
        (cd "$KERNEL_SOURCE" && find . -name .git -prune -o -type f -printf '%p %s %T@\n' | sort)
    else
        sha256sum <"$KERNEL_SOURCE"
    fi
}

unpack_source() {
    mkdir -p "$1"
    if [ -d "$KERNEL_SOURCE" ]; then
        tar -C "$KERNEL_SOURCE" --exclude=./.git -cf - . | tar -C "$1" -xf -
    else
        tar -C "$1" --strip-components=1 -xf "$KERNEL_SOURCE"
    fi
    local version
    version=$(make -s -C "$1" kernelversion) || die "$KERNEL_SOURCE is not a kernel tree"
    [[ $version == "$KERNEL_SERIES".* ]] || die "$KERNEL_SOURCE is Linux $version, not $KERNEL_SERIES.y"
}

# Each series is a folder, and the file "series" gives their order. MAILS has the cover letters too.
PATCH_DIR=$ROOT/kernel-patches
PATCHES=() MAILS=()
while read -r series; do
    PATCHES+=("$PATCH_DIR/$series"/*.patch)
    MAILS+=("$PATCH_DIR/$series"/{0000-cover-letter,*.patch})
done <"$PATCH_DIR/series"

apply_series() {
    local patch
    for patch in "${PATCHES[@]}"; do
        patch -d "$1" -p1 --fuzz=0 --forward --silent --no-backup-if-mismatch <"$patch" >&2 ||
            die "${patch#"$PATCH_DIR"/} does not apply to $KERNEL_SOURCE"
    done
}

# Configures the tree $1 from the fragments that follow. Fails if an option did not take.
configure() {
    local tree=$1 missing
    shift
    make -s -C "$tree" tinyconfig >/dev/null
    (cd "$tree" && scripts/kconfig/merge_config.sh -m -Q .config "$@" >/dev/null)
    make -s -C "$tree" olddefconfig >/dev/null 2>&1
    missing=$(awk -F'[= ]' -v config="$tree/.config" '
        FILENAME == config { if (/^CONFIG_/) got[$1] = $0; next }
        /^CONFIG_/ { want[$1] = $0 }
        /^# CONFIG_.* is not set$/ { want[$2] = "" }
        END { for (option in want) if (want[option] != got[option]) print option }
    ' "$@" "$tree/.config")
    [ -z "$missing" ] || die "the kernel's config did not take: ${missing//$'\n'/ }"
}

# Runs make in the tree $1. The paths and stamps are fixed so that ccache can serve any tree.
# In its depend mode, a file that it lacks is preprocessed once and not twice.
kernel_make() {
    CCACHE_DIR=$CACHE/ccache CCACHE_BASEDIR=$1 CCACHE_NOHASHDIR=1 CCACHE_DEPEND=1 \
        KBUILD_BUILD_USER=squeezy KBUILD_BUILD_HOST=squeezy \
        make -C "$1" -j"$(nproc)" CC="ccache gcc" "${@:2}"
}
