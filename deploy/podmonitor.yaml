# Has the Prometheus Operator scrape metrics.yaml. The container_* series get the job and the path
# of the kubelet's own, by which the usual dashboards and alerts select them.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: squeezy
  namespace: kube-system
spec:
  selector:
    matchLabels: {app: squeezy-metrics}
  podMetricsEndpoints:
    - port: metrics
      honorLabels: true
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node}
      metricRelabelings:
        - {sourceLabels: [__name__], regex: container_.*, targetLabel: job, replacement: kubelet}
        - {sourceLabels: [__name__], regex: container_.*, targetLabel: metrics_path, replacement: /metrics/cadvisor}
