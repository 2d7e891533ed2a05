/** The holder's end of one connection: it reads requests, has them carried out side by side, and answers each when it ends. */
import { giveBack } from '../io/buffers.js';
import type { Inbox } from '../nbd/inbox.js';
import { errorCode, errorMessage, ignore, IoError, isBug } from '../util/errors.js';
import type { Logger } from '../util/logger.js';
import { logBug } from '../util/task.js';
import { MiB } from '../util/units.js';
import { FrameReader, LONGEST_MESSAGE_BYTES, sendFrame, type Frame } from './frames.js';
import type { Holder, Outcome } from './holder.js';
import { payloadBytes, requestSchema, type Reply, type Request } from './messages.js';

/** A request is open until its reply is sent. Beyond these limits, further requests wait in the socket. */
const MOST_OPEN_REQUESTS = 256;
/** A connection may always hold `assured`, so that it never waits for another one. */
const MOST_OPEN_BYTES = { assured: 4 * MiB, own: 32 * MiB, ofAll: 128 * MiB };

export class PeerSession {
  /** Resolves once the connection is closed, and none of its requests can change anything any more. */
  readonly ended: Promise<void>;
  private readonly frames: FrameReader;
  private openRequests = 0;
  private openBytes = 0;
  private running = 0;
  private onIdle = ignore;

  /** @param all counts what the open requests of all of this host's sessions hold */
  constructor(
    private readonly logger: Logger,
    private readonly inbox: Inbox,
    private readonly holder: Holder,
    private readonly from: string,
    private readonly all: { openBytes: number },
  ) {
    const closed = new Promise((resolve) => inbox.socket.once('close', resolve));
    this.frames = new FrameReader(inbox, LONGEST_MESSAGE_BYTES.request);
    inbox.onChange = () => this.receive();
    this.ended = (async () => {
      await closed;
      if (this.running > 0) await new Promise<void>((resolve) => (this.onIdle = resolve));
      // The replies that were not sent no longer count. Their sockets may never call back.
      this.hold(-this.openBytes);
      holder.close().catch(ignore);
    })();
    this.receive();
  }

  /** The requests that have not been read are dropped. */
  drop(): void {
    this.inbox.socket.destroy();
  }

  private get hasRoom(): boolean {
    const { assured, own, ofAll } = MOST_OPEN_BYTES;
    return this.openRequests < MOST_OPEN_REQUESTS && this.openBytes < (this.all.openBytes < ofAll ? own : assured);
  }

  private hold(bytes: number): void {
    this.openBytes += bytes;
    this.all.openBytes += bytes;
  }

  private receive(): void {
    const { inbox } = this;
    try {
      while (!inbox.socket.destroyed && this.hasRoom) {
        const frame = this.frames.next();
        if (!frame) return inbox.isExhausted ? this.drop() : undefined;
        void this.serve(frame);
      }
    } catch (error) {
      this.logger.warn({ from: this.from, cause: errorMessage(error) }, 'closing a connection that broke the protocol');
      this.drop();
    }
  }

  /** A request that is not valid fails alone. The connection stays, because other logs share it. */
  private async serve({ id, message: asked, data }: Frame): Promise<void> {
    const request = requestSchema.safeParse(asked).data;
    const isValid = request && (!data || request.op === 'write');
    const bytes = isValid ? mostBytesFor(request, data) : (data?.length ?? 0);
    this.openRequests++;
    this.hold(bytes);
    this.running++;
    let outcome: Outcome = {};
    let message: Reply;
    try {
      if (!isValid) throw new IoError('EINVAL', 'the request is not valid');
      outcome = await this.holder.carryOut(request, data);
      message = { result: outcome.result };
    } catch (error) {
      if (isBug(error)) logBug(this.logger, error, `a request of host ${this.from} failed`);
      message = { error: { code: errorCode(error), message: errorMessage(error) } };
    }
    if (data) giveBack(data);
    if (--this.running === 0) this.onIdle();
    sendFrame(this.inbox.socket, { id, message, data: outcome.data }, (error) => {
      if (error || this.inbox.socket.destroyed) return this.drop();
      if (outcome.data) giveBack(outcome.data);
      this.openRequests--;
      this.hold(-bytes);
      this.receive();
    });
  }
}

/** How long a list is shows only afterwards, so it counts as the longest reply. */
function mostBytesFor(request: Request, data: Buffer | undefined): number {
  return request.op === 'list' ? LONGEST_MESSAGE_BYTES.reply : payloadBytes(request, data);
}
