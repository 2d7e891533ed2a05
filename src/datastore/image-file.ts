/**
 * An image's descriptor and its locks. When an NFS client loses its lease, every call on a descriptor that held a lock
 * fails with `EIO` for good. That is what keeps a replaced host from writing. So the file is opened again only at a moment
 * after which the caller has to prove anew that it may write.
 */
import { basename } from 'node:path';
import { constants, stat } from '../io/bounded-fs.js';
import { Descriptor } from '../io/descriptor.js';
import type { Lock } from '../io/files.js';
import { sleep, systemClock } from '../util/clock.js';
import {
  closeOnFailure,
  errorCode,
  errorMessage,
  ForebayError,
  ignore,
  IoError,
  unlessMissing,
  UsageError,
} from '../util/errors.js';
import { areDifferent, identify } from './image-identity.js';
import { lockImage, MOVE_LOCK, ROUND_LOCK, tryLockAlone, unlockImage } from './image-locks.js';

/** Says that an image belongs to a cluster's disk, so that other agents may have it open too. */
export interface Sharing {
  /** The block devices of one datastore share one limit on calls. Files share that of their file system. */
  readonly datastore?: string;
  readonly diskId: string;
  readonly isForMove?: boolean;
}

/** A bad block gives `EIO` too, and the file must not be opened again for every read of that block. */
const REOPEN_EVERY_MS = 1000;
/** The file is not opened again during a destage round. A failed read waits this long for the round to end. */
const ROUND_END = { limitMs: 1000, stepMs: 20 };
/** What NFS renames a file to when it is removed on a host that has it open. */
const REMOVED_ON_NFS = /^\.nfs[0-9a-f]{8,}$/i;

export class ImageFile {
  readonly isFile: boolean;
  /**
   * Fails if another process has had the disk while the locks were lost. Without it, the file is never opened again.
   * A cluster needs no check here, since it checks its lease under the round lock before it writes.
   */
  checkOwner: (() => Promise<void>) | undefined;
  /** Whether there are changes that a flush on a new descriptor would wrongly report as durable. */
  hasChangesAtStake: () => boolean = () => false;
  /** Called when the descriptor is replaced. What was written to the old one and not flushed may be lost. */
  onReplaced: () => void = ignore;

  /**
   * The state is `suspect` after an `EIO`. It is `unlocked` from the swap of descriptors until the new one has passed
   * every check.
   */
  private state: 'sound' | 'suspect' | 'unlocked' = 'sound';
  private reopening: Promise<void> | undefined;
  private reopenedAtMs = -Infinity;
  private roundLocks = 0;
  private isClosed = false;

  private constructor(
    private readonly path: string,
    private descriptor: Descriptor,
    readonly identity: string,
    private readonly shared: Sharing | undefined,
  ) {
    this.isFile = descriptor.opened.isFile();
    this.checkOwner = shared && (() => Promise.resolve());
  }

  static async open(path: string, shared?: Sharing): Promise<ImageFile> {
    const kind = await stat(path);
    if (!kind.isFile() && !kind.isBlockDevice()) {
      throw new UsageError(`${path} is neither a file nor a block device. Name a raw image, a device or an NBD URI.`);
    }
    // On a block device, O_EXCL refuses one that is mounted.
    const flags = constants.O_RDWR | (kind.isBlockDevice() ? constants.O_EXCL : 0);
    const options = { use: 'image', group: shared?.datastore } as const;
    let isBusy = false;
    const descriptor = await Descriptor.open(path, flags, options).catch((error: unknown) => {
      isBusy = errorCode(error) === 'EBUSY';
      if (!isBusy) throw error;
      return Descriptor.open(path, constants.O_RDWR, options);
    });
    return closeOnFailure(descriptor, async () => {
      await lockImage(descriptor, path, shared?.diskId, isBusy);
      // Another host may have written to it. A shared file system checks its cache on opening; a device does not.
      if (shared && kind.isBlockDevice()) await descriptor.dropCachedPages();
      return new ImageFile(path, descriptor, await identify(descriptor), shared);
    });
  }

  /** Makes calls on the descriptor. A descriptor that has failed is first replaced, if that is safe now. */
  async use<T>(calls: (descriptor: Descriptor) => Promise<T>): Promise<T> {
    while (this.reopening) await this.reopening;
    if (this.state !== 'sound' && this.mayReopen)
      await (this.reopening = this.reopen().finally(() => (this.reopening = undefined)));
    const { descriptor } = this;
    try {
      return await calls(descriptor);
    } catch (error) {
      if (errorCode(error) === 'EIO') this.suspect(descriptor);
      throw error;
    }
  }

