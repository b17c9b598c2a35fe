groups:
  - name: squeezy
    rules:
      - alert: SqueezyVMFailed
        expr: increase(squeezy_failures_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "A VM has failed on {{ or $labels.node $labels.instance }}."
          description: "Its containers have exited with 255. `squeezy ls` on the node names the VM and the cause."
      - alert: SqueezyVMStalled
        expr: squeezy_vm_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The VM of {{ $labels.pool }} on {{ or $labels.node $labels.instance }} does not answer."
          description: "See `squeezy logs {{ $labels.vm }}` on the node, and whether the node is short of CPU."
      - alert: SqueezyVMNearlyFull
        expr: (squeezy_plugged_bytes - ignoring (kind) squeezy_host_kind_bytes{kind="cache"}) / (squeezy_pluggable_bytes > 0) > 0.9
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The VM of {{ $labels.pool }} on {{ or $labels.node $labels.instance }} is nearly full."
          description: "A full VM kills a container. Raise vm.max_memory, or split the pool."
      - alert: SqueezyKernelWarning
        expr: increase(squeezy_kernel_warnings_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A VM's kernel has warned of a fault on {{ or $labels.node $labels.instance }}."
          description: "`squeezy report` on the node writes an archive with the warning, for a bug report."
      - alert: SqueezyOOMKill
        expr: increase(squeezy_oom_kills_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A container's process was killed for lack of memory on {{ or $labels.node $labels.instance }}."
          description: "`squeezy logs --all POOL` on the node names the container."
      - alert: SqueezyBadConfig
        expr: squeezy_config_valid == 0 or increase(squeezy_config_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Squeezy's config has a mistake on {{ or $labels.node $labels.instance }}."
          description: "New pods are refused. `squeezy check` on the node names the mistake."
      - alert: SqueezySlowWakes
        expr: histogram_quantile(0.9, rate(squeezy_wake_seconds_bucket[15m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the wakes on {{ or $labels.node $labels.instance }} take over a second."
          description: "Put vm.sleep_directory on a faster disk, or give the slow pods a longer sleep-after."
