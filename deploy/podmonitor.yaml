# Generated from deploy/chart by `make manifests`.
---
# Has the Prometheus Operator scrape squeezy-metrics. The container_* series get the job and the path
# of the kubelet's own, by which the usual dashboards and alerts select them.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: squeezy-metrics-reader
  namespace: "kube-system"
---
# A PodMonitor takes a token only from a Secret.
apiVersion: v1
kind: Secret
metadata:
  name: squeezy-metrics-reader
  namespace: "kube-system"
  annotations: {kubernetes.io/service-account.name: squeezy-metrics-reader}
type: kubernetes.io/service-account-token
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: squeezy-metrics-reader
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: squeezy-metrics-reader}
subjects: [{kind: ServiceAccount, name: squeezy-metrics-reader, namespace: "kube-system"}]
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: squeezy
  namespace: "kube-system"
  labels: {}
spec:
  selector:
    matchLabels: {app: squeezy-metrics}
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
      scheme: https
      # The server's certificate is self-signed.
      tlsConfig: {insecureSkipVerify: true}
      authorization:
        credentials: {name: squeezy-metrics-reader, key: token}
      honorLabels: true
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node}
      metricRelabelings:
        - {sourceLabels: [__name__], regex: container_.*, targetLabel: job, replacement: kubelet}
        - {sourceLabels: [__name__], regex: container_.*, targetLabel: metrics_path, replacement: /metrics/cadvisor}
