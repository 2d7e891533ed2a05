import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Clock } from '../util/clock.js';

interface Timer {
  readonly atMs: number;
  callback: (() => void) | undefined;
}

/** Node settles every promise between two immediates, so many timers can share one turn of its loop. */
const TIMERS_PER_TURN = 32;

/** Time that passes only when it is told to. */
export class VirtualClock implements Clock {
  /** Change it to make the wall clock jump. */
  wallOffsetMs = Date.UTC(2030, 0);
  private timeMs = 0;
  /** A binary heap, with the soonest timer first. */
  private readonly timers: Timer[] = [];

  nowMs(): number {
    return this.timeMs;
  }

  wallMs(): number {
    return Math.floor(this.wallOffsetMs + this.timeMs);
  }

  after(delayMs: number, callback: () => void): () => void {
    const { timers } = this;
    // Like a real timer, it takes some time even with no delay. Otherwise code that waits for a moment which rounding
    // has put just out of reach would loop for ever.
    const timer: Timer = { atMs: this.timeMs + Math.max(delayMs, 0.001), callback };
    let at = timers.length;
    for (; at > 0 && timers[(at - 1) >> 1]!.atMs > timer.atMs; at = (at - 1) >> 1) timers[at] = timers[(at - 1) >> 1]!;
    timers[at] = timer;
    return () => (timer.callback = undefined);
  }

  /** Jumps from one timer to the next until `work` has ended. Fails if it cannot end, or has not within the limit. */
  async run<T>(work: Promise<T>, limitMs = 24 * 3_600_000): Promise<T> {
    const deadlineMs = this.timeMs + limitMs;
    let ended = false;
    let failure: Error | undefined;
    const end = (): void => void (ended = true);
    work.then(end, end);
    const fireOne = (): void => {
      if (ended || failure) return;
      try {
        const timer = this.takeDue(deadlineMs);
        if (!timer && this.timers.length > 0)
          throw new Error(`the work did not end within ${limitMs} ms of virtual time`);
        if (!timer) throw new Error('deadlock: the work waits for something that will never happen');
        this.timeMs = timer.atMs;
        timer.callback!();
      } catch (error) {
        failure = error as Error;
      }
    };
    while (!ended) {
      for (let count = 0; count < TIMERS_PER_TURN; count++) setImmediate(fireOne);
      await nextTurn();
      if (failure) throw failure;
    }
    return work;
  }

  /** Jumps ahead in one go, and then fires the timers that came due meanwhile. */
  async skip(spanMs: number): Promise<void> {
    this.timeMs += spanMs;
    for (let timer; (timer = this.takeDue(this.timeMs));) timer.callback!();
    await nextTurn();
  }

  private takeDue(byMs: number): Timer | undefined {
    while (this.timers.length > 0 && (this.timers[0]!.atMs <= byMs || !this.timers[0]!.callback)) {
      const timer = this.takeSoonest();
      if (timer.callback) return timer;
    }
    return undefined;
  }

  private takeSoonest(): Timer {
    const { timers } = this;
    const [soonest, last] = [timers[0]!, timers.pop()!];
    let at = 0;
    for (let child = 1; child < timers.length; at = child, child = 2 * at + 1) {
      if (child + 1 < timers.length && timers[child + 1]!.atMs < timers[child]!.atMs) child++;
      if (timers[child]!.atMs >= last.atMs) break;
      timers[at] = timers[child]!;
    }
    if (timers.length > 0) timers[at] = last;
    return soonest;
  }
}
