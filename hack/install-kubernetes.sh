#!/bin/bash
# Installs conda-forge's Kubernetes, etcd and runc in the cache, and links their programs as target/kubernetes.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

out=$CACHE/kubernetes-$KUBERNETES_VERSION-$ETCD_VERSION-$RUNC_VERSION
lock kubernetes
# runc has the path of its libraries in it, so the directory cannot be made under another name.
if [ ! -e "$out/complete" ]; then
    command -v micromamba >/dev/null || die "this target needs micromamba on PATH"
    say "Installing Kubernetes $KUBERNETES_VERSION"
    rm -rf "$out"
    micromamba create --yes --quiet --prefix "$out" --override-channels --channel conda-forge \
        "kubernetes=$KUBERNETES_VERSION" "etcd=$ETCD_VERSION" "runc=$RUNC_VERSION"
    touch "$out/complete"
fi
mkdir -p "$ROOT/target"
ln -sfn "$out/bin" "$ROOT/target/kubernetes"
