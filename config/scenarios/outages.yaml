# One failure of each kind, under a load that stays the same.
name: Outages
hosts: 5
duration: 3h
stagingSize: 24GiB

datastores:
  sata: { speed: 150MiB/s, maxRate: 80MiB/s }

disks:
  - { count: 20, workload: steady, rate: 200KiB/s }
  - { count: 10, workload: bursts, size: 300MiB, for: 30s, every: 15m }
  - { host: host3, workload: steady, rate: 2MiB/s } # one busy disk, on the host that fails

events:
  - { at: 30m, fail: host3, for: 10m }
  - { at: 60m, fail: coordinator, for: 5m } # whichever host leads at the time
  - { at: 90m, fail: redis, for: 5m }
  - { at: 120m, fail: datastore sata, for: 10m }
  - { at: 160m, fail: host5 } # without "for", it does not return
