#!/bin/bash
# Installs the packages in packages.txt that are missing.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

find_cargo
if ! command -v dpkg-query >/dev/null; then
    say "This is not Debian: assuming that you have the like of hack/packages.txt"
    exit
fi

missing=()
while read -r package; do
    case $package in
    '#'*) continue ;;
    linux-source-*) [ -z "${KERNEL_SOURCE:-}" ] || continue ;;
    # Docker's containerd.io package has both, and Debian's would replace it.
    containerd | runc) ! command -v "$package" >/dev/null || continue ;;
    esac
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
        missing+=("$package")
done <"$ROOT/hack/packages.txt"

if [ ${#missing[@]} -gt 0 ]; then
    say "Installing ${missing[*]}"
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" </dev/null
fi
