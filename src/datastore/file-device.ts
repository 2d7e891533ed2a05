import {
  appendExtent,
  checkRange,
  DATA,
  HOLE,
  splitAtBlocks,
  writeZeroes,
  type BlockDevice,
  type Extent,
} from '../io/block-device.js';
import { realpath } from '../io/bounded-fs.js';
import { borrow } from '../io/buffers.js';
import type { Descriptor } from '../io/descriptor.js';
import { BLOCK_BYTES, syncName, type Lock } from '../io/files.js';
import { systemFiles } from '../io/system-files.js';
import { closeOnFailure, errorCode, IoError, unlessMissing } from '../util/errors.js';
import { allEnded } from '../util/parallel.js';
import { ImageFile, type Sharing } from './image-file.js';

export type { Sharing };

/** A disk's image, of any kind. */
export interface Image extends BlockDevice {
  /**
   * Takes the lock that keeps other agents' destage rounds off the image, or returns `undefined` while another agent has
   * it. An image that has no such lock leaves this out.
   */
  readonly tryLockRound?: () => Promise<Lock | undefined>;
  /** The identity of each of the image's files or devices, by name. See `image-identity.ts`. An NBD export has none. */
  readonly identities?: Readonly<Record<string, string>>;
}

/** A raw image in a file or on a block device, locked against QEMU and its tools while it is open. */
export class FileDevice implements Image {
  readonly concurrency = 64;
  readonly tryLockRound: Image['tryLockRound'];
  readonly identities: Image['identities'];
  private hasFailedWrite = false;
  private hasUnflushedChange = false;
  private isNameDurable = false;
  private readonly noteFailure = (): void => void (this.hasFailedWrite = true);

  private constructor(
    private readonly path: string,
    private readonly file: ImageFile,
    readonly sizeBytes: number,
    isShared: boolean,
  ) {
    // Other hosts do not see a lock on a shared device.
    this.tryLockRound = file.isFile ? () => file.tryLockRound() : undefined;
    // A standalone disk's file may be copied along with its catalog and log, and the copy must work. So its identity is
    // kept in the host's staging notes, and not in the record.
    this.identities = file.identity && (isShared || !file.isFile) ? { [path]: file.identity } : undefined;
    // Nothing is at stake after a failed write, because the next flush then fails in any case and the caller repeats
    // all its changes. A cluster's image is guarded by its round lock instead: a round that fails in another part of
    // the image never flushes this part.
    file.hasChangesAtStake = () => !isShared && this.hasUnflushedChange && !this.hasFailedWrite;
    file.onReplaced = () => void (this.hasFailedWrite ||= this.hasUnflushedChange);
  }

  /** @param shared for an agent of a cluster, whose image an earlier owner may still have open */
  static async open(path: string, shared?: Sharing): Promise<FileDevice> {
    const file = await ImageFile.open(path, shared);
    const sizeBytes = await closeOnFailure(file, () => file.use((it) => it.seek(0, 'end')));
    return new FileDevice(path, file, sizeBytes, shared !== undefined);
  }

  /** Lets a standalone disk's file be opened again after its locks were lost, provided that `checkOwner` passes. */
  allowReopening(checkOwner: () => Promise<void>): void {
    this.file.checkOwner = checkOwner;
  }

  async read(offset: number, length: number): Promise<Buffer> {
    checkRange(this, offset, length);
    const data = borrow(length);
    await this.file.look((descriptor) => descriptor.readBatched('cached-read', data, offset));
    return data;
  }

  async write(offset: number, data: Buffer): Promise<void> {
    checkRange(this, offset, data.length);
    // A write of part of a page may have to read the page first, which would hold up the rest of its batch.
    const isQuick = offset % BLOCK_BYTES === 0 && data.length % BLOCK_BYTES === 0;
    await this.change((descriptor) =>
      isQuick ? descriptor.writeBatched(data, offset, this.noteFailure) : descriptor.write(data, offset),
    );
  }

  zero(offset: number, length: number): Promise<void> {
    return this.clear(offset, length, false);
  }

  trim(offset: number, length: number): Promise<void> {
    return this.clear(offset, length, true);
  }

  readonly writeOut = (offset: number, length: number): Promise<void> =>
    this.change((descriptor) => descriptor.writeOut(offset, length));

  async flush(): Promise<void> {
    const syncing = this.file.use(async (descriptor) => {
      const { hasFailedWrite } = this;
      this.hasFailedWrite = this.hasUnflushedChange = false;
      await descriptor.syncData();
      // NFS may report the loss of earlier writes to a later write, as after a lost lock. The sync then reports no
      // error.
      if (hasFailedWrite) throw new IoError('EIO', 'a write failed, and may have taken earlier ones with it');
    });
    if (!this.file.isFile) return syncing;
    // The look at the file's name goes beside the sync, so that the datastore does not stand idle for it.
    await allEnded([syncing, this.file.checkNotRemoved()]);
    if (this.isNameDurable) return;
    await unlessMissing(realpath(this.path).then((it) => syncName(systemFiles, it)));
    this.isNameDurable = true;
  }

  async extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    checkRange(this, offset, length);
    if (!this.file.isFile) return [{ length, ...DATA }];
    const extents: Extent[] = [];
    for (let at = offset, end = offset + length; at < end && extents.length < limit;) {
      const data = await this.find('data', at);
      // A hole punched between the two calls makes them disagree. Calling it data is always safe.
      const next = data > at ? data : Math.max(await this.find('hole', at), at + 1);
      appendExtent(extents, Math.min(next, end) - at, data > at ? HOLE : DATA);
      at = next;
    }
    return extents;
  }

  close(): Promise<void> {
    return this.file.close();
  }

  private change<T>(calls: (descriptor: Descriptor) => Promise<T>): Promise<T> {
    return this.file.use(async (descriptor) => {
      this.hasUnflushedChange = true;
      try {
        return await calls(descriptor);
      } catch (error) {
        this.noteFailure();
        throw error;
      } finally {
        // A flush that began meanwhile does not cover this change.
        this.hasUnflushedChange = true;
      }
    });
  }

  private async clear(offset: number, length: number, punchHole: boolean): Promise<void> {
    checkRange(this, offset, length);
    // A file system handles ragged edges itself; a block device takes whole blocks only.
    for (const part of splitAtBlocks(offset, length, this.file.isFile ? 1 : BLOCK_BYTES)) {
      const attempt = (punch: boolean): Promise<boolean> =>
        this.change((descriptor) => descriptor.zeroRange(part.offset, part.length, punch));
      if (part.whole && ((punchHole && (await attempt(true))) || (await attempt(false)))) continue;
      await writeZeroes(this, part.offset, part.length);
    }
  }

  private async find(next: 'data' | 'hole', from: number): Promise<number> {
    try {
      return await this.file.look((descriptor) => descriptor.seek(from, next));
    } catch (error) {
      if (errorCode(error) === 'ENXIO') return this.sizeBytes;
      throw error;
    }
  }
}
