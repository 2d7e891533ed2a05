/** Tells whether seeks and flushes are what limits a disk's destaging. Such a disk is helped by `coalesce`. */
import type { CallCounts, CallTotals } from '../datastore/call-counts.js';
import { URGENT_FULLNESS } from '../rate/governor.js';
import type { Clock } from '../util/clock.js';
import { KiB } from '../util/units.js';

/** Destaging is judged over periods of at least this length, so that a few slow calls do not count. */
const PERIOD_MS = 10_000;
/** A finding stands for this long, so that it does not come and go with the guest's pauses. */
const STANDS_MS = 300_000;
/** Slow storage moves this much in far less time than it takes for one seek or flush. */
const SMALL_ACCESS_BYTES = 32 * KiB;
/** A nearly full log is destaged without a pause. If the datastore is then busy for less than this, the pool is slower. */
const MOSTLY_BUSY = 0.5;
/** While the log has room destaging is paced, so only a datastore that hardly rests is known to be at its limit. */
const ALWAYS_BUSY = 0.9;
/** A guest outruns destaging when it writes this many times as much. */
const OUTRUNNING = 1.1;
/** A disk that gets this part of its ceiling is held back by the ceiling. */
const NEAR_CEILING = 0.8;

/** A disk's figures at one moment. */
export interface Sample {
  readonly atMs: number;
  readonly datastore: CallTotals;
  /** What the guest has written, and how much of that is destaged. */
  readonly writtenBytes: number;
  readonly destagedBytes: number;
  readonly fullness: number;
  /** The disk's part of its datastore's `maxRate`, which may be infinite. */
  readonly limitBytesPerSecond: number;
}

/** Whether the disk fell behind between two samples, because its datastore spent the time on small accesses. */
export function wasLimitedBySeeks(from: Sample, to: Sample): boolean {
  const rise = (figure: (sample: Sample) => number): number => figure(to) - figure(from);
  const spanMs = rise((it) => it.atMs);
  const destagedBytes = rise((it) => it.destagedBytes);
  // A datastore that hangs or fails is busy too, but no order helps with that.
  if (destagedBytes === 0) return false;
  if (destagedBytes >= (NEAR_CEILING * to.limitBytesPerSecond * spanMs) / 1000) return false;

  const accesses = rise(({ datastore }) => datastore.seeks + datastore.calls.flush);
  const changedBytes = rise(({ datastore }) => datastore.writtenBytes + datastore.clearedBytes);
  if (changedBytes >= accesses * SMALL_ACCESS_BYTES) return false;

  const busy = rise((it) => it.datastore.busyMs) / spanMs;
  if (to.fullness >= URGENT_FULLNESS) return busy >= MOSTLY_BUSY;
  return busy >= ALWAYS_BUSY && rise((it) => it.writtenBytes) > OUTRUNNING * destagedBytes;
}

interface SampledDisk {
  readonly datastoreCalls: CallCounts;
  readonly log: Pick<Sample, 'fullness'>;
  readonly destager: { readonly governor: Pick<Sample, 'limitBytesPerSecond'> };
}

/** Samples a disk when its datastore ends a flush. So an idle disk costs nothing, and it does not matter who asks when. */
export class SeekLimit {
  private last: Sample;
  private foundAtMs = -Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly disk: SampledDisk,
    private readonly history: Pick<Sample, 'writtenBytes' | 'destagedBytes'>,
  ) {
    this.last = this.sample();
    disk.datastoreCalls.onFlushEnded = () => this.judgeIfDue();
  }

  get isReached(): boolean {
    return this.clock.nowMs() - this.foundAtMs < STANDS_MS;
  }

  private judgeIfDue(): void {
    if (this.clock.nowMs() - this.last.atMs < PERIOD_MS) return;
    const sample = this.sample();
    if (wasLimitedBySeeks(this.last, sample)) this.foundAtMs = sample.atMs;
    this.last = sample;
  }

  private sample(): Sample {
    const { datastoreCalls, destager, log } = this.disk;
    return {
      atMs: this.clock.nowMs(),
      datastore: datastoreCalls.totals(),
      writtenBytes: this.history.writtenBytes,
      destagedBytes: this.history.destagedBytes,
      fullness: log.fullness,
      limitBytesPerSecond: destager.governor.limitBytesPerSecond,
    };
  }
}
