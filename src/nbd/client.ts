import type { Duplex } from 'node:stream';
import type { Extent } from '../io/block-device.js';
import { readUint64, writeUint64 } from '../io/buffers.js';
import { errorMessage, IoError } from '../util/errors.js';
import { MiB } from '../util/units.js';
import type { ExportInfo } from './client-handshake.js';
import type { Inbox } from './inbox.js';
import * as wire from './wire.js';
import { Allocation, Chunk, Command, Errno, Fields, ProtocolError } from './wire.js';

export interface Call {
  readonly command: number;
  readonly flags?: number;
  readonly offset: number;
  readonly length: number;
  readonly data?: Buffer;
}

export interface Result {
  /** For a read. */
  data: Buffer;
  /** For block status. */
  extents: Extent[];
}

interface Pending extends Result {
  readonly call: Call;
  /** The parts of a read that have come. */
  readonly filled: { start: number; end: number }[];
  failure?: IoError;
  readonly resolve: (result: Result) => void;
  readonly reject: (error: Error) => void;
}

/** The call may or may not have been carried out. */
export class ConnectionLostError extends IoError {
  constructor(cause: string) {
    super('EIO', `lost the connection to the NBD server: ${cause}`);
  }
}

const NO_DATA = Buffer.alloc(0);

/** One connection to an NBD server, after the handshake. */
export class NbdClient {
  /** False once the connection is lost or the server has said that it is stopping. */
  isUsable = true;
  /** Resolves with the cause when the connection has ended and every call on it has failed. */
  readonly closed: Promise<string>;
  private readonly pending = new Map<number, Pending>();
  private nextCookie = 1;

  constructor(
    private readonly socket: Duplex,
    private readonly inbox: Inbox,
    readonly exportInfo: ExportInfo,
  ) {
    this.closed = this.receive();
  }

  /** Whether dropping the connection could leave the server with work that changes the export later. */
  get hasChangesInFlight(): boolean {
    return [...this.pending.values()].some(
      ({ call }) => call.command !== Command.read && call.command !== Command.blockStatus,
    );
  }

