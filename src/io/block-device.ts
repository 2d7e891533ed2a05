import { IoError } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import { formatRange, KiB, pieces } from '../util/units.js';
import { ZEROES } from './buffers.js';

/** A run of bytes that are stored alike. */
export interface Extent {
  length: number;
  /** Takes no space. */
  hole: boolean;
  /** Known to read as zeroes. */
  zero: boolean;
}

/**
 * A disk of fixed size: the one seam between Forebay's parts. Any alignment works. Calls may run at once; changes
 * that overlap while both are running land in either order. A range past the end fails with `EINVAL`.
 */
export interface BlockDevice {
  readonly sizeBytes: number;
  /** How many calls are worth having in flight at once. */
  readonly concurrency: number;
  /**
   * The caller owns the buffer, and may keep it, change it or `giveBack` it. If the buffer is part of borrowed memory, the
   * caller owns all of that: no other result shares it, and no read that timed out can still land in it.
   */
  read(offset: number, length: number): Promise<Buffer>;
  /** The caller may reuse `data` once the call has ended, in success or failure. */
  write(offset: number, data: Buffer): Promise<void>;
  /** Makes the range read as zeroes and keeps it allocated. */
  zero(offset: number, length: number): Promise<void>;
  /** Makes the range read as zeroes and frees its space where that is possible. */
  trim(offset: number, length: number): Promise<void>;
  /**
   * Makes every change that has ended durable, ahead of any that starts after this call has ended. After a failure,
   * all changes since the last good flush must be made again: a second flush that succeeds says nothing about them.
   */
  flush(): Promise<void>;
  /**
   * For a device with a cache of its own: passes what was written to a range on to the storage now, and not with the next
   * flush. A failure counts like that of a flush.
   */
  readonly writeOut?: (offset: number, length: number) => Promise<void>;
  /** Describes the start of a non-empty range, in at least one extent and at most `limit`. */
  extents(offset: number, length: number, limit: number): Promise<Extent[]>;
  close(): Promise<void>;
}

export type ReadableDevice = Pick<BlockDevice, 'sizeBytes' | 'read' | 'extents'>;

export function readOnly(device: ReadableDevice): BlockDevice {
  const refuse = (): Promise<never> => Promise.reject(new IoError('EPERM', 'this is read-only'));
  return {
    sizeBytes: device.sizeBytes,
    concurrency: 64,
    read: (offset, length) => device.read(offset, length),
    extents: (offset, length, limit) => device.extents(offset, length, limit),
    write: refuse,
    zero: refuse,
    trim: refuse,
    flush: () => Promise.resolve(),
    close: () => Promise.resolve(),
  };
}

export function checkRange(device: Pick<BlockDevice, 'sizeBytes'>, offset: number, length: number): void {
  if (offset >= 0 && length >= 0 && offset + length <= device.sizeBytes) return;
  throw new IoError('EINVAL', `${formatRange(offset, length)} lie outside a disk of ${device.sizeBytes} bytes`);
}

/** A read that comes meanwhile waits for one such piece at most. */
const WRITE_OUT_PIECE_BYTES = 256 * KiB;

/** Passes a range that was written on to the storage, one piece after the other. */
export async function writeOutInPieces(device: BlockDevice, offset: number, length: number): Promise<void> {
  for (const [at, bytes] of pieces(offset, length, WRITE_OUT_PIECE_BYTES)) await device.writeOut?.(at, bytes);
}

const longZeroings = new WeakMap<BlockDevice, Semaphore>();

/**
 * Writes zeroes, for storage that has no faster way to zero a range. Long ranges take turns, because side by side they
 * would all end late, and a device that is working would look like one that hangs.
 */
export async function writeZeroes(device: BlockDevice, offset: number, length: number): Promise<void> {
  if (length <= ZEROES.length) return device.write(offset, ZEROES.subarray(0, length));
  const turns = longZeroings.get(device) ?? new Semaphore();
  longZeroings.set(device, turns);
  await turns.take(async () => {
    for (const [at, bytes] of pieces(offset, length, ZEROES.length)) await writeZeroes(device, at, bytes);
  });
}

/** Cuts a range into the whole blocks in its middle and the partial blocks at its ends, if there are any. */
export function splitAtBlocks(
  offset: number,
  length: number,
  blockBytes: number,
): { offset: number; length: number; whole: boolean }[] {
  const end = offset + length;
  const first = Math.min(Math.ceil(offset / blockBytes) * blockBytes, end);
  const last = Math.max(end - (end % blockBytes), first);
  return [
    { offset, length: first - offset, whole: false },
    { offset: first, length: last - first, whole: true },
    { offset: last, length: end - last, whole: false },
  ].filter((part) => part.length > 0);
}

/** Adds an extent to a list, merging it with the last one if they are alike. */
export function appendExtent(extents: Extent[], length: number, kind: Omit<Extent, 'length'>): void {
  const last = extents.at(-1);
  if (last?.hole === kind.hole && last.zero === kind.zero) last.length += length;
  else if (length > 0) extents.push({ length, hole: kind.hole, zero: kind.zero });
}

export const DATA = { hole: false, zero: false };
export const HOLE = { hole: true, zero: true };
export const ALLOCATED_ZEROES = { hole: false, zero: true };
