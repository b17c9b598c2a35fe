#!/bin/bash
# Writes the plain manifests that the chart gives by default to the directory $1.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

out=${1:?usage: manifests.sh DIR}
for name in installer runtimeclass metrics podmonitor; do
    {
        echo "# Generated from deploy/chart by \`make manifests\`."
        "$ROOT/target/tools/helm" template squeezy "$ROOT/deploy/chart" --namespace kube-system \
            --set podMonitor.enabled=true --show-only "templates/$name.yaml" | sed '/^# Source: /d; /^$/d'
    } >"$out/$name.yaml"
done
