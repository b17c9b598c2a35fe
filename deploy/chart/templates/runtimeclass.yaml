apiVersion: node.k8s.io/v1
kind: RuntimeClass
metadata:
  name: squeezy
handler: squeezy
# What an idle pod costs the host, rounded up. It leaves out the VMs themselves: see docs/nodes/sizing.md.
overhead:
  podFixed: {{- toYaml .Values.runtimeClass.overhead | nindent 4 }}
scheduling:
  nodeSelector:
    squeezy.containerd.io/runtime: "true"
  {{- with .Values.runtimeClass.tolerations }}
  tolerations: {{ toJson . }}
  {{- end }}
