/** The holder's end of one connection: it reads requests, has them carried out side by side, and answers each when it ends. */
import { giveBack } from '../io/buffers.js';
import type { Inbox } from '../nbd/inbox.js';
import { ProtocolError } from '../nbd/wire.js';
import { errorCode, errorMessage, ignore, isBug } from '../util/errors.js';
import type { Logger } from '../util/logger.js';
import { logBug } from '../util/task.js';
import { MiB } from '../util/units.js';
import { FrameReader, LONGEST_MESSAGE_BYTES, sendFrame, type Frame } from './frames.js';
import type { Holder, Outcome } from './holder.js';
import { requestSchema, type Reply, type Request } from './messages.js';

/** A request is open until its reply is sent. Beyond these limits, further requests wait in the socket. */
const MOST_OPEN_REQUESTS = 256;
const MOST_OPEN_BYTES = 32 * MiB;

export class PeerSession {
  /** Resolves once the connection is closed, and none of its requests can change anything any more. */
  readonly ended: Promise<void>;
  private readonly frames: FrameReader;
  private isStarted = false;
  private openRequests = 0;
  private openBytes = 0;
  private running = 0;
  private onIdle = ignore;

  /** @param earlier no request is read until this has resolved */
  constructor(
    private readonly logger: Logger,
    private readonly inbox: Inbox,
    private readonly holder: Holder,
    private readonly from: string,
    earlier: Promise<void> | undefined,
  ) {
    const closed = new Promise((resolve) => inbox.socket.once('close', resolve));
    this.frames = new FrameReader(inbox, LONGEST_MESSAGE_BYTES.request);
    inbox.onChange = () => this.receive();
    this.ended = (async () => {
      await earlier;
      this.isStarted = true;
      this.receive();
      await closed;
      if (this.running > 0) await new Promise<void>((resolve) => (this.onIdle = resolve));
      holder.close().catch(ignore);
    })();
  }

  /** The requests that have not been read are dropped. */
  drop(): void {
    this.inbox.socket.destroy();
  }

  private receive(): void {
    const { inbox } = this;
    try {
      while (this.isStarted && !inbox.socket.destroyed) {
        if (this.openRequests >= MOST_OPEN_REQUESTS || this.openBytes >= MOST_OPEN_BYTES) return;
        const frame = this.frames.next();
        if (!frame) return inbox.isExhausted ? this.drop() : undefined;
        const request = requestSchema.safeParse(frame.message).data;
        if (!request) throw new ProtocolError('a request is not valid');
        void this.serve(frame, request);
      }
    } catch (error) {
      this.logger.warn({ from: this.from, cause: errorMessage(error) }, 'closing a connection that broke the protocol');
      this.drop();
    }
  }

  private async serve({ id, data }: Frame, request: Request): Promise<void> {
    const bytes = (data?.length ?? 0) + (request.op === 'read' ? request.length : 0);
    this.openRequests++;
    this.openBytes += bytes;
    this.running++;
    let outcome: Outcome = {};
    let message: Reply;
    try {
      outcome = await this.holder.carryOut(request, data);
      message = { result: outcome.result };
    } catch (error) {
      if (isBug(error)) logBug(this.logger, error, `a request of host ${this.from} failed`);
      message = { error: { code: errorCode(error), message: errorMessage(error) } };
    }
    if (data) giveBack(data);
    if (--this.running === 0) this.onIdle();
    sendFrame(this.inbox.socket, { id, message, data: outcome.data }, (error) => {
      if (error) return this.drop();
      if (outcome.data) giveBack(outcome.data);
      this.openRequests--;
      this.openBytes -= bytes;
      this.receive();
    });
  }
}
