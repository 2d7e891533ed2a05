import { BLOCK_BYTES } from './files.js';
import { addressOf } from './syscalls.js';
import { KiB, MiB, roundUp } from './units.js';

/** The part of `memory` that direct I/O accepts, which is one block shorter. */
function align(memory: Buffer): Buffer {
  const start = Number(-addressOf(memory) & BigInt(BLOCK_BYTES - 1));
  return memory.subarray(start, start + memory.length - BLOCK_BYTES);
}

function allocateAligned(bytes: number): Buffer {
  return align(Buffer.alloc(bytes + BLOCK_BYTES));
}

/** Never written to. */
export const ZEROES = allocateAligned(4 * MiB);

const MOST_IDLE_BYTES = 48 * MiB;
const idleBySize = new Map<number, Buffer[]>();
const withheld = new WeakSet<ArrayBufferLike>();
let idleBytes = 0;

function sizeClass(bytes: number): number {
  return bytes <= BLOCK_BYTES ? BLOCK_BYTES : 2 ** (32 - Math.clz32(bytes - 1));
}

/**
 * An aligned buffer of arbitrary contents and at least this length. Buffers are shared by all disks and reused,
 * because fresh ones cost a page fault for every block. One that is never given back is simply collected.
 */
export function borrow(bytes: number): Buffer {
  const buffer = idleBySize.get(sizeClass(bytes))?.pop();
  if (buffer) idleBytes -= buffer.length;
  return buffer ?? allocateAligned(sizeClass(bytes));
}

/** For memory that an abandoned write may still send, and that must therefore never hold another disk's data. */
export function withhold(buffer: Buffer): void {
  withheld.add(buffer.buffer);
}

export function giveBack(buffer: Buffer): void {
  if (idleBytes + buffer.length > MOST_IDLE_BYTES || withheld.has(buffer.buffer)) return;
  idleBytes += buffer.length;
  const idle = idleBySize.get(buffer.length);
  if (idle) idle.push(buffer);
  else idleBySize.set(buffer.length, [buffer]);
}

export function front(buffer: Buffer, bytes: number): Buffer {
  return bytes === buffer.length ? buffer : buffer.subarray(0, bytes);
}

/** Borrows a buffer for as long as `use` runs. */
export async function withAligned<T>(bytes: number, use: (buffer: Buffer) => Promise<T>): Promise<T> {
  const buffer = borrow(bytes);
  try {
    return await use(front(buffer, bytes));
  } finally {
    giveBack(buffer);
  }
}

const SLAB_BYTES = 128 * KiB;
let slab: Buffer = Buffer.alloc(0);
let slabUsedBytes = 0;

/** An aligned buffer of arbitrary contents, to keep. Small ones share an allocation, which costs less than each its own. */
export function allocateForRead(bytes: number): Buffer {
  if (bytes > SLAB_BYTES / 4) return align(Buffer.allocUnsafeSlow(bytes + BLOCK_BYTES));
  if (slabUsedBytes + bytes > slab.length) {
    slab = align(Buffer.allocUnsafeSlow(SLAB_BYTES + BLOCK_BYTES));
    slabUsedBytes = 0;
  }
  const start = slabUsedBytes;
  slabUsedBytes += roundUp(bytes, BLOCK_BYTES);
  return slab.subarray(start, start + bytes);
}

/** Writes an integer below 2^53 without the cost of a BigInt. */
export function writeUint64(buffer: Buffer, value: number, at: number): void {
  buffer.writeUInt32BE(Math.floor(value / 2 ** 32), at);
  buffer.writeUInt32BE(value >>> 0, at + 4);
}

/** Exact below 2^53. Larger values come back rounded, and so still fail every bounds check. */
export function readUint64(buffer: Buffer, at: number): number {
  return buffer.readUInt32BE(at) * 2 ** 32 + buffer.readUInt32BE(at + 4);
}
