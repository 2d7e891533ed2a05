# A day from noon to noon. At 1 am, twelve guests dump their databases to a second datastore.
# A longer window spreads the dumps further, and needs more pool: try --window 15m and --window 2h.
name: A day with a nightly backup
hosts: 4
duration: 24h
stagingSize: 200GiB

destage:
  window: 1h
  maxAge: 4h

datastores:
  sata: { speed: 200MiB/s } # a group that names no datastore is on the first
  archive: { speed: 60MiB/s }

disks:
  - { count: 20, workload: steady, rate: 100KiB/s }
  - { count: 8, workload: bursts, size: 400MiB, for: 1m, every: 1h }
  - count: 12
    datastore: archive
    workload: nightlyBackup
    at: 13h # from the start of the run, and again every 24 hours
    spread: 10m
    size: 6GiB
    for: 15m
  # A recorded guest can join them. The path starts at this file's directory.
  # - { trace: traces/mail.csv.gz, host: host2 }
