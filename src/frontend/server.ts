import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { finishesWithin } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage } from '../util/errors.js';
import { MemoryBudget } from './budget.js';
import { countMovedBytes, Inbox } from '../nbd/inbox.js';
import { greetClient, Negotiation, START_TLS } from './negotiation.js';
import type { Agreement, Exports, Standing } from './negotiation.js';
import { PendingClients } from './pending-clients.js';
import type { AcceptTls } from '../nbd/tls.js';
import { Transmission } from './transmission.js';

const HANDSHAKE_LIMIT_MS = 30_000;
const FINISH_LIMIT_MS = 1000;
const QUIET_AFTER_LOGGING_MS = 1000;

export interface TlsOffer {
  readonly accept: AcceptTls;
  readonly isRequired: boolean;
}

interface Client {
  readonly plain: Duplex;
  readonly from: string | undefined;
  /** Replaced when TLS starts. */
  inbox: Inbox;
  transmission?: Transmission;
}

/** Serves block devices on the connections that it is given. */
export class NbdServer {
  private readonly clients = new Set<Client>();
  private readonly strangers: PendingClients;
  private readonly budget: MemoryBudget;
  private readonly arrivals = new Map<string, number>();
  private readonly loggedAtMs = new Map<string, number>();
  private closed = false;

  /** @param isStopping while this is true, a request that fails closes its connection and gets no reply */
  constructor(
    private readonly env: Pick<Environment, 'clock' | 'logger'>,
    private readonly exports: Exports,
    private readonly mostConnections = Infinity,
    private readonly isStopping = (): boolean => false,
  ) {
    this.budget = new MemoryBudget(env.clock);
    this.strangers = new PendingClients(env.clock, (from, cause) =>
      this.logSparingly('warn', { from, cause }, 'closed a connection that had not authenticated'),
    );
  }

  get connectionCount(): number {
    return this.clients.size;
  }

  /** The connection should come paused. It must allow half-open: a client may close its side and wait for replies. */
  accept(accepted: Duplex, tls?: TlsOffer): void {
    if (!this.hasRoom()) return void accepted.destroy();
    const inbox = Inbox.adopt(accepted);
    const client: Client = { plain: inbox.socket, from: (inbox.socket as Socket).remoteAddress, inbox };
    if (tls?.isRequired) this.strangers.add(client.plain);
    else this.clients.add(client);
    client.plain.once('close', () => this.clients.delete(client));
    void this.serve(client, tls);
  }

  /**
   * Closes every connection, after a moment for its open requests. None is answered with `ESHUTDOWN`: QEMU would
   * hand that to the guest, whereas after a closed socket it sends the request again.
   */
  async close(): Promise<void> {
    this.closed = true;
    this.strangers.dropAll();
    const closed = [...this.clients].map(({ plain, inbox, transmission }) => {
      if (transmission) transmission.finish();
      else inbox.socket.destroy();
      return new Promise((resolve) => plain.once('close', resolve));
    });
    await finishesWithin(this.env.clock, FINISH_LIMIT_MS, Promise.all(closed));
    for (const { inbox } of this.clients) inbox.socket.destroy();
  }

  private hasRoom(): boolean {
    const limit = this.mostConnections;
    if (this.closed) return false;
    if (this.clients.size >= limit) this.logSparingly('warn', { limit }, 'refused a connection: there are too many');
    return this.clients.size < limit;
  }

  private async serve(client: Client, tls: TlsOffer | undefined): Promise<void> {
    const { clock, logger } = this.env;
    const cancelLimit = clock.after(HANDSHAKE_LIMIT_MS, () => client.inbox.socket.destroy());
    const agreement = await this.negotiate(client, tls).catch((error: unknown) => {
      logger.debug({ cause: errorMessage(error) }, 'a client left during the handshake');
    });
    cancelLimit();
    const { inbox } = client;
    const { socket } = inbox;
    if (!agreement || socket.destroyed) return void socket.destroy();
    const disk = agreement.export.name;
    logger.debug({ disk, identity: agreement.identity }, 'a client connected');
    const countArrivals = (): number => this.arrivals.get(disk) ?? 0;
    this.arrivals.set(disk, countArrivals() + 1);
    client.transmission = new Transmission(clock, socket, inbox, agreement, this.budget, {
      countArrivals,
      isStopping: () => this.closed || this.isStopping(),
      onStorageFailure: ({ offset, length }, cause) =>
        this.logSparingly('error', { disk, offset, length, cause }, 'a request failed'),
      countMovedBytes: () => countMovedBytes(client.plain),
      onStuck: (heldBytes) =>
        this.logSparingly(
          'warn',
          { disk, from: client.from, heldBytes },
          'closed a connection whose client had stopped reading or sending, because others needed its memory',
        ),
      onProtocolError: (cause) => logger.warn({ disk, cause }, 'closing a connection that broke the protocol'),
    });
  }

  /** After `STARTTLS` a new negotiation begins, so nothing that was agreed in the clear carries over. */
  private async negotiate(client: Client, offer: TlsOffer | undefined): Promise<Agreement | undefined> {
    const { plain, from } = client;
    const flags = await greetClient(client.inbox);
    const haggle = (tls: Standing['tls'], identity?: string): ReturnType<Negotiation['run']> =>
      new Negotiation(client.inbox, this.exports, { flags, tls, identity }, (cause) =>
        this.logSparingly('warn', { from, identity, cause }, 'refused a client'),
      ).run();

    const outcome = await haggle(offer ? (offer.isRequired ? 'required' : 'offered') : 'unavailable');
    if (outcome !== START_TLS) return outcome;
    if (plain.destroyed) return undefined;
    const { socket, identity } = await offer!.accept(plain).catch((error: unknown) => {
      this.logSparingly('warn', { from, cause: errorMessage(error) }, 'a TLS handshake failed');
      throw error;
    });
    client.inbox = new Inbox(socket);
    this.strangers.remove(plain);
    if (plain.destroyed || !(this.clients.has(client) || this.hasRoom())) return undefined;
    this.clients.add(client);
    return (await haggle('started', identity)) as Agreement | undefined;
  }

  /** For what comes in floods: each message is logged at most once a second. */
  private logSparingly(level: 'warn' | 'error', fields: object, message: string): void {
    const nowMs = this.env.clock.nowMs();
    if (nowMs - (this.loggedAtMs.get(message) ?? -Infinity) < QUIET_AFTER_LOGGING_MS) return;
    this.loggedAtMs.set(message, nowMs);
    this.env.logger[level](fields, message);
  }
}
