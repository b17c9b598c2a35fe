#!/bin/bash
# Checks every patch, for the kernel and for CRIU, with the checkpatch of the kernel that was built.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

say "checkpatch"
# From the top of a checkout, it would take each patch for a source file.
cd "$ROOT/kernel-patches"
# Whoever posts a series signs it off, and says who maintains the new files.
# ENOSYS is how a security module passes a prctl() on.
printf '%s\0' ./*/*.patch ../criu-patches/*.patch | xargs -0 -n 4 -P "$(nproc)" perl ../target/kernel/checkpatch.pl \
    --no-tree --strict --quiet --no-signoff --ignore FILE_PATH_CHANGES,ENOSYS
