import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Clock } from '../io/clock.js';

/** Time that passes only in `run`, by jumping from one timer to the next. */
export class VirtualClock implements Clock {
  /** Change it to make the wall clock jump. */
  wallOffsetMs = Date.UTC(2030, 0);
  private timeMs = 0;
  /** Soonest last. */
  private readonly timers: { atMs: number; callback: () => void }[] = [];

  nowMs(): number {
    return this.timeMs;
  }

  wallMs(): number {
    return Math.floor(this.wallOffsetMs + this.timeMs);
  }

  after(delayMs: number, callback: () => void): () => void {
    // Like a real timer it takes some time, or a wait for a moment that rounding has put just out of reach would spin.
    const timer = { atMs: this.timeMs + Math.max(delayMs, 0.001), callback };
    this.timers.splice(this.timers.findLastIndex((other) => other.atMs > timer.atMs) + 1, 0, timer);
    return () => {
      const index = this.timers.indexOf(timer);
      if (index >= 0) this.timers.splice(index, 1);
    };
  }

  /** Lets time pass until `work` has ended. Fails if it cannot end, or has not within the limit. */
  async run<T>(work: Promise<T>, limitMs = 24 * 3_600_000): Promise<T> {
    const deadlineMs = this.timeMs + limitMs;
    let ended = false;
    const end = (): void => void (ended = true);
    work.then(end, end);
    for (await nextTurn(); !ended; await nextTurn()) {
      const timer = this.timers.pop();
      if (!timer) throw new Error('deadlock: the work waits for something that will never happen');
      if (timer.atMs > deadlineMs) throw new Error(`the work did not end within ${limitMs} ms of virtual time`);
      this.timeMs = timer.atMs;
      timer.callback();
    }
    return work;
  }
}