  /** Like `use`, for calls that change nothing. They are repeated on a new descriptor, so that a guest sees no error. */
  async look<T>(calls: (descriptor: Descriptor) => Promise<T>): Promise<T> {
    try {
      return await this.use(calls);
    } catch (error) {
      if (errorCode(error) !== 'EIO' || !this.isFile || !this.checkOwner) throw error;
      for (let waitedMs = 0; this.state === 'suspect' && this.isInRound; waitedMs += ROUND_END.stepMs) {
        if (waitedMs >= ROUND_END.limitMs) throw error;
        await sleep(systemClock, ROUND_END.stepMs);
      }
      return this.use(calls);
    }
  }

  tryLockRound(): Promise<Lock | undefined> {
    return this.use(async (descriptor) => {
      let lock: Lock | undefined;
      this.roundLocks++;
      try {
        lock = await tryLockAlone(descriptor, this.shared?.isForMove ? MOVE_LOCK : ROUND_LOCK);
      } finally {
        if (!lock) this.roundLocks--;
      }
      return lock && { release: () => this.use(() => lock.release()).finally(() => this.roundLocks--) };
    });
  }

  /**
   * Fails if the file was deleted. Writes to a deleted file succeed, and the log would then drop the only other copy of
   * the data. A rename does no harm.
   */
  async checkNotRemoved(): Promise<void> {
    if (this.isOwn(await stat(this.path, { bigint: true }).catch(ignore))) return;
    const { nlink } = await this.use((descriptor) => descriptor.stat());
    const name = (await unlessMissing(this.descriptor.currentPath())) ?? '';
    if (nlink > 0 && !name.endsWith(' (deleted)') && !REMOVED_ON_NFS.test(basename(name))) return;
    const rescue = REMOVED_ON_NFS.test(basename(name)) ? `. To keep it, link ${name} to that name now` : '';
    throw new ForebayError(`${this.path} was deleted or replaced while it was being served${rescue}`);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.reopening?.catch(ignore);
    await this.descriptor.close();
  }

  /**
   * The holder of the round lock may have lost it. Its calls must go on failing until it has released the lock and taken
   * it again.
   */
  private get isInRound(): boolean {
    return this.roundLocks > 0 || this.hasChangesAtStake();
  }

  private get mayReopen(): boolean {
    if (this.isClosed) return false;
    if (this.state === 'unlocked') return true;
    return !this.isInRound && systemClock.nowMs() - this.reopenedAtMs >= REOPEN_EVERY_MS;
  }

  private suspect(failed: Descriptor): void {
    if (this.state === 'sound' && failed === this.descriptor && this.isFile && this.checkOwner) this.state = 'suspect';
  }

  private isOwn(found: { dev: bigint; ino: bigint } | void): boolean {
    const { dev, ino } = this.descriptor.opened;
    return found?.dev === dev && found.ino === ino;
  }

  private async reopen(): Promise<void> {
    this.reopenedAtMs = systemClock.nowMs();
    const fresh = await this.openSameFile().catch(ignore);
    // Keep the old descriptor. It may still work, and otherwise its own error says enough.
    if (!fresh && this.state === 'suspect') return;
    const old = this.descriptor;
    const closeOld = (): Promise<void> => old.closeWhenIdle().catch(ignore);
    try {
      if (!fresh) throw new ForebayError('that name does not lead to the same file now');
      this.state = 'unlocked';
      this.descriptor = fresh;
      this.onReplaced();
      await lockImage(fresh, this.path, this.shared?.diskId, false, closeOld);
      await this.checkOwner!();
      this.state = 'sound';
    } catch (error) {
      if (fresh) await Promise.allSettled([closeOld(), unlockImage(fresh, this.shared?.diskId)]);
      throw new IoError('EIO', `${this.path} failed, and cannot be opened again: ${errorMessage(error)}`);
    }
  }

  private async openSameFile(): Promise<Descriptor | undefined> {
    const fresh = await Descriptor.open(this.path, constants.O_RDWR, { use: 'image' });
    let isSame = false;
    try {
      isSame = this.isOwn(fresh.opened) && !areDifferent(this.identity, await identify(fresh));
      return isSame ? fresh : undefined;
    } finally {
      if (!isSame) await fresh.close();
    }
  }
}
