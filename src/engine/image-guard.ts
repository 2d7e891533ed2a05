import type { ClusterEntry } from '../catalog/catalog.js';
import type { RecordWriter } from '../catalog/record-writer.js';
import type { Owner } from '../catalog/record.js';
import type { Image } from '../datastore/file-device.js';
import { LockTakenError } from '../destage/drains.js';
import { NO_LOCK, type Lock } from '../io/files.js';
import { ignore } from '../util/errors.js';
import { retry } from '../util/retry.js';
import type { EngineNeeds } from './needs.js';

/** A fenced owner that is still running ends its destage round well within this time. */
const STUCK_AFTER_MS = 5000;
const RETRY_MS = 250;
/** A file server may need a moment to free the lock of a host that `fenceCommand` has stopped. */
const TRIES_AFTER_FENCING = 8;

/**
 * Keeps an earlier owner's late writes to the image from landing on top of this owner's.
 *
 * A lease cannot do that, because a host may be paused between checking its lease and writing. So each destage round holds
 * the image's lock. If the lock stays taken, or the image has no lock, the earlier owner is stopped with `fenceCommand`.
 */
export class ImageGuard {
  /** The earlier owners that did not close their epochs. Their leases are over, but they may still write to the image. */
  private unfenced: readonly Owner[];
  private helper: Owner | undefined;
  private stuckSinceMs: number | undefined;
  private firstTry: Promise<void> | undefined;

  constructor(
    private readonly needs: Pick<EngineNeeds, 'env' | 'config' | 'membership'>,
    private readonly record: RecordWriter<ClusterEntry>,
    private readonly image: Image,
  ) {
    this.unfenced = record.first.record.shared.unfenced;
  }

  private get suspects(): readonly Owner[] {
    return this.helper ? [...this.unfenced, this.helper] : this.unfenced;
  }

  /**
   * Tries once to deal with the earlier owners. This is done as soon as the disk is open, because by the time of its first
   * round a failed host may be back in service, and `fenceCommand` would then stop a healthy machine.
   */
  settle(): Promise<void> {
    return (this.firstTry ??=
      this.unfenced.length === 0
        ? Promise.resolve()
        : this.tryLock()
            .then((lock) => lock.release())
            .catch(ignore));
  }

  /** Notes a host that has not reported the end of a delegated round. If the lock is stuck, `fenceCommand` stops it. */
  suspect(helper: Owner): void {
    this.helper = helper;
  }

  /** Takes the image's lock for one round. It fails while another host holds that lock. */
  async lock(): Promise<Lock> {
    await this.settle();
    return this.tryLock();
  }

  /** Resolves once no earlier owner can change the image. It gives up after `fenceCommand` has had time to work. */
  untilFree(): Promise<void> {
    return retry(this.needs.env.clock, async () => (await this.lock()).release(), {
      pauseMs: () => RETRY_MS,
      giveUp: (_, failures) => failures * RETRY_MS >= 2 * STUCK_AFTER_MS,
    });
  }

  private async tryLock(): Promise<Lock> {
    const { image } = this;
    if (!image.tryLockRound) {
      await this.runFenceCommand();
      return NO_LOCK;
    }
    const lock = await image.tryLockRound();
    if (lock) {
      this.stuckSinceMs = undefined;
      this.clearSuspects();
      return lock;
    }
    const nowMs = this.needs.env.clock.nowMs();
    const holder =
      this.suspects.length > 0 ? `host ${this.suspects.map((it) => it.host).join(' or ')}` : 'another host';
    const isStuck = nowMs - (this.stuckSinceMs ??= nowMs) >= STUCK_AFTER_MS;
    if (isStuck && this.needs.config.fenceCommand && this.suspects.length > 0) {
      await this.runFenceCommand();
      return retry(this.needs.env.clock, () => this.tryLock(), {
        pauseMs: () => RETRY_MS,
        giveUp: (_, failures) => failures >= TRIES_AFTER_FENCING,
      });
    }
    throw new LockTakenError(
      `${holder} stopped in the middle of a destage round and still holds the lock on ` +
        `${this.record.first.record.image}. Destaging waits until it wakes or is powered off`,
    );
  }

  private async runFenceCommand(): Promise<void> {
    for (const owner of this.suspects) await this.needs.membership.runFenceCommand(owner);
    this.clearSuspects();
  }

  private clearSuspects(): void {
    this.helper = undefined;
    if (this.unfenced.length === 0) return;
    this.unfenced = [];
    // If this fails, the next owner only deals with the same hosts again.
    this.record.changeSettings(() => ({ unfenced: [] })).catch(ignore);
  }
}
