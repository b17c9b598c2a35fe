# Keys to add to two of Knative Serving's ConfigMaps. A server-side apply keeps the others.
apiVersion: v1
kind: ConfigMap
metadata:
  name: config-features
  namespace: knative-serving
data:
  # Lets a Service name its runtimeClassName.
  kubernetes.podspec-runtimeclassname: enabled
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: config-deployment
  namespace: knative-serving
data:
  # By default a revision's pods are spread over nodes, where they cannot share a VM.
  default-affinity-type: none
