rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'libtier_cgroup_used_bytes{process="full"}', values: 880x30}
      - {series: 'libtier_cgroup_limit_bytes{process="full"}', values: 1000x30}
      - {series: 'libtier_cgroup_used_bytes{process="free"}', values: 0x30}
      - {series: 'libtier_cgroup_limit_bytes{process="free"}', values: 0x30}
      - {series: 'libtier_cost_seconds_total{process="full"}', values: 0+9x30}
      - {series: 'libtier_budget_seconds_total{process="full"}', values: 0+3x30}
      - {series: 'libtier_cost_seconds_total{process="free"}', values: 0+3x30}
      - {series: 'libtier_budget_seconds_total{process="free"}', values: 0+3x30}
      - {series: 'libtier_mappings{process="full"}', values: 50000x30}
      - {series: 'libtier_mappings_limit{process="full"}', values: 65530x30}
      - {series: 'libtier_info{process="full",state="stopped"}', values: 1x30}
      - {series: 'libtier_info{process="free",state="on"}', values: 1x30}
    promql_expr_test:
      - expr: count by (process) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - {labels: '{process="full"}', value: 4}
