apiVersion: node.k8s.io/v1
kind: RuntimeClass
metadata:
  name: squeezy
handler: squeezy
# What an idle pod costs the host, rounded up: see docs/reference/benchmarks.md.
# It leaves out the VMs themselves: see docs/nodes/kubernetes.md.
overhead:
  podFixed:
    memory: 8Mi
scheduling:
  nodeSelector:
    squeezy.containerd.io/runtime: "true"
