#!/bin/bash
# Runs a test, the demo or the benchmark as root, in namespaces of its own with an empty /run.
# Nothing that it starts can outlive it, or meet the machine's own containerd.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

if [ "${1:-}" != --inside ]; then
    as_root env SQUEEZY_BUILD="$ROOT/target" SQUEEZY_KERNEL="${SQUEEZY_KERNEL:-$ROOT/target/kernel}" \
        unshare --mount --net --pid --fork --kill-child --mount-proc "$0" --inside "$@"
    exit
fi
shift
export PATH=$PATH:/usr/sbin:/sbin
mount -t tmpfs tmpfs /run
# CNI keeps its results here, whatever it is told.
mount --mkdir -t tmpfs tmpfs /var/lib/cni
ip link set lo up
# This shell stays, as PID 1, to reap the shims.
"$@" &
trap 'kill $!' INT TERM
wait $!
