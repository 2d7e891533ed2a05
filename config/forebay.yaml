# One file serves every host, and flags override it. Check it with: forebay config check FILE
# docs/configuration.md has every key and its default. Disks are not listed here: they are in the catalog.

# Keeps clusters apart that share a catalog, a pool or a Redis. Do not change it once there are disks.
cluster: lab

# Leave this out for a single host. It takes a password too: redis://:PASSWORD@HOST:PORT, or rediss:// for TLS.
redis: redis://127.0.0.1:6379
# Or, with every setting:
# redis:
#   sentinels: [one.example:26379, two.example:26379, three.example:26379] # or url: redis://HOST:PORT
#   name: forebay # the primary's name, for Sentinel
#   username: forebay
#   password: PASSWORD
#   sentinelUsername: forebay
#   sentinelPassword: PASSWORD
#   tls: { ca: ca.pem, cert: client.pem, key: client.key, servername: redis.example }

# One small record per disk. All hosts share it, so it belongs on your most reliable storage.
catalog: /mnt/sata/.forebay

# Fast storage that every host mounts at the same path, unless it is local. The capacity is what this cluster's logs and
# read caches may take together.
pools:
  ssd: { path: /mnt/ssd, capacity: 200GiB }
  # Each host's own SSD, at the same path and with this capacity on each. With copies: 2, a disk's log is on two
  # hosts and the disk is write-back. With one copy it writes through. forebay-local.yaml is a whole file for this.
  # nvme: { path: /mnt/nvme, capacity: 100GiB, local: true }
  # A shared pool is its own zone unless it names one. The two copies of a log go to different zones.
  # ssd2: { path: /mnt/ssd2, capacity: 200GiB, zone: rack2, speed: 400MiB/s }

# Slow storage for the images. maxRate is optional and holds across all hosts.
# A datastore of block devices or NBD exports needs no path.
datastores:
  sata: { path: /mnt/sata, maxRate: 80MiB/s }

# How many pools hold a new disk's log, 1 or 2, unless disk create is told otherwise.
copies: 1

# When a copy is given up for another pool. See docs/mirroring.md.
mirror:
  tries: 3 # failed calls
  timeout: 2s # the longest that one call may take; by default at most half of ioTimeout

# How a new disk's pools and datastore are chosen. See docs/placement.md. Any pool or datastore may have a speed;
# without one, the agents measure it.
placement:
  threshold: 2% # one that is at most this much fuller than the emptiest counts as balanced
  skew: 1 # any other gives up this percentage of its share for each point that it is fuller
  fullnessLimit: 90% # from here on it is chosen last

# What forebay balance does, and whether the coordinator does it unasked. See docs/balancing.md.
balance:
  auto: false
  every: 1m
  threshold: 20% # how far a host may be from the mean load
  moves: 2 # at once
  slowLatency: 1s # a datastore that takes this long over a write and a flush gives up a disk
  shareDestaging: true # other hosts destage for a busy owner

destage:
  window: 15m # the span of the moving average that sets the rate
  maxAge: 1h # the longest that data should stay staged; 4 windows by default
  # coalesce takes far fewer seeks and flushes, for databases on slow storage; forebay status says when a disk needs it.
  # If the pool is lost, fifo leaves a bare image that is usable at every instant. With coalesce,
  # forebay recover --discard-staged first completes the last batch from a journal beside the image. See docs/coalescing.md.
  order: fifo # or coalesce; forebay disk set changes it for one disk
  rejoinSize: 16MiB # a host that ran dry gets a share of the rate again once it holds this much

cache:
  policy: blend # or lru, lfu, none
  size: 32GiB # the most that one host keeps in one pool, where the logs leave that much

# Times are cron patterns: minute, hour, day, month, weekday. A schedule may have a timeZone of its own.
timeZone: UTC
# schedules:
#   - { during: '* 8-17 * * mon-fri', datastore: sata, maxRate: 20MiB/s } # in place of the datastore's own; or none
#   - { at: '30 0 * * *', drain: all } # or a list of disks; with a datastore, only those on it
#   - { at: '0 4 * * sun', scrub: all }
#   - { at: '*/15 * * * *', snapshot: all, name: auto, keep: { last: 4, hourly: 24, daily: 7 } }

# How long storage may be silent before a request fails.
ioTimeout: 30s

# Guests use the Unix socket, and agents forward to each other over TCP. See docs/security.md.
# listen: [unix:/run/forebay-agent/nbd.sock, 0.0.0.0:10809]
# socketMode: 660
# io: auto # or io_uring, or threads
# An address that other machines can reach needs tls, or else this:
# insecure: true
# tls:
#   certificates: /etc/forebay/tls # or psk: FILE, with lines of USER:HEXKEY
#   user: forebay # with psk: whose key this agent forwards with
#   hostname: forebay.example # what other agents' certificates must name; the host that each advertises by default
#   agents: [a, b] # the identities that may forward; by default this agent's own, or all host ids if that is its id

# These differ between hosts, so they are usually flags.
# hostId: a # the host name by default
# zone: rack1 # what can fail together with this host and its local pools; by default the host alone
# advertise: a.storage.example:10809 # the first TCP address of listen by default
# admin: unix:/run/forebay.admin

# Programs and their arguments, run with no shell.
# fenceCommand: [/usr/local/sbin/power-off-host] # gets the host's id
# onHostFailure: [/usr/local/sbin/restart-guests.sh] # gets the host's id, then its orphaned disks
