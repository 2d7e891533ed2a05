import { CALL_KINDS } from '../../datastore/call-counts.js';
import type { DiskStatus } from '../../staging/status.js';
import type { OpenDiskReading } from './readings.js';

export type DiskReading = OpenDiskReading & { readonly status: DiskStatus };

export const ERROR_KINDS = ['destage', 'pool', 'cache', 'checksum'] as const;
const COUNTERS = ['destagedBytes', 'readHitBytes', 'readMissBytes', 'throttledMs'] as const;
export type Total = (typeof COUNTERS | typeof ERROR_KINDS | typeof CALL_KINDS)[number] | 'datastoreBytes';

/** Sums the disks' counters by datastore. A disk's part stays in the sum when the disk leaves, so no sum ever falls. */
export class DatastoreTotals {
  private readonly totals = new Map<string, Partial<Record<Total, number>>>();
  private readonly last = new Map<OpenDiskReading['control'], DiskReading>();

  total(datastore: string, name: Total): number {
    return this.totals.get(datastore)?.[name] ?? 0;
  }

  /** Reads a disk, and adds what it has done since the last time. */
  enter(own: OpenDiskReading): DiskReading {
    const status = own.control.status();
    const before = this.last.get(own.control)?.status;
    const totals = this.totals.get(own.datastore) ?? {};
    const add = (name: Total, now: number, earlier = 0): void => {
      if (now !== earlier) totals[name] = (totals[name] ?? 0) + (now - earlier);
    };
    for (const name of COUNTERS) add(name, status[name], before?.[name]);
    for (const kind of ERROR_KINDS) add(kind, status.errors[kind], before?.errors[kind]);
    for (const kind of CALL_KINDS) add(kind, status.datastore.calls[kind], before?.datastore.calls[kind]);
    add('datastoreBytes', status.datastore.writtenBytes, before?.datastore.writtenBytes);
    // Node 20 takes microseconds for a spread that is followed by more fields, so they are listed.
    const { name, datastore, pools, priority, mode, sizeBytes, connections, degraded, snapshots, control } = own;
    const reading = {
      name,
      datastore,
      pools,
      priority,
      mode,
      sizeBytes,
      connections,
      degraded,
      snapshots,
      control,
      status,
    };
    this.totals.set(own.datastore, totals);
    this.last.set(own.control, reading);
    return reading;
  }

  /** Reads each disk that has left a last time, and forgets it. The given disks must have been entered. */
  keepOnly(disks: readonly OpenDiskReading[]): void {
    if (disks.length === this.last.size) return;
    const kept = new Set(disks.map((own) => own.control));
    for (const [control, reading] of this.last) {
      if (kept.has(control)) continue;
      this.enter(reading);
      this.last.delete(control);
    }
  }
}
