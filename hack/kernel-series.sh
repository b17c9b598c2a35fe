#!/bin/bash
# Turns kernel-patches/ into a git tree, or such a tree back into kernel-patches/.
# shellcheck source=hack/kernel-lib.sh
. "$(dirname "$0")/kernel-lib.sh"

tree=${2:?usage: kernel-series.sh import|export DIR}
case $1 in
import)
    [ ! -e "$tree" ] || die "$tree exists already"
    say "Unpacking $KERNEL_SOURCE"
    unpack_source "$tree"
    git -C "$tree" init --quiet --initial-branch=squeezy
    # Packing the whole source would keep a core busy for minutes.
    git -C "$tree" config gc.auto 0
    git -C "$tree" add --force --all
    git -C "$tree" commit --quiet --message "Linux $(make -s -C "$tree" kernelversion)"
    git -C "$tree" tag base
    git -C "$tree" am --reject "$ROOT"/kernel-patches/*.patch
    ;;
export)
    [ "$(git -C "$tree" rev-list --count base..HEAD)" -gt 0 ] || die "$tree has no commits after the tag 'base'"
    rm -f "$ROOT"/kernel-patches/*.patch
    # Less context than usual lets more 6.12.y releases take the series with no fuzz.
    git -C "$tree" format-patch --unified=2 --abbrev=7 --quiet --zero-commit --no-signature --no-numbered \
        --output-directory "$ROOT/kernel-patches" base
    ;;
*) die "usage: kernel-series.sh import|export DIR" ;;
esac
