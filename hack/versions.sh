# shellcheck shell=bash disable=SC2034
# The version of everything that Cargo.lock does not pin.
KERNEL_SERIES=6.12
CARGO_FUZZ_VERSION=0.13.1
PJDFSTEST_VERSION=0.2.2
FSX_VERSION=0.3.2
KUBERNETES_VERSION=1.34.3
ETCD_VERSION=3.4.16
DEBIAN_SUITE=trixie
# The last release, from which `make test-upgrade` upgrades.
RELEASE=891ff3e
