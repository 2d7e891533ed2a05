import type { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Environment } from '../io/environment.js';
import { Inbox } from '../nbd/inbox.js';
import type { AcceptTls } from '../nbd/tls.js';
import { RawSocket } from '../socket/raw-socket.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage } from '../util/errors.js';
import { logBug } from '../util/task.js';
import { MemoryBudget } from './budget.js';
import {
  greetClient,
  Negotiation,
  START_TLS,
  type Agreement,
  type Exports,
  type NegotiationContext,
  type Takeover,
} from './negotiation.js';
import { PendingClients } from './pending-clients.js';
import { Transmission } from './transmission.js';

const HANDSHAKE_LIMIT_MS = 30_000;
const FINISH_LIMIT_MS = 1000;
/** A connection reads at least 32 KiB in a turn, so this is enough for more than any socket's buffers hold. */
const MOST_TURNS_TO_CATCH_UP = 1024;
const QUIET_AFTER_LOGGING_MS = 1000;

interface TlsOffer {
  readonly accept: AcceptTls;
  readonly isRequired: boolean;
}

interface Client {
  readonly plain: Duplex;
  readonly from: string | undefined;
  /** Replaced when TLS starts. */
  inbox: Inbox;
  /** These two are set after the handshake. */
  disk?: string;
  transmission?: Transmission;
}

/** The NBD server. It takes each connection that it is given through the handshake, and then serves its requests. */
export class NbdServer {
  private readonly clients = new Set<Client>();
  private readonly pending: PendingClients;
  private readonly budget: MemoryBudget;
  /** By export: how many connections have ever finished their handshake. */
  private readonly connectionsBegun = new Map<string, number>();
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
    this.pending = new PendingClients(env.clock, (from, cause) =>
      this.logSparingly('warn', { from, cause }, 'closed a connection that had not authenticated'),
    );
  }

  get connectionCount(): number {
    return this.clients.size;
  }

  /** The connection must allow half-open: a client may close its side and wait for replies. */
  accept(plain: Duplex, tls?: TlsOffer): void {
    if (!this.hasRoom()) return void plain.destroy();
    const client: Client = { plain, from: (plain as Partial<RawSocket>).remoteAddress, inbox: new Inbox(plain) };
    if (tls?.isRequired) this.pending.add(client.plain);
    else this.clients.add(client);
    client.plain.once('close', () => this.clients.delete(client));
    this.serve(client, tls).catch((error: unknown) => {
      logBug(this.env.logger, error, 'closed a connection');
      client.inbox.socket.destroy();
    });
  }

  /**
   * Closes every connection, after a moment for its open requests. None is answered with `ESHUTDOWN`: QEMU would
   * hand that to the guest, whereas after a closed socket it sends the request again.
   */
  async close(): Promise<void> {
    this.closed = true;
    this.pending.dropAll();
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
    if (typeof agreement === 'function') return this.closed ? void socket.destroy() : agreement(inbox);
    const disk = (client.disk = agreement.export.name);
    // This client may be one that has left an earlier connection, and whose old writes there are not all read yet. They
    // must not land on its new ones. Nothing is awaited between the last look at those connections and the new count.
    let earlier = [...this.clients].flatMap((it) => (it.disk === disk && it.transmission) || []);
    for (let turns = 0; turns < MOST_TURNS_TO_CATCH_UP; turns++) {
      earlier = earlier.filter((it) => it.mayHaveUnreadChanges);
      if (earlier.every((it) => it.isStalled)) break;
      await nextTurn();
    }
    if (socket.destroyed || this.closed) socket.destroy();
    else this.transmit(client, agreement);
  }

  private transmit(client: Client, agreement: Agreement): void {
    const { clock, logger } = this.env;
    const { inbox } = client;
    const disk = agreement.export.name;
    logger.debug({ disk, identity: agreement.identity }, 'a client connected');
    const countConnectionsBegun = (): number => this.connectionsBegun.get(disk) ?? 0;
    this.connectionsBegun.set(disk, countConnectionsBegun() + 1);
    client.transmission = new Transmission(clock, client.plain, inbox, agreement, this.budget, {
      countConnectionsBegun,
      isStopping: () => this.closed || this.isStopping(),
      onStorageFailure: ({ offset, length }, cause) =>
        this.logSparingly('error', { disk, offset, length, cause }, 'a request failed'),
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
  private async negotiate(client: Client, offer: TlsOffer | undefined): Promise<Agreement | Takeover | undefined> {
    const { plain, from } = client;
    const flags = await greetClient(client.inbox);
    const negotiateOptions = (tls: NegotiationContext['tls'], identity?: string): ReturnType<Negotiation['run']> =>
      new Negotiation(client.inbox, this.exports, { flags, tls, identity }, (cause) =>
        this.logSparingly('warn', { from, identity, cause }, 'refused a client'),
      ).run();

    const outcome = await negotiateOptions(offer ? (offer.isRequired ? 'required' : 'offered') : 'unavailable');
    if (outcome !== START_TLS) return outcome;
    if (plain.destroyed) return undefined;
    const carrier = plain instanceof RawSocket ? plain.handToNode() : plain;
    const { socket, identity } = await offer!.accept(carrier).catch((error: unknown) => {
      this.logSparingly('warn', { from, cause: errorMessage(error) }, 'a TLS handshake failed');
      throw error;
    });
    client.inbox = new Inbox(socket);
    this.pending.remove(plain);
    if (plain.destroyed || !(this.clients.has(client) || this.hasRoom())) return undefined;
    this.clients.add(client);
    return (await negotiateOptions('started', identity)) as Agreement | Takeover | undefined;
  }

  /** Logs each message at most once a second, because these can come in floods. */
  private logSparingly(level: 'warn' | 'error', fields: object, message: string): void {
    const nowMs = this.env.clock.nowMs();
    if (nowMs - (this.loggedAtMs.get(message) ?? -Infinity) < QUIET_AFTER_LOGGING_MS) return;
    this.loggedAtMs.set(message, nowMs);
    this.env.logger[level](fields, message);
  }
}
