# Generated from deploy/chart by `make manifests`.
---
# Serves `squeezy metrics` on each node that has Squeezy, by HTTPS, to any account that may get the
# non-resource URL /metrics.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: squeezy-metrics-reader
rules:
  - nonResourceURLs: [/metrics]
    verbs: [get]
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: squeezy-metrics
  namespace: "kube-system"
spec:
  selector:
    matchLabels: {app: squeezy-metrics}
  template:
    metadata:
      labels: {app: squeezy-metrics}
    spec:
      nodeSelector: {squeezy.containerd.io/runtime: "true"}
      tolerations: [{"operator":"Exists"}]
      automountServiceAccountToken: false
      containers:
        - name: metrics
          image: "localhost/squeezy-installer:0.1.0"
          command: [/payload/bin/squeezy, metrics, --listen, "[::]:9464", --kubernetes]
          ports: [{name: metrics, containerPort: 9464}]
          resources: {"requests":{"cpu":"10m","memory":"16Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: run, mountPath: /run/squeezy, readOnly: true}
            - {name: ca, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      volumes:
        - name: run
          hostPath: {path: /run/squeezy/read-only, type: DirectoryOrCreate}
        - name: ca
          configMap: {name: kube-root-ca.crt}
