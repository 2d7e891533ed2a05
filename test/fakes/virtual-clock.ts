import { setImmediate as nextTurn } from 'node:timers/promises';
import { SteppedClock } from '../../src/sim/stepped-clock.js';

/** Node settles every promise between two immediates, so many timers can share one turn of its loop. */
const TIMERS_PER_TURN = 32;

/** A clock that runs work in virtual time, so that a test of hours takes milliseconds. */
export class VirtualClock extends SteppedClock {
  private isStill = false;

  /** Lets no time pass during work that waits for the real world, as an import does. It must not wait for this clock. */
  async standStillFor<T>(work: Promise<T>): Promise<T> {
    this.isStill = true;
    return work.finally(() => (this.isStill = false));
  }

  /** Jumps from one timer to the next until `work` has ended. Fails if it cannot end, or has not within the limit. */
  async run<T>(work: Promise<T>, limitMs = 24 * 3_600_000): Promise<T> {
    const deadlineMs = this.timeMs + limitMs;
    let ended = false;
    let failure: Error | undefined;
    const end = (): void => void (ended = true);
    work.then(end, end);
    const fireOne = (): void => {
      if (ended || failure || this.isStill) return;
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
}
