/** A request in the transmission phase: how it is read, checked and answered. */
import type { Extent } from '../io/block-device.js';
import { readUint64, writeUint64 } from '../io/buffers.js';
import * as wire from '../nbd/wire.js';
import { Allocation, Chunk, Command, CommandFlag, Errno, ProtocolError } from '../nbd/wire.js';
import type { Agreement } from './negotiation.js';

export interface Request {
  readonly command: number;
  readonly flags: number;
  /** The cookie's 64 opaque bits. */
  readonly cookieHigh: number;
  readonly cookieLow: number;
  readonly offset: number;
  readonly length: number;
}

export interface Failure {
  readonly errno: number;
  readonly reason: string;
}

/** QEMU abandons a connection for good when an error or block-status chunk has more than 1,000 bytes. */
export const MOST_EXTENTS = 120;

/** The commands that are supported, each with the flags that it may have besides FUA. */
const EXTRA_FLAGS = new Map<number, number>([
  [Command.read, CommandFlag.dontFragment],
  [Command.write, 0],
  [Command.flush, 0],
  [Command.trim, 0],
  [Command.cache, 0],
  [Command.writeZeroes, CommandFlag.noHole],
  [Command.blockStatus, CommandFlag.oneExtent],
]);

export const CHANGES: readonly number[] = [Command.write, Command.trim, Command.writeZeroes];

export function parseRequest(header: Buffer): Request {
  if (header.readUInt32BE(0) !== wire.REQUEST_MAGIC) throw new ProtocolError('a request has the wrong magic number');
  return {
    flags: header.readUInt16BE(4),
    command: header.readUInt16BE(6),
    cookieHigh: header.readInt32BE(8),
    cookieLow: header.readInt32BE(12),
    offset: readUint64(header, 16),
    length: header.readUInt32BE(24),
  };
}

/** The bytes that travel with a request or its reply. */
function payloadBytes({ command, length }: Request): number {
  return command === Command.read || command === Command.write ? length : 0;
}

/** Why a request cannot be carried out, if it cannot. */
export function checkRequest(request: Request, agreement: Agreement): Failure | undefined {
  const { command, flags, offset, length } = request;
  const invalid = (reason: string): Failure => ({ errno: Errno.EINVAL, reason });
  const extraFlags = EXTRA_FLAGS.get(command);
  if (extraFlags === undefined) return invalid('unknown command');
  if (flags & ~(extraFlags | CommandFlag.fua)) return invalid('a flag does not apply to this command');
  if (flags & CommandFlag.dontFragment && !agreement.structuredReplies) return invalid('DF needs structured replies');
  if (command === Command.flush) return undefined;
  if (agreement.export.isReadOnly && CHANGES.includes(command))
    return { errno: Errno.EPERM, reason: 'the export is read-only' };
  if (payloadBytes(request) > wire.LARGEST_PAYLOAD_BYTES) return invalid('a request may carry up to 32 MiB');
  if (offset + length > agreement.export.sizeBytes) {
    const adds = command === Command.write || command === Command.writeZeroes;
    return { errno: adds ? Errno.ENOSPC : Errno.EINVAL, reason: 'the range ends past the end of the disk' };
  }
  if (command === Command.blockStatus && agreement.contexts.length === 0)
    return invalid('no metadata context was chosen');
  if (command === Command.blockStatus && length === 0) return invalid('the range is empty');
  return undefined;
}

export function simpleReply(request: Request, errno: number): Buffer {
  const reply = Buffer.allocUnsafe(wire.SIMPLE_REPLY_BYTES);
  reply.writeUInt32BE(wire.SIMPLE_REPLY_MAGIC, 0);
  reply.writeUInt32BE(errno, 4);
  reply.writeInt32BE(request.cookieHigh, 8);
  reply.writeInt32BE(request.cookieLow, 12);
  return reply;
}

/** What goes in front of a read's data. */
export function readReply(request: Request, structured: boolean): Buffer {
  if (!structured) return simpleReply(request, 0);
  if (request.length === 0) return lastChunk(request, Chunk.none, 0);
  const reply = lastChunk(request, Chunk.data, 8, request.length);
  writeUint64(reply, request.offset, wire.CHUNK_HEADER_BYTES);
  return reply;
}

/** One chunk for each context, in their order. */
export function extentsReply(
  request: Request,
  contexts: readonly string[],
  found: readonly (readonly Extent[])[],
): Buffer {
  const chunks = found.map((extents, number) => {
    const isBitmap = contexts[number] !== wire.ALLOCATION_CONTEXT;
    const chunk = lastChunk(request, Chunk.blockStatus, 4 + 8 * extents.length);
    if (number < found.length - 1) chunk.writeUInt16BE(0, 4);
    let at = chunk.writeUInt32BE(number + 1, wire.CHUNK_HEADER_BYTES);
    for (const { length, hole, zero } of extents) {
      at = chunk.writeUInt32BE(length, at);
      at = chunk.writeUInt32BE(
        isBitmap ? Number(!hole) : (hole ? Allocation.hole : 0) | (zero ? Allocation.zero : 0),
        at,
      );
    }
    return chunk;
  });
  return Buffer.concat(chunks);
}

export function failureReply(request: Request, { errno, reason }: Failure, structured: boolean): Buffer {
  const carriesData = request.command === Command.read || request.command === Command.blockStatus;
  if (!structured || !carriesData) return simpleReply(request, errno);
  const text = Buffer.from(reason);
  const reply = lastChunk(request, Chunk.error, 6 + text.length);
  reply.writeUInt32BE(errno, wire.CHUNK_HEADER_BYTES);
  reply.writeUInt16BE(text.length, wire.CHUNK_HEADER_BYTES + 4);
  text.copy(reply, wire.CHUNK_HEADER_BYTES + 6);
  return reply;
}

/** The only chunk of a structured reply, with room for its fields. Its data is sent separately. */
function lastChunk(request: Request, type: number, fieldBytes: number, dataBytes = 0): Buffer {
  const reply = Buffer.allocUnsafe(wire.CHUNK_HEADER_BYTES + fieldBytes);
  reply.writeUInt32BE(wire.STRUCTURED_REPLY_MAGIC, 0);
  reply.writeUInt16BE(wire.CHUNK_DONE, 4);
  reply.writeUInt16BE(type, 6);
  reply.writeInt32BE(request.cookieHigh, 8);
  reply.writeInt32BE(request.cookieLow, 12);
  reply.writeUInt32BE(fieldBytes + dataBytes, 16);
  return reply;
}
