import { appendExtent, checkRange, DATA, HOLE, splitAtBlocks, writeZeroes } from './block-device.js';
import type { BlockDevice, Extent } from './block-device.js';
import { constants, realpath, stat } from './bounded-fs.js';
import { borrow } from './buffers.js';
import { Descriptor } from './descriptor.js';
import { errorCode, ForebayError, IoError, unlessMissing, UsageError } from './errors.js';
import { BLOCK_BYTES, syncName } from './files.js';
import type { Lock } from './files.js';
import { lockImage, MOVE_LOCK, ROUND_LOCK, tryLockAlone } from './image-locks.js';
import { systemFiles } from './system-files.js';

export interface Sharing {
  readonly threads?: DatastoreThreads;
  /** The block devices of one datastore share one limit on calls. Files share that of their file system. */
  readonly datastore?: string;
  readonly diskId: string;
  readonly isForMove?: boolean;
}

export interface Image extends BlockDevice {
  /** Keeps other agents' destage rounds off the image, where it has such a lock. Gives `undefined` while one has it. */
  readonly tryLockRound?: () => Promise<Lock | undefined>;
}

/** No longer used: calls are bounded for each device. */
export class DatastoreThreads {}

/** A raw image in a file or on a block device, locked against QEMU and its tools while it is open. */
export class FileDevice implements Image {
  readonly concurrency = 64;
  readonly tryLockRound: Image['tryLockRound'];
  private hasFailedWrite = false;
  private isNameDurable = false;
  private readonly noteFailure = (): void => void (this.hasFailedWrite = true);

  private constructor(
    private readonly path: string,
    private readonly file: Descriptor,
    readonly sizeBytes: number,
    private readonly isFile: boolean,
    private readonly lockByte: number,
  ) {
    // Other hosts do not see a lock on a shared device.
    this.tryLockRound = isFile ? () => tryLockAlone(this.file, this.lockByte) : undefined;
  }

  /** @param shared for an agent of a cluster, whose image an earlier owner may still have open */
  static async open(path: string, shared?: Sharing): Promise<FileDevice> {
    const { datastore, diskId, isForMove } = shared ?? {};
    const kind = await stat(path);
    if (!kind.isFile() && !kind.isBlockDevice()) {
      throw new UsageError(`${path} is neither a file nor a block device. Name a raw image, a device or an NBD URI.`);
    }
    // On a block device, O_EXCL refuses one that is mounted.
    const flags = constants.O_RDWR | (kind.isBlockDevice() ? constants.O_EXCL : 0);
    let isBusy = false;
    const options = { use: 'image', group: datastore } as const;
    const file = await Descriptor.open(path, flags, options).catch((error: unknown) => {
      isBusy = errorCode(error) === 'EBUSY';
      if (!isBusy) throw error;
      return Descriptor.open(path, constants.O_RDWR, options);
    });
    try {
      await lockImage(file, path, diskId, isBusy);
      // Another host may have written to it. A shared file system checks its cache on opening; a device does not.
      if (diskId && kind.isBlockDevice()) await file.dropCachedPages();
      return new FileDevice(path, file, await file.seek(0, 'end'), kind.isFile(), isForMove ? MOVE_LOCK : ROUND_LOCK);
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  async read(offset: number, length: number): Promise<Buffer> {
    checkRange(this, offset, length);
    const data = borrow(length);
    if (await this.file.tryBatched('cached-read', data, offset)) return data;
    await this.file.read(data, offset);
    return data;
  }

  async write(offset: number, data: Buffer): Promise<void> {
    checkRange(this, offset, data.length);
    // A part of a page may have to be read first, and would hold up the rest of its batch.
    const isQuick = offset % BLOCK_BYTES === 0 && data.length % BLOCK_BYTES === 0;
    if (isQuick && (await this.file.tryBatched('cached-write', data, offset, this.noteFailure))) return;
    await this.change(() => this.file.write(data, offset));
  }

  zero(offset: number, length: number): Promise<void> {
    return this.clear(offset, length, false);
  }

  trim(offset: number, length: number): Promise<void> {
    return this.clear(offset, length, true);
  }

  async flush(): Promise<void> {
    const { hasFailedWrite } = this;
    this.hasFailedWrite = false;
    await this.file.syncData();
    // NFS may tell a write of the loss of earlier ones, as after a lost lock, and then has no error left for the sync.
    if (hasFailedWrite) throw new IoError('EIO', 'a write failed, and may have taken earlier ones with it');
    if (!this.isFile) return;
    // Writes to a deleted file succeed, and would let the only other copy of the data go.
    if ((await this.file.stat()).nlink === 0) {
      throw new ForebayError('the image file was deleted or replaced while it was being served');
    }
    if (this.isNameDurable) return;
    await unlessMissing(realpath(this.path).then((it) => syncName(systemFiles, it)));
    this.isNameDurable = true;
  }

  async extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    checkRange(this, offset, length);
    if (!this.isFile) return [{ length, ...DATA }];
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

  private change<T>(call: () => Promise<T>): Promise<T> {
    return call().catch((error: unknown) => {
      this.noteFailure();
      throw error;
    });
  }

  private async clear(offset: number, length: number, punchHole: boolean): Promise<void> {
    checkRange(this, offset, length);
    // A file system handles ragged edges itself; a block device takes whole blocks only.
    for (const part of splitAtBlocks(offset, length, this.isFile ? 1 : BLOCK_BYTES)) {
      const attempt = (punch: boolean): Promise<boolean> =>
        this.change(() => this.file.zeroRange(part.offset, part.length, punch));
      if (part.whole && ((punchHole && (await attempt(true))) || (await attempt(false)))) continue;
      await writeZeroes(this, part.offset, part.length);
    }
  }

  private async find(next: 'data' | 'hole', from: number): Promise<number> {
    try {
      return await this.file.seek(from, next);
    } catch (error) {
      if (errorCode(error) === 'ENXIO') return this.sizeBytes;
      throw error;
    }
  }
}
