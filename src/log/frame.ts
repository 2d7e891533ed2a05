/** The checksummed envelope around everything that a log or a journal stores. `docs/formats.md` has the layout. */
import { crc32 } from '@node-rs/crc32';
import { FIRST_FORMAT_VERSION, refuseNewerVersion } from '../util/format.js';

export const FrameKind = {
  record: 1,
  summary: 2,
  head: 3,
  checkpoint: 4,
  fence: 5,
  issued: 6,
  commit: 7,
  chunk: 8,
} as const;
export type FrameKind = (typeof FrameKind)[keyof typeof FrameKind];

export const FRAME_BYTES = 56;
/** The version of a record's header if other records were in flight before it. Version 1 would take those for durable. */
export const OVERLAPPING_VERSION = 2;
const MAGIC = 0x46424c47; // FBLG
const AT = { checksum: 0, magic: 4, version: 8, kind: 10, stamp: 12, bodyBytes: 52 };

/**
 * The stamp binds a frame to one use of one file. Old frames in a recycled segment do not match, because they have another
 * segment number. A guest's data cannot pass for a frame, because the guest never sees the epoch's key.
 */
export function makeStamp(diskId: string, epoch: { number: number; key: string }, segment: number): Buffer {
  const stamp = Buffer.alloc(AT.bodyBytes - AT.stamp);
  stamp.write(diskId, 0, 16, 'hex');
  stamp.write(epoch.key, 16, 16, 'hex');
  stamp.writeUInt32BE(epoch.number, 32);
  stamp.writeUInt32BE(segment, 36);
  return stamp;
}

/** Completes a frame at the start of `buffer`, whose body is already in place at `FRAME_BYTES`. */
export function sealFrame(
  buffer: Buffer,
  kind: FrameKind,
  stamp: Buffer,
  bodyBytes: number,
  version = FIRST_FORMAT_VERSION,
): void {
  buffer.writeUInt32BE(MAGIC, AT.magic);
  buffer.writeUInt16BE(version, AT.version);
  buffer.writeUInt16BE(kind, AT.kind);
  buffer.set(stamp, AT.stamp);
  buffer.writeUInt32BE(bodyBytes, AT.bodyBytes);
  buffer.writeUInt32BE(crc32(buffer.subarray(AT.magic, FRAME_BYTES + bodyBytes)), AT.checksum);
}

/** The version of the frame that was begun here, or 0 if none was. The frame may not be whole. */
export function begunVersion(buffer: Buffer, at: number, kind: FrameKind, stamp: Buffer): number {
  if (!isStamped(buffer, at, stamp) || buffer.readUInt16BE(at + AT.kind) !== kind) return 0;
  const version = buffer.readUInt16BE(at + AT.version);
  return version <= newestVersionOf(kind) ? version : 0;
}

/** The length that the frame at the start of a buffer claims to have. Nothing is checked. */
export function claimedFrameBytes(buffer: Buffer): number {
  return FRAME_BYTES + buffer.readUInt32BE(AT.bodyBytes);
}

/** The body of the frame at `at`, if there is a whole one of this kind and stamp. */
export function openFrame(buffer: Buffer, at: number, kind: FrameKind, stamp: Buffer): Buffer | undefined {
  return begunVersion(buffer, at, kind, stamp) > 0 ? wholeBody(buffer, at) : undefined;
}

/**
 * Fails if a newer Forebay wrote this frame. The stamp must match, or it could be a guest's data. So must the checksum, or
 * the version could merely be damaged.
 */
export function refuseNewerFrame(path: string, buffer: Buffer, at: number, stamp: Buffer): void {
  if (!isStamped(buffer, at, stamp)) return;
  const version = buffer.readUInt16BE(at + AT.version);
  const newest = newestVersionOf(buffer.readUInt16BE(at + AT.kind));
  if (version > newest && wholeBody(buffer, at)) refuseNewerVersion(path, version, newest);
}

/** The disk that the frame at the start of a block says it belongs to. Nothing else of the frame is checked. */
export function diskIdIn(block: Buffer): string | undefined {
  return block.readUInt32BE(AT.magic) === MAGIC ? block.toString('hex', AT.stamp, AT.stamp + 16) : undefined;
}

function newestVersionOf(kind: number): number {
  return kind === FrameKind.record ? OVERLAPPING_VERSION : FIRST_FORMAT_VERSION;
}

function isStamped(buffer: Buffer, at: number, stamp: Buffer): boolean {
  return (
    at + FRAME_BYTES <= buffer.length &&
    buffer.readUInt32BE(at + AT.magic) === MAGIC &&
    stamp.compare(buffer, at + AT.stamp, at + AT.bodyBytes) === 0
  );
}

function wholeBody(buffer: Buffer, at: number): Buffer | undefined {
  const end = at + FRAME_BYTES + buffer.readUInt32BE(at + AT.bodyBytes);
  if (end > buffer.length) return undefined;
  if (crc32(buffer.subarray(at + AT.magic, end)) !== buffer.readUInt32BE(at + AT.checksum)) return undefined;
  return buffer.subarray(at + FRAME_BYTES, end);
}
