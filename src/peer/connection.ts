/** An owner's end of one connection to a host that holds replicas. Any number of requests may be under way on it. */
import type { Inbox } from '../nbd/inbox.js';
import { ProtocolError } from '../nbd/wire.js';
import type { Clock } from '../util/clock.js';
import { errorMessage, ForebayError, IoError } from '../util/errors.js';
import { formatDuration, MiB } from '../util/units.js';
import { FrameReader, LONGEST_MESSAGE_BYTES, sendFrame } from './frames.js';
import { payloadBytes, replySchema, type Request } from './messages.js';

/** A request's age is counted in ticks. By the clock, every peer would look silent after this process was paused. */
const TICK_MS = 250;
/** A connection that has fallen behind takes no more data while this much is unanswered. */
const MOST_LATE_BYTES = 64 * MiB;

/** The request may or may not have been carried out. The code is not `EIO`, which would pass for a bad block. */
export class PeerUnreachableError extends IoError {
  constructor(host: string, cause: string) {
    super('EHOSTUNREACH', `host ${host} cannot be reached: ${cause}`);
  }
}

export interface Answer {
  readonly result: unknown;
  /** Borrowed memory. */
  readonly data: Buffer | undefined;
}

export interface Peer {
  readonly host: string;
  /** How long a request may go unanswered. */
  readonly timeoutMs: number;
  /** After this long a log stops waiting for a request, and so no longer limits how many of them it has under way. */
  readonly lateMs: number;
  /** Whether the process that was reached is known to have ended. TCP may take minutes to find that out. */
  hasEnded(): boolean;
  /** Is told of the data in each request. */
  onSend?(bytes: number): void;
}

interface Pending {
  readonly sentAtTick: number;
  readonly bytes: number;
  readonly resolve: (answer: Answer) => void;
  readonly reject: (error: Error) => void;
}

export class PeerConnection {
  /** Oldest first. */
  private readonly pending = new Map<number, Pending>();
  private readonly frames: FrameReader;
  private pendingBytes = 0;
  private lastId = 0;
  private ticks = 0;
  private isTicking = false;
  private failure: PeerUnreachableError | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly inbox: Inbox,
    private readonly peer: Peer,
  ) {
    this.frames = new FrameReader(inbox, LONGEST_MESSAGE_BYTES.reply);
    inbox.onChange = () => this.receive();
    this.receive();
  }

  get isOpen(): boolean {
    return !this.failure;
  }

  /** The oldest open request has waited at least this long. */
  get lagMs(): number {
    const [oldest] = this.pending.values();
    return oldest ? Math.max(this.ticks - oldest.sentAtTick - 1, 0) * TICK_MS : 0;
  }

  /** If this fails, the socket may still be reading `data`. */
  ask(request: Request, data?: Buffer): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (this.failure) return reject(this.failure);
      const bytes = payloadBytes(request, data);
      if (bytes > 0 && this.pendingBytes + bytes > MOST_LATE_BYTES && this.lagMs >= this.peer.lateMs)
        return reject(new PeerUnreachableError(this.peer.host, 'it has fallen too far behind'));
      const id = (this.lastId = (this.lastId + 1) >>> 0);
      this.pending.set(id, { sentAtTick: this.ticks, bytes, resolve, reject });
      this.pendingBytes += bytes;
      if (data) this.peer.onSend?.(data.length);
      sendFrame(this.inbox.socket, { id, message: request, data });
      if (!this.isTicking) this.scheduleTick();
    });
  }

  /** Fails the requests that are under way, and frees what was still to be sent. */
  close(cause: string): void {
    const failure = (this.failure ??= new PeerUnreachableError(this.peer.host, cause));
    this.inbox.socket.destroy();
    for (const { reject } of this.pending.values()) reject(failure);
    this.pending.clear();
  }

  private receive(): void {
    try {
      for (let frame; this.isOpen && (frame = this.frames.next());) {
        const [pending, reply] = [this.pending.get(frame.id), replySchema.safeParse(frame.message).data];
        if (!pending || !reply) throw new ProtocolError('a reply answers no request');
        this.pending.delete(frame.id);
        this.pendingBytes -= pending.bytes;
        if (reply.error) pending.reject(this.failureOf(reply.error));
        else pending.resolve({ result: reply.result, data: frame.data });
      }
      if (this.inbox.isExhausted) this.close('the connection was closed');
    } catch (error) {
      this.close(`it broke the protocol: ${errorMessage(error)}`);
    }
  }

  private failureOf({ code, message }: { code?: string; message: string }): Error {
    const explained = `on host ${this.peer.host}: ${message}`;
    return code === undefined ? new ForebayError(explained) : new IoError(code, explained);
  }

  private scheduleTick(): void {
    this.isTicking = true;
    this.clock.after(TICK_MS, () => {
      const { peer } = this;
      const [oldest] = this.pending.values();
      this.isTicking = false;
      if (!oldest) return;
      if (peer.hasEnded()) this.close('it is down');
      else if ((this.ticks++ - oldest.sentAtTick) * TICK_MS < peer.timeoutMs) this.scheduleTick();
      else this.close(`it did not answer within ${formatDuration(peer.timeoutMs)}`);
    });
  }
}
