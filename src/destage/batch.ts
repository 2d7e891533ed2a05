import { giveBack } from '../io/buffers.js';
import type { Log, PlacedRecord } from '../log/log.js';
import { changeCostBytes, costBytes, recordBytes, type LogRecord } from '../log/record.js';
import { sum } from '../rate/share.js';
import { sleep, type Clock } from '../util/clock.js';
import { assert, errorMessage, ForebayError, isBug } from '../util/errors.js';
import { ExtentMap } from '../util/extent-map.js';
import { allEnded, Semaphore } from '../util/parallel.js';
import { joinExtents, type Operation } from './round.js';

/** A batch is worked on in slices of this many extents, so that neither memory nor a pause grows with its size. */
const EXTENTS_PER_SLICE = 2048;
const READS_IN_FLIGHT = 32;

/** The pool did not give a batch's data. */
export class UnreadableBatchError extends ForebayError {}

/** The net effect of the records from the checkpoint up to some record. It holds where their data is, and not the data. */
export class Batch {
  first!: LogRecord;
  last!: PlacedRecord;
  /** What its records count for in rates and dirty bytes, and their space in the log. */
  costBytes = 0;
  spanBytes = 0;
  /** What is left when only the last change to each byte is kept, and the calls that this takes. */
  netBytes = 0;
  calls = 0;
  private readonly extents = new ExtentMap();

  private constructor(
    private readonly clock: Clock,
    private readonly log: Log,
    readonly endSequence: number,
  ) {}

  /** The same `endSequence` gives the same batch on any host. */
  static async plan(clock: Clock, log: Log, endSequence: number): Promise<Batch> {
    const batch = new Batch(clock, log, endSequence);
    await log.visitDirty(endSequence, (segment, record) => batch.add({ segment, record }));
    assert(batch.first.sequence === log.checkpointSequence, 'a batch begins at the checkpoint');
    assert(batch.last.record.sequence === endSequence - 1, 'a batch has all its records');
    await batch.forEachSlice((operations) => {
      batch.netBytes += sum(operations, changeCostBytes);
      batch.calls += operations.length;
    });
    return batch;
  }

  /** The next calls from an offset on, in the order of their offsets. The positions of their sources are log addresses. */
  operationsFrom(offset: number, longestWriteBytes?: number): Operation[] {
    return joinExtents(this.extents.find(offset, Infinity, EXTENTS_PER_SLICE), longestWriteBytes);
  }

  /** Visits all the calls, and lets other work run between the slices. */
  async forEachSlice(visit: (operations: readonly Operation[]) => void): Promise<void> {
    for (let slice = this.operationsFrom(0); slice.length > 0;) {
      visit(slice);
      slice = this.operationsFrom(endOf(slice));
      if (slice.length > 0) await sleep(this.clock, 0);
    }
  }

  /**
   * Reads and verifies the data of some of the calls.
   * @param targets the same calls, with the place in `buffer` for each one's data as its only source
   */
  async read(operations: readonly Operation[], targets: readonly Operation[], buffer: Buffer): Promise<void> {
    const turns = new Semaphore(READS_IN_FLIGHT);
    const reads: Promise<void>[] = [];
    operations.forEach(({ sources }, index) => {
      let end = targets[index]!.sources[0]?.position ?? 0;
      for (const { position, length } of sources) {
        const target = buffer.subarray(end, (end += length));
        reads.push(turns.take(() => this.readInto(target, position)));
      }
    });
    await allEnded(reads);
  }

  private add(placed: PlacedRecord): void {
    const { segment, record } = placed;
    this.first ??= record;
    this.last = placed;
    this.costBytes += costBytes(record);
    this.spanBytes += recordBytes(record);
    for (const entry of record.entries)
      this.extents.set(entry.kind, entry.offset, entry.length, segment.addressOf(record, entry));
  }

  private async readInto(target: Buffer, address: number): Promise<void> {
    const segment = this.log.segmentAt(address);
    const data = await segment.read(address - segment.base, target.length).catch((error: unknown) => {
      if (isBug(error)) throw error;
      throw new UnreadableBatchError(
        `cannot read staged data: ${errorMessage(error)}. If that lasts, stop the server and run forebay recover with --salvage`,
      );
    });
    target.set(data);
    giveBack(data);
  }
}

/** The offset after the last of some calls that are in order. */
export function endOf(operations: readonly Operation[]): number {
  const { offset, length } = operations.at(-1)!;
  return offset + length;
}
