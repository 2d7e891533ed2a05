/**
 * Reads what the page cache holds, on the main thread. That saves a trip through the thread pool, which costs more than
 * all the rest of a small read. It is the one storage call that is made there, so it must never need the device, which may
 * hang. `RWF_NOWAIT` alone does not ensure that, since it still starts a read of what is missing.
 */
import koffi from 'koffi';
import { KiB } from '../util/units.js';
import { addressOf, RWF_NOWAIT } from './syscalls.js';

const libc = koffi.load(null);
const native = {
  cachestat: libc.func('long syscall(long, int, void *, void *, unsigned int)'),
  preadv2: libc.func('long syscall(long, int, void *, int, int64_t, int64_t, int)'),
  getpagesize: libc.func('int getpagesize()'),
};

const CALLS = { cachestat: 451, preadv2: process.arch === 'x64' ? 327 : 286 };
const PAGE_BYTES = native.getpagesize() as number;
/** A larger copy is worth a thread of its own. */
const LARGEST_BYTES = 128 * KiB;

/** A `struct cachestat_range`, a `struct cachestat` and a `struct iovec`. */
const range = new Uint32Array(4);
const counts = new Uint32Array(10);
const target = new BigUint64Array(2);
/** Linux has `cachestat` from 6.5 on, and a system call filter may forbid it. */
let canCount = true;

/** Turns false at the first read that finds the kernel unable. */
export function canReadFromMemory(): boolean {
  return canCount;
}

/** Gives whether it filled the buffer. The file must have been prepared as `Descriptor.allowReadsFromMemory` does. */
export function readIfInMemory(fd: number, buffer: Buffer, position: number): boolean {
  const { length } = buffer;
  if (!canCount || length > LARGEST_BYTES) return false;
  range[0] = position;
  range[1] = position / 2 ** 32;
  range[2] = length;
  canCount = native.cachestat(CALLS.cachestat, fd, range, counts, 0) === 0;
  const pages = Math.ceil((position + length) / PAGE_BYTES) - Math.floor(position / PAGE_BYTES);
  if (!canCount || counts[0] !== pages) return false;
  target[0] = addressOf(buffer);
  target[1] = BigInt(length);
  return native.preadv2(CALLS.preadv2, fd, target, 1, position, 0, RWF_NOWAIT) === length;
}
