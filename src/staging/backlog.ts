import type { Clock } from '../util/clock.js';
import { ExtentMap } from '../util/extent-map.js';
import { costBytes, dateOf, endPosition } from '../log/record.js';
import type { LogRecord } from '../log/record.js';
import type { RecordListener } from '../log/recovery.js';
import type { Segment } from '../log/segment.js';
import { CLOCK_TOLERANCE_MS } from '../log/timeline.js';
import { WriteHistory } from '../rate/history.js';

/** A record whose date is before that of the record before it: a clock was put back between them. */
export interface Fall {
  readonly sequence: number;
  readonly fromMs: number;
  readonly toMs: number;
}

/** What is staged, by place for reads and by time for the rate. */
export class Backlog {
  readonly index = new ExtentMap();
  readonly history: WriteHistory;
  /** Indexes of earlier states of the disk, which let go of what is destaged in the same way. */
  readonly pastIndexes = new Set<ExtentMap>();
  /** The records before this one have been let go. */
  releasedSequence = 0;
  /** The date of the last record, if that is known. */
  writtenMs: number | undefined;
  /** The same by the monotonic clock. */
  writtenAtMs = -Infinity;
  /** What the records of earlier owners show of their clocks. */
  readonly inherited: { last?: LogRecord; readonly falls: Fall[] } = { falls: [] };

  constructor(
    private readonly clock: Clock,
    windowMs: number,
  ) {
    this.history = new WriteHistory(windowMs);
  }

  add(segment: Segment, record: LogRecord, ageMs = 0): void {
    enter(this.index, segment, record);
    this.writtenMs = dateOf(record);
    this.writtenAtMs = this.clock.nowMs() - ageMs;
    this.history.wrote(costBytes(record), this.writtenAtMs);
  }

  /** Adds records that an earlier owner wrote, each with the age that it has. One from the future counts as new. */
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

  /** Sends reads to the image for whatever in these records has not been overwritten since. */
  release(segment: Segment, records: readonly LogRecord[]): void {
    this.releasedSequence = records.at(-1)!.sequence + 1;
    for (const index of [this.index, ...this.pastIndexes]) {
      for (const record of records) {
        const end = segment.base + endPosition(record);
        for (const entry of record.entries) index.release(entry.offset, entry.length, end);
      }
    }
  }
}

export function enter(index: ExtentMap, segment: Segment, record: LogRecord): void {
  for (const entry of record.entries)
    index.set(entry.kind, entry.offset, entry.length, segment.addressOf(record, entry));
}
