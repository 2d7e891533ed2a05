# 200 desktops start within five minutes, and ask for more than the datastore can take.
# Try a smaller pool: forebay simulate boot-storm.yaml --staging-size 16G
name: Boot storm
hosts: 8
duration: 90m
stagingSize: 128GiB

datastores:
  desktops:
    speed: 150MiB/s # what it can take
    maxRate: 100MiB/s # the ceiling that the agents keep to

disks:
  - count: 200
    workload: bootStorm
    at: 10m # the first one starts
    spread: 5m # the last one starts at most this much later
    size: 250MiB # what one writes as it boots
    for: 90s # how long that takes
    rate: 20KiB/s # what one writes apart from that
