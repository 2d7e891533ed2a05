import { PRIORITIES, type Priority } from '../rate/priority.js';
import type { Clock } from '../util/clock.js';
import { KiB } from '../util/units.js';

/** A disk counts as writing for this long after a record. */
const BUSY_MS = 5;
/** It counts as likely to write again for this long. */
const ACTIVE_MS = 1000;
/** The largest I/O of a disk that is 0, 1 or 2 priorities below the highest active one. */
const PIECE_BYTES = [Infinity, 256 * KiB, 64 * KiB];
/** How long such a disk rests after a record, as a multiple of the time that the record took. */
const REST_FACTORS = [0, 1, 7];

/** When each priority last wrote to a pool, from one host. */
export class Traffic {
  readonly wroteAtMs = PRIORITIES.map(() => -Infinity);
}

/** Has one disk give way to those of a higher priority. It still gets small turns, so it cannot starve. */
export class IoPriority {
  priority: Priority = 'normal';

  constructor(
    private readonly clock: Clock,
    private readonly traffic = new Traffic(),
  ) {}

  /** The most to read or write in one call, since a write of a higher priority may have to wait behind it. */
  get pieceBytes(): number {
    return PIECE_BYTES[this.levelsBehind(ACTIVE_MS)]!;
  }

  /** Notes a record, and returns how long to rest for it. */
  wrote(tookMs: number): number {
    this.traffic.wroteAtMs[PRIORITIES.indexOf(this.priority)] = this.clock.nowMs();
    return REST_FACTORS[this.levelsBehind(BUSY_MS + tookMs)]! * Math.min(tookMs, BUSY_MS);
  }

  private levelsBehind(withinMs: number): number {
    const sinceMs = this.clock.nowMs() - withinMs;
    const highest = this.traffic.wroteAtMs.findLastIndex((atMs) => atMs > sinceMs);
    return Math.max(highest - PRIORITIES.indexOf(this.priority), 0);
  }
}
