groups:
  - name: forebay
    rules:
      - alert: ForebayAgentDown
        expr: up{job="forebay"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The agent at {{ $labels.instance }} does not answer.
          runbook: docs/monitoring.md#forebayagentdown

      - alert: ForebayNotReady
        expr: forebay_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Host {{ $labels.host }} is not ready.
          runbook: docs/monitoring.md#forebaynotready

      - alert: ForebayHostFailed
        expr: max by (cluster) (forebay_hosts{state="failed"}) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: A host of cluster {{ $labels.cluster }} has failed.
          runbook: docs/monitoring.md#forebayhostfailed

      - alert: ForebayNoCoordinator
        expr: forebay_coordinator_known == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Host {{ $labels.host }} knows of no coordinator.
          runbook: docs/monitoring.md#forebaynocoordinator

      - alert: ForebaySeveralCoordinators
        expr: sum by (cluster) (forebay_coordinator{cluster!=""}) > 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Cluster {{ $labels.cluster }} has more than one coordinator.
          runbook: docs/monitoring.md#forebayseveralcoordinators

      - alert: ForebayTakeover
        expr: increase(forebay_takeovers_total[15m]) > 0
        labels: { severity: info }
        annotations:
          summary: Host {{ $labels.host }} has taken disks over.
          runbook: docs/monitoring.md#forebaytakeover

      - alert: ForebayHostFenced
        expr: increase(forebay_fencings_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Host {{ $labels.host }} lost disks while it was running.
          runbook: docs/monitoring.md#forebayhostfenced

      - alert: ForebayDiskUnavailable
        expr: forebay_disk_unavailable unless on (cluster, disk) forebay_disk_info
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Host {{ $labels.host }} cannot open disk {{ $labels.disk }}.
          runbook: docs/monitoring.md#forebaydiskunavailable

      - alert: ForebayDiskWaitsForCopies
        expr: max by (cluster, disk) (forebay_disk_waiting_for_copies) unless on (cluster, disk) forebay_disk_info
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Disk {{ $labels.disk }} is not served, because no whole copy of its log is within reach.
          runbook: docs/monitoring.md#forebaydiskwaitsforcopies

      - alert: ForebayDiskDegraded
        expr: forebay_disk_backfill_ratio
        labels: { severity: warning }
        annotations:
          summary: >-
            Disk {{ $labels.disk }} has a whole log in one zone only.
            {{- if $labels.failed_pool }} Pool {{ $labels.failed_pool }} failed after record {{ $labels.failure_point }}.{{ end }}
            {{- if $labels.new_pool }} Pool {{ $labels.new_pool }} is {{ $value | humanizePercentage }} backfilled.
            {{- else }} No pool can take another.{{ end }}
          runbook: docs/monitoring.md#forebaydiskdegraded

      - alert: ForebaySnapshotsFailing
        expr: >-
          max by (cluster, host) (forebay_disk_snapshot_failing) > 0
          or max by (cluster, host) (increase(forebay_missed_snapshots_total[15m])) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: A snapshot schedule, a deletion, a restore or a mirror fails on host {{ $labels.host }}.
          runbook: docs/monitoring.md#forebaysnapshotsfailing

      - alert: ForebayCopyFailed
        expr: increase(forebay_failovers_total[15m]) > 0 or increase(forebay_repairs_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Host {{ $labels.host }} has given up or repaired a copy of a log.
          runbook: docs/monitoring.md#forebaycopyfailed

      - alert: ForebayDestagingStalled
        expr: forebay_stalled_disks > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Host {{ $labels.host }} cannot destage to {{ $labels.datastore }}.
          runbook: docs/monitoring.md#forebaydestagingstalled

      - alert: ForebayDirtyDataTooOld
        expr: forebay_dirty_age_seconds > ignoring (datastore) group_left forebay_max_dirty_age_seconds
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Host {{ $labels.host }} holds overdue data for {{ $labels.datastore }}.
          runbook: docs/monitoring.md#forebaydirtydatatooold

      - alert: ForebayDatastoreTooSlow
        expr: >-
          sum by (cluster, datastore) (forebay_average_bytes_per_second)
          > max by (cluster, datastore) (forebay_max_bytes_per_second)
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Guests write more than the ceiling of {{ $labels.datastore }} lets out.
          runbook: docs/monitoring.md#forebaydatastoretooslow

      - alert: ForebayPoolNearlyFull
        expr: >-
          sum by (cluster, pool) (forebay_pool_log_bytes{local="false"})
          / max by (cluster, pool) (forebay_pool_capacity_bytes{local="false"}) > 0.8
          or forebay_pool_log_bytes{local="true"} / forebay_pool_capacity_bytes > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Logs fill over 80% of pool {{ $labels.pool }}.
          runbook: docs/monitoring.md#forebaypoolnearlyfull

      - alert: ForebayWritersThrottled
        expr: rate(forebay_throttled_seconds_total[5m]) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Writers on host {{ $labels.host }} wait for room.
          runbook: docs/monitoring.md#forebaywritersthrottled

      - alert: ForebaySlowWrites
        expr: histogram_quantile(0.99, rate(forebay_request_duration_seconds_bucket{origin="guest", op="write"}[5m])) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of writes on host {{ $labels.host }} take half a second.
          runbook: docs/monitoring.md#forebayslowwrites

      - alert: ForebayGuestErrors
        expr: sum without (origin, op) (increase(forebay_request_errors_total{origin="guest"}[10m])) > 0
        labels: { severity: critical }
        annotations:
          summary: Guests on host {{ $labels.host }} got I/O errors.
          runbook: docs/monitoring.md#forebayguesterrors

      - alert: ForebayPoolErrors
        expr: increase(forebay_errors_total{kind=~"pool|cache"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A pool has failed requests of host {{ $labels.host }}.
          runbook: docs/monitoring.md#forebaypoolerrors

      - alert: ForebayStagedDataDamaged
        expr: increase(forebay_errors_total{kind="checksum"}[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: Staged data on host {{ $labels.host }} failed its checksum.
          runbook: docs/monitoring.md#forebaystageddatadamaged
