#!/bin/bash
# Installs conda-forge's Kubernetes and etcd in the cache, and links their programs as target/kubernetes.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

out=$CACHE/kubernetes-$KUBERNETES_VERSION-$ETCD_VERSION
lock kubernetes
if [ ! -d "$out" ]; then
    command -v micromamba >/dev/null || die "this target needs micromamba on PATH"
    say "Installing Kubernetes $KUBERNETES_VERSION"
    rm -rf "$out.new"
    micromamba create --yes --quiet --prefix "$out.new" --override-channels --channel conda-forge \
        "kubernetes=$KUBERNETES_VERSION" "etcd=$ETCD_VERSION"
    mv "$out.new" "$out"
fi
mkdir -p "$ROOT/target"
ln -sfn "$out/bin" "$ROOT/target/kubernetes"
