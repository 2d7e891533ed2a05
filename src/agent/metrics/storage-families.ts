/** The metrics of each pool and datastore. */
import { CALL_KINDS } from '../../datastore/call-counts.js';
import type { DiskStatus } from '../../staging/status.js';
import { ERROR_KINDS, type Total } from './datastore-totals.js';
import { oneForEach, type Family } from './family.js';

const pool = oneForEach(
  ({ readings }) => readings.pools,
  ({ name, isLocal }) => ({ pool: name, local: String(isLocal) }),
);
const datastore = oneForEach(
  ({ readings }) => readings.datastores,
  ({ name }) => ({ datastore: name }),
);
const errorKind = oneForEach(
  ({ readings }) => readings.datastores.flatMap(({ name }) => ERROR_KINDS.map((kind) => ({ datastore: name, kind }))),
  (labels) => labels,
);
const callKind = oneForEach(
  ({ readings }) => readings.datastores.flatMap(({ name }) => CALL_KINDS.map((op) => ({ datastore: name, op }))),
  (labels) => labels,
);

function total(name: string, help: string, field: Total, divisor = 1): Family {
  return datastore(name, help, (it, { totals }) => totals.total(it.name, field) / divisor);
}

function overDisks(name: string, help: string, fold: (soFar: number, status: DiskStatus) => number): Family {
  return datastore(name, help, (it, { disks }) =>
    disks.reduce((soFar, disk) => (disk.datastore === it.name ? fold(soFar, disk.status) : soFar), 0),
  );
}

export const STORAGE_FAMILIES = [
  pool('pool_capacity_bytes', 'Capacity, for the whole cluster unless the pool is local.', (it) => it.capacityBytes),
  pool('pool_log_bytes', "Space that this host's logs use.", (it) => it.usedBytes),
  pool('pool_cache_bytes', "Space that this host's cache uses.", (it) => it.cacheBytes),
  pool('pool_held_copies', 'Copies of logs that this host holds for other hosts.', (it) => it.forOthers?.copies ?? 0),
  pool('pool_held_bytes', 'Space that those copies take.', (it) => it.forOthers?.bytes ?? 0),
  datastore('average_bytes_per_second', 'The moving average of writes.', (it) => it.averageBytesPerSecond),
  datastore('target_bytes_per_second', "This host's planned destage rate.", (it) => it.targetBytesPerSecond),
  datastore('max_bytes_per_second', "The whole cluster's ceiling, if there is one.", (it) => it.maxBytesPerSecond),
  total('destaged_bytes_total', 'Dirty bytes that have become durable in images.', 'destagedBytes'),
  callKind('datastore_calls_total', 'Calls that disks have made on the datastore.', (it, { totals }) =>
    totals.total(it.datastore, it.op),
  ),
  total('datastore_written_bytes_total', 'Bytes that those calls have written.', 'datastoreBytes'),
  total('read_hit_bytes_total', 'Bytes read from a pool.', 'readHitBytes'),
  total('read_miss_bytes_total', 'Bytes read from the datastore.', 'readMissBytes'),
  total('throttled_seconds_total', 'Time that writers have waited for room.', 'throttledMs', 1000),
  errorKind('errors_total', 'Failed tries and failed checksums.', (it, { totals }) =>
    totals.total(it.datastore, it.kind),
  ),
  overDisks('dirty_bytes', 'Bytes acknowledged and not yet durable in images.', (sum, it) => sum + it.dirtyBytes),
  overDisks('dirty_age_seconds', "The age of the oldest dirty byte, less its disk's rewind window.", (most, it) =>
    Math.max(most, (it.oldestDirtyAgeMs - it.rewindMs) / 1000),
  ),
  overDisks('throttled_disks', 'Disks whose writers are being slowed.', (sum, it) => sum + Number(it.throttled)),
  overDisks('stalled_disks', 'Disks whose destaging is failing.', (sum, it) => sum + (it.destageFailure ? 1 : 0)),
];
