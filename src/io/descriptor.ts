/** An open file, on which each call waits its turn in a lane of the file's device. It costs less than a `FileHandle`. */
import fs from 'node:fs';
import { readlink, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { ignore, ignoreUnlessBug, IoError } from '../util/errors.js';
import type { Operation } from './batch-queues.js';
import { LARGEST_BATCHED_BYTES } from './batched-io.js';
import { lanesOf, onPath, type DataLanes, type DeviceLanes, type PathLane, type Use } from './device-lanes.js';
import type { Lane } from './lane.js';
import { formatDevice } from './mounts.js';
import { canReadFromMemory, readIfInMemory } from './page-cache.js';
import {
  allocate,
  birthTime,
  dropCachedPages,
  fileHandle,
  forbidAccessTimes,
  forbidReadAhead,
  isByteLockedByOther,
  seek,
  tryLockByte,
  writeOut,
  zeroRange,
} from './syscalls.js';

const { O_CREAT, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } = fs.constants;
const open = promisify(fs.open);
const close = promisify(fs.close);
const fstat = promisify(fs.fstat);
const fsync = promisify(fs.fsync);
const fdatasync = promisify(fs.fdatasync);
const ftruncate = promisify(fs.ftruncate);
const fchmod = promisify(fs.fchmod);
const fchown = promisify(fs.fchown);

/** The numbers by which `statfs` names them. */
export const FileSystem = { ext4: 0xef53, xfs: 0x58465342, btrfs: 0x9123683e };
/** These answer a read from the page cache by themselves. A network file system may first ask its server. */
const LOCAL_FILE_SYSTEMS = [FileSystem.ext4, FileSystem.xfs, FileSystem.btrfs];

export interface OpenOptions {
  readonly use: Use;
  /** The permissions of a file that is created. */
  readonly mode?: number;
  /** Block devices with the same group share their lanes, as the volumes of one array hang together. */
  readonly group?: string;
}

export class Descriptor {
  private readonly data: DataLanes;
  private calls = 0;
  private mayReadFromMemory = false;
  private closing: Promise<void> | undefined;
  private onIdle = ignore;

  private constructor(
    private readonly fd: number,
    /** What `fstat` said when the file was opened. */
    readonly opened: fs.BigIntStats,
    private readonly lanes: DeviceLanes,
    use: Use,
    private readonly isWritable: boolean,
  ) {
    this.data = lanes[use];
  }

  static async open(path: string, flags: number, { use, mode, group }: OpenOptions): Promise<Descriptor> {
    // Only an image is likely to be a link to another mount. Other files go by their directory, which saves a call.
    const lanePath = use === 'image' ? path : dirname(path);
    const { fd, opened } = await onPath(lanePath, laneForOpening(flags), () => openAndStat(path, flags, mode));
    const device = opened.isBlockDevice() ? `block ${group ?? opened.rdev}` : formatDevice(opened.dev);
    return new Descriptor(fd, opened, lanesOf(device), use, (flags & (O_RDWR | O_WRONLY)) !== 0);
  }

  /** Fills the whole buffer, or fails. */
  read(buffer: Buffer, position: number): Promise<void> {
    return this.call(this.data.reads, () => transferFully(fs.read, this.fd, buffer, position));
  }

  write(buffer: Buffer, position: number): Promise<void> {
    return this.call(this.data.writes, () => transferFully(fs.write, this.fd, buffer, position));
  }

  /** Like `read`, but together with other small reads of the device if there are any. */
  readBatched(operation: Exclude<Operation, 'cached-write'>, buffer: Buffer, position: number): Promise<void> {
    return this.batch(operation, buffer, position, ignore);
  }

  /**
   * Like `write`, for a file that goes through the page cache.
   * @param onError called if the write failed in its batch. It is then made again, but the kernel reports some errors once.
   */
  writeBatched(buffer: Buffer, position: number, onError: () => void = ignore): Promise<void> {
    return this.batch('cached-write', buffer, position, onError);
  }

  /**
   * Lets `tryFromMemory` work, if that is safe on this file. A read of a cached page can still need the device, to store
   * the access time or to go on with a read-ahead. So this turns both off, and the file must have no other reader.
   */
  allowReadsFromMemory(): Promise<void> {
    return this.call(this.lanes.lookups, async () => {
      if (!LOCAL_FILE_SYSTEMS.includes(await fileSystemOf(this.fd))) return;
      await forbidReadAhead(this.fd);
      await forbidAccessTimes(this.fd);
      this.mayReadFromMemory = true;
    }).catch(ignoreUnlessBug);
  }

  /** Opens the file once more, for reads through the page cache. Gives nothing unless `tryFromMemory` works on that. */
  async openForMemory(): Promise<Descriptor | undefined> {
    if (!canReadFromMemory()) return undefined;
    const fd = await this.call(this.lanes.lookups, () => open(`/proc/self/fd/${this.fd}`, O_RDONLY));
    const second = new Descriptor(fd, this.opened, this.lanes, 'pool', false);
    await second.allowReadsFromMemory();
    return second.mayReadFromMemory ? second : void (await second.close());
  }

  /** Fills the buffer at once if the page cache has all of the range, and gives whether it did. */
  tryFromMemory(buffer: Buffer, position: number): boolean {
    return this.mayReadFromMemory && !this.closing && readIfInMemory(this.fd, buffer, position);
  }

  stat(): Promise<fs.Stats> {
    return this.call(this.lanes.lookups, () => fstat(this.fd));
  }

  fileSystem(): Promise<number> {
    return this.call(this.lanes.lookups, () => fileSystemOf(this.fd));
  }

  /** The file's path now, which follows renames. The kernel adds ` (deleted)` once that name is gone. */
  currentPath(): Promise<string> {
    return this.call(this.lanes.lookups, () => readlink(`/proc/self/fd/${this.fd}`));
  }

  /** The type of its file system, and its birth time and handle where the kernel gives them. */
  describe(): Promise<{ type: number; born: string | undefined; handle: string | undefined }> {
    const link = `/proc/self/fd/${this.fd}`;
    return this.call(this.lanes.lookups, async () => ({
      type: await fileSystemOf(this.fd),
      born: await birthTime(link),
      handle: (await fileHandle(link)) ?? undefined,
    }));
  }

  sync(): Promise<void> {
    return this.call(this.data.writes, () => fsync(this.fd));
  }

  syncData(): Promise<void> {
    return this.call(this.data.writes, () => fdatasync(this.fd));
  }

  /** A failure is reported only here, and not again by the next sync. */
  writeOut(offset: number, length: number): Promise<void> {
    return this.call(this.data.writes, () => writeOut(this.fd, offset, length));
  }

  truncate(sizeBytes: number): Promise<void> {
    return this.call(this.data.writes, () => ftruncate(this.fd, sizeBytes));
  }

  chmod(mode: number): Promise<void> {
    return this.call(this.data.writes, () => fchmod(this.fd, mode));
  }

  chown(uid: number, gid: number): Promise<void> {
    return this.call(this.data.writes, () => fchown(this.fd, uid, gid));
  }

  /** Reserves the file's space without writing it. Returns false where the file system cannot. */
  allocate(bytes: number, offset = 0): Promise<boolean> {
    return this.call(this.data.writes, () => allocate(this.fd, bytes, offset));
  }

  /** Makes a range read as zeroes without writing them. Returns false where the storage cannot. */
  zeroRange(offset: number, length: number, punchHole: boolean): Promise<boolean> {
    return this.call(this.data.writes, () => zeroRange(this.fd, offset, length, punchHole));
  }

  seek(offset: number, to: 'end' | 'data' | 'hole'): Promise<number> {
    return this.call(this.data.reads, () => seek(this.fd, offset, to));
  }

  dropCachedPages(): Promise<void> {
    return this.call(this.data.reads, () => dropCachedPages(this.fd));
  }

  tryLockByte(byte: number, type: 'shared' | 'exclusive' | 'none'): Promise<boolean> {
    return this.call(this.lanes.lookups, () => tryLockByte(this.fd, byte, type));
  }

  isByteLockedByOther(byte: number): Promise<boolean> {
    return this.call(this.lanes.lookups, () => isByteLockedByOther(this.fd, byte));
  }

  /** Does not wait for calls that are under way, since they may hang. The file is then closed after the last of them. */
  close(): Promise<void> {
    const closing = this.closeWhenIdle();
    if (this.calls === 0) return closing;
    closing.catch(ignore);
    return Promise.resolve();
  }

  /** The kernel reuses a closed descriptor's number, so a call that was still waiting would act on another file. */
  closeWhenIdle(): Promise<void> {
    return (this.closing ??= new Promise<void>((resolve) => {
      if (this.calls === 0) resolve();
      else this.onIdle = resolve;
    }).then(() => this.lanes[this.isWritable ? 'handles' : 'lookups'].run(() => close(this.fd))));
  }

  private call<T>(lane: Lane, call: () => Promise<T>): Promise<T> {
    if (this.closing) return Promise.reject(new IoError('EBADF', 'EBADF: the file was closed'));
    this.calls++;
    const running = lane.run(call);
    running.then(this.noteEnd, this.noteEnd);
    return running;
  }

  /** A call that its batch did not do in full is made again by itself, which also gives the error if there is one. */
  private batch(operation: Operation, buffer: Buffer, position: number, onError: () => void): Promise<void> {
    const isWrite = operation === 'cached-write';
    const alone = (): Promise<void> => (isWrite ? this.write(buffer, position) : this.read(buffer, position));
    if (this.closing || buffer.length > LARGEST_BATCHED_BYTES) return alone();
    return new Promise((resolve) => {
      const end = (result: number): void => {
        if (result < 0) onError();
        resolve(result === buffer.length ? undefined : alone());
        this.noteEnd();
      };
      this.calls++;
      (isWrite ? this.data.batchedWrites : this.data.batchedReads).add({
        operation,
        fd: this.fd,
        buffer,
        position,
        end,
      });
    });
  }

  private readonly noteEnd = (): void => {
    if (--this.calls === 0) this.onIdle();
  };
}

async function fileSystemOf(fd: number): Promise<number> {
  return (await statfs(`/proc/self/fd/${fd}`)).type >>> 0;
}

function laneForOpening(flags: number): PathLane {
  if (flags & (O_CREAT | O_TRUNC)) return 'changes';
  return flags & (O_RDWR | O_WRONLY) ? 'handles' : 'lookups';
}

async function openAndStat(
  path: string,
  flags: number,
  mode?: number,
): Promise<{ fd: number; opened: fs.BigIntStats }> {
  const fd = await open(path, flags, mode);
  try {
    return { fd, opened: await fstat(fd, { bigint: true }) };
  } catch (error) {
    await close(fd).catch(ignore);
    throw error;
  }
}

type Transfer = (
  fd: number,
  buffer: Buffer,
  at: number,
  length: number,
  position: number,
  done: (error: Error | null, bytes: number) => void,
) => void;

function transferFully(transfer: Transfer, fd: number, buffer: Buffer, position: number): Promise<void> {
  return new Promise((resolve, reject) => {
    const continueAt = (at: number): void => {
      if (at === buffer.length) return resolve();
      transfer(fd, buffer, at, buffer.length - at, position + at, (error, bytes) => {
        if (error) reject(error);
        else if (bytes === 0) reject(new IoError('EIO', `the file ends early, at byte ${position + at}`));
        else continueAt(at + bytes);
      });
    };
    continueAt(0);
  });
}
