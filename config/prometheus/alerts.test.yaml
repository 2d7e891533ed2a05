# promtool test rules alerts.test.yaml
rule_files:
  - alerts.yaml

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="forebay",instance="a:9809"}', values: 1 1 0x10 }
      - { series: 'up{job="forebay",instance="b:9809"}', values: 1x4 0 1x6 }
      - { series: 'up{job="other",instance="a:9100"}', values: 0x12 }
    alert_rule_test:
      - { alertname: ForebayAgentDown, eval_time: 2m, exp_alerts: [] }
      - alertname: ForebayAgentDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: forebay, instance: 'a:9809' }
            exp_annotations:
              summary: The agent at a:9809 does not answer.
              runbook: docs/monitoring.md#forebayagentdown

  - interval: 1m
    input_series:
      - { series: 'forebay_ready{cluster="c",host="a"}', values: 1 1 0x10 }
    alert_rule_test:
      - { alertname: ForebayNotReady, eval_time: 3m, exp_alerts: [] }
      - alertname: ForebayNotReady
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: c, host: a }
            exp_annotations:
              summary: Host a is not ready.
              runbook: docs/monitoring.md#forebaynotready

  - interval: 1m
    input_series:
      - { series: 'forebay_hosts{cluster="c",host="a",state="failed"}', values: 0x4 1x5 }
      - { series: 'forebay_hosts{cluster="c",host="b",state="failed"}', values: 0x4 1x5 }
      - { series: 'forebay_hosts{cluster="c",host="a",state="left"}', values: 1x10 }
    alert_rule_test:
      - { alertname: ForebayHostFailed, eval_time: 4m, exp_alerts: [] }
      - alertname: ForebayHostFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c }
            exp_annotations:
              summary: A host of cluster c has failed.
              runbook: docs/monitoring.md#forebayhostfailed

  - interval: 1m
    input_series:
      - { series: 'forebay_coordinator_known{cluster="c",host="a"}', values: 1 0 1 0x10 }
    alert_rule_test:
      - { alertname: ForebayNoCoordinator, eval_time: 4m, exp_alerts: [] }
      - alertname: ForebayNoCoordinator
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, host: a }
            exp_annotations:
              summary: Host a knows of no coordinator.
              runbook: docs/monitoring.md#forebaynocoordinator

  - interval: 1m
    input_series:
      - { series: 'forebay_coordinator{cluster="c",host="a"}', values: 1x10 }
      - { series: 'forebay_coordinator{cluster="c",host="b"}', values: 0x4 1x5 }
      - { series: 'forebay_coordinator{host="lone1"}', values: 1x10 }
      - { series: 'forebay_coordinator{host="lone2"}', values: 1x10 }
    alert_rule_test:
      - { alertname: ForebaySeveralCoordinators, eval_time: 4m, exp_alerts: [] }
      - alertname: ForebaySeveralCoordinators
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c }
            exp_annotations:
              summary: Cluster c has more than one coordinator.
              runbook: docs/monitoring.md#forebayseveralcoordinators

  - interval: 1m
    input_series:
      - { series: 'forebay_takeovers_total{cluster="c",host="a"}', values: 2x4 3x30 }
    alert_rule_test:
      - { alertname: ForebayTakeover, eval_time: 4m, exp_alerts: [] }
      - { alertname: ForebayTakeover, eval_time: 25m, exp_alerts: [] }
      - alertname: ForebayTakeover
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: info, cluster: c, host: a }
            exp_annotations:
              summary: Host a has taken disks over.
              runbook: docs/monitoring.md#forebaytakeover

  - interval: 1m
    input_series:
      - { series: 'forebay_fencings_total{cluster="c",host="a"}', values: 0x4 1x30 }
    alert_rule_test:
      - { alertname: ForebayHostFenced, eval_time: 4m, exp_alerts: [] }
      - { alertname: ForebayHostFenced, eval_time: 25m, exp_alerts: [] }
      - alertname: ForebayHostFenced
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, host: a }
            exp_annotations:
              summary: Host a lost disks while it was running.
              runbook: docs/monitoring.md#forebayhostfenced

  - interval: 1m
    input_series:
      - { series: 'forebay_disk_unavailable{cluster="c",host="a",disk="vm1"}', values: 1x10 }
      - { series: 'forebay_disk_unavailable{cluster="c",host="a",disk="vm2"}', values: 1x10 }
      - { series: 'forebay_disk_info{cluster="c",host="b",disk="vm2"}', values: 1x10 }
    alert_rule_test:
      - { alertname: ForebayDiskUnavailable, eval_time: 0m, exp_alerts: [] }
      - alertname: ForebayDiskUnavailable
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: c, host: a, disk: vm1 }
            exp_annotations:
              summary: Host a cannot open disk vm1.
              runbook: docs/monitoring.md#forebaydiskunavailable

  - interval: 1m
    input_series:
      - { series: 'forebay_disk_waiting_for_copies{cluster="c",host="a",disk="vm1"}', values: 1x10 }
      - { series: 'forebay_disk_waiting_for_copies{cluster="c",host="b",disk="vm1"}', values: 1x10 }
      - { series: 'forebay_disk_waiting_for_copies{cluster="c",host="a",disk="vm2"}', values: 1x10 }
      - { series: 'forebay_disk_info{cluster="c",host="b",disk="vm2"}', values: 1x10 }
    alert_rule_test:
      - { alertname: ForebayDiskWaitsForCopies, eval_time: 0m, exp_alerts: [] }
      - alertname: ForebayDiskWaitsForCopies
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: c, disk: vm1 }
            exp_annotations:
              summary: Disk vm1 is not served, because no whole copy of its log is within reach.
              runbook: docs/monitoring.md#forebaydiskwaitsforcopies

  - interval: 1m
    input_series:
      - series: 'forebay_disk_backfill_ratio{disk="vm1",failed_pool="one",failure_point="41",new_pool="three"}'
        values: _ 0.25 stale
      - { series: 'forebay_disk_backfill_ratio{disk="vm2",failed_pool="one",failure_point="7"}', values: _ 0 stale }
    alert_rule_test:
      - { alertname: ForebayDiskDegraded, eval_time: 2m, exp_alerts: [] }
      - alertname: ForebayDiskDegraded
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, disk: vm1, failed_pool: one, failure_point: '41', new_pool: three }
            exp_annotations:
              summary: Disk vm1 has a whole log in one zone only. Pool one failed after record 41. Pool three is 25% backfilled.
              runbook: docs/monitoring.md#forebaydiskdegraded
          - exp_labels: { severity: warning, disk: vm2, failed_pool: one, failure_point: '7' }
            exp_annotations:
              summary: Disk vm2 has a whole log in one zone only. Pool one failed after record 7. No pool can take another.
              runbook: docs/monitoring.md#forebaydiskdegraded

  - interval: 1m
    input_series:
      - { series: 'forebay_disk_snapshot_failing{cluster="c",host="a",disk="vm1"}', values: 0x4 1x4 0x30 }
      - { series: 'forebay_missed_snapshots_total{cluster="c",host="b"}', values: 0x14 1x30 }
    alert_rule_test:
      - { alertname: ForebaySnapshotsFailing, eval_time: 6m, exp_alerts: [] }
      - alertname: ForebaySnapshotsFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, host: a }
            exp_annotations:
              summary: A snapshot schedule, a deletion, a restore or a mirror fails on host a.
              runbook: docs/monitoring.md#forebaysnapshotsfailing
      - alertname: ForebaySnapshotsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, host: b }
            exp_annotations:
              summary: A snapshot schedule, a deletion, a restore or a mirror fails on host b.
              runbook: docs/monitoring.md#forebaysnapshotsfailing

  - interval: 1m
    input_series:
      - { series: 'forebay_failovers_total{cluster="c",host="a"}', values: 0x4 1x30 }
      - { series: 'forebay_repairs_total{cluster="c",host="a"}', values: 0x35 }
    alert_rule_test:
      - { alertname: ForebayCopyFailed, eval_time: 30m, exp_alerts: [] }
      - alertname: ForebayCopyFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, host: a }
            exp_annotations:
              summary: Host a has given up or repaired a copy of a log.
              runbook: docs/monitoring.md#forebaycopyfailed

  - interval: 1m
    input_series:
      - { series: 'forebay_stalled_disks{cluster="c",host="a",datastore="slow"}', values: 0 1 0 2x10 }
    alert_rule_test:
      - { alertname: ForebayDestagingStalled, eval_time: 4m, exp_alerts: [] }
      - alertname: ForebayDestagingStalled
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: c, host: a, datastore: slow }
            exp_annotations:
              summary: Host a cannot destage to slow.
              runbook: docs/monitoring.md#forebaydestagingstalled

  - interval: 1m
    input_series:
      - { series: 'forebay_dirty_age_seconds{cluster="c",host="a",datastore="slow"}', values: 3000+60x20 }
      - { series: 'forebay_dirty_age_seconds{cluster="c",host="a",datastore="fast"}', values: 3500x20 }
      - { series: 'forebay_max_dirty_age_seconds{cluster="c",host="a"}', values: 3600x20 }
    alert_rule_test:
      - { alertname: ForebayDirtyDataTooOld, eval_time: 10m, exp_alerts: [] }
      - alertname: ForebayDirtyDataTooOld
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, host: a, datastore: slow }
            exp_annotations:
              summary: Host a holds overdue data for slow.
              runbook: docs/monitoring.md#forebaydirtydatatooold

  - interval: 1m
    input_series:
      - { series: 'forebay_average_bytes_per_second{cluster="c",host="a",datastore="slow"}', values: 60x80 }
      - { series: 'forebay_average_bytes_per_second{cluster="c",host="b",datastore="slow"}', values: 30x39 60x40 }
      - { series: 'forebay_max_bytes_per_second{cluster="c",host="a",datastore="slow"}', values: 100x80 }
      - { series: 'forebay_max_bytes_per_second{cluster="c",host="b",datastore="slow"}', values: 100x80 }
    alert_rule_test:
      - { alertname: ForebayDatastoreTooSlow, eval_time: 39m, exp_alerts: [] }
      - alertname: ForebayDatastoreTooSlow
        eval_time: 75m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, datastore: slow }
            exp_annotations:
              summary: Guests write more than the ceiling of slow lets out.
              runbook: docs/monitoring.md#forebaydatastoretooslow

  - interval: 1m
    input_series:
      - { series: 'forebay_pool_log_bytes{cluster="c",host="a",pool="ssd",local="false"}', values: 45x20 }
      - { series: 'forebay_pool_log_bytes{cluster="c",host="b",pool="ssd",local="false"}', values: 10x9 45x10 }
      - { series: 'forebay_pool_capacity_bytes{cluster="c",host="a",pool="ssd",local="false"}', values: 100x20 }
      - { series: 'forebay_pool_capacity_bytes{cluster="c",host="b",pool="ssd",local="false"}', values: 100x20 }
      - { series: 'forebay_pool_log_bytes{cluster="c",host="a",pool="own",local="true"}', values: 45x9 90x10 }
      - { series: 'forebay_pool_log_bytes{cluster="c",host="b",pool="own",local="true"}', values: 45x20 }
      - { series: 'forebay_pool_capacity_bytes{cluster="c",host="a",pool="own",local="true"}', values: 100x20 }
      - { series: 'forebay_pool_capacity_bytes{cluster="c",host="b",pool="own",local="true"}', values: 100x20 }
    alert_rule_test:
      - { alertname: ForebayPoolNearlyFull, eval_time: 9m, exp_alerts: [] }
      - alertname: ForebayPoolNearlyFull
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, pool: ssd }
            exp_annotations:
              summary: Logs fill over 80% of pool ssd.
              runbook: docs/monitoring.md#forebaypoolnearlyfull
          - exp_labels: { severity: warning, cluster: c, host: a, pool: own, local: 'true' }
            exp_annotations:
              summary: Logs fill over 80% of pool own.
              runbook: docs/monitoring.md#forebaypoolnearlyfull

  - interval: 1m
    input_series:
      - { series: 'forebay_throttled_seconds_total{cluster="c",host="a",datastore="slow"}', values: 0+1x14 45+30x15 }
    alert_rule_test:
      - { alertname: ForebayWritersThrottled, eval_time: 14m, exp_alerts: [] }
      - alertname: ForebayWritersThrottled
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, host: a, datastore: slow }
            exp_annotations:
              summary: Writers on host a wait for room.
              runbook: docs/monitoring.md#forebaywritersthrottled

  - interval: 1m
    input_series:
      - {
          series: 'forebay_request_duration_seconds_bucket{cluster="c",host="a",origin="guest",op="write",le="0.5"}',
          values: 0+100x19 1990+90x20,
        }
      - {
          series: 'forebay_request_duration_seconds_bucket{cluster="c",host="a",origin="guest",op="write",le="1"}',
          values: 0+100x40,
        }
      - {
          series: 'forebay_request_duration_seconds_bucket{cluster="c",host="a",origin="guest",op="write",le="+Inf"}',
          values: 0+100x40,
        }
    alert_rule_test:
      - { alertname: ForebaySlowWrites, eval_time: 19m, exp_alerts: [] }
      - alertname: ForebaySlowWrites
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, host: a, origin: guest, op: write }
            exp_annotations:
              summary: Over 1% of writes on host a take half a second.
              runbook: docs/monitoring.md#forebayslowwrites

  - interval: 1m
    input_series:
      - { series: 'forebay_request_errors_total{cluster="c",host="a",origin="guest",op="read"}', values: 0x4 1x20 }
      - { series: 'forebay_request_errors_total{cluster="c",host="a",origin="peer",op="read"}', values: 0+1x25 }
    alert_rule_test:
      - { alertname: ForebayGuestErrors, eval_time: 4m, exp_alerts: [] }
      - { alertname: ForebayGuestErrors, eval_time: 20m, exp_alerts: [] }
      - alertname: ForebayGuestErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: c, host: a }
            exp_annotations:
              summary: Guests on host a got I/O errors.
              runbook: docs/monitoring.md#forebayguesterrors

  - interval: 1m
    input_series:
      - { series: 'forebay_errors_total{cluster="c",host="a",datastore="slow",kind="pool"}', values: 0x4 1x20 }
      - { series: 'forebay_errors_total{cluster="c",host="a",datastore="slow",kind="destage"}', values: 0+1x25 }
    alert_rule_test:
      - { alertname: ForebayPoolErrors, eval_time: 4m, exp_alerts: [] }
      - { alertname: ForebayPoolErrors, eval_time: 20m, exp_alerts: [] }
      - alertname: ForebayPoolErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: c, host: a, datastore: slow, kind: pool }
            exp_annotations:
              summary: A pool has failed requests of host a.
              runbook: docs/monitoring.md#forebaypoolerrors

  - interval: 1m
    input_series:
      - { series: 'forebay_errors_total{cluster="c",host="a",datastore="slow",kind="checksum"}', values: 0x4 1x70 }
      - { series: 'forebay_errors_total{cluster="c",host="a",datastore="slow",kind="cache"}', values: 0+1x75 }
    alert_rule_test:
      - { alertname: ForebayStagedDataDamaged, eval_time: 4m, exp_alerts: [] }
      - { alertname: ForebayStagedDataDamaged, eval_time: 70m, exp_alerts: [] }
      - alertname: ForebayStagedDataDamaged
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: c, host: a, datastore: slow, kind: checksum }
            exp_annotations:
              summary: Staged data on host a failed its checksum.
              runbook: docs/monitoring.md#forebaystageddatadamaged
