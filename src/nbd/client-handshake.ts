/** The client's side of the newstyle handshake. */
import type { Duplex } from 'node:stream';
import { ForebayError } from '../util/errors.js';
import { KiB, roundDown } from '../util/units.js';
import type { Inbox } from './inbox.js';
import * as wire from './wire.js';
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
} from './wire.js';

/** What a server advertises for an export. */
export interface ExportInfo {
  readonly sizeBytes: number;
  readonly flags: number;
  /** Offsets and lengths must be multiples of this. */
  readonly blockBytes: number;
  readonly largestPayloadBytes: number;
  readonly allocationContextId: number | undefined;
}

interface Answer {
  /** The type of the last reply. */
  readonly outcome: number;
  readonly last: Fields;
  readonly replies: { type: number; fields: Fields }[];
}

const LARGEST_REPLY_BYTES = 64 * KiB;
const MOST_REPLIES = 64;
/** What the protocol tells a client to assume of a server that does not say. */
const UNSTATED = { blockBytes: 512, largestPayloadBytes: wire.LARGEST_PAYLOAD_BYTES };

/** @param flags the result of `askForTls`, if that came first. The server does not greet again once TLS has started. */
export async function shakeHands(
  socket: Duplex,
  inbox: Inbox,
  exportName: string,
  flags?: number,
): Promise<ExportInfo> {
  flags ??= await greetServer(socket, inbox);
  const ask = (option: number, ...payload: Buffer[]): Promise<Answer> => {
    sendOption(socket, option, ...payload);
    return readAnswer(inbox, option);
  };

  let allocationContextId: number | undefined;
  if (flags & HandshakeFlag.fixedNewstyle) {
    if ((await ask(Option.structuredReply)).outcome === OptionReply.ack) {
      const contexts = await ask(
        Option.setMetaContext,
        counted(exportName),
        uint32(1),
        counted(wire.ALLOCATION_CONTEXT),
      );
      if (contexts.outcome === OptionReply.ack) allocationContextId = contexts.replies[0]?.fields.uint32();
    }
    const answer = await ask(Option.go, counted(exportName), uint16(1), uint16(Info.blockSize));
    if (answer.outcome === OptionReply.ack) return { ...readInfo(answer), allocationContextId };
    if (answer.outcome === OptionReply.tlsRequired)
      throw new ForebayError('the server requires TLS, and this connection has none');
    if (answer.outcome !== OptionReply.unsupported) {
      throw new ForebayError(
        `the server refused the export "${exportName}": ${JSON.stringify(answer.last.restAsText())}`,
      );
    }
  }
  sendOption(socket, Option.exportName, Buffer.from(exportName));
  const padding = flags & HandshakeFlag.noZeroes ? 0 : wire.EXPORT_NAME_PADDING_BYTES;
  return { ...withUnstatedSizes(readSizeAndFlags(new Fields(await inbox.read(10 + padding)))), allocationContextId };
}

/** Gives the handshake flags once the server is waiting for TLS to start. It never falls back to plaintext. */
export async function askForTls(socket: Duplex, inbox: Inbox): Promise<number> {
  const flags = await greetServer(socket, inbox);
  if (flags & HandshakeFlag.fixedNewstyle) {
    sendOption(socket, Option.startTls);
    const { outcome } = await readAnswer(inbox, Option.startTls);
    if (inbox.hasUnread) throw new ProtocolError('the server sent plaintext behind its answer to STARTTLS');
    if (outcome === OptionReply.ack) return flags;
  }
  throw new ForebayError('the server does not offer TLS');
}

/** Sends an option that ends the handshake, and fails unless the server agrees. `flags` is as for `shakeHands`. */
export async function askForOption(inbox: Inbox, option: number, payload: Buffer, flags?: number): Promise<void> {
  if (flags === undefined) await greetServer(inbox.socket, inbox);
  sendOption(inbox.socket, option, payload);
  const { outcome, last } = await readAnswer(inbox, option);
  if (outcome !== OptionReply.ack) throw new ForebayError(`it refused: ${JSON.stringify(last.restAsText())}`);
}

async function greetServer(socket: Duplex, inbox: Inbox): Promise<number> {
  const greeting = await inbox.read(18);
  if (greeting.readBigUInt64BE(0) !== wire.GREETING_MAGIC || greeting.readBigUInt64BE(8) !== wire.OPTION_MAGIC) {
    throw new ProtocolError('the server does not speak newstyle NBD');
  }
  const flags = greeting.readUInt16BE(16) & (HandshakeFlag.fixedNewstyle | HandshakeFlag.noZeroes);
  socket.write(uint32(flags));
  return flags;
}

function sendOption(socket: Duplex, option: number, ...payload: Buffer[]): void {
  socket.write(Buffer.concat([uint64(wire.OPTION_MAGIC), uint32(option), counted(Buffer.concat(payload))]));
}

async function readAnswer(inbox: Inbox, option: number): Promise<Answer> {
  const replies: Answer['replies'] = [];
  while (replies.length < MOST_REPLIES) {
    const header = await inbox.read(20);
    const type = header.readUInt32BE(12);
    const length = header.readUInt32BE(16);
    if (header.readBigUInt64BE(0) !== wire.OPTION_REPLY_MAGIC || header.readUInt32BE(8) !== option) break;
    if (length > LARGEST_REPLY_BYTES) break;
    const fields = new Fields(await inbox.read(length));
    if (type === OptionReply.ack || type > wire.OPTION_ERROR) return { outcome: type, last: fields, replies };
    replies.push({ type, fields });
  }
  throw new ProtocolError('the server sent a malformed reply to a handshake option');
}

function readInfo({ replies }: Answer): Omit<ExportInfo, 'allocationContextId'> {
  const byKind = new Map(
    replies.filter(({ type }) => type === OptionReply.info).map(({ fields }) => [fields.uint16(), fields]),
  );
  const described = byKind.get(Info.export);
  if (!described) throw new ProtocolError('the server did not describe the export');
  const basics = readSizeAndFlags(described);
  const sizes = byKind.get(Info.blockSize);
  if (!sizes) return withUnstatedSizes(basics);
  const [blockBytes, , largest] = [sizes.uint32(), sizes.uint32(), sizes.uint32()];
  if (!Number.isInteger(Math.log2(blockBytes)) || blockBytes > Math.min(largest, 64 * KiB)) {
    throw new ProtocolError('the server stated impossible block sizes');
  }
  const largestPayloadBytes = roundDown(Math.min(largest, wire.LARGEST_PAYLOAD_BYTES), blockBytes);
  return { ...basics, sizeBytes: roundDown(basics.sizeBytes, blockBytes), blockBytes, largestPayloadBytes };
}

function withUnstatedSizes(basics: Pick<ExportInfo, 'sizeBytes' | 'flags'>): Omit<ExportInfo, 'allocationContextId'> {
  // A server whose export ends within a sector evidently takes any alignment.
  return { ...basics, ...UNSTATED, ...(basics.sizeBytes % UNSTATED.blockBytes !== 0 && { blockBytes: 1 }) };
}

function readSizeAndFlags(fields: Fields): Pick<ExportInfo, 'sizeBytes' | 'flags'> {
  const sizeBytes = fields.uint64();
  const flags = fields.uint16();
  if (!Number.isSafeInteger(sizeBytes)) throw new ForebayError('the export is too large: disks must be under 8 PiB');
  return { sizeBytes, flags: flags & ExportFlag.hasFlags ? flags : 0 };
}
