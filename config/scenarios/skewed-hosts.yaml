# Remote clients that favour two of six hosts, and the balancer that evens that out. docs/balancing.md has its rules.
name: Six hosts, two of them with most of the clients
hosts: 6
duration: 2h
stagingSize: 200GiB
balance: { auto: true }

disks:
  - { count: 24, host: host1, workload: steady, rate: 512KiB/s }
  - { count: 10, host: host2, workload: steady, rate: 1MiB/s }
  - { count: 36, workload: steady, rate: 384KiB/s }
  - { count: 12, workload: bursts, size: 64MiB, for: 20s, every: 10m }
  - { workload: bootStorm, size: 512MiB, for: 20s, at: 90m, spread: 10s }
