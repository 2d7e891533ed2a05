import { Queue } from './queue.js';

/** Starts the items in order, `concurrency` at a time. `work` must handle its own failures. */
export async function forEachInParallel<T>(
  items: readonly T[],
  concurrency: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  let next = 0;
  const worker = async (): Promise<void> => {
    while (next < items.length) await work(items[next++]!);
  };
  await Promise.all(Array.from({ length: Math.min(concurrency, items.length) }, worker));
}

/** Like `Promise.all`, but reports a failure only when nothing is running any more. */
export async function allEnded<T>(work: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(work);
  return Promise.all(work);
}

/** Starts tasks in the order in which they were given, with at most `permits` running at once. */
export class Semaphore {
  private readonly waiting = new Queue<() => void>();

  constructor(private permits = 1) {}

  async take<T>(task: () => Promise<T>): Promise<T> {
    if (this.permits > 0) this.permits--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      return await task();
    } finally {
      const next = this.waiting.shift();
      if (next) next();
      else this.permits++;
    }
  }
}
