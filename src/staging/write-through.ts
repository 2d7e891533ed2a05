import type { Destager } from '../destage/destager.js';
import { IoError } from '../util/errors.js';
import type { Log } from '../log/log.js';
import type { WriteHistory } from '../rate/history.js';

/** During a switch, a write waits until this many times its size has been destaged. So the backlog can only shrink. */
const CATCH_UP_FACTOR = 2;

/** Holds a logged change back until it is in the image. */
export class WriteThrough {
  private dueBytes = 0;
  private isReleased = false;

  /** @param isCatchingUp there is a backlog from write-back, which no write should have to wait out */
  constructor(
    private readonly destager: Destager,
    private readonly log: Log,
    private readonly history: WriteHistory,
    private isCatchingUp: boolean,
    private readonly isClosed: () => boolean,
  ) {}

  get hasCaughtUp(): boolean {
    return !this.isCatchingUp;
  }

  /** Destaging stops ahead of a handover, and then the change waits for the disk to close, to be sent on. */
  async hold(bytes: number): Promise<void> {
    const { history, log } = this;
    const sequence = log.nextSequence;
    const dueBytes = (this.dueBytes = Math.max(this.dueBytes, history.destagedBytes) + CATCH_UP_FACTOR * bytes);
    await this.destager.drains.wait(() => {
      if (this.isClosed()) throw new IoError('EIO', 'the disk is closed');
      return this.isReleased || (this.isCatchingUp && history.destagedBytes >= dueBytes);
    });
    if (log.checkpointSequence >= sequence) this.isCatchingUp = false;
  }

  /** Resolves once all that was answered is in the image, and all that will be is too. */
  async untilCaughtUp(): Promise<void> {
    while (this.isCatchingUp && !this.isReleased) {
      await this.destager.drain();
      if (this.log.isDrained) this.isCatchingUp = false;
    }
    await this.destager.drain();
  }

  /** For a switch back. Changes that wait are answered, and before any later one is. */
  release(): void {
    this.isReleased = true;
    this.destager.drains.wake();
  }
}
