/** How requests and replies travel between an owner and the host that holds a replica. `docs/peer-protocol.md` has the layout. */
import type { Duplex } from 'node:stream';
import { crc32 } from '@node-rs/crc32';
import { borrow } from '../io/buffers.js';
import type { Inbox } from '../nbd/inbox.js';
import { ProtocolError } from '../nbd/wire.js';
import { parseJson } from '../util/document.js';
import { KiB, MiB } from '../util/units.js';

const MAGIC = 0x46424c43;
const HEADER_BYTES = 24;
const At = { id: 4, messageBytes: 8, dataBytes: 12, checksum: 16, headerChecksum: 20 };

export const LARGEST_DATA_BYTES = 4 * MiB;
/** The longest reply lists an epoch's segments. */
export const LONGEST_MESSAGE_BYTES = { request: KiB, reply: MiB };

export interface Frame {
  /** A reply has the id of its request. */
  readonly id: number;
  /** Any JSON value. */
  readonly message: unknown;
  /** In a frame that was read, this is borrowed memory and aligned for direct I/O. */
  readonly data?: Buffer;
}

/**
 * The frames that are sent in one turn go out in one system call.
 * @param onSent called when the socket no longer needs the data
 */
export function sendFrame(socket: Duplex, { id, message, data }: Frame, onSent?: (error?: Error | null) => void): void {
  const text = JSON.stringify(message);
  const head = Buffer.allocUnsafe(HEADER_BYTES + Buffer.byteLength(text));
  head.write(text, HEADER_BYTES);
  head.writeUInt32BE(MAGIC);
  head.writeUInt32BE(id, At.id);
  head.writeUInt32BE(head.length - HEADER_BYTES, At.messageBytes);
  head.writeUInt32BE(data?.length ?? 0, At.dataBytes);
  head.writeUInt32BE(checksumOf(head.subarray(HEADER_BYTES), data), At.checksum);
  head.writeUInt32BE(crc32(head.subarray(0, At.headerChecksum)), At.headerChecksum);
  socket.cork();
  if (data) socket.write(head);
  socket.write(data ?? head, onSent);
  process.nextTick(() => socket.uncork());
}

export class FrameReader {
  private readonly header = Buffer.alloc(HEADER_BYTES);
  /** The frame whose header has come. */
  private incoming: { text: Buffer; data: Buffer | undefined; hasText: boolean } | undefined;

  constructor(
    private readonly inbox: Pick<Inbox, 'fill'>,
    private readonly longestMessageBytes: number,
  ) {}

  /** Gives nothing while more bytes are needed. After a `ProtocolError` the connection must be closed. */
  next(): Frame | undefined {
    const { header, inbox } = this;
    const incoming = (this.incoming ??= inbox.fill(header) ? this.makeRoom() : undefined);
    if (!incoming || !(incoming.hasText ||= inbox.fill(incoming.text))) return undefined;
    const { text, data } = incoming;
    if (data && !inbox.fill(data)) return undefined;
    this.incoming = undefined;
    if (checksumOf(text, data) !== header.readUInt32BE(At.checksum))
      throw new ProtocolError('a frame was garbled on its way');
    return { id: header.readUInt32BE(At.id), message: parseJson(text.toString()), data };
  }

  private makeRoom(): NonNullable<FrameReader['incoming']> {
    const { header } = this;
    const isWhole = crc32(header.subarray(0, At.headerChecksum)) === header.readUInt32BE(At.headerChecksum);
    if (!isWhole || header.readUInt32BE(0) !== MAGIC) throw new ProtocolError("a frame's header is not valid");
    const [messageBytes, dataBytes] = [header.readUInt32BE(At.messageBytes), header.readUInt32BE(At.dataBytes)];
    if (messageBytes > this.longestMessageBytes || dataBytes > LARGEST_DATA_BYTES)
      throw new ProtocolError('a frame is too long');
    return { text: Buffer.allocUnsafe(messageBytes), data: dataBytes ? borrow(dataBytes) : undefined, hasText: false };
  }
}

function checksumOf(text: Buffer, data: Buffer | undefined): number {
  return data ? crc32(data, crc32(text)) : crc32(text);
}
