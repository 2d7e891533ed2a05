/** The Linux calls that Node lacks, through koffi. Those that can wait on storage run in the thread pool. */
import { constants } from 'node:fs';
import koffi from 'koffi';
import { errorCode, ignore, systemError } from '../util/errors.js';
import { THREADS } from './lane.js';

type NativeFunction = ReturnType<typeof libc.func>;

try {
  // koffi fails a call when 256 are in flight. Lanes may let one more through when every thread is busy.
  koffi.config({ max_async_calls: Math.min(2 * THREADS, 4000) });
} catch {
  // A program that embeds Forebay has loaded a library with koffi already, which fixes the settings.
}

const libc = koffi.load(null);
const native = {
  lseek: libc.func('int64_t lseek(int, int64_t, int)'),
  fallocate: libc.func('int fallocate(int, int, int64_t, int64_t)'),
  fcntl: libc.func('int fcntl(int, int, void *)'),
  setFlags: libc.func('int fcntl(int, int, long)'),
  fadvise: libc.func('int posix_fadvise(int, int64_t, int64_t, int)'),
  syncRange: libc.func('int sync_file_range(int, int64_t, int64_t, unsigned int)'),
  madvise: libc.func('int madvise(void *, size_t, int)'),
  nameToHandle: libc.func('int name_to_handle_at(int, const char *, void *, void *, int)'),
  syscall: libc.func('long syscall(long, uint64_t, uint64_t, uint64_t, uint64_t, uint64_t)'),
  ringSetup: libc.func('long syscall(long, unsigned int, void *)'),
  ringEnter: libc.func('long syscall(long, int, unsigned int, unsigned int, unsigned int, size_t, size_t)'),
  mmap: libc.func('void *mmap(void *, size_t, int, int, int, int64_t)'),
  statx: libc.func('long syscall(long, int, const char *, int, unsigned int, void *)'),
  adjtimex: libc.func('int adjtimex(void *)'),
  exit: libc.func('void _exit(int)'),
};

const SEEK = { end: 2, data: 3, hole: 4 };
const FALLOC_FL_KEEP_SIZE = 0x01;
const FALLOC_FL_PUNCH_HOLE = 0x02;
const FALLOC_FL_ZERO_RANGE = 0x10;
const F_SETFL = 4;
const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;
const LOCK_TYPE = { shared: 0, exclusive: 1, none: 2 };
const POSIX_FADV = { random: 1, dontNeed: 4 };
/** `SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER` */
const WRITE_AND_WAIT = 6;
export const RWF_NOWAIT = 8;
const MADV = { dontNeed: 4, hugePage: 14 };

function call(name: keyof typeof native, ...parameters: unknown[]): Promise<number> {
  const target: NativeFunction = native[name];
  return new Promise((resolve, reject) => {
    target.async(...parameters, (failure: Error | null, result: number | bigint) => {
      if (failure) return reject(failure);
      if (result >= 0) return resolve(Number(result));
      reject(systemError(koffi.errno(), name));
    });
  });
}

export function seek(fd: number, offset: number, to: keyof typeof SEEK): Promise<number> {
  return call('lseek', fd, offset, SEEK[to]);
}

/** Makes a range read as zeroes without writing them. Returns false where the storage cannot. */
export function zeroRange(fd: number, offset: number, length: number, punchHole: boolean): Promise<boolean> {
  return fallocate(fd, FALLOC_FL_KEEP_SIZE | (punchHole ? FALLOC_FL_PUNCH_HOLE : FALLOC_FL_ZERO_RANGE), offset, length);
}

async function fallocate(fd: number, mode: number, offset: number, length: number): Promise<boolean> {
  try {
    await call('fallocate', fd, mode, offset, length);
    return true;
  } catch (error) {
    if (['ENOTSUP', 'ENOSYS', 'EINVAL', 'ENODEV'].includes(errorCode(error) ?? '')) return false;
    throw error;
  }
}

