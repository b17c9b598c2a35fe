# A job that builds an image as a user, with no privilege.
apiVersion: batch/v1
kind: Job
metadata:
  name: buildah
spec:
  backoffLimit: 0
  template:
    metadata:
      annotations:
        io.containerd.squeezy.scratch-disk: storage
    spec:
      runtimeClassName: squeezy
      restartPolicy: Never
      containers:
        - name: job
          image: ci-tools:1
          workingDir: /tmp
          command:
            - sh
            - -ec
            - |
              cp /bin/busybox .
              printf 'FROM scratch\nCOPY --chown=5:6 busybox /\nRUN ["/busybox", "mkdir", "/built"]\n' >Containerfile
              buildah build --quiet --pull=never --tag example .
              echo "storage: $(buildah info --format '{{.store.GraphDriverName}}')"
              buildah run "$(buildah from --pull=never example)" /busybox stat -c '%n %u:%g' /built /busybox
          env:
            - {name: BUILDAH_ISOLATION, value: chroot}
            - {name: STORAGE_DRIVER, value: overlay}
          securityContext:
            runAsUser: 1000
          resources:
            limits:
              memory: 512Mi
          volumeMounts:
            - {name: storage, mountPath: /home/build}
      volumes:
        - name: storage
          emptyDir: {}
