import type { DiskRecord, Owner } from '../catalog/record.js';
import { sleep } from '../util/clock.js';
import { ForebayError, ignore } from '../util/errors.js';
import type { Image } from '../datastore/file-device.js';
import type { Lock } from '../io/files.js';
import type { Host } from '../host/host.js';
import type { ClusterEntry } from '../storage/storage.js';

/** A fenced owner that still runs ends its round well within this. */
const STUCK_AFTER_MS = 5000;
const RETRY_MS = 250;
const NO_LOCK: Lock = { release: () => Promise.resolve() };

/** Keeps an earlier owner's late writes from landing on top of this one's. A lease cannot do that for the image. */
export class ImageGuard {
  private unfenced: readonly Owner[];
  private helper: Owner | undefined;
  private stuckSinceMs: number | undefined;
  private firstTry: Promise<void> | undefined;

  constructor(
    private readonly host: Host,
    private readonly claimed: ClusterEntry,
    private readonly image: Image,
  ) {
    this.unfenced = claimed.record.shared.unfenced;
  }

  private get suspects(): readonly Owner[] {
    return this.helper ? [...this.unfenced, this.helper] : this.unfenced;
  }

  /** Deals with the earlier owners now, and not at a first round that may come after they are back in service. */
  settle(): Promise<void> {
    return (this.firstTry ??=
      this.unfenced.length === 0
        ? Promise.resolve()
        : this.tryLock()
            .then((lock) => lock.release())
            .catch(ignore));
  }

  /** For a host that was lent a round and has not said that it is done. It counts only while the lock is stuck. */
  suspect(helper: Owner): void {
    this.helper = helper;
  }

  async lock(): Promise<Lock> {
    await this.settle();
    return this.tryLock();
  }

  /** Resolves once no earlier owner can change the image. Fails if `fenceCommand` has had its time. */
  async untilFree(): Promise<void> {
    for (let waitedMs = 0; ; waitedMs += RETRY_MS) {
      try {
        return await (await this.lock()).release();
      } catch (error) {
        if (waitedMs >= 2 * STUCK_AFTER_MS) throw error;
        await sleep(this.host.env.clock, RETRY_MS);
      }
    }
  }

  private async tryLock(): Promise<Lock> {
    const { image } = this;
    if (!image.tryLockRound) {
      await this.fence();
      return NO_LOCK;
    }
    const lock = await image.tryLockRound();
    if (lock) {
      this.stuckSinceMs = this.helper = undefined;
      this.forgetUnfenced();
      return lock;
    }
    const nowMs = this.host.env.clock.nowMs();
    const holder =
      this.suspects.length > 0 ? `host ${this.suspects.map((it) => it.host).join(' or ')}` : 'another host';
    if (nowMs - (this.stuckSinceMs ??= nowMs) >= STUCK_AFTER_MS && this.host.config.fenceCommand) await this.fence();
    throw new ForebayError(
      `${holder} stopped in the middle of a destage round and still holds the lock on ${this.claimed.record.image}. ` +
        'Destaging waits until it wakes or is powered off',
    );
  }

  private async fence(): Promise<void> {
    for (const owner of this.suspects) await this.host.fence(owner);
    this.helper = undefined;
    this.forgetUnfenced();
  }

  private forgetUnfenced(): void {
    if (this.unfenced.length === 0) return;
    this.unfenced = [];
    const { claimed } = this;
    const forget = (record: DiskRecord): DiskRecord => {
      if (record.epoch !== claimed.record.epoch || !record.shared) throw new ForebayError('the disk has a new owner');
      return { ...record, shared: { ...record.shared, unfenced: [] } };
    };
    this.host.storage.catalog.change(claimed, forget).catch(ignore);
  }
}
