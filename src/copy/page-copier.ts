import type { BlockDevice, ReadableDevice } from '../io/block-device.js';
import { allEnded, Semaphore } from '../util/parallel.js';
import type { RangeSet } from '../util/range-set.js';
import { endOf, readPieces } from './pieces.js';

interface CopyPlan {
  readonly source: ReadableDevice;
  readonly target: BlockDevice;
  /** Where an earlier run had got to. */
  readonly fromBytes: number;
  /** The blocks that differ, if that is known. */
  readonly only?: RangeSet;
  /** The target holds zeroes wherever the source does, so holes need not be made. */
  readonly isBlank?: boolean;
  readonly throttle: { readonly stepBytes: number; spend(bytes: number, offset: number): void };
}

/** For those that keep `copiedBytes` in the catalog, where each version leaves a name for good. */
export const STORE_PROGRESS_EVERY_MS = 10_000;
const MOST_RANGES_PER_STEP = 1024;

/** Copies a device from front to back in paced steps, and keeps its holes. */
export class PageCopier {
  /** All before this is durable in the target. A later run can start here. */
  copiedBytes: number;

  constructor(private readonly plan: CopyPlan) {
    this.copiedBytes = plan.fromBytes;
  }

  get isDone(): boolean {
    return this.copiedBytes >= this.plan.source.sizeBytes;
  }

  /** The caller waits for the throttle, and keeps changes off both devices meanwhile. It can be tried again. */
  async step(): Promise<void> {
    const { source, target, only, isBlank, throttle } = this.plan;
    const rest = { offset: this.copiedBytes, length: source.sizeBytes - this.copiedBytes };
    const ranges = only ? only.find(rest.offset, rest.length, MOST_RANGES_PER_STEP) : [rest];
    if (ranges.length === 0) return void (this.copiedBytes = source.sizeBytes);
    const pieces = await readPieces(source, ranges, throttle.stepBytes);
    const wanted = pieces.filter(({ data }) => data ?? !isBlank);
    const turns = new Semaphore(target.concurrency);
    await allEnded(
      wanted.map(({ offset, length, data }) =>
        turns.take(() => (data ? target.write(offset, data) : target.trim(offset, length))),
      ),
    );
    if (wanted.length > 0) await target.flush();
    this.copiedBytes = endOf(pieces);
    for (const { offset, data } of pieces) if (data) throttle.spend(data.length, offset);
  }
}