/** Reserves a file's space without writing it. Returns false where the file system cannot. */
export function allocate(fd: number, bytes: number, offset = 0): Promise<boolean> {
  return fallocate(fd, 0, offset, bytes);
}

/** A 64-bit little-endian `struct flock` for one byte. */
function describeLock(byte: number, type: keyof typeof LOCK_TYPE): Buffer {
  const flock = Buffer.alloc(32);
  flock.writeInt16LE(LOCK_TYPE[type], 0);
  flock.writeBigInt64LE(BigInt(byte), 8);
  flock.writeBigInt64LE(1n, 16);
  return flock;
}

/** Sets an open-file-description lock on one byte. It lasts until it is set to `none` or the descriptor is closed. */
export async function tryLockByte(fd: number, byte: number, type: keyof typeof LOCK_TYPE): Promise<boolean> {
  try {
    await call('fcntl', fd, F_OFD_SETLK, describeLock(byte, type));
    return true;
  } catch (error) {
    if (errorCode(error) === 'EAGAIN' || errorCode(error) === 'EACCES') return false;
    throw error;
  }
}

export async function isByteLockedByOther(fd: number, byte: number): Promise<boolean> {
  const flock = describeLock(byte, 'exclusive');
  await call('fcntl', fd, F_OFD_GETLK, flock);
  return flock.readInt16LE(0) !== LOCK_TYPE.none;
}

/** Forgets a file's clean cached pages, so that the next reads come from storage. */
export async function dropCachedPages(fd: number): Promise<void> {
  await call('fadvise', fd, 0, 0, POSIX_FADV.dontNeed);
}

/** Keeps reads through this descriptor from reading more of the file than they ask for. */
export async function forbidReadAhead(fd: number): Promise<void> {
  await call('fadvise', fd, 0, 0, POSIX_FADV.random);
}

/** Keeps reads through this descriptor from changing the file's access time. Only its owner may ask for that. */
export async function forbidAccessTimes(fd: number): Promise<void> {
  await call('setFlags', fd, F_SETFL, constants.O_NOATIME);
}

/** Sends a range's dirty pages to the storage, and waits until it has them. That does not make them durable. */
export async function writeOut(fd: number, offset: number, length: number): Promise<void> {
  await call('syncRange', fd, offset, length, WRITE_AND_WAIT).catch((error: unknown) => {
    if (errorCode(error) !== 'ENOSYS') throw error;
  });
}

/** Asks for huge pages behind an aligned buffer of zeroes. Where the kernel has none, nothing changes. */
export function preferHugePages(zeroes: Buffer): void {
  // Drop the small pages that the allocator may have touched already. They come back as huge pages of zeroes.
  if (native.madvise(zeroes, zeroes.length, MADV.hugePage) === 0) native.madvise(zeroes, zeroes.length, MADV.dontNeed);
}

const AT_FDCWD = -100;
const AT_SYMLINK_FOLLOW = 0x400;
const MAX_HANDLE_SZ = 128;

/** The kernel's handle for a file, or null where it gives none. */
export function fileHandle(path: string): Promise<string | null> {
  const handle = Buffer.alloc(8 + MAX_HANDLE_SZ);
  handle.writeUInt32LE(MAX_HANDLE_SZ);
  return call('nameToHandle', AT_FDCWD, path, handle, Buffer.alloc(8), AT_SYMLINK_FOLLOW).then(
    () => handle.toString('hex', 4, 8 + handle.readUInt32LE()),
    () => null,
  );
}

const STATX = { call: process.arch === 'x64' ? 332 : 291, bytes: 256, birthTimeFlag: 0x800, birthTimeAt: 80 };

