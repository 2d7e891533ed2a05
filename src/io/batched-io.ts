/**
 * Batches small reads and writes, so that many share one trip through the thread pool. Waking a thread costs several
 * times what such a call does. No call is submitted on the main thread, since even that can wait for a device that hangs.
 */
import { KiB } from '../util/units.js';
import { BATCH_CALLS, queuesFor, type FileCall } from './batch-queues.js';
import { Lane } from './lane.js';

/** A larger call is worth a thread of its own. */
export const LARGEST_BATCHED_BYTES = 64 * KiB;

/** Batches one device's calls. A batch holds those that came while the last ones were in flight. */
export class Batcher {
  private readonly waiting: FileCall[] = [];
  private running = 0;
  private isDue = false;
  private readonly lane: Lane;

  constructor(private readonly mostBatches: number) {
    this.lane = new Lane(mostBatches);
  }

  /** A call that is alone in its batch is not made, and ends with 0: an ordinary call costs less. */
  add(call: FileCall): void {
    this.waiting.push(call);
    this.schedule();
  }

  private schedule(): void {
    if (this.isDue || this.running === this.mostBatches || this.waiting.length === 0) return;
    this.isDue = true;
    setImmediate(() => void this.runBatch());
  }

  private async runBatch(): Promise<void> {
    const calls = this.waiting.splice(0, BATCH_CALLS);
    this.isDue = false;
    const supply = queuesFor(calls[0]!.operation);
    const queue = calls.length > 1 ? supply.take() : undefined;
    if (!queue) {
      for (const call of calls) call.end(0);
      return this.schedule();
    }
    this.running++;
    this.schedule();
    await this.lane.run(() => queue.run(calls));
    supply.giveBack(queue);
    this.running--;
    this.schedule();
  }
}