  send(call: Call): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (!this.isUsable) return reject(new ConnectionLostError('it is closing'));
      const cookie = this.nextCookie++;
      this.pending.set(cookie, { call, data: NO_DATA, extents: [], filled: [], resolve, reject });
      this.transmit(call, cookie);
    });
  }

  /** Takes no more calls, and sends NBD_CMD_DISC once those in flight are answered. */
  disconnect(): void {
    this.isUsable = false;
    if (this.pending.size > 0 || !this.socket.writable) return;
    this.transmit({ command: Command.disconnect, offset: 0, length: 0 }, 0);
    this.socket.end(() => this.socket.destroy());
  }

  /** Drops the connection at once. The calls in flight fail with `ConnectionLostError`. */
  abandon(): void {
    this.socket.destroy();
  }

  private transmit({ command, flags = 0, offset, length, data }: Call, cookie: number): void {
    const header = Buffer.allocUnsafe(wire.REQUEST_BYTES);
    header.writeUInt32BE(wire.REQUEST_MAGIC, 0);
    header.writeUInt16BE(flags, 4);
    header.writeUInt16BE(command, 6);
    writeUint64(header, cookie, 8);
    writeUint64(header, offset, 16);
    header.writeUInt32BE(length, 24);
    this.socket.cork();
    this.socket.write(header);
    if (data) this.socket.write(data);
    process.nextTick(() => this.socket.uncork());
  }

  private async receive(): Promise<string> {
    try {
      for (;;) await this.receiveReply(await this.inbox.read(wire.SIMPLE_REPLY_BYTES));
    } catch (error) {
      this.isUsable = false;
      this.socket.destroy();
      for (const pending of this.pending.values()) pending.reject(new ConnectionLostError(errorMessage(error)));
      this.pending.clear();
      return errorMessage(error);
    }
  }

  /** Both kinds of reply have the cookie at the same position. */
  private async receiveReply(header: Buffer): Promise<void> {
    const magic = header.readUInt32BE(0);
    const cookie = readUint64(header, 8);
    const pending = this.pending.get(cookie);
    if (!pending) throw new ProtocolError('a reply answers no request');
    const { command, length } = pending.call;
    if (magic === wire.SIMPLE_REPLY_MAGIC) {
      const errno = header.readUInt32BE(4);
      if (errno !== 0) pending.failure = this.toFailure(errno, '');
      else if (command === Command.read) this.fill(pending, pending.call.offset, length, await this.inbox.read(length));
    } else if (magic === wire.STRUCTURED_REPLY_MAGIC) {
      const chunkBytes = (await this.inbox.read(4)).readUInt32BE();
      if (chunkBytes > wire.LARGEST_PAYLOAD_BYTES + MiB) throw new ProtocolError('a reply is too long');
      this.takeChunk(pending, header.readUInt16BE(6), await this.inbox.read(chunkBytes));
      if (!(header.readUInt16BE(4) & wire.CHUNK_DONE)) return;
    } else {
      throw new ProtocolError('a reply has the wrong magic number');
    }
    if (!pending.failure && command === Command.read) checkWhole(pending);
    this.pending.delete(cookie);
    if (pending.failure) pending.reject(pending.failure);
    else pending.resolve(pending);
    if (!this.isUsable) this.disconnect();
  }

  private takeChunk(pending: Pending, type: number, chunk: Buffer): void {
    const fields = new Fields(chunk);
    const { command } = pending.call;
    if (type & wire.CHUNK_ERROR) {
      const errno = fields.uint32();
      pending.failure = this.toFailure(errno, chunk.toString('utf8', 6, 6 + Math.min(fields.uint16(), 200)));
    } else if (type === Chunk.data && command === Command.read) {
      this.fill(pending, fields.uint64(), chunk.length - 8, chunk.subarray(8));
    } else if (type === Chunk.hole && command === Command.read) {
      this.fill(pending, fields.uint64(), fields.uint32());
    } else if (type === Chunk.blockStatus && command === Command.blockStatus) {
      if (fields.uint32() !== this.exportInfo.allocationContextId) return;
      while (!fields.isAtEnd) {
        const [length, state] = [fields.uint32(), fields.uint32()];
        pending.extents.push({ length, hole: (state & Allocation.hole) !== 0, zero: (state & Allocation.zero) !== 0 });
      }
    } else if (type !== Chunk.none) {
      throw new ProtocolError(`a reply has an unexpected chunk of type ${type}`);
    }
  }

  /** Without data, the part is a hole. */
  private fill(pending: Pending, offset: number, length: number, data?: Buffer): void {
    const { call } = pending;
    const start = offset - call.offset;
    if (start < 0 || length === 0 || start + length > call.length || pending.filled.length >= call.length) {
      throw new ProtocolError('a reply lies outside its read');
    }
    pending.filled.push({ start, end: start + length });
    if (data?.length === call.length) pending.data = data;
    else if (pending.data === NO_DATA) pending.data = Buffer.alloc(call.length);
    if (data && data !== pending.data) pending.data.set(data, start);
  }

  private toFailure(errno: number, text: string): IoError {
    if (errno === Errno.ESHUTDOWN) {
      this.isUsable = false;
      return new ConnectionLostError('the server is stopping');
    }
    const code = Object.entries(Errno).find(([, value]) => value === errno)?.[0] ?? 'EIO';
    return new IoError(code, `the NBD server answered ${code}${text && `: ${JSON.stringify(text)}`}`);
  }
}

function checkWhole({ filled, call }: Pending): void {
  let end = 0;
  for (const part of filled.sort((a, b) => a.start - b.start)) end = part.start === end ? part.end : NaN;
  if (end !== call.length) throw new ProtocolError('the chunks of a reply do not add up to its read');
}
