import { Queue } from '../util/queue.js';

/** Lanes assume this many threads even in a program that embeds Forebay with fewer, where tighter lanes would not help. */
const LEAST_THREADS = 64;
export const THREADS = Math.max(Number(process.env.UV_THREADPOOL_SIZE) || 0, LEAST_THREADS);

/** A lane is swamped when this many calls wait and none has ended for this long. */
const SWAMPED = { calls: 1024, afterMs: 5000 };

let busyThreads = 0;

/**
 * Runs storage calls of one kind on one device, in order of arrival and only so many at once. A call on hung storage
 * keeps its thread for as long as the storage hangs, and all devices share one thread pool.
 */
export class Lane {
  private readonly waiting = new Queue<() => void>();
  private running = 0;
  private movedAtMs = 0;

  constructor(private readonly mostRunning: number) {}

  get isSwamped(): boolean {
    return this.waiting.length >= SWAMPED.calls && performance.now() - this.movedAtMs >= SWAMPED.afterMs;
  }

  /** @param call must use one thread at a time, and must not itself wait for a lane */
  run<T>(call: () => Promise<T>): Promise<T> {
    if (this.waiting.length === 0) {
      if (this.hasRoom) return this.start(call);
      this.movedAtMs = performance.now();
    }
    return new Promise((resolve) => this.waiting.push(() => resolve(this.start(call))));
  }

  /**
   * A lane holds at most half as many threads as are free. So when many devices hang, each takes fewer than the last
   * did, and some are left for the devices that work.
   */
  private get hasRoom(): boolean {
    return this.running === 0 || (this.running < this.mostRunning && 2 * this.running < THREADS - busyThreads);
  }

  private async start<T>(call: () => Promise<T>): Promise<T> {
    this.running++;
    busyThreads++;
    try {
      return await call();
    } finally {
      this.running--;
      busyThreads--;
      if (this.waiting.length > 0) this.movedAtMs = performance.now();
      while (this.waiting.length > 0 && this.hasRoom) this.waiting.shift()!();
    }
  }
}
