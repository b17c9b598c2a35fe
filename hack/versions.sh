# shellcheck shell=bash disable=SC2034
# The version of everything that Cargo.lock does not pin.
KERNEL_SERIES=6.12
CRIU_VERSION=4.1.1
CRIU_SHA256=f80a66cb3726bb2116266d4759ce3bcbfab7abdb6b6d430bf20dd41911717afe
CARGO_FUZZ_VERSION=0.13.1
PJDFSTEST_VERSION=0.2.2
FSX_VERSION=0.3.2
KUBERNETES_VERSION=1.34.3
HELM_VERSION=4.2.0
ETCD_VERSION=3.4.16
# The reference for user namespaces. Debian's runc has no id-mapped mounts.
RUNC_VERSION=1.4.0
DEBIAN_SUITE=trixie
# The last release, from which `make test-upgrade` upgrades.
RELEASE=891ff3e
