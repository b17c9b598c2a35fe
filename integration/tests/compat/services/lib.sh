# shellcheck shell=bash
# Shared by the scripts beside it, which run in a container with an empty volume at /data.
set -euo pipefail
exec 2>&1
cd /data

# Runs a command until it succeeds, for up to five minutes.
retry() {
    local end=$((SECONDS + 300))
    until "$@" >/tmp/tried 2>&1; do
        ((SECONDS < end)) || { cat /tmp/tried && return 1; }
        sleep 0.2
    done
}
