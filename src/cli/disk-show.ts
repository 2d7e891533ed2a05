/** `forebay disk show`. A terminal gets labels and units. A pipe gets the JSON keys and raw values, which scripts parse. */
import type { DiskReport } from '../api/status.js';
import { formatDuration, formatSize } from '../util/units.js';
import type { AskOptions } from './ask.js';
import { clientLines, formatClientLines } from './client-lines.js';
import { formatParts } from './disk-text.js';
import { findListedDisk } from './find-disks.js';
import { formatTable, report } from './output.js';
import { describeState, formatDegraded, formatLabels, formatMoving } from './tables.js';

export async function showDisk(name: string, options: AskOptions): Promise<void> {
  const disk = await findListedDisk(options, name);
  const table = formatTable(process.stdout.isTTY ? rowsForPeople(disk) : rowsForScripts(disk));
  report(
    options,
    { ...disk, clients: disk.uris.map((uri) => clientLines(uri, disk.tls)) },
    [table, ...disk.uris.map((uri) => formatClientLines(uri, disk.tls))].join('\n\n'),
  );
}

function rowsForScripts(disk: DiskReport): string[][] {
  const { replicas, ...others } = disk;
  const fields = {
    ...others,
    degraded: disk.degraded && formatDegraded(disk.degraded),
    ...(replicas && { replicas: replicas.map((it) => `${it.pool}@${it.host}=${it.state}`) }),
    parts: formatParts(disk),
    moving: disk.moving && formatMoving(disk.moving),
    io: disk.io?.engine,
    labels: formatLabels(disk.labels ?? {}),
  };
  return Object.entries(fields).map(([key, value]) => [key, String(value ?? '') || '-']);
}

/** Leaves out the rows that do not apply to this disk. */
export function rowsForPeople(disk: DiskReport): string[][] {
  const rows = {
    Disk: disk.name,
    Size: formatSize(disk.sizeBytes),
    State: describeState(disk),
    'Cannot open': disk.error,
    'Cannot destage': disk.destageError,
    Damage: disk.damage,
    Degraded: disk.degraded && formatDegraded(disk.degraded),
    'Snapshot error': disk.snapshotError,
    Move: disk.moving && formatMoving(disk.moving),
    Owner: `${disk.owner ?? 'none'}${disk.placed ? ' (chosen by an operator or the balancer)' : ''}`,
    'Guest writes via': disk.writer,
    Clients: disk.connections?.toString(),
    'I/O engine': disk.io && `${disk.io.engine}, because ${disk.io.reason}`,
    Image: (disk.parts?.length ?? 1) > 1 ? formatParts(disk) : disk.image,
    Datastore: (disk.datastores ?? [disk.datastore]).join(', '),
    Pool: disk.pools.join(', '),
    'Copies of the log': disk.copies?.toString(),
    Replicas: disk.replicas?.map(({ host, pool, state }) => `${state} in ${pool} on host ${host}`).join(', '),
    Mode: disk.mode,
    Order: disk.order,
    Priority: disk.priority,
    Dirty: describeDirty(disk),
    ...describeActivity(disk),
    VM: disk.vm,
    'Waits for': disk.waitsFor?.join(', '),
    Snapshots: disk.snapshots?.toString(),
    Restoring: disk.restoring,
    'Rewind window': disk.rewindWindowSeconds ? formatDuration(disk.rewindWindowSeconds * 1000) : undefined,
    'Reaches back to': disk.reachesBackTo,
    Labels: formatLabels(disk.labels ?? {}),
    TLS: disk.tls === 'psk' ? 'pre-shared keys' : disk.tls,
    'Open only to': disk.allow.join(', '),
  };
  return Object.entries(rows).flatMap(([label, value]) => (value ? [[`${label}:`, value.replaceAll('\n', ' ')]] : []));
}

function describeDirty({ dirtyBytes, oldestDirtySeconds = 0 }: DiskReport): string {
  if (dirtyBytes === null) return 'not known';
  if (dirtyBytes === 0) return 'nothing';
  return `${formatSize(dirtyBytes)}, the oldest from ${formatDuration(oldestDirtySeconds * 1000)} ago`;
}

/** Only an owner that has answered knows these, and it counts from when it opened the disk. */
function describeActivity(disk: DiskReport): Record<string, string> {
  if (disk.stagingSizeBytes === undefined) return {};
  const size = (bytes = 0): string => formatSize(bytes);
  return {
    'Log space': `${size(disk.stagingUsedBytes)} of ${size(disk.stagingSizeBytes)}`,
    'Read cache': size(disk.cachedBytes),
    Written: `${size(disk.writtenBytes)}, of which ${size(disk.destagedBytes)} is destaged`,
    Read: `${size(disk.readHitBytes)} from the pool, ${size(disk.readMissBytes)} from the datastore`,
  };
}
