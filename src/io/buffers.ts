/** Memory for direct I/O, which all disks share and reuse. */
import { assert } from '../util/errors.js';
import { MiB } from '../util/units.js';
import { BLOCK_BYTES } from './files.js';
import { addressOf, preferHugePages } from './syscalls.js';

const HUGE_PAGE_BYTES = 2 * MiB;

/**
 * Direct I/O accepts only memory that starts on a block. A device takes a large transfer faster from huge pages than
 * from hundreds of scattered ones.
 */
function allocateAligned(bytes: number): Buffer {
  const alignment = bytes % HUGE_PAGE_BYTES === 0 ? HUGE_PAGE_BYTES : BLOCK_BYTES;
  const memory = Buffer.alloc(bytes + alignment);
  const start = Number(-addressOf(memory) & BigInt(alignment - 1));
  const aligned = memory.subarray(start, start + bytes);
  if (alignment === HUGE_PAGE_BYTES) preferHugePages(aligned);
  return aligned;
}

/** Never written to. */
export const ZEROES = allocateAligned(4 * MiB);

interface Memory {
  readonly whole: Buffer;
  isBorrowed: boolean;
}

const MOST_IDLE_BYTES = 48 * MiB;
const reusable = new WeakMap<ArrayBufferLike, Memory>();
/** `idle[n]` holds the unused buffers of 2 ** n bytes. */
const idle: Memory[][] = Array.from({ length: 33 }, () => []);
let idleBytes = 0;

function powerFor(bytes: number): number {
  return 32 - Math.clz32(Math.max(bytes, BLOCK_BYTES) - 1);
}

/**
 * Gives an aligned buffer that may still hold another disk's data. Buffers are reused because fresh ones cost a page fault
 * for every block and a full garbage collection for every 64 MiB. One that is never given back is simply collected.
 */
export function borrow(bytes: number): Buffer {
  const power = powerFor(bytes);
  let memory = idle[power]!.pop();
  if (memory) {
    idleBytes -= memory.whole.length;
    memory.isBorrowed = true;
  } else {
    memory = { whole: allocateAligned(2 ** power), isBorrowed: true };
    reusable.set(memory.whole.buffer, memory);
  }
  return bytes === memory.whole.length ? memory.whole : memory.whole.subarray(0, bytes);
}

/** Ends the use of all the borrowed memory that a buffer lies in. Any other buffer is left alone. */
export function giveBack(buffer: Buffer): void {
  const memory = reusable.get(buffer.buffer);
  if (!memory) return;
  assert(memory.isBorrowed, 'a buffer is given back once');
  memory.isBorrowed = false;
  idle[powerFor(memory.whole.length)]!.push(memory);
  idleBytes += memory.whole.length;
  while (idleBytes > MOST_IDLE_BYTES) idleBytes -= idle.findLast((it) => it.length > 0)!.pop()!.whole.length;
}

/** Keeps borrowed memory from ever being reused. An abandoned write may still send it, and must not send other data. */
export function withhold(buffer: Buffer): void {
  reusable.delete(buffer.buffer);
}

/** Borrows a buffer for as long as `use` runs. */
export async function withAligned<T>(bytes: number, use: (buffer: Buffer) => Promise<T>): Promise<T> {
  const buffer = borrow(bytes);
  try {
    return await use(buffer);
  } finally {
    giveBack(buffer);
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
