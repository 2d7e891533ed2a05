/** The server's side of the fixed newstyle handshake. */
import type { Duplex } from 'node:stream';
import type { BlockDevice } from '../io/block-device.js';
import { errorMessage } from '../io/errors.js';
import { BLOCK_BYTES } from '../io/files.js';
import { KiB } from '../io/units.js';
import type { Inbox } from './inbox.js';
import * as wire from './wire.js';
import { counted, ExportFlag, Fields, HandshakeFlag, Info, Option, OptionReply, ProtocolError } from './wire.js';
import { uint16, uint32, uint64 } from './wire.js';

/** A client's connection, as its export sees it. */
export interface Connection {
  /** Whether the client may have given this connection up, and sent its open requests elsewhere. */
  mayHaveLeft(): Promise<boolean>;
  readonly closed: Promise<void>;
  /** Closes it at once. Open requests get no reply. */
  drop(): void;
}

export interface Export {
  readonly name: string;
  readonly sizeBytes: number;
  /** Gives the device for one connection's requests. */
  attach(connection: Connection): BlockDevice;
}

export interface Exports {
  names(): Promise<string[]>;
  /** The name is whatever a client sent. A failure's message goes to the client. */
  find(name: string): Promise<Export | undefined>;
}

export interface Agreement {
  readonly export: Export;
  readonly structuredReplies: boolean;
  readonly allocationContext: boolean;
}

export const ALLOCATION_CONTEXT_ID = 1;
const LONGEST_REASON = 900;
const LARGEST_OPTION_BYTES = 64 * KiB;

/** The same for every disk and every start: QEMU does not look at them again when it reconnects. */
const EXPORT_FLAGS =
  ExportFlag.hasFlags |
  ExportFlag.flush |
  ExportFlag.fua |
  ExportFlag.trim |
  ExportFlag.writeZeroes |
  ExportFlag.multiConnection |
  ExportFlag.cache;

/** Turns down one option. The handshake goes on. */
class Refusal extends Error {
  constructor(
    readonly reply: number,
    reason: string,
  ) {
    super(reason);
  }
}

export class Negotiation {
  private option = 0;
  private noZeroes = false;
  private structuredReplies = false;
  /** The export for which the client chose `base:allocation`. */
  private allocationFor: string | undefined;

  constructor(
    private readonly socket: Duplex,
    private readonly inbox: Inbox,
    private readonly exports: Exports,
  ) {}

  /** Gives `undefined` when the client leaves without choosing an export. */
  async run(): Promise<Agreement | undefined> {
    const offered = HandshakeFlag.fixedNewstyle | HandshakeFlag.noZeroes;
    await this.send(uint64(wire.GREETING_MAGIC), uint64(wire.OPTION_MAGIC), uint16(offered));
    const flags = (await this.inbox.read(4)).readUInt32BE();
    if (flags & ~offered) throw new ProtocolError('the client set unknown handshake flags');
    this.noZeroes = (flags & HandshakeFlag.noZeroes) !== 0;

    while (this.option !== Option.abort) {
      const header = await this.inbox.read(16);
      if (header.readBigUInt64BE(0) !== wire.OPTION_MAGIC)
        throw new ProtocolError('an option has the wrong magic number');
      this.option = header.readUInt32BE(8);
      try {
        const chosen = await this.answer(await this.readPayload(header.readUInt32BE(12)));
        if (!chosen) continue;
        const allocationContext = this.allocationFor === chosen.name;
        return { export: chosen, structuredReplies: this.structuredReplies, allocationContext };
      } catch (error) {
        // EXPORT_NAME has no error reply.
        if (this.option === Option.exportName || !(error instanceof Refusal || error instanceof ProtocolError))
          throw error;
        await this.reply(error instanceof Refusal ? error.reply : OptionReply.invalid, Buffer.from(error.message));
      }
    }
    return undefined;
  }

  private async readPayload(length: number): Promise<Fields> {
    if (length <= LARGEST_OPTION_BYTES) return new Fields(await this.inbox.read(length));
    await this.inbox.discard(length);
    if (!Object.values<number>(Option).includes(this.option)) throw unsupported();
    throw new Refusal(OptionReply.tooBig, `an option may have up to ${LARGEST_OPTION_BYTES} bytes`);
  }

