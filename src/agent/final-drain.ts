/** How a standalone disk is drained and closed for good. `forebay serve`, `forebay recover` and the library share this. */
import type { StandaloneControl } from '../engine/control.js';
import type { StandaloneDisk } from '../standalone/standalone-disk.js';
import { finishesWithin, type Clock } from '../util/clock.js';
import { ForebayError } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';

/** Writes may still be staged, and the next opening of the disk will find them. */
export class IncompleteCloseError extends ForebayError {}

export class FinalDrain {
  constructor(
    private readonly clock: Clock,
    private readonly location: StandaloneDisk,
    private readonly control: StandaloneControl,
    private readonly ioTimeoutMs: number,
  ) {}

  /** Waits for the write in flight, because one that has timed out may still be on its way into the log. */
  async stopWriting(): Promise<void> {
    await finishesWithin(this.clock, this.ioTimeoutMs, this.control.stopWriting());
  }

  /** Returns the bytes drained. */
  async drain(onProgress?: ProgressListener): Promise<number> {
    await this.stopWriting();
    return this.control.drain(onProgress);
  }

  /** Closes the disk, whether it is drained or not. */
  async close(): Promise<void> {
    if (!(await finishesWithin(this.clock, this.ioTimeoutMs, this.control.close())))
      throw new IncompleteCloseError(`storage did not answer while disk ${this.control.name} was being closed.`);
  }

  /** Closes the disk after `drain`, and fails unless the catalog then says that the image is complete. */
  async closeDrained(): Promise<void> {
    await this.close();
    if (await this.location.readStaged())
      throw new IncompleteCloseError(`a last write reached the pool after the drain of ${this.control.name}.`);
  }
}
