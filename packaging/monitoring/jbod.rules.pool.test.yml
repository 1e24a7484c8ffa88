# For `promtool test rules`. Each alert is silent at first, and then fires.
rule_files: [jbod.rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'jbod_pool_server_capacity_bytes{server="a:1"}', values: 1000x20}
      - {series: 'jbod_pool_server_free_bytes{server="a:1"}', values: 100x9 99x10}
      - {series: 'jbod_pool_server_capacity_bytes{server="b:1"}', values: 500x20}
      - {series: 'jbod_pool_server_free_bytes{server="b:1"}', values: 99x20}
    alert_rule_test:
      - {alertname: JbodPoolFilling, eval_time: 14m}
      - alertname: JbodPoolFilling
        eval_time: 16m
        exp_alerts:
          - exp_labels: {server: "a:1", severity: warning}
            exp_annotations: {summary: "The pool server a:1 has under a tenth of its room left."}
  - interval: 1m
    input_series:
      - {series: 'jbod_pool_server_up{server="a:1"}', values: 1 0 0 1 0x10}
      - {series: 'jbod_pool_server_up{server="b:1"}', values: 1x14}
    alert_rule_test:
      - {alertname: JbodPoolServerDown, eval_time: 8m}
      - alertname: JbodPoolServerDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {server: "a:1", severity: critical}
            exp_annotations: {summary: "The pool server a:1 does not answer."}
  - interval: 1m
    input_series:
      - {series: 'jbod_volume_state{volume="db",state="degraded"}', values: 1x20}
      - {series: 'jbod_volume_attached{volume="db"}', values: 1x9 0x10}
      - {series: 'jbod_volume_state{volume="web",state="degraded"}', values: 0x20}
      - {series: 'jbod_volume_attached{volume="web"}', values: 0x20}
    alert_rule_test:
      - {alertname: JbodVolumeDegraded, eval_time: 14m}
      - alertname: JbodVolumeDegraded
        eval_time: 16m
        exp_alerts:
          - exp_labels: {volume: db, state: degraded, severity: critical}
            exp_annotations:
              summary: Volume db is degraded and not attached; run jbodctl pool repair.
  - interval: 1m
    input_series:
      - {series: 'jbod_volume_state{volume="db",state="failed"}', values: 0 1x10}
    alert_rule_test:
      - {alertname: JbodVolumeFailed, eval_time: 4m}
      - alertname: JbodVolumeFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {volume: db, state: failed, severity: critical}
            exp_annotations: {summary: Volume db is out of reach.}
  - interval: 1m
    input_series:
      - {series: 'jbod_pool_state{instance="a",state="clean"}', values: 0x9 stale}
    alert_rule_test:
      - {alertname: JbodPoolGone, eval_time: 13m}
      - alertname: JbodPoolGone
        eval_time: 17m
        exp_alerts:
          - exp_labels: {instance: a, state: clean, severity: critical}
            exp_annotations: {summary: The pool has stopped reporting on a.}
  # The copies of db stop after the first; golden's one snapshot was taken by hand.
  - interval: 4m
    input_series:
      - series: 'jbod_volume_newest_snapshot_timestamp_seconds{instance="near",volume="db"}'
        values: 3600x374 90000x200
      - {series: 'jbod_volume_auto_snapshots{instance="near",volume="db"}', values: 1x374 2x200}
      - series: 'jbod_volume_newest_snapshot_timestamp_seconds{instance="far",volume="db"}'
        values: 3600x575
      - {series: 'jbod_volume_auto_snapshots{instance="far",volume="db"}', values: 1x575}
      - series: 'jbod_volume_newest_snapshot_timestamp_seconds{instance="far",volume="golden"}'
        values: 60x575
      - {series: 'jbod_volume_auto_snapshots{instance="far",volume="golden"}', values: 0x575}
    alert_rule_test:
      - {alertname: JbodSnapshotOverdue, eval_time: 37h}
      - alertname: JbodSnapshotOverdue
        eval_time: 37h10m
        exp_alerts:
          - exp_labels: {instance: far, volume: db, severity: warning}
            exp_annotations: {summary: The newest snapshot of db on far is over 36 hours old.}
