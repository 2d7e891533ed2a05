/** The NBD protocol's numbers and layouts (NetworkBlockDevice/nbd, doc/proto.md). All integers are big-endian. */
import { MiB } from '../util/units.js';

export const GREETING_MAGIC = 0x4e42444d41474943n;
export const OPTION_MAGIC = 0x49484156454f5054n;
export const OPTION_REPLY_MAGIC = 0x3e889045565a9n;
export const REQUEST_MAGIC = 0x25609513;
export const SIMPLE_REPLY_MAGIC = 0x67446698;
export const STRUCTURED_REPLY_MAGIC = 0x668e33ef;

export const REQUEST_BYTES = 28;
export const SIMPLE_REPLY_BYTES = 16;
export const CHUNK_HEADER_BYTES = 20;
export const EXPORT_NAME_PADDING_BYTES = 124;
export const LARGEST_PAYLOAD_BYTES = 32 * MiB;
export const LONGEST_NAME_BYTES = 4096;
export const DEFAULT_PORT = 10809;
export const ALLOCATION_CONTEXT = 'base:allocation';

export const HandshakeFlag = { fixedNewstyle: 1, noZeroes: 2 } as const;

export const Option = {
  exportName: 1,
  abort: 2,
  list: 3,
  startTls: 5,
  info: 6,
  go: 7,
  structuredReply: 8,
  listMetaContext: 9,
  setMetaContext: 10,
  /** Forebay's own, which spells FBLC. It turns the connection into one of the peer protocol. */
  logCopies: 0x46424c43,
} as const;

export const OPTION_ERROR = 2 ** 31;
export const OptionReply = {
  ack: 1,
  server: 2,
  info: 3,
  metaContext: 4,
  unsupported: OPTION_ERROR + 1,
  policy: OPTION_ERROR + 2,
  invalid: OPTION_ERROR + 3,
  tlsRequired: OPTION_ERROR + 5,
  unknownExport: OPTION_ERROR + 6,
  tooBig: OPTION_ERROR + 9,
} as const;

export const Info = { export: 0, name: 1, blockSize: 3 } as const;

export const ExportFlag = {
  hasFlags: 1 << 0,
  readOnly: 1 << 1,
  flush: 1 << 2,
  fua: 1 << 3,
  trim: 1 << 5,
  writeZeroes: 1 << 6,
  dontFragment: 1 << 7,
  multiConnection: 1 << 8,
  cache: 1 << 10,
} as const;

export const Command = {
  read: 0,
  write: 1,
  disconnect: 2,
  flush: 3,
  trim: 4,
  cache: 5,
  writeZeroes: 6,
  blockStatus: 7,
} as const;

export const CommandFlag = { fua: 1, noHole: 2, dontFragment: 4, oneExtent: 8 } as const;

export const CHUNK_DONE = 1;
export const CHUNK_ERROR = 2 ** 15;
export const Chunk = { none: 0, data: 1, hole: 2, blockStatus: 5, error: CHUNK_ERROR + 1 } as const;

export const Allocation = { hole: 1, zero: 2 } as const;

export const Errno = {
  EPERM: 1,
  EIO: 5,
  ENOMEM: 12,
  EINVAL: 22,
  ENOSPC: 28,
  EOVERFLOW: 75,
  ENOTSUP: 95,
  ESHUTDOWN: 108,
} as const;

/** The peer broke the protocol, and the connection cannot go on. */
export class ProtocolError extends Error {}

export function uint16(value: number): Buffer {
  const buffer = Buffer.alloc(2);
  buffer.writeUInt16BE(value);
  return buffer;
}

export function uint32(value: number): Buffer {
  const buffer = Buffer.alloc(4);
  buffer.writeUInt32BE(value);
  return buffer;
}

export function uint64(value: number | bigint): Buffer {
  const buffer = Buffer.alloc(8);
  buffer.writeBigUInt64BE(BigInt(value));
  return buffer;
}

/** Bytes or text behind a 32-bit length. */
export function counted(content: string | Buffer): Buffer {
  const bytes = Buffer.from(content);
  return Buffer.concat([uint32(bytes.length), bytes]);
}

/** Reads the fields of an option's or a reply's payload, and throws if it is shorter than they are. */
export class Fields {
  private at = 0;

  constructor(private readonly payload: Buffer) {}

  get isAtEnd(): boolean {
    return this.at === this.payload.length;
  }

  uint16(): number {
    return this.bytes(2).readUInt16BE();
  }

  uint32(): number {
    return this.bytes(4).readUInt32BE();
  }

  uint64(): number {
    return Number(this.bytes(8).readBigUInt64BE());
  }

  countedText(): string {
    return this.bytes(this.uint32()).toString();
  }

  restAsText(): string {
    return this.bytes(this.payload.length - this.at).toString();
  }

  private bytes(length: number): Buffer {
    if (length > this.payload.length - this.at) throw new ProtocolError('a field runs past the end of its message');
    return this.payload.subarray(this.at, (this.at += length));
  }
}
