import { BLOCK_BYTES } from './files.js';
import { addressOf } from './syscalls.js';
import { MiB } from './units.js';

/** A buffer that direct I/O accepts. It starts as zeroes. */
export function allocateAligned(bytes: number): Buffer {
  const memory = Buffer.alloc(bytes + BLOCK_BYTES);
  const start = Number(-addressOf(memory) & BigInt(BLOCK_BYTES - 1));
  return memory.subarray(start, start + bytes);
}

/** Never written to. */
export const ZEROES = allocateAligned(4 * MiB);

const MOST_IDLE_BYTES = 48 * MiB;
const idleBySize = new Map<number, Buffer[]>();
let idleBytes = 0;

/**
 * Lends an aligned buffer of arbitrary contents for as long as `use` runs. Buffers are shared by all disks and
 * reused, because fresh ones cost a page fault for every block.
 */
export async function withAligned<T>(bytes: number, use: (buffer: Buffer) => Promise<T>): Promise<T> {
  const size = 2 ** Math.ceil(Math.log2(Math.max(bytes, BLOCK_BYTES)));
  let idle = idleBySize.get(size);
  if (!idle) idleBySize.set(size, (idle = []));
  if (idle.length > 0) idleBytes -= size;
  const buffer = idle.pop() ?? allocateAligned(size);
  try {
    return await use(bytes === size ? buffer : buffer.subarray(0, bytes));
  } finally {
    if (idleBytes + size <= MOST_IDLE_BYTES) {
      idleBytes += size;
      idle.push(buffer);
    }
  }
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
