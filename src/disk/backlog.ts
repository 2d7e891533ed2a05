import type { Clock } from '../io/clock.js';
import { ExtentMap } from '../log/extent-map.js';
import { costBytes, endPosition } from '../log/record.js';
import type { LogRecord } from '../log/record.js';
import type { RecordListener } from '../log/recovery.js';
import type { Segment } from '../log/segment.js';
import { WriteHistory } from '../rate/history.js';

/** What is staged, by place for reads and by time for the rate. */
export class Backlog {
  readonly index = new ExtentMap();
  readonly history: WriteHistory;
  /** Indexes of earlier states of the disk, which let go of what is destaged in the same way. */
  readonly pastIndexes = new Set<ExtentMap>();
  /** The records before this one have been let go. */
  releasedSequence = 0;
  /** The commit time of the last record, if that is known. */
  writtenMs: number | undefined;

  constructor(
    private readonly clock: Clock,
    windowMs: number,
  ) {
    this.history = new WriteHistory(windowMs);
  }

  add(segment: Segment, record: LogRecord, ageMs = 0): void {
    enter(this.index, segment, record);
    this.writtenMs = record.timeMs;
    this.history.wrote(costBytes(record), this.clock.nowMs() - ageMs);
  }

  /** Adds records that an earlier owner wrote, each with the age that it has. */
  recovering(): RecordListener {
    const wallMs = this.clock.wallMs();
    return (segment, record) => this.add(segment, record, Math.max(wallMs - record.timeMs, 0));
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
