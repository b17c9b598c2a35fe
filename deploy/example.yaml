apiVersion: apps/v1
kind: Deployment
metadata:
  name: hello
spec:
  selector:
    matchLabels:
      app: hello
  template:
    metadata:
      labels:
        app: hello
    spec:
      runtimeClassName: squeezy
      containers:
        - name: web
          image: busybox:1.37
          command:
            - sh
            - -c
            - |
              echo "Hello from $(hostname)" | tee /tmp/index.html
              trap exit TERM
              httpd -f -p 8080 -h /tmp & wait
          ports:
            - containerPort: 8080
          readinessProbe:
            httpGet:
              port: 8080
            periodSeconds: 2
          resources:
            limits:
              memory: 128Mi
---
apiVersion: v1
kind: Service
metadata:
  name: hello
spec:
  selector:
    app: hello
  ports:
    - port: 80
      targetPort: 8080
