# For `promtool test rules`: the alert that takes weeks to fire.
rule_files: [jbod.rules.yml]
evaluation_interval: 1d
tests:
  - interval: 1d
    input_series:
      - {series: 'jbod_last_scrub_timestamp_seconds{instance="a"}', values: 1x45}
      - {series: 'jbod_last_scrub_timestamp_seconds{instance="never"}', values: 0x45}
    alert_rule_test:
      - {alertname: JbodScrubOverdue, eval_time: 39d}
      - alertname: JbodScrubOverdue
        eval_time: 42d
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: The last scrub on a is over 40 days old.}
