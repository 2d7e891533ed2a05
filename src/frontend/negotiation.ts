/** The server's side of the fixed newstyle handshake. */
import type { Duplex } from 'node:stream';
import type { BlockDevice } from '../io/block-device.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { Inbox } from '../nbd/inbox.js';
import * as wire from '../nbd/wire.js';
import {
  counted,
  ExportFlag,
  Fields,
  HandshakeFlag,
  Info,
  Option,
  OptionReply,
  ProtocolError,
  uint16,
  uint32,
  uint64,
} from '../nbd/wire.js';
import { errorMessage, ForebayError, ignoreUnlessBug } from '../util/errors.js';
import { KiB } from '../util/units.js';

/** A client's connection, as its export sees it. */
export interface Connection {
  /** Whether the client may have abandoned this connection, and sent its open requests elsewhere. */
  mayHaveLeft(): Promise<boolean>;
  readonly closed: Promise<void>;
  /** Whether the client runs on another machine. */
  readonly isRemote: boolean;
  /** Whether the client is known to be gone. */
  hasLeft(): Promise<boolean>;
  /** Closes the connection at once. Open requests get no reply. */
  drop(): void;
}

/** A disk or a snapshot, as the server offers it to clients. */
export interface Export {
  readonly name: string;
  readonly sizeBytes: number;
  /** Gives the device for one connection's requests. */
  attach(connection: Connection): BlockDevice;
  readonly isReadOnly?: boolean;
  /** Its dirty bitmaps by name. Each gives a device whose holes are the parts that are clean. */
  readonly bitmaps?: ReadonlyMap<string, (connection: Connection) => Pick<BlockDevice, 'extents'>>;
}

/** Who a client has proved to be, through TLS. */
export type Identity = string | undefined;

/** The export exists, but this client may not use it. */
export class AccessDeniedError extends ForebayError {}

export interface Exports {
  /** The names of the exports that this client may use. */
  names(identity: Identity): Promise<string[]>;
  /** The name is whatever a client sent. A failure's message goes to the client. */
  find(name: string, identity: Identity): Promise<Export | undefined>;
  /** For another agent that keeps replicas of its logs here. It may refuse, with a message for that agent. */
  readonly greetPeer?: (greeting: Buffer, identity: Identity) => Takeover;
}

/** Serves a connection that speaks another protocol than NBD from now on. */
export type Takeover = (inbox: Inbox) => void;

/** What is known about a connection before its client sends options. */
export interface NegotiationContext {
  /** The client's handshake flags. */
  readonly flags: number;
  readonly tls: 'unavailable' | 'offered' | 'required' | 'started';
  readonly identity: Identity;
}

/** The outcome of a handshake. */
export interface Agreement {
  readonly export: Export;
  readonly identity: Identity;
  readonly structuredReplies: boolean;
  /** The metadata contexts that were chosen. The first has the id 1. */
  readonly contexts: readonly string[];
}

/** The client was told to begin its TLS handshake. */
export const START_TLS = Symbol('STARTTLS');
export const BITMAP_PREFIX = 'qemu:dirty-bitmap:';
/** Each metadata context that a client chooses may keep a map in memory, and a connection to the disk's owner. */
const MOST_CONTEXTS = 16;
const LONGEST_REASON = 900;
const LARGEST_OPTION_BYTES = 64 * KiB;

/** These are the same for every disk and every start, because QEMU does not read them again when it reconnects. */
const EXPORT_FLAGS =
  ExportFlag.hasFlags |
  ExportFlag.flush |
  ExportFlag.fua |
  ExportFlag.trim |
  ExportFlag.writeZeroes |
  ExportFlag.multiConnection |
  ExportFlag.cache;

const READ_ONLY_FLAGS =
  ExportFlag.hasFlags | ExportFlag.readOnly | ExportFlag.flush | ExportFlag.multiConnection | ExportFlag.cache;

/** Turns down one option. The handshake goes on. */
class Refusal extends Error {
  constructor(
    readonly reply: number,
    reason: string,
  ) {
    super(reason);
  }
}

/** Returns the client's handshake flags. */
export async function greetClient(inbox: Inbox): Promise<number> {
  const offered = HandshakeFlag.fixedNewstyle | HandshakeFlag.noZeroes;
  await send(inbox.socket, uint64(wire.GREETING_MAGIC), uint64(wire.OPTION_MAGIC), uint16(offered));
  const flags = (await inbox.read(4)).readUInt32BE();
  if (flags & ~offered) throw new ProtocolError('the client set unknown handshake flags');
  return flags;
}

/** Answers a client's options until the client chooses an export, asks for TLS or leaves. */
export class Negotiation {
  private option = 0;
  private structuredReplies = false;
  private selection: { exportName: string; contexts: string[] } | undefined;

  constructor(
    private readonly inbox: Inbox,
    private readonly exports: Exports,
    private readonly context: NegotiationContext,
    private readonly onDenied: (cause: string) => void,
  ) {}

