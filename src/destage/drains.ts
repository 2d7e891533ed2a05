import type { Log } from '../log/log.js';
import { Condition, type Clock } from '../util/clock.js';
import { ForebayError, IoError } from '../util/errors.js';
import { backoffMs } from '../util/retry.js';
import { formatDuration } from '../util/units.js';

const POLL_MS = 100;

/** The datastore answers, but another host has the image's lock. */
export class LockTakenError extends ForebayError {}

interface Progress {
  readonly progressAtMs: number;
  readonly failure: string | undefined;
  readonly failingSinceMs: number;
  readonly isOutOfSpace: boolean;
  readonly isLocking: boolean;
  readonly lockTakenAtMs: number;
}

/** The callers that wait for a log's checkpoint to reach some record. While any waits, destaging runs at full speed. */
export class Drains {
  private readonly targets = new Set<{ sequence: number }>();
  private readonly advanced: Condition;

  /** @param onWanted called when a wait begins, with whether it is the only one */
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

  /** Has every waiting caller check its condition now. */
  wake(): void {
    this.advanced.notify();
  }

  /**
   * Resolves once all records before `sequence` are in the image. Fails if destaging stops making progress.
   * @param isOver called after each round. It ends the wait early by giving true, or fails it by throwing.
   * @param patienceMs how long destaging may keep failing. Storage that is only silent gets the whole I/O timeout.
   */
  wait(isOver: () => boolean, patienceMs = this.ioTimeoutMs, sequence = this.log.nextSequence): Promise<void> {
    return this.waitFor(sequence, isOver, patienceMs, () => this.destager.progressAtMs);
  }

  /**
   * Like `wait`, for a guest's write. That also waits for as long as another host has the image's lock. NFS frees a dead host's
   * lock only after about 90 s, and an error would make the guest's file system read-only.
   */
  waitForGuest(isOver: () => boolean): Promise<void> {
    const { destager } = this;
    const aliveAtMs = (): number => Math.max(destager.progressAtMs, destager.lockTakenAtMs + backoffMs(Infinity));
    return this.waitFor(this.log.nextSequence, isOver, this.ioTimeoutMs, aliveAtMs);
  }

  /** @param aliveAtMs when destaging last gave a sign that it will go on */
  private async waitFor(
    sequence: number,
    isOver: () => boolean,
    patienceMs: number,
    aliveAtMs: () => number,
  ): Promise<void> {
    const { clock, destager } = this;
    const target = { sequence };
    const startedMs = clock.nowMs();
    this.targets.add(target);
    this.onWanted(this.targets.size === 1);
    try {
      while (this.log.checkpointSequence < sequence && !isOver()) {
        const stalledMs = clock.nowMs() - Math.max(startedMs, aliveAtMs());
        // A request for the lock may be running `fenceCommand`, which is about to end the failure, so it is waited for.
        const isFailing = destager.failure && !destager.isLocking;
        const failedMs = isFailing ? Math.min(stalledMs, clock.nowMs() - destager.failingSinceMs) : 0;
        if (failedMs >= patienceMs || stalledMs >= this.ioTimeoutMs) throw this.explainStall(stalledMs);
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
