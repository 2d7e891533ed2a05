/** The bytes of a journal: a commit block, and then one chunk for each step of a batch. `docs/formats.md` has the layout. */
import { readUint64, writeUint64 } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import { FRAME_BYTES, FrameKind, makeStamp, openFrame, refuseNewerFrame, sealFrame } from '../log/frame.js';
import { ENTRY_KINDS } from '../log/record.js';
import { roundUp } from '../util/units.js';
import type { Operation } from './round.js';
import type { Witness } from './witnesses.js';

/** What tells a journal's frames from those of any other file, and from a guest's data. */
export interface JournalId {
  readonly diskId: string;
  readonly key: string;
}

/** Says that the journal durably holds the batch of the records from `sequence` to just before `endSequence`. */
export interface Commit {
  readonly sequence: number;
  readonly endSequence: number;
  readonly chunks: number;
  readonly witnesses: readonly Witness[];
}

/** A step's calls as they lie in a chunk. The positions of their sources are in the chunk. */
export interface ChunkLayout {
  readonly operations: readonly Operation[];
  readonly bodyBytes: number;
  /** With the frame and the padding. */
  readonly bytes: number;
}

const COMMIT_BYTES = 20;
const WITNESS_BYTES = 20;
const COUNT_BYTES = 4;
export const CHUNK_ENTRY_BYTES = 16;

export function encodeCommit(id: JournalId, commit: Commit): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES);
  writeUint64(block, commit.sequence, FRAME_BYTES);
  writeUint64(block, commit.endSequence, FRAME_BYTES + 8);
  let at = block.writeUInt32BE(commit.chunks, FRAME_BYTES + 16);
  for (const { offset, length, checksumBefore, checksumAfter } of commit.witnesses) {
    writeUint64(block, offset, at);
    block.writeUInt32BE(length, at + 8);
    block.writeUInt32BE(checksumBefore, at + 12);
    at = block.writeUInt32BE(checksumAfter, at + 16);
  }
  sealFrame(block, FrameKind.commit, stampOf(id), at - FRAME_BYTES);
  return block;
}

/** A block that is not whole commits nothing. It was torn either before the image was touched, or after the batch. */
export function decodeCommit(id: JournalId, block: Buffer, path: string): Commit | undefined {
  refuseNewerFrame(path, block, 0, stampOf(id));
  const body = openFrame(block, 0, FrameKind.commit, stampOf(id));
  if (!body) return undefined;
  const witnesses: Witness[] = [];
  for (let at = COMMIT_BYTES; at < body.length; at += WITNESS_BYTES) {
    const [length, checksumBefore, checksumAfter] = [
      body.readUInt32BE(at + 8),
      body.readUInt32BE(at + 12),
      body.readUInt32BE(at + 16),
    ];
    witnesses.push({ offset: readUint64(body, at), length, checksumBefore, checksumAfter });
  }
  return { sequence: readUint64(body, 0), endSequence: readUint64(body, 8), chunks: body.readUInt32BE(16), witnesses };
}

export function layOutChunk(changes: readonly Omit<Operation, 'sources'>[]): ChunkLayout {
  let end = FRAME_BYTES + COUNT_BYTES + changes.length * CHUNK_ENTRY_BYTES;
  const operations = changes.map(({ kind, offset, length }) => {
    const sources = kind === 'write' ? [{ position: end, length }] : [];
    if (kind === 'write') end += length;
    return { kind, offset, length, sources };
  });
  return { operations, bodyBytes: end - FRAME_BYTES, bytes: roundUp(end, BLOCK_BYTES) };
}

/** Completes a chunk whose data is in place already. */
export function sealChunk(id: JournalId, endSequence: number, index: number, layout: ChunkLayout, chunk: Buffer): void {
  let at = chunk.writeUInt32BE(layout.operations.length, FRAME_BYTES);
  for (const { kind, offset, length } of layout.operations) {
    chunk.writeUInt32BE(ENTRY_KINDS.indexOf(kind) + 1, at);
    chunk.writeUInt32BE(length, at + 4);
    writeUint64(chunk, offset, at + 8);
    at += CHUNK_ENTRY_BYTES;
  }
  // The buffer is shared between disks, so what it held must not reach this one's journal as padding.
  chunk.fill(0, FRAME_BYTES + layout.bodyBytes);
  sealFrame(chunk, FrameKind.chunk, stampOf(id, endSequence, index), layout.bodyBytes);
}

/** Gives `undefined` unless the buffer holds that very chunk, whole. */
export function openChunk(
  id: JournalId,
  endSequence: number,
  index: number,
  chunk: Buffer,
  path: string,
): ChunkLayout | undefined {
  refuseNewerFrame(path, chunk, 0, stampOf(id, endSequence, index));
  const body = openFrame(chunk, 0, FrameKind.chunk, stampOf(id, endSequence, index));
  if (!body) return undefined;
  return layOutChunk(
    Array.from({ length: body.readUInt32BE(0) }, (_, entry) => {
      const at = COUNT_BYTES + entry * CHUNK_ENTRY_BYTES;
      const kind = ENTRY_KINDS[body.readUInt32BE(at) - 1]!;
      return { kind, length: body.readUInt32BE(at + 4), offset: readUint64(body, at + 8) };
    }),
  );
}

/** A journal is used for one batch after another, so a chunk's stamp also has its batch and its place in that batch. */
function stampOf({ diskId, key }: JournalId, endSequence = 0, index = 0): Buffer {
  return makeStamp(diskId, { key, number: endSequence % 2 ** 32 }, index);
}
