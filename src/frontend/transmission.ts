import type { Duplex } from 'node:stream';
import type { BlockDevice } from '../io/block-device.js';
import { borrow, giveBack } from '../io/buffers.js';
import type { Inbox } from '../nbd/inbox.js';
import { Command, CommandFlag, Errno, REQUEST_BYTES } from '../nbd/wire.js';
import type { RawSocket } from '../socket/raw-socket.js';
import { sleep, type Clock } from '../util/clock.js';
import { errorMessage, IoError, isOutOfSpace } from '../util/errors.js';
import { Queue } from '../util/queue.js';
import { MiB } from '../util/units.js';
import type { Account, MemoryBudget } from './budget.js';
import { BITMAP_PREFIX, type Agreement, type Connection } from './negotiation.js';
import {
  CHANGES,
  checkRequest,
  extentsReply,
  failureReply,
  MOST_EXTENTS,
  parseRequest,
  readReply,
  simpleReply,
  type Failure,
  type Request,
} from './request.js';
import { inWholeSectors } from './sectors.js';

/** A request is open until its reply is sent. The limit on bytes applies to reads and to writes separately. */
const MOST_OPEN_REQUESTS = 256;
const MOST_OPEN_BYTES = 16 * MiB;

/** Time for a closed TCP peer to answer a reply with a reset. */
const RESET_WAIT_MS = 100;
/** No client abandons a connection that is younger than this. */
const NEW_FOR_MS = 1000;

const STORAGE_FAILURE: Failure = { errno: Errno.EIO, reason: "storage failed; the server's log has the cause" };
/** QEMU pauses its guest for this error, and for no other. */
const NO_SPACE: Failure = { errno: Errno.ENOSPC, reason: "storage is full; the server's log has the cause" };

interface TransmissionEvents {
  onStorageFailure(request: Request, cause: string): void;
  onProtocolError(cause: string): void;
  onStuck(heldBytes: number): void;
  /** Whether the server is stopping, in which case a request may have failed for that reason alone. */
  isStopping(): boolean;
  /** How many connections to this export have begun so far. */
  countConnectionsBegun(): number;
}

interface Incoming {
  readonly request: Request;
  readonly refusal: Failure | undefined;
  /** A write's data, in borrowed memory. It is unset until the budget has granted that memory. */
  payload: Buffer | undefined;
}

/** Serves one connection's requests, after the handshake. */
export class Transmission implements Connection {
  readonly closed: Promise<void>;
  private ending: 'goodbye' | 'hang-up' | undefined;
  private readonly startedMs: number;
  /** What requests and replies go through. Under TLS this lies over the plain connection. */
  private readonly socket: Duplex;
  private readonly device: BlockDevice;
  /** What answers block status for each metadata context. */
  private readonly maps: readonly Pick<BlockDevice, 'extents'>[];
  /** The request whose payload is still coming in. */
  private incoming: Incoming | undefined;
  private readonly header = Buffer.alloc(REQUEST_BYTES);
  private accepting = true;
  private hasSentChange = false;
  /** How many connections had begun when it last asked the socket for bytes, or made sure of its client. */
  private knownConnections: number;
  /** It has stopped at a limit, and may hold requests that it has not looked at. */
  private hasStalled = false;
  private isProbing = false;
  private openRequests = 0;
  private openWriteBytes = 0;
  private readonly readMemory: Account;
  private readonly writeMemory: Account;
  private isWaitingForMemory = false;
  /**
   * Reads beyond the limit wait here and not in the socket, so that they hold up no write. A client whose write is held
   * up may leave, repeat it on another connection and then write newer data, which the late write would overwrite.
   */
  private readonly waitingReads = new Queue<Request>();
  private outbox = emptyOutbox();

  constructor(
    private readonly clock: Clock,
    private readonly plain: Duplex & Partial<Omit<RawSocket, keyof Duplex>>,
    private readonly inbox: Inbox,
    private readonly agreement: Agreement,
    private readonly budget: MemoryBudget,
    private readonly events: TransmissionEvents,
  ) {
    const socket = (this.socket = inbox.socket);
    this.closed = new Promise((resolve) => socket.once('close', () => resolve()));
    this.startedMs = clock.nowMs();
    this.knownConnections = events.countConnectionsBegun();
    this.device = agreement.export.attach(this);
    this.maps = agreement.contexts.map((context) => {
      if (!context.startsWith(BITMAP_PREFIX)) return this.device;
      // Its snapshot may have been deleted between the choice of the context and that of the export.
      const gone = { extents: () => Promise.reject(new IoError('EIO', `${context} is gone`)) };
      return agreement.export.bitmaps?.get(context.slice(BITMAP_PREFIX.length))?.(this) ?? gone;
    });
    const holder = {
      movedBytes: () => plain.movedBytes ?? 0,
      onStuck: (heldBytes: number) => (events.onStuck(heldBytes), this.drop()),
    };
    this.readMemory = budget.open({
      ...holder,
      disk: agreement.export.name,
      waitsForClient: () => socket.writableLength > 0,
      onGranted: () => (void this.serve(this.waitingReads.shift()!), this.startReads()),
    });
    this.writeMemory = budget.open({
      ...holder,
      disk: undefined,
      waitsForClient: () => true,
      onGranted: () => (this.makeRoomForPayload(), this.receive()),
    });
    socket.once('close', () => [this.readMemory, this.writeMemory].forEach((account) => budget.close(account)));
    inbox.onChange = () => this.receive();
    this.receive();
  }

