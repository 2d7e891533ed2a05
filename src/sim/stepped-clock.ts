import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Clock } from '../util/clock.js';

interface Timer {
  readonly atMs: number;
  callback: (() => void) | undefined;
}

/** Time that passes only when it is told to. */
export class SteppedClock implements Clock {
  /** Change it to make the wall clock jump. */
  wallOffsetMs = Date.UTC(2030, 0);
  protected timeMs = 0;
  /** A binary heap, with the soonest timer first. */
  protected readonly timers: Timer[] = [];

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

  /** Jumps ahead in one go, and then fires the timers that came due meanwhile. */
  async skip(spanMs: number): Promise<void> {
    this.timeMs += spanMs;
    for (let timer; (timer = this.takeDue(this.timeMs));) timer.callback!();
    await nextTurn();
  }

  protected takeDue(byMs: number): Timer | undefined {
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
