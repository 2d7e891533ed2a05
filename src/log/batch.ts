/** Turns waiting changes into the contents of one record. */
import { borrow } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { Queue } from '../util/queue.js';
import { roundDown } from '../util/units.js';
import {
  blockChecksum,
  entryPayloadBytes,
  headerBytes,
  LONGEST_ENTRY_BYTES,
  MOST_ENTRIES,
  type Entry,
  type EntryKind,
} from './record.js';

/** A change that waits to be logged. A large one is spread over several records. */
export interface Change {
  readonly kind: EntryKind;
  readonly offset: number;
  readonly length: number;
  readonly data: Buffer | undefined;
  readonly arrivedMs: number;
  /** How much of it is in records so far. */
  takenBytes: number;
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

export interface Batch {
  readonly entries: Entry[];
  /** The change that each entry comes from. */
  readonly changes: Change[];
  readonly checksums: number[];
  /** The whole record, with its header still to be filled in. It is borrowed. */
  readonly buffer: Buffer;
}

/**
 * Takes as much from the front of the queue as fits. A change leaves the queue with its last piece.
 * @param changes an empty list that receives them, so that the caller can fail them if this throws
 */
export function takeBatch(queue: Queue<Change>, mostPayloadBytes: number, changes: Change[]): Batch {
  const entries: Entry[] = [];
  let at = 0;
  for (let change; (change = queue.peek()) && entries.length < MOST_ENTRIES && at < mostPayloadBytes;) {
    const { kind } = change;
    const offset = change.offset + change.takenBytes;
    const left = change.length - change.takenBytes;
    const most = kind === 'write' ? mostPayloadBytes - at : LONGEST_ENTRY_BYTES;
    // Cuts fall between the guest's blocks, so that a crash never leaves half of one.
    const length = left <= most ? left : roundDown(offset + most, BLOCK_BYTES) - offset;
    if (length <= 0) break;
    entries.push({ kind, offset, length, at });
    changes.push(change);
    at += entryPayloadBytes(kind, length);
    change.takenBytes += length;
    if (length === left) queue.shift();
  }
  const blocks = Math.ceil(at / BLOCK_BYTES);
  const start = headerBytes(entries.length, blocks);
  const buffer = borrow(start + blocks * BLOCK_BYTES);
  return { entries, changes, checksums: fillPayload(entries, changes, buffer, start), buffer };
}

/** Copies the data into a record's buffer from `start` on, and returns the blocks' checksums. */
function fillPayload(entries: Entry[], changes: Change[], buffer: Buffer, start: number): number[] {
  let filled = start;
  entries.forEach((entry, index) => {
    const { data, offset } = changes[index]!;
    if (!data) return;
    // The buffer is shared between disks, so what it held must not reach this one's log as padding.
    if (filled < start + entry.at) buffer.fill(0, filled, start + entry.at);
    const from = entry.offset - offset;
    buffer.set(entry.length === data.length ? data : data.subarray(from, from + entry.length), start + entry.at);
    filled = start + entry.at + entry.length;
  });
  if (filled < buffer.length) buffer.fill(0, filled);
  const checksums: number[] = [];
  for (let at = start; at < buffer.length; at += BLOCK_BYTES) checksums.push(blockChecksum(buffer, at));
  return checksums;
}
