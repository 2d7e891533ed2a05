import { constants } from 'node:fs';
import { realpath, stat } from 'node:fs/promises';
import { Batcher } from './batched-io.js';
import { appendExtent, checkRange, DATA, HOLE, splitAtBlocks, writeZeroes } from './block-device.js';
import type { BlockDevice, Extent } from './block-device.js';
import { borrow } from './buffers.js';
import { closeDescriptor, openDescriptor, readFully, statDescriptor, syncData, writeFully } from './descriptor.js';
import { errorCode, ForebayError, IoError, unlessMissing, UsageError } from './errors.js';
import { BLOCK_BYTES, syncName } from './files.js';
import type { Lock } from './files.js';
import { lockImage, MOVE_LOCK, ROUND_LOCK, tryLockAlone } from './image-locks.js';
import { Turns } from './parallel.js';
import { dropCachedPages, seek, zeroRange } from './syscalls.js';
import { systemFiles } from './system-files.js';

/** A call on a hung mount keeps its thread, and the pool needs threads too. */
const MOST_THREADS = 16;

export interface Sharing {
  readonly threads: DatastoreThreads;
  readonly diskId: string;
  readonly isForMove?: boolean;
}

export interface Image extends BlockDevice {
  /** Keeps other agents' destage rounds off the image, where it has such a lock. Gives `undefined` while one has it. */
  readonly tryLockRound?: () => Promise<Lock | undefined>;
}

/** The threads that calls on one datastore may take. */
export class DatastoreThreads {
  readonly turns = new Turns(MOST_THREADS);
  readonly reads = new Batcher(1);
  readonly writes = new Batcher(1);
}

/** A raw image in a file or on a block device, locked against QEMU and its tools while it is open. */
export class FileDevice implements Image {
  readonly concurrency = 64;
  readonly tryLockRound: Image['tryLockRound'];
  private hasFailedWrite = false;
  private isNameDurable = false;
  private readonly noteFailure = (): void => void (this.hasFailedWrite = true);

  private constructor(
    private readonly path: string,
    private readonly fd: number,
    readonly sizeBytes: number,
    private readonly isFile: boolean,
    private readonly threads: DatastoreThreads,
    private readonly lockByte: number,
  ) {
    // Other hosts do not see a lock on a shared device.
    this.tryLockRound = isFile ? () => this.lockRound() : undefined;
  }

  /** @param shared for an agent of a cluster, whose image an earlier owner may still have open */
  static open(path: string, shared?: Sharing): Promise<FileDevice> {
    const threads = shared?.threads ?? new DatastoreThreads();
    return threads.turns.take(() => FileDevice.openNow(path, threads, shared));
  }

  private static async openNow(path: string, threads: DatastoreThreads, shared?: Sharing): Promise<FileDevice> {
    const { diskId, isForMove } = shared ?? {};
    const kind = await stat(path);
    if (!kind.isFile() && !kind.isBlockDevice()) {
      throw new UsageError(`${path} is neither a file nor a block device. Name a raw image, a device or an NBD URI.`);
    }
    // On a block device, O_EXCL refuses one that is mounted.
    const flags = constants.O_RDWR | (kind.isBlockDevice() ? constants.O_EXCL : 0);
    let isBusy = false;
    const fd = await openDescriptor(path, flags).catch((error: unknown) => {
      isBusy = errorCode(error) === 'EBUSY';
      if (!isBusy) throw error;
      return openDescriptor(path, constants.O_RDWR);
    });
    try {
      await lockImage(fd, path, diskId, isBusy);
      // Another host may have written to it. A shared file system checks its cache on opening; a device does not.
      if (diskId && kind.isBlockDevice()) await dropCachedPages(fd);
      return new FileDevice(
        path,
        fd,
        await seek(fd, 0, 'end'),
        kind.isFile(),
        threads,
        isForMove ? MOVE_LOCK : ROUND_LOCK,
      );
    } catch (error) {
      await closeDescriptor(fd);
      throw error;
    }
  }

  async read(offset: number, length: number): Promise<Buffer> {
    checkRange(this, offset, length);
    const data = borrow(length);
    if (await this.threads.reads.attempt('cached-read', this.fd, data, offset)) return data;
    await this.threads.turns.take(() => readFully(this.fd, data, offset));
    return data;
  }

  async write(offset: number, data: Buffer): Promise<void> {
    checkRange(this, offset, data.length);
    // A part of a page may have to be read first, and would hold up the rest of its batch.
    const isQuick = offset % BLOCK_BYTES === 0 && data.length % BLOCK_BYTES === 0;
    if (isQuick && (await this.threads.writes.attempt('cached-write', this.fd, data, offset, this.noteFailure))) return;
    await this.change(() => writeFully(this.fd, data, offset));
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
    await this.threads.turns.take(() => syncData(this.fd));
    // NFS may tell a write of the loss of earlier ones, as after a lost lock, and then has no error left for the sync.
    if (hasFailedWrite) throw new IoError('EIO', 'a write failed, and may have taken earlier ones with it');
    if (!this.isFile) return;
    // Writes to a deleted file succeed, and would let the only other copy of the data go.
    if ((await this.threads.turns.take(() => statDescriptor(this.fd))).nlink === 0) {
      throw new ForebayError('the image file was deleted or replaced while it was being served');
    }
    if (this.isNameDurable) return;
    await this.threads.turns.take(() => unlessMissing(realpath(this.path).then((it) => syncName(systemFiles, it))));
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
    return this.threads.turns.take(() => closeDescriptor(this.fd));
  }

  private async lockRound(): Promise<Lock | undefined> {
    const { turns } = this.threads;
    const lock = await turns.take(() => tryLockAlone(this.fd, this.lockByte));
    return lock && { release: () => turns.take(() => lock.release()) };
  }

  private change<T>(call: () => Promise<T>): Promise<T> {
    return this.threads.turns.take(call).catch((error: unknown) => {
      this.noteFailure();
      throw error;
    });
  }

  private async clear(offset: number, length: number, punchHole: boolean): Promise<void> {
    checkRange(this, offset, length);
    // A file system handles ragged edges itself; a block device takes whole blocks only.
    for (const part of splitAtBlocks(offset, length, this.isFile ? 1 : BLOCK_BYTES)) {
      const attempt = (punch: boolean): Promise<boolean> =>
        this.change(() => zeroRange(this.fd, part.offset, part.length, punch));
      if (part.whole && ((punchHole && (await attempt(true))) || (await attempt(false)))) continue;
      await writeZeroes(this, part.offset, part.length);
    }
  }

  private async find(next: 'data' | 'hole', from: number): Promise<number> {
    try {
      return await this.threads.turns.take(() => seek(this.fd, from, next));
    } catch (error) {
      if (errorCode(error) === 'ENXIO') return this.sizeBytes;
      throw error;
    }
  }
}
