import { writeOutInPieces, type BlockDevice } from '../io/block-device.js';
import { withhold } from '../io/buffers.js';
import { payloadPosition, type Entry, type LogRecord } from '../log/record.js';
import type { Segment } from '../log/segment.js';
import { errorCode, errorMessage, ForebayError, IoError, isBug } from '../util/errors.js';
import { allEnded, forEachInParallel, Semaphore } from '../util/parallel.js';
import { formatRange } from '../util/units.js';
import { planOperations, type DestageOrder, type Operation } from './round.js';

/** After this many failures in a row, the datastore is taken to be down and the attempt ends early. */
const MOST_FAILURES_IN_A_ROW = 32;

/** Changes for the image, with their data in memory: a round, or one step of a batch. It remembers what is left between attempts. */
export class Transfer {
  /** Has the writes reach the storage one at a time, in their order. */
  isInOrder = false;
  private remaining: readonly Operation[];
  /** Only getting below this counts as progress, so that writing everything again after each failed flush does not. */
  private fewestRemaining: number;
  private flushed = false;

  /**
   * @param sequence that of the first record of the round or batch
   * @param blocks holds the operations' sources, from position `start` on
   */
  constructor(
    readonly sequence: number,
    readonly operations: readonly Operation[],
    readonly blocks: Buffer,
    private readonly start = 0,
  ) {
    this.remaining = operations;
    this.fewestRemaining = operations.length;
  }

  /** @param blocks the segment's bytes from the first record's position on */
  static ofRound(records: readonly LogRecord[], blocks: Buffer, order: DestageOrder): Transfer {
    const { sequence, position } = records[0]!;
    return new Transfer(sequence, planOperations(records, order), blocks, position);
  }

  /** Issues what is left and flushes. Nothing is in flight when it ends, so no write can land after a later one. */
  async attempt(image: BlockDevice, onProgress: () => void): Promise<void> {
    if (this.flushed) return;
    const notTried: Operation[] = [];
    const failed: Operation[] = [];
    let failure: Error | undefined;
    let failuresInARow = 0;
    let left = this.remaining.length;
    await forEachInParallel(this.remaining, image.concurrency, async (operation) => {
      if (failuresInARow >= MOST_FAILURES_IN_A_ROW) return void notTried.push(operation);
      try {
        await this.issue(image, operation);
        failuresInARow = 0;
        if (--left >= this.fewestRemaining) return;
        this.fewestRemaining = left;
        onProgress();
      } catch (error) {
        failuresInARow++;
        failed.push(operation);
        const range = formatRange(operation.offset, operation.length);
        if (!failure || isBug(error)) failure = imageFailure(`write ${range}`, error);
      }
    });
    this.remaining = [...failed, ...notTried];
    if (failure) throw failure;
    try {
      for (const { kind, offset, length } of this.isInOrder ? this.operations : [])
        if (kind === 'write') await writeOutInPieces(image, offset, length);
      await image.flush();
      this.flushed = true;
    } catch (error) {
      // A failed flush may have lost any of the writes, and a second flush would not report that.
      this.remaining = this.operations;
      throw imageFailure(`flush ${this.describeRange()}`, error);
    }
  }

  /** Makes the same changes to another device, in one attempt. */
  async repeatOn(device: BlockDevice): Promise<void> {
    const turns = new Semaphore(device.concurrency);
    await allEnded(this.operations.map((operation) => turns.take(() => this.issue(device, operation))));
    await device.flush();
  }

  /** Keeps the memory from being reused. Call this after giving up on a hung write, which may still send it. */
  abandon(): void {
    withhold(this.blocks);
  }

  private issue(image: BlockDevice, { kind, offset, length, sources }: Operation): Promise<void> {
    if (kind !== 'write') return image[kind](offset, length);
    const runs = sources.map((run) =>
      this.blocks.subarray(run.position - this.start, run.position - this.start + run.length),
    );
    return image.write(offset, runs.length === 1 ? runs[0]! : Buffer.concat(runs));
  }

  private describeRange(): string {
    const first = this.operations.reduce((least, it) => Math.min(least, it.offset), Infinity);
    const end = this.operations.reduce((most, it) => Math.max(most, it.offset + it.length), 0);
    return formatRange(first, end - first);
  }
}

/**
 * Ends a round before its first record that fails a checksum. Fails if that leaves no record.
 * @param blocks the segment's bytes from the first record's position on
 */
export function wholeRecords(segment: Segment, records: readonly LogRecord[], blocks: Buffer): readonly LogRecord[] {
  const first = records[0]!;
  const isDamaged = (record: LogRecord, entry: Entry): boolean =>
    entry.kind === 'write' &&
    !segment.isWhole(blocks, first.position, payloadPosition(record) + entry.at, entry.length);
  const damaged = records.findIndex((record) => record.entries.some((entry) => isDamaged(record, entry)));
  if (damaged !== 0) return damaged < 0 ? records : records.slice(0, damaged);
  const { offset, length } = first.entries.find((entry) => isDamaged(first, entry))!;
  throw new ForebayError(
    `the staged data for ${formatRange(offset, length)} fails its checksum in ${segment.path}, and destaging ` +
      'cannot pass it. To save everything else, stop the server and run forebay recover with --salvage',
  );
}

function imageFailure(action: string, error: unknown): Error {
  if (isBug(error)) return error as Error;
  return new IoError(errorCode(error) ?? 'EIO', `cannot ${action} of the image: ${errorMessage(error)}`);
}
