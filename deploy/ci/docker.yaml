# A job that uses Docker. Its namespace must be in `security.privileged_pools`.
apiVersion: batch/v1
kind: Job
metadata:
  name: docker
spec:
  backoffLimit: 0
  template:
    metadata:
      annotations:
        io.containerd.squeezy.scratch-disk: storage
    spec:
      runtimeClassName: squeezy
      restartPolicy: Never
      initContainers:
        - name: dockerd
          image: ci-tools:1
          restartPolicy: Always
          command:
            - sh
            - -ec
            - |
              # On cgroup v2, dockerd can make cgroups only below one that has no process.
              if [ -e /sys/fs/cgroup/cgroup.controllers ]; then
                mkdir /sys/fs/cgroup/daemon
                echo 0 >/sys/fs/cgroup/daemon/cgroup.procs
              fi
              exec dockerd --host unix:///run/shared/docker.sock
          securityContext:
            privileged: true
          startupProbe:
            exec:
              command: [test, -S, /run/shared/docker.sock]
            periodSeconds: 2
            timeoutSeconds: 30
            failureThreshold: 150
          resources:
            limits:
              memory: 1Gi
          volumeMounts:
            - {name: storage, mountPath: /var/lib/docker}
            - {name: socket, mountPath: /run/shared}
      containers:
        - name: job
          image: ci-tools:1
          workingDir: /tmp
          command:
            - sh
            - -ec
            - |
              cp /bin/busybox .
              printf 'FROM scratch\nCOPY busybox /\nRUN ["/busybox", "mkdir", "/built"]\n' >Dockerfile
              docker build --quiet --tag example .
              docker info --format 'storage: {{.Driver}}'
              docker run --rm --pull never --memory 64m --memory-swap -1 example /busybox ls -d /built
          env:
            - {name: DOCKER_HOST, value: "unix:///run/shared/docker.sock"}
          resources:
            limits:
              memory: 256Mi
          volumeMounts:
            - {name: socket, mountPath: /run/shared}
      volumes:
        - name: storage
          emptyDir: {}
        - name: socket
          emptyDir: {medium: Memory}
