# For the output of `tier stat --prometheus`. alerts_test.yaml is for `promtool test rules`.
groups:
  - name: libtier
    rules:
      # libtier holds the cgroup at seven eighths of its limit for as long as pages compress.
      - alert: LibtierNearMemoryLimit
        expr: libtier_cgroup_used_bytes / (libtier_cgroup_limit_bytes > 0) > 0.85
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Raise the memory limit, or store less.
      - alert: LibtierOverBudget
        expr: rate(libtier_cost_seconds_total[10m]) > 2 * rate(libtier_budget_seconds_total[10m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Tiering costs twice what slowdown allows. See tier stat for the cause.
      - alert: LibtierShortOfMappings
        expr: libtier_mappings / libtier_mappings_limit > 0.75
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Allow userfaultfd, or raise vm.max_map_count.
      - alert: LibtierStopped
        expr: libtier_info{state="stopped"} == 1
        labels: {severity: critical}
        annotations:
          summary: Tiering has stopped, and the process takes its full size. Its log says why.
