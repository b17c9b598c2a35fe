# shellcheck shell=bash disable=SC2034
# The version of everything that Cargo.lock does not pin.
KERNEL_SERIES=6.12
VIRTIOFSD_VERSION=1.14.0
DEBIAN_SUITE=trixie
# The last release, from which `make test-upgrade` upgrades.
RELEASE=c80b079