  /** Returns the export if this option ends the handshake. */
  private async answer(fields: Fields): Promise<Export | undefined> {
    let chosen: Export | undefined;
    switch (this.option) {
      case Option.exportName: {
        chosen = await this.find(fields.restAsText());
        await this.send(this.sizeAndFlags(chosen), Buffer.alloc(this.noZeroes ? 0 : wire.EXPORT_NAME_PADDING_BYTES));
        return chosen;
      }
      case Option.abort:
        break;
      case Option.list:
        expectEnd(fields);
        for (const name of await this.exports.names()) await this.reply(OptionReply.server, counted(name));
        break;
      case Option.info:
      case Option.go:
        chosen = await this.describeExport(fields);
        break;
      case Option.structuredReply:
        expectEnd(fields);
        this.structuredReplies = true;
        break;
      case Option.listMetaContext:
      case Option.setMetaContext:
        await this.matchContexts(fields);
        break;
      default:
        throw unsupported();
    }
    await this.reply(OptionReply.ack);
    return this.option === Option.go ? chosen : undefined;
  }

  private async describeExport(fields: Fields): Promise<Export> {
    const name = fields.countedText();
    const asked = Array.from({ length: fields.uint16() }, () => fields.uint16());
    expectEnd(fields);
    const found = await this.find(name);
    await this.reply(OptionReply.info, uint16(Info.export), this.sizeAndFlags(found));
    if (asked.includes(Info.name)) await this.reply(OptionReply.info, uint16(Info.name), Buffer.from(found.name));
    if (asked.includes(Info.blockSize)) {
      await this.reply(
        OptionReply.info,
        uint16(Info.blockSize),
        ...[1, BLOCK_BYTES, wire.LARGEST_PAYLOAD_BYTES].map(uint32),
      );
    }
    return found;
  }

  private async matchContexts(fields: Fields): Promise<void> {
    const choosing = this.option === Option.setMetaContext;
    if (choosing) this.allocationFor = undefined;
    if (choosing && !this.structuredReplies) throw new Refusal(OptionReply.invalid, 'ask for structured replies first');
    const name = fields.countedText();
    const queries: string[] = [];
    for (let left = fields.uint32(); left > 0; left--) queries.push(fields.countedText());
    expectEnd(fields);
    const found = await this.find(name);
    const listsAll = !choosing && (queries.length === 0 || queries.includes('base:'));
    if (!listsAll && !queries.includes(wire.ALLOCATION_CONTEXT)) return;
    if (choosing) this.allocationFor = found.name;
    const id = choosing ? ALLOCATION_CONTEXT_ID : 0;
    await this.reply(OptionReply.metaContext, uint32(id), Buffer.from(wire.ALLOCATION_CONTEXT));
  }

  private async find(name: string): Promise<Export> {
    const found = await this.exports.find(name).catch((error: unknown) => {
      throw new Refusal(OptionReply.unknownExport, errorMessage(error).slice(0, LONGEST_REASON));
    });
    if (!found)
      throw new Refusal(OptionReply.unknownExport, 'no disk has that name; nbdinfo --list shows those there are');
    return found;
  }

  private sizeAndFlags({ sizeBytes }: Export): Buffer {
    const flags = EXPORT_FLAGS | (this.structuredReplies ? ExportFlag.dontFragment : 0);
    return Buffer.concat([uint64(sizeBytes), uint16(flags)]);
  }

  private reply(type: number, ...payload: Buffer[]): Promise<void> {
    return this.send(
      uint64(wire.OPTION_REPLY_MAGIC),
      uint32(this.option),
      uint32(type),
      counted(Buffer.concat(payload)),
    );
  }

  /** Waits for the write, so that a client that never reads cannot pile replies up. */
  private send(...parts: Buffer[]): Promise<void> {
    return new Promise((resolve, reject) => {
      this.socket.write(Buffer.concat(parts), (error) => (error ? reject(error) : resolve()));
    });
  }
}

function expectEnd(fields: Fields): void {
  if (!fields.isAtEnd) throw new ProtocolError('the option is longer than its fields');
}

function unsupported(): Refusal {
  return new Refusal(OptionReply.unsupported, 'this option is not supported');
}
