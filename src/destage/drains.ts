import { Condition } from '../util/clock.js';
import type { Clock } from '../util/clock.js';
import { IoError } from '../util/errors.js';
import { formatDuration } from '../util/units.js';
import type { Log } from '../log/log.js';

const POLL_MS = 100;

interface Progress {
  readonly progressAtMs: number;
  readonly failure: string | undefined;
  readonly isOutOfSpace: boolean;
}

/** Those who wait for a log's checkpoint to reach some record. While any does, destaging runs flat out. */
export class Drains {
  private readonly targets = new Set<{ sequence: number }>();
  private readonly advanced: Condition;

  /** @param onWanted told of each new wait, and whether it is the only one */
  constructor(
    private readonly clock: Clock,
    private readonly log: Log,
    private readonly destager: Progress,
    private readonly ioTimeoutMs: number,
    private readonly onWanted: (isFirst: boolean) => void,
  ) {
    this.advanced = new Condition(clock);
  }

  get areWaiting(): boolean {
    return [...this.targets].some(({ sequence }) => this.log.checkpointSequence < sequence);
  }

  /** Has all that wait look again now. */
  wake(): void {
    this.advanced.notify();
  }

  /**
   * Resolves once all before a record is in the image. Fails when that stops making progress.
   * @param isOver asked after each round, and may end the wait early or fail it
   * @param patienceMs how long to put up with errors. Silence gets the whole I/O timeout.
   */
  async wait(isOver: () => boolean, patienceMs = this.ioTimeoutMs, sequence = this.log.nextSequence): Promise<void> {
    const { clock, destager } = this;
    const target = { sequence };
    const startedMs = clock.nowMs();
    this.targets.add(target);
    this.onWanted(this.targets.size === 1);
    try {
      while (this.log.checkpointSequence < sequence && !isOver()) {
        const stalledMs = clock.nowMs() - Math.max(startedMs, destager.progressAtMs);
        if (stalledMs >= (destager.failure ? Math.min(patienceMs, this.ioTimeoutMs) : this.ioTimeoutMs))
          throw this.explainStall(stalledMs);
        await this.advanced.wait(POLL_MS);
      }
    } finally {
      this.targets.delete(target);
    }
  }

  private explainStall(stalledMs: number): IoError {
    const { failure, isOutOfSpace } = this.destager;
    if (isOutOfSpace) return new IoError('ENOSPC', failure ?? "the datastore of another of the guest's disks is full");
    return new IoError('EIO', failure ?? `storage has not answered for ${formatDuration(stalledMs)}`);
  }
}
