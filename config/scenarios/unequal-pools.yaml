# Where new disks go when two new pools join two that are slower and partly full. docs/placement.md explains the ranking.
name: Four pools of unequal speed and fullness
hosts: 2
duration: 10m
destage: { window: 4m }

pools:
  nvme1: { speed: 800MiB/s, capacity: 4GiB, used: 5% }
  nvme2: { speed: 800MiB/s, capacity: 4GiB, used: 15% }
  ssd1: { speed: 400MiB/s, capacity: 4GiB, used: 30% }
  ssd2: { speed: 200MiB/s, capacity: 4GiB, used: 60% }

disks:
  - { count: 36, workload: steady, rate: 384KiB/s }
  - { count: 12, workload: bursts, size: 256MiB, for: 5s, every: 8m }