  /** Gives `undefined` when the client leaves without choosing an export. */
  async run(): Promise<Agreement | Takeover | typeof START_TLS | undefined> {
    const { identity } = this.context;
    while (this.option !== Option.abort) {
      const header = await this.inbox.read(16);
      if (header.readBigUInt64BE(0) !== wire.OPTION_MAGIC)
        throw new ProtocolError('an option has the wrong magic number');
      this.option = header.readUInt32BE(8);
      try {
        const chosen = await this.answer(await this.readPayload(header.readUInt32BE(12)));
        if (this.option === Option.startTls) return START_TLS;
        if (typeof chosen === 'function') return chosen;
        if (!chosen) continue;
        const contexts = this.selection?.exportName === chosen.name ? this.selection.contexts : [];
        return { export: chosen, identity, structuredReplies: this.structuredReplies, contexts };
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

  /** Returns what the client has chosen, if this option ends the handshake. */
  private async answer(fields: Fields): Promise<Export | Takeover | undefined> {
    const { flags, tls } = this.context;
    if (tls === 'required' && this.option !== Option.startTls && this.option !== Option.abort)
      throw new Refusal(OptionReply.tlsRequired, 'this address requires TLS');
    let chosen: Export | undefined;
    switch (this.option) {
      case Option.exportName: {
        chosen = await this.find(fields.restAsText());
        const padding = Buffer.alloc(flags & HandshakeFlag.noZeroes ? 0 : wire.EXPORT_NAME_PADDING_BYTES);
        await send(this.inbox.socket, this.sizeAndFlags(chosen), padding);
        return chosen;
      }
      case Option.abort:
        break;
      case Option.startTls:
        if (tls === 'unavailable') throw unsupported();
        if (tls === 'started') throw new Refusal(OptionReply.invalid, 'TLS has already started');
        expectEnd(fields);
        // Bytes that follow STARTTLS are not encrypted yet, so anybody on the network could have inserted them.
        if (this.inbox.hasUnread) throw new ForebayError('the client sent plaintext behind STARTTLS');
        break;
      case Option.list:
        expectEnd(fields);
        for (const name of await this.listNames()) await this.reply(OptionReply.server, counted(name));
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
      case Option.logCopies:
        return this.greetPeer(Buffer.from(fields.restAsText()));
      default:
        throw unsupported();
    }
    await this.reply(OptionReply.ack);
    return this.option === Option.go ? chosen : undefined;
  }

  private async greetPeer(greeting: Buffer): Promise<Takeover> {
    if (!this.exports.greetPeer) throw unsupported();
    let takeover: Takeover;
    try {
      takeover = this.exports.greetPeer(greeting, this.context.identity);
    } catch (error) {
      ignoreUnlessBug(error);
      this.onDenied(errorMessage(error));
      throw new Refusal(OptionReply.policy, errorMessage(error).slice(0, LONGEST_REASON));
    }
    await this.reply(OptionReply.ack);
    return takeover;
  }

  /** A list that cannot be read is refused with the reason, so that it is not taken for an empty one. */
  private listNames(): Promise<string[]> {
    return this.exports.names(this.context.identity).catch((error: unknown) => {
      throw new Refusal(OptionReply.policy, errorMessage(error).slice(0, LONGEST_REASON));
    });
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
    if (choosing) this.selection = undefined;
    if (choosing && !this.structuredReplies) throw new Refusal(OptionReply.invalid, 'ask for structured replies first');
    const name = fields.countedText();
    const queries: string[] = [];
    for (let left = fields.uint32(); left > 0; left--) queries.push(fields.countedText());
    expectEnd(fields);
    const found = await this.find(name);
    const offered = [wire.ALLOCATION_CONTEXT, ...[...(found.bitmaps?.keys() ?? [])].map((it) => BITMAP_PREFIX + it)];
    const matches = (context: string, query: string): boolean =>
      query === context || (!choosing && query.endsWith(':') && context.startsWith(query));
    const listsAll = !choosing && queries.length === 0;
    const contexts = offered.filter((context) => listsAll || queries.some((query) => matches(context, query)));
    if (choosing && contexts.length > MOST_CONTEXTS)
      throw new Refusal(OptionReply.tooBig, `choose up to ${MOST_CONTEXTS} contexts`);
    if (choosing) this.selection = { exportName: found.name, contexts };
    for (const [at, context] of contexts.entries())
      await this.reply(OptionReply.metaContext, uint32(choosing ? at + 1 : 0), Buffer.from(context));
  }

  private async find(name: string): Promise<Export> {
    const found = await this.exports.find(name, this.context.identity).catch((error: unknown) => {
      const reason = errorMessage(error).slice(0, LONGEST_REASON);
      if (!(error instanceof AccessDeniedError)) throw new Refusal(OptionReply.unknownExport, reason);
      this.onDenied(reason);
      // Where TLS is optional, the protocol lets only these two options ask for it.
      const asksForTls = this.context.tls === 'offered' && (this.option === Option.info || this.option === Option.go);
      throw new Refusal(asksForTls ? OptionReply.tlsRequired : OptionReply.policy, reason);
    });
    if (!found)
      throw new Refusal(OptionReply.unknownExport, 'no disk or snapshot has that name; list them with nbdinfo --list');
    return found;
  }

  private sizeAndFlags({ sizeBytes, isReadOnly }: Export): Buffer {
    const flags =
      (isReadOnly ? READ_ONLY_FLAGS : EXPORT_FLAGS) | (this.structuredReplies ? ExportFlag.dontFragment : 0);
    return Buffer.concat([uint64(sizeBytes), uint16(flags)]);
  }

  private reply(type: number, ...payload: Buffer[]): Promise<void> {
    return send(
      this.inbox.socket,
      uint64(wire.OPTION_REPLY_MAGIC),
      uint32(this.option),
      uint32(type),
      counted(Buffer.concat(payload)),
    );
  }
}

/** Waits for the write, so that a client that never reads cannot pile replies up. */
function send(socket: Duplex, ...parts: Buffer[]): Promise<void> {
  return new Promise((resolve, reject) => {
    socket.write(Buffer.concat(parts), (error) => (error ? reject(error) : resolve()));
  });
}

function expectEnd(fields: Fields): void {
  if (!fields.isAtEnd) throw new ProtocolError('the option is longer than its fields');
}

function unsupported(): Refusal {
  return new Refusal(OptionReply.unsupported, 'this option is not supported');
}
