/** The parts of a status that come from an agent's own readings. They are the same with one disk as with many. */
import type { Result } from '../../api/requests.js';
import { describeBacklog, type DiskReport } from '../../api/status.js';
import { currentIoEngine } from '../../io/io-engine.js';
import type { DatastoreReading, OpenDiskReading } from '../metrics/readings.js';

/** Adds the figures that only a disk's owner knows to what is stored about the disk. */
export function withOwnersFigures(stored: Omit<DiskReport, 'dirtyBytes'>, open: OpenDiskReading): DiskReport {
  const { sizeBytes, connections, control } = open;
  const status = control.status();
  // A VM's disks destage in a common order, which is fifo. Under write-through there is no backlog to coalesce.
  const couldCoalesce = stored.order === 'fifo' && stored.mode === 'write-back' && !stored.vm;
  return {
    ...stored,
    sizeBytes,
    connections,
    ...describeBacklog(status),
    io: currentIoEngine(),
    ...(couldCoalesce && status.isLimitedBySeeks && { suggestedOrder: 'coalesce' }),
  };
}

export function describeOwnRates(host: string, datastores: readonly DatastoreReading[]): Result<'ownRates'> {
  return datastores.map(({ name, averageBytesPerSecond, targetBytesPerSecond, dirtyBytes }) => ({
    id: host,
    datastore: name,
    averageBytesPerSecond,
    targetBytesPerSecond,
    dirtyBytes,
  }));
}
