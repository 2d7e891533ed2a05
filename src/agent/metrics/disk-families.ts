/** The metrics of each disk. Each costs a series for every disk, so none is a histogram or has a second varying label. */
import type { DiskStatus } from '../../staging/status.js';
import { ERROR_KINDS } from './datastore-totals.js';
import { oneForEach, type Family } from './family.js';

const described = oneForEach(
  ({ disks }) => disks,
  ({ name, datastore, pools, priority, mode }) => ({ disk: name, datastore, pool: pools.join(','), priority, mode }),
);
const disk = oneForEach(
  ({ disks }) => disks,
  ({ name }) => ({ disk: name }),
);
const failedDisk = oneForEach(
  ({ readings }) => readings.failedDisks,
  (name) => ({ disk: name }),
);

const waitingDisk = oneForEach(
  ({ readings }) => readings.waitingDisks ?? [],
  (name) => ({ disk: name }),
);

const degraded = oneForEach(
  ({ disks }) => disks.filter((it) => it.degraded).map(({ name, degraded }) => ({ name, ...degraded! })),
  ({ name, failedPool, failurePoint, backfill }) => ({
    disk: name,
    failed_pool: failedPool ?? '',
    failure_point: String(failurePoint?.sequence ?? ''),
    new_pool: backfill?.pool ?? '',
  }),
);

function status(name: string, help: string, valueOf: (status: DiskStatus) => number): Family {
  return disk(name, help, (it) => valueOf(it.status));
}

export const DISK_FAMILIES = [
  failedDisk('disk_unavailable', '1 for a disk that this host has failed to open.', () => 1),
  waitingDisk('disk_waiting_for_copies', '1 for a disk of whose log this host reaches no whole copy.', () => 1),
  degraded('disk_degraded', '1 for a disk whose log has whole replicas in too few zones.', () => 1),
  degraded('disk_backfill_ratio', "How much of a degraded disk's new replica is there, from 0 to 1.", ({ backfill }) =>
    backfill?.totalBytes ? backfill.copiedBytes! / backfill.totalBytes : 0,
  ),
  described('disk_info', "Always 1; the labels give the disk's settings.", () => 1),
  disk('disk_size_bytes', "The disk's size.", (it) => it.sizeBytes),
  disk('disk_connections', 'NBD connections to its owner.', (it) => it.connections),
  disk('disk_snapshots', 'Its snapshots.', (it) => it.snapshots?.count ?? 0),
  disk('disk_snapshot_bytes', 'Datastore space that its snapshots use.', (it) => it.snapshots?.usedBytes ?? 0),
  disk(
    'disk_snapshot_failing',
    '1 while a deletion, a restore or a mirror fails.',
    (it) => it.snapshots?.isFailing ?? 0,
  ),
  status('disk_dirty_bytes', 'Bytes acknowledged and not yet durable in the image.', (it) => it.dirtyBytes),
  status('disk_dirty_age_seconds', 'The age of its oldest dirty byte.', (it) => it.oldestDirtyAgeMs / 1000),
  status('disk_log_bytes', 'Pool space that its log uses.', (it) => it.usedBytes),
  status('disk_cache_bytes', 'Bytes of it that are cached.', (it) => it.cachedBytes),
  status('disk_average_bytes_per_second', 'The moving average of its writes.', (it) => it.averageBytesPerSecond),
  status('disk_target_bytes_per_second', 'Its planned destage rate.', (it) => it.targetBytesPerSecond),
  status('disk_staged_bytes_total', 'Bytes staged, with those found when it was opened.', (it) => it.writtenBytes),
  status('disk_destaged_bytes_total', 'Dirty bytes that have become durable in the image.', (it) => it.destagedBytes),
  status('disk_read_hit_bytes_total', 'Bytes read from the pool.', (it) => it.readHitBytes),
  status('disk_read_miss_bytes_total', 'Bytes read from the datastore.', (it) => it.readMissBytes),
  status('disk_throttled_seconds_total', 'Time that its writers have waited for room.', (it) => it.throttledMs / 1000),
  status('disk_errors_total', 'Its errors of every kind.', ({ errors }) =>
    ERROR_KINDS.reduce((sum, kind) => sum + errors[kind], 0),
  ),
];
