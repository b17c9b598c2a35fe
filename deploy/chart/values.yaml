# `make package` builds the image.
image:
  repository: localhost/squeezy-installer
  # The default is the chart's appVersion. To pin a digest, write TAG@sha256:DIGEST.
  tag: ""
  pullPolicy: ""
imagePullSecrets: []

# The nodes that get Squeezy. If it is empty, those with the label squeezy.containerd.io/install=true.
# Squeezy is removed from any node where that label is false.
nodeSelector: {}
tolerations:
  - operator: Exists
priorityClassName: ""

# The text of /etc/squeezy/config.toml, as from `--set-file config=FILE`. If it is empty, a file that
# the chart has written is removed, and a node's own file stays.
config: ""

installer:
  # Such as --prefix, --config, --address and --restart.
  extraArgs: []

runtimeClass:
  overhead:
    memory: 8Mi
  # Added to each pod of the class.
  tolerations: []

metrics:
  enabled: true
  resources:
    requests: {cpu: 10m, memory: 16Mi}

# These two need the Prometheus Operator, which selects them by their labels.
podMonitor:
  enabled: false
  labels: {}
alerts:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's sidecar.
dashboard:
  enabled: true
  labels: {grafana_dashboard: "1"}
