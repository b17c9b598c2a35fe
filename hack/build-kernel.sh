#!/bin/bash
# Builds the guest's kernel unless the cache has it, and prints its directory there.
# An argument names a fragment in kernel-config/variants to add.
# shellcheck source=hack/kernel-lib.sh
. "$(dirname "$0")/kernel-lib.sh"

fragments=("$ROOT"/kernel-config/*.config)
[ $# = 0 ] || fragments+=("$ROOT/kernel-config/variants/$1.config")
key=$({
    describe_source
    gcc --version
    cat "${fragments[@]}" "${PATCHES[@]}" "$ROOT"/hack/{build-kernel,kernel-lib}.sh
} | digest)
out=$CACHE/kernel-$key

# The build compiles about 1,800 files.
show_progress() {
    local line files=0
    while read -r line; do
        if [[ $line == CC* ]] && ((++files % 100 == 0)); then
            printf '    %4d files compiled in %d s\n' "$files" "$SECONDS" >&2
        fi
    done
}

build() {
    local tree=$CACHE/kernel-tree
    say "Building the guest's kernel${1:+ ($1)}: about 1,800 files, and 13 minutes on two cores"
    rm -rf "$tree" "$out.new"
    unpack_source "$tree"
    apply_series "$tree"
    configure "$tree" "${fragments[@]}"
    kernel_make "$tree" bzImage | show_progress

    mkdir "$out.new"
    cp "$tree/arch/x86/boot/bzImage" "$out.new/vmlinuz"
    cp "$tree/.config" "$out.new/config"
    cp "$tree"/scripts/{checkpatch.pl,spelling.txt,const_structs.checkpatch} "$out.new"
    kernel_make "$tree" -s headers >&2
    make -s -C "$tree/tools/testing/selftests/mem_partition" OUTPUT="$out.new" USERLDFLAGS=-static >&2
    mv "$out.new" "$out"
    rm -rf "$tree"
}

# A kernel that is built need not wait for another's build.
[ -d "$out" ] || lock kernel
[ -d "$out" ] || build "$@"
echo "$out"