  get isRemote(): boolean {
    const { localAddress, remoteAddress = localAddress } = this.plain;
    return remoteAddress !== localAddress && !/^(::1$|(::ffff:)?127\.)/.test(remoteAddress!);
  }

  async hasLeft(): Promise<boolean> {
    return (await this.isPeerGone()) || this.ending === 'hang-up';
  }

  async mayHaveLeft(): Promise<boolean> {
    if (await this.hasLeft()) return true;
    if (this.plain.remoteAddress === undefined) return false;
    // That a TCP peer has left shows only after all it sent has been read, and a connection at its limit reads nothing.
    const isNew = this.clock.nowMs() - this.startedMs < NEW_FOR_MS;
    return !isNew && (this.ending === 'goodbye' || this.isAtLimit);
  }

  /** Whether changes from its client may still be waiting in the socket. */
  get mayHaveUnreadChanges(): boolean {
    return this.hasSentChange && this.accepting && (this.plain.hasUnreadBytes ?? false);
  }

  /** It reads nothing for now. If another connection begins meanwhile, it makes sure of its client before it goes on. */
  get isStalled(): boolean {
    return this.isProbing || this.isAtLimit;
  }

  drop(): void {
    this.socket.destroy();
  }

  /** Takes no more requests, and closes the connection once the open ones are answered. */
  finish(): void {
    this.accepting = false;
    if (this.openRequests === 0) this.socket.destroy();
  }

  private receive(): void {
    // The unread requests of a dead connection are dropped. Its client may have repeated them and written newer data.
    if (this.socket.destroyed || !this.accepting) return this.finish();
    if (this.isStalled) return;
    const connections = this.events.countConnectionsBegun();
    if (this.hasStalled && connections !== this.knownConnections) return void this.probe(connections);
    this.hasStalled = false;
    try {
      while (this.accepting && !this.isAtLimit) {
        if (this.receiveOne()) continue;
        this.knownConnections = connections;
        if (this.inbox.isExhausted) this.end('hang-up');
        return;
      }
      this.hasStalled = true;
    } catch (error) {
      this.events.onProtocolError(errorMessage(error));
      this.finish();
    }
  }

  private end(how: Transmission['ending']): void {
    this.ending = how;
    this.finish();
  }

  /** An empty write fails once the peer is known to be gone, however much it has left unread. TLS passes none on. */
  private isPeerGone(): Promise<boolean> {
    const { plain, socket } = this;
    return new Promise((resolve) =>
      plain.write(Buffer.alloc(0), (error) => resolve(Boolean(error) || socket.destroyed)),
    );
  }

  private get isAtLimit(): boolean {
    return this.openRequests >= MOST_OPEN_REQUESTS || this.openWriteBytes >= MOST_OPEN_BYTES || this.isWaitingForMemory;
  }

  /**
   * Another connection has come while this one was stalled, so its client may have left and started again. TCP takes
   * the first replies to a closed peer without complaint, and only a later write shows that it is gone.
   */
  private async probe(connections: number): Promise<void> {
    this.isProbing = true;
    this.hasStalled = false;
    this.knownConnections = connections;
    await sleep(this.clock, RESET_WAIT_MS);
    if (await this.isPeerGone()) this.socket.destroy();
    this.isProbing = false;
    this.receive();
  }

