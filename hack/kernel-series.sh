#!/bin/bash
# Turns kernel-patches/ into a git tree, or such a tree back into kernel-patches/.
# In the tree, each series begins with its cover letter: an empty commit "Series FOLDER: title".
# shellcheck source=hack/kernel-lib.sh
. "$(dirname "$0")/kernel-lib.sh"

tree=${2:?usage: kernel-series.sh import|export DIR}

# Less context than usual lets more 6.12.y releases take the patches with no fuzz.
format_patch() {
    git -C "$tree" format-patch -1 --unified=2 --abbrev=7 --zero-commit --no-signature --no-numbered "$@"
}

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
    # After a conflict, git am also stops at each cover letter. Keep it with `git am --allow-empty`.
    git -C "$tree" am --reject --empty=keep "${MAILS[@]}"
    ;;
export)
    cover='^Series ([a-z0-9-]+): '
    commits=$(git -C "$tree" log --reverse --format='%H %s' base..HEAD)
    [[ ${commits#* } =~ $cover ]] || die "the first commit after the tag 'base' is not a cover letter"
    rm -rf "${PATCH_DIR:?}"/{*/,series}
    while read -r commit subject; do
        if [[ $subject =~ $cover ]]; then
            folder=$PATCH_DIR/${BASH_REMATCH[1]} number=0
            git -C "$tree" diff --quiet "$commit^!" || die "the cover letter '$subject' changes files"
            mkdir "$folder"
            echo "${folder##*/}" >>"$PATCH_DIR/series"
            format_patch "$commit" --always --stdout >"$folder/0000-cover-letter"
        else
            format_patch "$commit" --quiet --start-number $((++number)) --output-directory "$folder"
        fi
    done <<<"$commits"
    ;;
*) die "usage: kernel-series.sh import|export DIR" ;;
esac
