/** Decides where a batch of `coalesce` ends, and whether it is worth making one. */
import { costBytes, recordBytes, type LogRecord } from '../log/record.js';
import { GiB, MiB } from '../util/units.js';

export interface BatchLimits {
  /** How much the batch may count for in rates, and how much of the log it may cover. */
  readonly mostCostBytes: number;
  readonly mostSpanBytes: number;
  /** The batch ends before the first record that the rewind window holds back. */
  readonly isHeldBack: (record: LogRecord) => boolean;
  /** The limits above do not apply to the records before this one. */
  readonly leastEndSequence: number;
}

export interface BatchChoice {
  readonly last: LogRecord;
  /** If it does, the image is no state of the guest's while the batch is half applied. */
  readonly crossesBarrier: boolean;
}

/** This bounds the journal, and the memory for a batch's plan. */
export const LARGEST_BATCH_BYTES = GiB;
/** Writing this much a second time takes longer than the flush that it would save. */
const LONG_RUN_BYTES = 4 * MiB;
/** A journal takes several flushes and seeks itself, so fewer barriers than this are cheaper to repeat. */
const LEAST_BARRIERS = 8;

/**
 * Is shown the dirty records in order. A run is the records from one barrier to the next. A long run is a batch by itself,
 * which needs no journal, and short runs are gathered into one.
 */
export class BatchChooser {
  private readonly all = { costBytes: 0, spanBytes: 0 };
  private barriers = 0;
  private runBytes = 0;
  private last: LogRecord | undefined;
  private lastOfPreviousRun: LogRecord | undefined;

  constructor(private readonly limits: BatchLimits) {}

  /** Gives false once the batch is complete. */
  offer(record: LogRecord): boolean {
    const bytes = costBytes(record);
    this.all.costBytes += bytes;
    this.all.spanBytes += recordBytes(record);
    if (this.isBeyondLimits(record)) return false;
    if (record.barrier && this.last) {
      if (this.runBytes >= LONG_RUN_BYTES) return false;
      this.barriers++;
      this.runBytes = 0;
      this.lastOfPreviousRun = this.last;
    }
    this.runBytes += bytes;
    this.last = record;
    if (this.barriers === 0 || this.runBytes < LONG_RUN_BYTES) return true;
    // The run that has just turned out to be long is left to the next batch.
    this.barriers--;
    this.runBytes = 0;
    this.last = this.lastOfPreviousRun;
    return false;
  }

  /** There is none if rounds would do as well. */
  get choice(): BatchChoice | undefined {
    const crossesBarrier = this.barriers > 0;
    const isWorthIt = crossesBarrier ? this.barriers >= LEAST_BARRIERS : this.runBytes >= LONG_RUN_BYTES;
    return isWorthIt ? { last: this.last!, crossesBarrier } : undefined;
  }

  private isBeyondLimits(record: LogRecord): boolean {
    const { all, limits } = this;
    if (all.spanBytes > LARGEST_BATCH_BYTES) return true;
    if (record.sequence < limits.leastEndSequence) return false;
    return all.costBytes > limits.mostCostBytes || all.spanBytes > limits.mostSpanBytes || limits.isHeldBack(record);
  }
}
