/** A record is one group commit: header blocks that describe it, then payload blocks. */
import { crc32 } from '@node-rs/crc32';
import { readUint64, writeUint64 } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import { MiB, roundUp } from '../util/units.js';
import { FRAME_BYTES, FrameKind, OVERLAPPING_VERSION, sealFrame } from './frame.js';

export const ENTRY_KINDS = ['write', 'zero', 'trim'] as const;
export type EntryKind = (typeof ENTRY_KINDS)[number];

/** One change in a record, or a piece of one. */
export interface Entry {
  readonly kind: EntryKind;
  readonly offset: number;
  readonly length: number;
  /** Where it starts in the record's payload. */
  readonly at: number;
}

export interface LogRecord {
  readonly sequence: number;
  /** The commit time. It never falls, so it runs ahead of a wall clock that was put back. */
  readonly timeMs: number;
  /** How far the commit time was ahead of the wall clock, if it was. See `dateOf`. */
  readonly leadSeconds?: number;
  /** Everything before this record must be durable in the image before any of it is issued. */
  readonly barrier: boolean;
  /** How many records just before it were not yet durable when it was issued, if any. See `durableMark`. */
  readonly overlap?: number;
  /** Where the header starts in the segment. */
  readonly position: number;
  readonly entries: readonly Entry[];
  /** One for each payload block, so that a small read from a large write verifies only what it needs. */
  readonly checksums: readonly number[];
}

export const MOST_ENTRIES = 1024;
export const MOST_PAYLOAD_BYTES = 4 * MiB;
export const LONGEST_ENTRY_BYTES = 2 ** 31;
export const SLOT_BYTES = 512;

const FIXED_BYTES = 32;
const ENTRY_BYTES = 16;
const BARRIER_FLAG = 1;
/** The lead takes the other 31 bits of the flag's word, which earlier releases write as 0 and do not read. */
export const MOST_LEAD_SECONDS = 2 ** 31 - 1;

/** What its owner's wall clock showed when it was committed. */
export function dateOf({ timeMs, leadSeconds = 0 }: Pick<LogRecord, 'timeMs' | 'leadSeconds'>): number {
  return timeMs - leadSeconds * 1000;
}

/** Every record below this sequence number was durable, in every replica, when this one was issued. */
export function durableMark({ sequence, overlap = 0 }: LogRecord): number {
  return sequence - overlap;
}

/**
 * The most payload that a writer puts into one record. It is small enough that a deep queue of large writes keeps
 * records in flight while more are on their way. Recovery looks this far past a broken record for the next one.
 */
export function largestPayloadBytes(segmentBytes: number): number {
  return Math.min(2 * MiB, segmentBytes / 4);
}

/** An entry's bytes in the payload. One without data takes a slot too, so the pool's size bounds the index's. */
export function entryPayloadBytes(kind: EntryKind, length: number): number {
  return kind === 'write' ? roundUp(length, SLOT_BYTES) : SLOT_BYTES;
}

/** What a record counts for in rates and dirty bytes. Zeroing or trimming costs a datastore about one small write. */
export function costBytes(record: LogRecord): number {
  let bytes = 0;
  for (const entry of record.entries) bytes += changeCostBytes(entry);
  return bytes;
}

export function changeCostBytes({ kind, length }: Pick<Entry, 'kind' | 'length'>): number {
  return kind === 'write' ? length : Math.min(length, BLOCK_BYTES);
}

export function descriptionBytes(entries: number, blocks: number): number {
  return FIXED_BYTES + entries * ENTRY_BYTES + blocks * 4;
}

export function headerBytes(entries: number, blocks: number): number {
  return roundUp(FRAME_BYTES + descriptionBytes(entries, blocks), BLOCK_BYTES);
}

export function payloadPosition(record: LogRecord): number {
  return record.position + headerBytes(record.entries.length, record.checksums.length);
}

export function endPosition(record: LogRecord): number {
  return payloadPosition(record) + record.checksums.length * BLOCK_BYTES;
}

