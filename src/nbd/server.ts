import type { Duplex } from 'node:stream';
import { finishesWithin } from '../io/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage } from '../io/errors.js';
import { Inbox } from './inbox.js';
import { Negotiation } from './negotiation.js';
import type { Exports } from './negotiation.js';
import type { Request } from './request.js';
import { Transmission } from './transmission.js';

const HANDSHAKE_LIMIT_MS = 30_000;
const FINISH_LIMIT_MS = 1000;
const QUIET_AFTER_FAILURE_MS = 1000;

/** Serves block devices on the connections that it is given. */
export class NbdServer {
  private readonly connections = new Map<Duplex, Transmission | undefined>();
  private readonly arrivals = new Map<string, number>();
  private closed = false;
  private failureLoggedAtMs = -Infinity;

  constructor(
    private readonly env: Pick<Environment, 'clock' | 'logger'>,
    private readonly exports: Exports,
    private readonly mostConnections = 256,
  ) {}

  get connectionCount(): number {
    return this.connections.size;
  }

  /** The connection should come paused. It must allow half-open: a client may close its side and wait for replies. */
  accept(accepted: Duplex): void {
    if (this.closed || this.connections.size >= this.mostConnections) {
      if (!this.closed)
        this.env.logger.warn({ limit: this.mostConnections }, 'refused a connection: there are too many');
      accepted.destroy();
      return;
    }
    const inbox = Inbox.adopt(accepted);
    const { socket } = inbox;
    this.connections.set(socket, undefined);
    socket.once('close', () => this.connections.delete(socket));
    void this.serve(socket, inbox);
  }

  /**
   * Closes every connection, after a moment for its open requests. None is answered with `ESHUTDOWN`: QEMU would
   * hand that to the guest, whereas after a closed socket it sends the request again.
   */
  async close(): Promise<void> {
    this.closed = true;
    const closed = [...this.connections].map(([socket, transmission]) => {
      if (transmission) transmission.finish();
      else socket.destroy();
      return new Promise((resolve) => socket.once('close', resolve));
    });
    await finishesWithin(this.env.clock, FINISH_LIMIT_MS, Promise.all(closed));
    for (const socket of this.connections.keys()) socket.destroy();
  }

  private async serve(socket: Duplex, inbox: Inbox): Promise<void> {
    const { clock, logger } = this.env;
    const cancelLimit = clock.after(HANDSHAKE_LIMIT_MS, () => socket.destroy());
    const agreement = await new Negotiation(socket, inbox, this.exports).run().catch((error: unknown) => {
      logger.debug({ cause: errorMessage(error) }, 'a client left during the handshake');
    });
    cancelLimit();
    if (!agreement || socket.destroyed) return void socket.destroy();
    const disk = agreement.export.name;
    logger.debug({ disk }, 'a client connected');
    const countArrivals = (): number => this.arrivals.get(disk) ?? 0;
    this.arrivals.set(disk, countArrivals() + 1);
    const transmission = new Transmission(clock, socket, inbox, agreement, {
      countArrivals,
      onStorageFailure: (request, cause) => this.logFailure(disk, request, cause),
      onProtocolError: (cause) => logger.warn({ disk, cause }, 'closing a connection that broke the protocol'),
    });
    this.connections.set(socket, transmission);
  }

  /** Failures come in floods, so at most one a second is logged. */
  private logFailure(disk: string, { offset, length }: Request, cause: string): void {
    const nowMs = this.env.clock.nowMs();
    if (nowMs - this.failureLoggedAtMs < QUIET_AFTER_FAILURE_MS) return;
    this.failureLoggedAtMs = nowMs;
    this.env.logger.error({ disk, offset, length, cause }, 'a request failed');
  }
}
