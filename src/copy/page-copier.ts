import type { BlockDevice, ReadableDevice } from '../io/block-device.js';
import { endOf, readPieces } from '../snapshot/pieces.js';
import { allEnded, Semaphore } from '../util/parallel.js';
import type { RangeSet } from '../util/range-set.js';

interface CopyPlan {
  readonly source: ReadableDevice;
  readonly target: BlockDevice;
  /** The offset that an earlier run had reached. */
  readonly fromBytes: number;
  /** The blocks in which the devices may differ. Without it, everything is copied. */
  readonly only?: RangeSet;
  /** The target holds zeroes wherever the source does, so the source's holes can be skipped. */
  readonly isBlank?: boolean;
  readonly throttle: { readonly stepBytes: number; spend(bytes: number, offset: number): void };
}

/** How often a caller stores `copiedBytes`. Each version of a record leaves a file name in the catalog for good. */
export const STORE_PROGRESS_EVERY_MS = 10_000;
const MOST_RANGES_PER_STEP = 1024;

/** Copies a device from front to back in paced steps, and keeps its holes. */
export class PageCopier {
  /** Everything before this offset is durable in the target, so a later run can start here. */
  copiedBytes: number;

  constructor(private readonly plan: CopyPlan) {
    this.copiedBytes = plan.fromBytes;
  }

  get isDone(): boolean {
    return this.copiedBytes >= this.plan.source.sizeBytes;
  }

  /** The caller waits for the throttle, and lets nothing else write to either device. A failed step can be retried. */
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
