/** All time comes from here, so that tests and `forebay simulate` can run the code in virtual time. */
export interface Clock {
  /** Monotonic time, for intervals. */
  nowMs(): number;
  /** Calendar time, which may jump. */
  wallMs(): number;
  /** Calls back once after the delay. Returns a function that cancels the call. */
  after(delayMs: number, callback: () => void): () => void;
}

/** Node would fire a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  nowMs: () => performance.now(),
  wallMs: () => Date.now(),
  after(delayMs, callback) {
    const timer = setTimeout(callback, Math.min(delayMs, LONGEST_TIMER_MS));
    return () => clearTimeout(timer);
  },
};

/** Ends early, and without an error, when the signal is aborted. */
export function sleep(clock: Clock, delayMs: number, signal?: AbortSignal): Promise<void> {
  if (signal) return new Condition(clock).wait(delayMs, signal);
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** Gives whether the work ended within the limit, or fails if the work failed within it. The work is never cancelled. */
export function finishesWithin(clock: Clock, limitMs: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(limitMs, () => resolve(false));
    work.then(() => resolve(true), reject).finally(cancel);
  });
}

/** Gives a function that runs `work` at once, but only once in `restMs`. Calls in that time share one later run. */
export function coalesce(clock: Clock, restMs: number, work: () => void): () => void {
  let [isResting, isWanted] = [false, false];
  return function run(): void {
    isWanted = isResting;
    if (isResting) return;
    work();
    isResting = true;
    clock.after(restMs, () => {
      isResting = false;
      if (isWanted) run();
    });
  };
}

/** Wakes loops that wait for something to change. They must check again after waking. */
export class Condition {
  private readonly waiters = new Set<() => void>();

  constructor(private readonly clock: Clock) {}

  /** Resolves when the condition is notified, the time has passed or the signal is aborted. */
  wait(limitMs?: number, signal?: AbortSignal): Promise<void> {
    if (signal?.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        cancel?.();
        this.waiters.delete(wake);
        signal?.removeEventListener('abort', wake);
        resolve();
      };
      const cancel = limitMs === undefined ? undefined : this.clock.after(limitMs, wake);
      this.waiters.add(wake);
      signal?.addEventListener('abort', wake);
    });
  }

  notify(): void {
    for (const wake of this.waiters) wake();
  }
}
