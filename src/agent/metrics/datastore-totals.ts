import type { DiskStatus } from '../../staging/status.js';
import type { OpenDiskReading } from './readings.js';

export type DiskReading = OpenDiskReading & { readonly status: DiskStatus };

export const ERROR_KINDS = ['destage', 'pool', 'cache', 'checksum'] as const;
const COUNTERS = ['destagedBytes', 'readHitBytes', 'readMissBytes', 'throttledMs'] as const;
export type Total = (typeof COUNTERS | typeof ERROR_KINDS)[number];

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
    for (const name of COUNTERS) totals[name] = (totals[name] ?? 0) + (status[name] - (before?.[name] ?? 0));
    for (const kind of ERROR_KINDS)
      totals[kind] = (totals[kind] ?? 0) + (status.errors[kind] - (before?.errors[kind] ?? 0));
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
