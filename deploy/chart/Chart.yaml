apiVersion: v2
name: squeezy
description: A containerd runtime whose pods share a VM, with its RuntimeClass, metrics, alerts and dashboard
version: 0.1.0
appVersion: 0.1.0
annotations:
  licenses: Apache-2.0
