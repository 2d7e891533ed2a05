import type { PlacedRecord } from '../log/log.js';
import { costBytes, dateOf, endPosition, type LogRecord } from '../log/record.js';
import type { RecordListener } from '../log/recovery.js';
import type { Segment } from '../log/segment.js';
import { CLOCK_TOLERANCE_MS } from '../log/timeline.js';
import { WriteHistory } from '../rate/history.js';
import type { Clock } from '../util/clock.js';
import { assert } from '../util/errors.js';
import { ExtentMap } from '../util/extent-map.js';
import type { Range } from '../util/range-set.js';

/** A record whose date is before that of the record before it: a clock was put back between them. */
export interface Fall {
  readonly sequence: number;
  readonly fromMs: number;
  readonly toMs: number;
}

/** What a disk has staged: indexed by offset for reads, and by time for the destage rate. */
export class Backlog {
  readonly index = new ExtentMap();
  readonly history: WriteHistory;
  /** Indexes of earlier states of the disk, for reading snapshots. What is destaged is released from them too. */
  readonly pastIndexes = new Set<ExtentMap>();
  /** The records before this one have been released. */
  releasedSequence = 0;
  /** The date of the last record, if that is known. */
  writtenMs: number | undefined;
  /** When the last record was written, by the monotonic clock. */
  writtenAtMs = -Infinity;
  /** The last record of earlier owners, and where their clocks were put back. */
  readonly inherited: { last?: LogRecord; readonly falls: Fall[] } = { falls: [] };
  private endSequence = 0;

  constructor(
    private readonly clock: Clock,
    windowMs: number,
  ) {
    this.history = new WriteHistory(windowMs);
  }

  add(segment: Segment, record: LogRecord, ageMs = 0): void {
    this.endSequence = record.sequence + 1;
    enter(this.index, segment, record);
    this.writtenMs = dateOf(record);
    this.writtenAtMs = this.clock.nowMs() - ageMs;
    this.history.wrote(costBytes(record), this.writtenAtMs);
  }

  /** Gives a listener that adds an earlier owner's records with their age. A record dated in the future counts as new. */
  recovering(): RecordListener {
    const wallMs = this.clock.wallMs();
    const { inherited } = this;
    return (segment, record) => {
      const [fromMs, toMs] = [dateOf(inherited.last ?? record), dateOf(record)];
      if (fromMs - toMs > CLOCK_TOLERANCE_MS) inherited.falls.push({ sequence: record.sequence, fromMs, toMs });
      inherited.last = record;
      this.add(segment, record, Math.max(wallMs - toMs, 0));
    };
  }

  /** Sends reads of these ranges to the image, except where they were overwritten after the record `through`. */
  release(ranges: readonly Range[], through: PlacedRecord): void {
    const end = through.segment.base + endPosition(through.record);
    this.releasedSequence = through.record.sequence + 1;
    for (const index of [this.index, ...this.pastIndexes])
      for (const { offset, length } of ranges) index.release(offset, length, end);
  }

  /** Called once all the ranges of a round or batch have been released. */
  checkReleased(): void {
    // An extent that stayed behind would point into a segment that is about to be recycled.
    assert(this.releasedSequence < this.endSequence || this.index.isEmpty, 'the index of a drained log is empty');
  }
}

export function enter(index: ExtentMap, segment: Segment, record: LogRecord): void {
  for (const entry of record.entries)
    index.set(entry.kind, entry.offset, entry.length, segment.addressOf(record, entry));
}