/** The space that it takes in its segment, header and payload together. */
export function recordBytes(record: LogRecord): number {
  return endPosition(record) - record.position;
}

export function blockChecksum(buffer: Buffer, at: number): number {
  return crc32(new Uint8Array(buffer.buffer, buffer.byteOffset + at, BLOCK_BYTES));
}

/** Writes all that is known of a record but its payload, and returns the length. Headers and summaries hold these. */
export function describeRecord(record: LogRecord, buffer: Buffer, start: number): number {
  writeUint64(buffer, record.sequence, start);
  writeUint64(buffer, record.timeMs, start + 8);
  buffer.writeUInt32BE(2 * (record.leadSeconds ?? 0) + (record.barrier ? BARRIER_FLAG : 0), start + 16);
  buffer.writeUInt32BE(record.position, start + 20);
  buffer.writeUInt16BE(record.overlap ?? 0, start + 24);
  buffer.writeUInt16BE(record.entries.length, start + 26);
  let at = buffer.writeUInt32BE(record.checksums.length, start + 28);
  for (const entry of record.entries) {
    buffer.writeUInt32BE(ENTRY_KINDS.indexOf(entry.kind) + 1, at);
    buffer.writeUInt32BE(entry.length, at + 4);
    writeUint64(buffer, entry.offset, at + 8);
    at += ENTRY_BYTES;
  }
  for (const checksum of record.checksums) at = buffer.writeUInt32BE(checksum, at);
  return at - start;
}

/** Fills in a record's header at the start of a buffer. */
export function sealHeader(record: LogRecord, buffer: Buffer, stamp: Buffer): void {
  const bodyBytes = describeRecord(record, buffer, FRAME_BYTES);
  buffer.fill(0, FRAME_BYTES + bodyBytes, payloadPosition(record) - record.position);
  sealFrame(buffer, FrameKind.record, stamp, bodyBytes, record.overlap ? OVERLAPPING_VERSION : undefined);
}

/** Reads descriptions that lie end to end, from the given sequence number on. Stops at one that makes no sense. */
export function* readDescriptions(buffer: Buffer, fromSequence = 0): Generator<LogRecord> {
  for (let start = 0; start + FIXED_BYTES <= buffer.length;) {
    const end = start + descriptionBytes(buffer.readUInt16BE(start + 26), buffer.readUInt32BE(start + 28));
    if (end > buffer.length) return;
    if (readUint64(buffer, start) >= fromSequence) {
      const record = readDescription(buffer, start, end);
      if (!record) return;
      yield record;
    }
    start = end;
  }
}

function readDescription(buffer: Buffer, start: number, end: number): LogRecord | undefined {
  const entries: Entry[] = [];
  let at = start + FIXED_BYTES;
  let payloadBytes = 0;
  for (let left = buffer.readUInt16BE(start + 26); left > 0; left--, at += ENTRY_BYTES) {
    const kind = ENTRY_KINDS[buffer.readUInt32BE(at) - 1];
    const length = buffer.readUInt32BE(at + 4);
    if (kind === undefined || length === 0) return undefined;
    entries.push({ kind, offset: readUint64(buffer, at + 8), length, at: payloadBytes });
    payloadBytes += entryPayloadBytes(kind, length);
  }
  const checksums: number[] = [];
  for (; at < end; at += 4) checksums.push(buffer.readUInt32BE(at));
  if (checksums.length !== Math.ceil(payloadBytes / BLOCK_BYTES)) return undefined;
  const flags = buffer.readUInt32BE(start + 16);
  const overlap = buffer.readUInt16BE(start + 24);
  return {
    sequence: readUint64(buffer, start),
    timeMs: readUint64(buffer, start + 8),
    ...(flags > BARRIER_FLAG && { leadSeconds: flags >>> 1 }),
    barrier: (flags & BARRIER_FLAG) !== 0,
    ...(overlap > 0 && { overlap }),
    position: buffer.readUInt32BE(start + 20),
    entries,
    checksums,
  };
}
