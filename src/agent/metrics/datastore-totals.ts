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
    const add = (name: Total, counter: (status: DiskStatus) => number): void => {
      totals[name] = (totals[name] ?? 0) + (counter(status) - (before ? counter(before) : 0));
    };
    for (const name of COUNTERS) add(name, (it) => it[name]);
    for (const kind of ERROR_KINDS) add(kind, (it) => it.errors[kind]);
    for (const kind of CALL_KINDS) add(kind, (it) => it.datastore.calls[kind]);
    add('datastoreBytes', (it) => it.datastore.writtenBytes);
    const reading = { ...own, status };
    this.totals.set(own.datastore, totals);
    this.last.set(own.control, reading);
    return reading;
  }

  /** Reads each disk that has left a last time, and forgets it. */
  keepOnly(disks: readonly OpenDiskReading[]): void {
    const kept = new Set(disks.map((own) => own.control));
    for (const [control, reading] of this.last) {
      if (kept.has(control)) continue;
      this.enter(reading);
      this.last.delete(control);
    }
  }
}
