apiVersion: serving.knative.dev/v1
kind: Service
metadata:
  name: hello
spec:
  template:
    spec:
      runtimeClassName: squeezy
      containers:
        - image: ghcr.io/knative/helloworld-go:latest
          resources:
            limits:
              memory: 128Mi
