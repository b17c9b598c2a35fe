# Generated from deploy/chart by `make manifests`.
---
apiVersion: node.k8s.io/v1
kind: RuntimeClass
metadata:
  name: squeezy
handler: squeezy
# What an idle pod costs the host, rounded up. It leaves out the VMs themselves: see docs/nodes/sizing.md.
overhead:
  podFixed:
    memory: 8Mi
scheduling:
  nodeSelector:
    squeezy.containerd.io/runtime: "true"