/** When a file was made, if its file system says. Where it does not, Node's `stat` would give another time instead. */
export async function birthTime(path: string): Promise<string | undefined> {
  const found = Buffer.alloc(STATX.bytes);
  await call('statx', STATX.call, AT_FDCWD, path, 0, STATX.birthTimeFlag, found).catch(ignore);
  if (!(found.readUInt32LE() & STATX.birthTimeFlag)) return undefined;
  return `${found.readBigInt64LE(STATX.birthTimeAt)}.${found.readUInt32LE(STATX.birthTimeAt + 8)}`;
}

const AIO_CALLS =
  process.arch === 'x64' ? { setup: 206, events: 208, submit: 209 } : { setup: 0, events: 4, submit: 2 };
const ZERO_TIMEOUT = Buffer.alloc(16);

/** Linux's native asynchronous I/O. Each call but the first returns how many requests it dealt with: none on failure. */
export const asyncIo = {
  createQueue(requests: number): bigint {
    const id = Buffer.allocUnsafeSlow(8).fill(0);
    if (native.syscall(AIO_CALLS.setup, requests, addressOf(id), 0, 0, 0) !== 0)
      throw systemError(koffi.errno(), 'io_setup');
    return id.readBigUInt64LE();
  },
  submit(queue: bigint, count: number, pointers: Buffer): Promise<number> {
    return call('syscall', AIO_CALLS.submit, queue, count, addressOf(pointers), 0, 0).catch(() => 0);
  },
  /** Takes what has ended, without waiting. */
  collect(queue: bigint, most: number, events: Buffer): number {
    return Math.max(
      native.syscall(AIO_CALLS.events, queue, 0, most, addressOf(events), addressOf(ZERO_TIMEOUT)) as number,
      0,
    );
  },
  waitForAll(queue: bigint, count: number, events: Buffer): Promise<number> {
    return call('syscall', AIO_CALLS.events, queue, count, count, addressOf(events), 0).catch(() => 0);
  },
};

const RING_CALLS = { setUp: 425, enter: 426 };
const RING_GET_RESULTS = 1;
const MAP = { readAndWrite: 3, sharedAndPopulated: 0x8001, failed: 2n ** 64n - 1n };

/** The calls behind a `Ring`. An `enter` reports nothing, because the ring's indexes show what it has done. */
export const ringCalls = {
  setUp(entries: number, parameters: Uint32Array): number {
    const fd = native.ringSetup(RING_CALLS.setUp, entries, parameters) as number;
    if (fd < 0) throw systemError(koffi.errno(), 'io_uring_setup');
    // A system call filter may allow the one call and not the other.
    if (native.ringEnter(RING_CALLS.enter, fd, 0, 0, 0, 0, 0) !== 0) throw systemError(koffi.errno(), 'io_uring_enter');
    return fd;
  },
  map(fd: number, offset: number, bytes: number): ArrayBuffer {
    const memory: unknown = native.mmap(null, bytes, MAP.readAndWrite, MAP.sharedAndPopulated, fd, offset);
    if (koffi.address(memory) === MAP.failed) throw systemError(koffi.errno(), 'mmap');
    return koffi.view(memory, bytes);
  },
  enter(fd: number, calls: number): void {
    native.ringEnter(RING_CALLS.enter, fd, calls, 0, RING_GET_RESULTS, 0, 0);
  },
  enterAndWait(fd: number, calls: number, results: number): Promise<void> {
    return call('ringEnter', RING_CALLS.enter, fd, calls, results, RING_GET_RESULTS, 0, 0).then(ignore, ignore);
  },
};

const TIMEX_BYTES = 208;
const TIME_ERROR = 5;

/** Whether a time service steers the kernel's clock. With a `struct timex` of zeroes, the call changes nothing. */
export async function isClockSynchronised(): Promise<boolean> {
  return (await call('adjtimex', Buffer.alloc(TIMEX_BYTES))) !== TIME_ERROR;
}

export function addressOf(buffer: Buffer): bigint {
  return koffi.address(buffer);
}

/** Unlike `process.exit`, does not wait for threads that are stuck on a hung mount. */
export function exitAtOnce(status: number): void {
  native.exit(status);
}
