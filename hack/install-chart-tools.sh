#!/bin/bash
# Puts conda-forge's Helm and Debian's Prometheus in the cache, and links their programs in target/tools.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

lock chart-tools
helm=$CACHE/helm-$HELM_VERSION prometheus=$CACHE/prometheus
conda_environment "$helm" "kubernetes-helm=$HELM_VERSION"

# Only unpacked, since an install would start a server. From Debian 13 on, promtool has its own package.
if [ ! -d "$prometheus" ]; then
    say "Unpacking Prometheus"
    rm -rf "$prometheus.new"
    mkdir "$prometheus.new"
    cd "$prometheus.new"
    as_root apt-get update -qq
    apt-get download -qq '?exact-name(prometheus)' '?exact-name(promtool)'
    for package in *.deb; do dpkg-deb --extract "$package" .; done
    rm ./*.deb
    mv "$prometheus.new" "$prometheus"
fi
mkdir -p "$ROOT/target/tools"
ln -sf "$helm/bin/helm" "$prometheus"/usr/bin/{prometheus,promtool} "$ROOT/target/tools"
