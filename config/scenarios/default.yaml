# What forebay simulate runs when it is given nothing else. docs/scenarios.md explains every key.
name: Two hours of a mixed cluster
hosts: 6
duration: 2h
stagingSize: 32GiB # one pool, which all hosts share

datastores:
  sata: { speed: 200MiB/s } # what it can take; more than that has to wait

# Each entry is a group of like disks, dealt out over the hosts. Rates and sizes are the mean for one disk.
disks:
  # Servers that log all the time.
  - { count: 18, workload: steady, rate: 128KiB/s }
  # Databases that write a checkpoint now and then.
  - { count: 10, workload: bursts, size: 512MiB, for: 20s, every: 20m, rate: 64KiB/s }
  # Desktops that all start within two minutes.
  - { count: 24, workload: bootStorm, at: 40m, spread: 2m, size: 200MiB, for: 1m, rate: 16KiB/s }
  # One guest restores a large database, which is more than its own host's part of the pool can hold.
  - { count: 1, workload: bursts, size: 5GiB, for: 1m, every: 2h }
