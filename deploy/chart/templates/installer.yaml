apiVersion: v1
kind: ServiceAccount
metadata:
  name: squeezy-installer
  namespace: {{ .Release.Namespace | quote }}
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
    namespace: {{ .Release.Namespace | quote }}
{{- with .Values.config }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: squeezy-config
  namespace: {{ $.Release.Namespace | quote }}
data:
  config.toml: {{ toJson . }}
{{- end }}
{{- range $action := list "install" "uninstall" }}
{{- $installs := eq $action "install" }}
{{- $config := and $installs $.Values.config }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: squeezy-{{ $action }}
  namespace: {{ $.Release.Namespace | quote }}
spec:
  selector:
    matchLabels: {app: squeezy-{{ $action }}}
  template:
    metadata:
      labels: {app: squeezy-{{ $action }}}
      {{- if $config }}
      annotations: {checksum/config: {{ sha256sum $config | quote }}}
      {{- end }}
    spec:
      {{- if and $installs $.Values.nodeSelector }}
      nodeSelector: {{ toJson $.Values.nodeSelector }}
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions: [{key: squeezy.containerd.io/install, operator: NotIn, values: ["false"]}]
      {{- else }}
      nodeSelector: {squeezy.containerd.io/install: {{ quote $installs }}}
      {{- end }}
      {{- include "squeezy.pod" $ | nindent 6 }}
      serviceAccountName: squeezy-installer
      hostNetwork: true
      hostPID: true
      initContainers:
        - name: {{ $action }}
          {{- include "squeezy.image" $ | nindent 10 }}
          args:
            - {{ $action }}
            {{- if $config }}
            - --squeezy-config=/config/config.toml
            {{- end }}
            {{- range $.Values.installer.extraArgs }}
            - {{ toJson . }}
            {{- end }}
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          securityContext: {privileged: true}
          terminationMessagePolicy: FallbackToLogsOnError
          {{- if $config }}
          volumeMounts: [{name: config, mountPath: /config, readOnly: true}]
          {{- end }}
      containers:
        - name: idle
          {{- include "squeezy.image" $ | nindent 10 }}
          args: [idle]
          securityContext: {runAsUser: 65534}
      {{- if $config }}
      volumes: [{name: config, configMap: {name: squeezy-config}}]
      {{- end }}
{{- end }}