  /** Returns false when more bytes are needed. A write starts only once all of its data has arrived. */
  private receiveOne(): boolean {
    if (!this.incoming) {
      if (!this.inbox.fill(this.header)) return false;
      const request = parseRequest(this.header);
      if (request.command === Command.disconnect) {
        this.end('goodbye');
        return true;
      }
      this.hasSentChange ||= CHANGES.includes(request.command);
      const refusal = checkRequest(request, this.agreement);
      this.incoming = { request, refusal, payload: undefined };
      if (request.command === Command.write && !refusal) {
        this.isWaitingForMemory = !this.budget.take(this.writeMemory, request.length);
        if (this.isWaitingForMemory) return true;
        this.makeRoomForPayload();
      }
    }
    const { request, refusal, payload } = this.incoming;
    if (request.command === Command.write && !(payload ? this.inbox.fill(payload) : this.inbox.skip(request.length)))
      return false;
    if (payload) this.budget.release(this.writeMemory, payload.length);
    this.openRequests++;
    if (refusal) {
      this.send(failureReply(request, refusal, this.agreement.structuredReplies));
    } else if (request.command === Command.read) {
      this.waitingReads.push(request);
      this.startReads();
    } else {
      void this.serve(request, payload);
    }
    this.incoming = undefined;
    return true;
  }

  private makeRoomForPayload(): void {
    this.incoming!.payload = borrow(this.incoming!.request.length);
    this.isWaitingForMemory = false;
  }

  private startReads(): void {
    const { waitingReads, readMemory } = this;
    while (waitingReads.length > 0 && readMemory.heldBytes < MOST_OPEN_BYTES && !this.socket.destroyed) {
      if (!this.budget.take(readMemory, waitingReads.peek()!.length)) return;
      void this.serve(waitingReads.shift()!);
    }
  }

  private async serve(request: Request, payload?: Buffer): Promise<void> {
    const { command, flags, offset, length } = request;
    const { structuredReplies } = this.agreement;
    const { device } = this;
    const readBytes = command === Command.read ? length : 0;
    const writeBytes = payload?.length ?? 0;
    this.openWriteBytes += writeBytes;
    try {
      switch (command) {
        case Command.read: {
          const data = await device.read(offset, length);
          return this.send(readReply(request, structuredReplies), data);
        }
        case Command.blockStatus: {
          const limit = flags & CommandFlag.oneExtent ? 1 : MOST_EXTENTS;
          const found = await Promise.all(this.maps.map((map) => map.extents(offset, length, limit)));
          const rounded = found.map((extents) => inWholeSectors(extents, offset, length, limit));
          return this.send(extentsReply(request, this.agreement.contexts, rounded));
        }
        case Command.cache:
          // Only a hint, which a server may pass over.
          return this.send(simpleReply(request, 0));
        case Command.write:
          await device.write(offset, payload!);
          break;
        case Command.trim:
          await device.trim(offset, length);
          break;
        case Command.writeZeroes:
          await (flags & CommandFlag.noHole ? device.zero(offset, length) : device.trim(offset, length));
          break;
      }
      if (command === Command.flush || flags & CommandFlag.fua) await device.flush();
      this.send(simpleReply(request, 0));
    } catch (error) {
      // QEMU hands an error to the guest, but sends a request that got no reply to the next server.
      if (this.events.isStopping()) this.drop();
      if (!this.socket.destroyed) this.events.onStorageFailure(request, errorMessage(error));
      // A read needs no space itself, but a full pool can keep its disk from being opened. NBD has `EIO` for that.
      const isRead = command === Command.read || command === Command.blockStatus;
      this.send(failureReply(request, isOutOfSpace(error) && !isRead ? NO_SPACE : STORAGE_FAILURE, structuredReplies));
    } finally {
      this.outbox.readBytes += readBytes;
      this.outbox.writeBytes += writeBytes;
      if (payload) giveBack(payload);
    }
  }

  /** Replies that become ready together go out in one system call. */
  private send(header: Buffer, data?: Buffer): void {
    const { outbox } = this;
    if (outbox.requests++ === 0) process.nextTick(() => this.flush());
    outbox.parts.push(header);
    if (!data?.length) return;
    outbox.parts.push(data);
    outbox.data.push(data);
  }

  private flush(): void {
    const { socket } = this;
    const { parts, data, requests, readBytes, writeBytes } = this.outbox;
    this.outbox = emptyOutbox();
    if (readBytes > 0) this.budget.countInFull(this.readMemory);
    // Without data the parts are tiny, and joining them costs less than passing each through the stream.
    const last = data.length === 0 && parts.length > 1 ? Buffer.concat(parts.splice(0)) : parts.pop()!;
    socket.cork();
    for (const part of parts) socket.write(part);
    socket.write(last, (error) => {
      if (error) socket.destroy();
      else data.forEach(giveBack);
      this.openRequests -= requests;
      this.budget.release(this.readMemory, readBytes);
      this.openWriteBytes -= writeBytes;
      this.startReads();
      this.receive();
    });
    socket.uncork();
  }
}

function emptyOutbox(): { parts: Buffer[]; data: Buffer[]; requests: number; readBytes: number; writeBytes: number } {
  return { parts: [], data: [], requests: 0, readBytes: 0, writeBytes: 0 };
}
