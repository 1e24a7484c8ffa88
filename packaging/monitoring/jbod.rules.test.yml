# For `promtool test rules`. Each alert is silent at first, and then fires.
rule_files: [jbod.rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'jbod_state{instance="a",state="failed"}', values: 0 1 0 1x5}
    alert_rule_test:
      - {alertname: JbodFailed, eval_time: 2m}
      - alertname: JbodFailed
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical, state: failed}
            exp_annotations: {summary: Data on a is out of reach.}
  - interval: 1m
    input_series:
      - {series: 'jbod_state{instance="a",state="degraded"}', values: 0 1x10}
    alert_rule_test:
      - {alertname: JbodDegraded, eval_time: 4m}
      - alertname: JbodDegraded
        eval_time: 7m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical, state: degraded}
            exp_annotations: {summary: An array on a lacks a copy.}
  - interval: 1m
    input_series:
      - {series: 'jbod_state{instance="a",state="resyncing"}', values: 1x90}
      - {series: 'jbod_resync_done_bytes{instance="a"}', values: 0+1x40 40x50}
    alert_rule_test:
      - {alertname: JbodResyncStalled, eval_time: 50m}
      - alertname: JbodResyncStalled
        eval_time: 80m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning, state: resyncing}
            exp_annotations: {summary: A resync on a makes no progress.}
  - interval: 1m
    input_series:
      - {series: 'jbod_member_reconnections_total{member="m:1"}', values: 0x5 1x60 1+1x9}
    alert_rule_test:
      - {alertname: JbodMemberFlapping, eval_time: 60m}
      - alertname: JbodMemberFlapping
        eval_time: 75m
        exp_alerts:
          - exp_labels: {member: "m:1", severity: warning}
            exp_annotations: {summary: "The connection to m:1 keeps dropping."}
  - interval: 1m
    input_series:
      - {series: 'jbod_request_errors_total{instance="a",op="read"}', values: 7x15 8x5}
    alert_rule_test:
      - {alertname: JbodRequestsFailing, eval_time: 15m}
      - alertname: JbodRequestsFailing
        eval_time: 18m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: Clients of a get errors.}
  - interval: 1m
    input_series:
      - {series: 'jbod_blocks_lost_total{instance="a"}', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: JbodBlocksLost, eval_time: 5m}
      - alertname: JbodBlocksLost
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: Blocks on a have no good copy.}
  - interval: 1m
    input_series:
      - {series: 'jbod_blocks_healed_total{instance="a"}', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: JbodBlocksHealed, eval_time: 5m}
      - alertname: JbodBlocksHealed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: A disk behind a has damaged blocks.}
  - interval: 1m
    input_series:
      - {series: 'jbod_last_scrub_ok{instance="a"}', values: 0x9}
      - {series: 'jbod_last_scrub_timestamp_seconds{instance="a"}', values: 0x5 300x4}
    alert_rule_test:
      - {alertname: JbodScrubFailed, eval_time: 5m}
      - alertname: JbodScrubFailed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: The last scrub on a left damage or did not finish.}
  - interval: 1m
    input_series:
      - {series: 'jbod_snapshot_ready{instance="a",snapshot="night"}', values: 1x5 0x5}
    alert_rule_test:
      - {alertname: JbodSnapshotFailed, eval_time: 5m}
      - alertname: JbodSnapshotFailed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning, snapshot: night}
            exp_annotations: {summary: Snapshot @night on a has failed.}
  - interval: 1m
    input_series:
      - {series: 'jbod_size_bytes{instance="a"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: JbodExportGone, eval_time: 8m}
      - alertname: JbodExportGone
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: An export on a has stopped reporting.}
  - interval: 1m
    input_series:
      - {series: 'jbod_member_low_space{member="m:1"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: JbodMemberFilling, eval_time: 5m}
      - alertname: JbodMemberFilling
        eval_time: 12m
        exp_alerts:
          - exp_labels: {member: "m:1", severity: warning}
            exp_annotations: {summary: "The filesystem behind m:1 is running out of room."}
  - interval: 1m
    input_series:
      - {series: 'jbod_member_full{member="m:1"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: JbodMemberFull, eval_time: 5m}
      - alertname: JbodMemberFull
        eval_time: 12m
        exp_alerts:
          - exp_labels: {member: "m:1", severity: critical}
            exp_annotations: {summary: "The disk behind m:1 is full."}
  - interval: 1m
    input_series:
      - {series: 'jbod_member_spare_failed{member="m:1"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: JbodSpareFailed, eval_time: 5m}
      - alertname: JbodSpareFailed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {member: "m:1", severity: warning}
            exp_annotations: {summary: "The spare m:1 does not answer."}
