#!/bin/bash
# Runs a test, the demo or the benchmark as root, in namespaces of its own with an empty /run.
# Nothing that it starts can outlive it, or meet the machine's own containerd.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=hack/cgroups.sh
. "$ROOT/hack/cgroups.sh"

case $1 in
--as-root)
    make_cgroups
    trap remove_cgroups EXIT
    # This unshare stays out of the cgroups: on v2, their root must come to have no process.
    SANDBOX_DIRS=$(printf '%s\n' "${cgroups[@]}") \
        unshare --mount --net --pid --fork --kill-child --mount-proc "$0" --enter "${@:2}" &
    trap 'kill -KILL $!; wait $!' INT TERM
    wait $!
    ;;
--enter)
    mapfile -t cgroups <<<"$SANDBOX_DIRS"
    enter_cgroups
    exec env --unset SANDBOX_DIRS unshare --cgroup "$0" --inside "${@:2}"
    ;;
--inside)
    export PATH=$PATH:/usr/sbin:/sbin
    remount_cgroups
    mount -t tmpfs tmpfs /run
    # CNI keeps its results here, whatever it is told.
    mount --mkdir -t tmpfs tmpfs /var/lib/cni
    ip link set lo up
    # This shell stays, as PID 1, to reap the shims.
    "${@:2}" &
    wait $!
    ;;
*)
    as_root env SQUEEZY_BUILD="$ROOT/target" SQUEEZY_KERNEL="${SQUEEZY_KERNEL:-$ROOT/target/kernel}" \
        SQUEEZY_TEST_CPUS="${SQUEEZY_TEST_CPUS:-4}" \
        "$0" --as-root "$@"
    ;;
esac
