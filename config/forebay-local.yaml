# A cluster with an SSD in each host, and none that the hosts share. forebay.yaml explains the other keys.
cluster: lab
redis: redis://redis.example:6379

# The catalog and the images are on the slow storage that every host mounts.
catalog: /mnt/nas/.forebay
datastores:
  nas: { path: /mnt/nas }

# Each host has a drive of its own at this path. It holds that host's logs, and the second copies of other hosts' logs.
pools:
  nvme: { path: /mnt/nvme, capacity: 200GiB, local: true }

# A write is acknowledged once it is on the SSDs of two hosts in different zones. Each host is a zone of its own, unless
# its agent is started with --zone.
copies: 2

# The copies travel over the first TCP address, so every host must be able to reach the others there.
listen: [unix:/run/forebay-agent/nbd.sock, 0.0.0.0:10809]
# That address needs tls, or else insecure: true. See docs/security.md.
# tls:
#   certificates: /etc/forebay/tls
