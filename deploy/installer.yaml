# Generated from deploy/chart by `make manifests`.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: squeezy-installer
  namespace: "kube-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: squeezy-installer
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: squeezy-installer
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: squeezy-installer
subjects:
  - kind: ServiceAccount
    name: squeezy-installer
    namespace: "kube-system"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: squeezy-install
  namespace: "kube-system"
spec:
  selector:
    matchLabels: {app: squeezy-install}
  template:
    metadata:
      labels: {app: squeezy-install}
    spec:
      nodeSelector: {squeezy.containerd.io/install: "true"}
      tolerations: [{"operator":"Exists"}]
      serviceAccountName: squeezy-installer
      hostNetwork: true
      hostPID: true
      initContainers:
        - name: install
          image: "localhost/squeezy-installer:0.1.0"
          args:
            - install
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          securityContext: {privileged: true}
          terminationMessagePolicy: FallbackToLogsOnError
      containers:
        - name: idle
          image: "localhost/squeezy-installer:0.1.0"
          args: [idle]
          securityContext: {runAsUser: 65534}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: squeezy-uninstall
  namespace: "kube-system"
spec:
  selector:
    matchLabels: {app: squeezy-uninstall}
  template:
    metadata:
      labels: {app: squeezy-uninstall}
    spec:
      nodeSelector: {squeezy.containerd.io/install: "false"}
      tolerations: [{"operator":"Exists"}]
      serviceAccountName: squeezy-installer
      hostNetwork: true
      hostPID: true
      initContainers:
        - name: uninstall
          image: "localhost/squeezy-installer:0.1.0"
          args:
            - uninstall
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          securityContext: {privileged: true}
          terminationMessagePolicy: FallbackToLogsOnError
      containers:
        - name: idle
          image: "localhost/squeezy-installer:0.1.0"
          args: [idle]
          securityContext: {runAsUser: 65534}
