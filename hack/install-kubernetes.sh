#!/bin/bash
# Installs conda-forge's Kubernetes, etcd and runc in the cache, and links their programs as target/kubernetes.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

out=$CACHE/kubernetes-$KUBERNETES_VERSION-$ETCD_VERSION-$RUNC_VERSION
lock kubernetes
conda_environment "$out" "kubernetes=$KUBERNETES_VERSION" "etcd=$ETCD_VERSION" "runc=$RUNC_VERSION"
mkdir -p "$ROOT/target"
ln -sfn "$out/bin" "$ROOT/target/kubernetes"
