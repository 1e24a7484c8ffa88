# Prometheus alerts. Add this file to rule_files.
groups:
  # On the output of `jbodctl metrics`.
  - name: jbod
    rules:
      - alert: JbodFailed
        expr: jbod_state{state="failed"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Data on {{ $labels.instance }} is out of reach.
      - alert: JbodDegraded
        expr: jbod_state{state="degraded"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: An array on {{ $labels.instance }} lacks a copy.
      - alert: JbodResyncStalled
        expr: >-
          jbod_state{state="resyncing"} == 1
          and ignoring(state) changes(jbod_resync_done_bytes[15m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A resync on {{ $labels.instance }} makes no progress.
      - alert: JbodMemberFlapping
        expr: increase(jbod_member_reconnections_total[1h]) > 3
        labels: {severity: warning}
        annotations:
          summary: The connection to {{ $labels.member }} keeps dropping.
      - alert: JbodMemberFilling
        expr: jbod_member_low_space == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The filesystem behind {{ $labels.member }} is running out of room.
      - alert: JbodMemberFull
        expr: jbod_member_full == 1
        labels: {severity: critical}
        annotations:
          summary: The disk behind {{ $labels.member }} is full.
      - alert: JbodSpareFailed
        expr: jbod_member_spare_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The spare {{ $labels.member }} does not answer.
      - alert: JbodRequestsFailing
        expr: sum without(op) (increase(jbod_request_errors_total[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Clients of {{ $labels.instance }} get errors.
      - alert: JbodBlocksLost
        expr: increase(jbod_blocks_lost_total[1d]) > 0
        labels: {severity: critical}
        annotations:
          summary: Blocks on {{ $labels.instance }} have no good copy.
      - alert: JbodBlocksHealed
        expr: increase(jbod_blocks_healed_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: A disk behind {{ $labels.instance }} has damaged blocks.
      - alert: JbodScrubFailed
        expr: jbod_last_scrub_ok == 0 and jbod_last_scrub_timestamp_seconds > 0
        labels: {severity: warning}
        annotations:
          summary: The last scrub on {{ $labels.instance }} left damage or did not finish.
      - alert: JbodScrubOverdue
        expr: time() - (jbod_last_scrub_timestamp_seconds > 0) > 40 * 86400
        labels: {severity: warning}
        annotations:
          summary: The last scrub on {{ $labels.instance }} is over 40 days old.
      - alert: JbodSnapshotFailed
        expr: jbod_snapshot_ready == 0
        labels: {severity: warning}
        annotations:
          summary: Snapshot @{{ $labels.snapshot }} on {{ $labels.instance }} has failed.
      - alert: JbodExportGone
        expr: max_over_time(jbod_size_bytes[1d]) unless jbod_size_bytes
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: An export on {{ $labels.instance }} has stopped reporting.
  # On the output of `jbodctl pool metrics`.
  - name: jbod-pool
    rules:
      - alert: JbodPoolFilling
        expr: jbod_pool_server_free_bytes < 0.1 * jbod_pool_server_capacity_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The pool server {{ $labels.server }} has under a tenth of its room left.
      - alert: JbodPoolServerDown
        expr: jbod_pool_server_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The pool server {{ $labels.server }} does not answer.
      # A holder mends its own volume, and JbodDegraded tells if it cannot.
      - alert: JbodVolumeDegraded
        expr: jbod_volume_state{state="degraded"} == 1 and ignoring(state) jbod_volume_attached == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.volume }} is degraded and not attached; run jbodctl pool repair.
      - alert: JbodVolumeFailed
        expr: jbod_volume_state{state="failed"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.volume }} is out of reach.
      - alert: JbodPoolGone
        expr: >-
          max_over_time(jbod_pool_state{state="clean"}[1d]) unless jbod_pool_state{state="clean"}
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The pool has stopped reporting on {{ $labels.instance }}.
      # A snapshot keeps its time when it is copied, so at a second site this watches the backups.
      - alert: JbodSnapshotOverdue
        expr: >-
          time() - jbod_volume_newest_snapshot_timestamp_seconds > 36 * 3600
          and jbod_volume_auto_snapshots > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The newest snapshot of {{ $labels.volume }} on {{ $labels.instance }} is over 36 hours old.
