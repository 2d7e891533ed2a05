import type { Destager } from '../destage/destager.js';
import type { Log } from '../log/log.js';

/** During a switch from write-back, a write waits until this many times its size is destaged, so the backlog shrinks. */
const CATCH_UP_FACTOR = 2;

/** Write-through mode: changes go through the log as usual, but are answered only once they are in the image. */
export class WriteThrough {
  private dueBytes = 0;
  private isReleased = false;

  /** @param isCatchingUp a backlog is left from write-back, and a write should not have to wait for all of it */
  constructor(
    private readonly destager: Destager,
    private readonly log: Log,
    private isCatchingUp: boolean,
    private readonly closed: AbortSignal,
  ) {}

  get hasCaughtUp(): boolean {
    return !this.isCatchingUp;
  }

  /**
   * Resolves when a change that was just logged may be answered. Destaging stops shortly before a handover. The change
   * then waits until the disk closes and fails only then, so that it is sent on to the next owner.
   */
  async hold(bytes: number): Promise<void> {
    const { destager, log } = this;
    const sequence = log.nextSequence;
    const dueBytes = (this.dueBytes = Math.max(this.dueBytes, destager.doneBytes) + CATCH_UP_FACTOR * bytes);
    await destager.drains.waitForGuest(() => {
      this.closed.throwIfAborted();
      return this.isReleased || (this.isCatchingUp && destager.doneBytes >= dueBytes);
    });
    if (log.checkpointSequence >= sequence) this.isCatchingUp = false;
  }

  /** Resolves once every answered change is in the image, and every later one will be before its answer. */
  async untilCaughtUp(): Promise<void> {
    while (this.isCatchingUp && !this.isReleased) {
      await this.destager.drain();
      if (this.log.isDrained) this.isCatchingUp = false;
    }
    await this.destager.drain();
  }

  /** Ends the mode. The changes that wait are answered now, ahead of any later one. */
  release(): void {
    this.isReleased = true;
    this.destager.drains.wake();
  }
}
