#!/bin/bash
# What people run to look around a pod, a 32-bit program, and a FUSE file system.
# shellcheck source=integration/tests/compat/services/lib.sh
. /scripts/lib.sh

/lib32/libc.so.6 | grep -o '^GNU C Library'
numactl --membind 0 numactl --show | grep -E '^(policy|membind)'
ionice --class best-effort --classdata 7 ionice
chrt --batch 0 sh -c 'chrt --pid $$' | grep -o 'SCHED_.*'
unshare --user --map-root-user --net --pid --fork --mount id -un
ps -o comm=,cls=,ni= -p $$
vmstat >/dev/null

python3 -m http.server --bind 127.0.0.1 8000 >/dev/null 2>&1 &
retry curl -fsS localhost:8000
ss --no-header --listening --tcp --info --processes | grep -oE '127.0.0.1:8000|"python3"|cwnd:[0-9]+'
ip link add pair type veth peer name other
ip -brief link show pair | cut -d' ' -f1

mkdir plain /mnt/fuse
bindfs plain /mnt/fuse
echo "through FUSE" >/mnt/fuse/file
umount /mnt/fuse
cat plain/file
