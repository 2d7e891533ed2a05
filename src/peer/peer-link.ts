/** Keeps one channel to one pool of another host, and connects again whenever its connection has ended. */
import type { Duplex } from 'node:stream';
import { parseAddress, type Address } from '../io/address.js';
import { askForOption } from '../nbd/client-handshake.js';
import { negotiate } from '../nbd/link.js';
import type { ConnectTls } from '../nbd/tls.js';
import { Option } from '../nbd/wire.js';
import { sleep, type Clock } from '../util/clock.js';
import { errorMessage, ForebayError, ignoreUnlessBug } from '../util/errors.js';
import { PeerConnection, PeerUnreachableError, type Answer } from './connection.js';
import type { Greeting, Request } from './messages.js';

const LOOK_FOR_HOST_EVERY_MS = 50;
const CONGESTED_PART = 1 / 4;

/** What a host knows of the others, and how it reaches them. */
export interface PeerNetwork {
  connect(address: Address): Duplex;
  tlsTowards?(address: Address): ConnectTls | undefined;
  /** What the host last said of itself. Its address is empty until it serves. */
  find(host: string): { readonly address: string; readonly run: string } | undefined;
  isGone(host: string): boolean;
}

export interface LinkSettings {
  readonly ioTimeoutMs: number;
  readonly mirror: { readonly timeoutMs: number };
}

export class PeerLink {
  /** The data of all its requests so far. */
  sentBytes = 0;
  private current: PeerConnection | undefined;
  private connecting: Promise<PeerConnection> | undefined;
  private isClosed = false;

  constructor(
    readonly clock: Clock,
    private readonly network: PeerNetwork,
    readonly settings: LinkSettings,
    private readonly greeting: Greeting,
  ) {}

  get mayConnect(): boolean {
    return !this.isClosed;
  }

  /** Whether requests take a good part of the time after which a replica is given up. */
  get isCongested(): boolean {
    return (this.current?.lagMs ?? 0) >= this.settings.mirror.timeoutMs * CONGESTED_PART;
  }

  /** Fails with a `PeerUnreachableError`. */
  connection(): Promise<PeerConnection> | PeerConnection {
    if (this.current?.isOpen) return this.current;
    return (this.connecting ??= this.connect()
      .catch((error: unknown) => {
        ignoreUnlessBug(error);
        throw new PeerUnreachableError(this.greeting.to, errorMessage(error));
      })
      .finally(() => (this.connecting = undefined)));
  }

  async ask(request: Request): Promise<Answer> {
    return (await this.connection()).ask(request);
  }

  close(): void {
    this.isClosed = true;
    this.current?.close('this agent is stopping');
  }

  private async connect(): Promise<PeerConnection> {
    const { clock, greeting, network, settings } = this;
    const host = greeting.to;
    const { address, run } = await this.findHost();
    const payload = Buffer.from(JSON.stringify(greeting));
    const inbox = await negotiate(
      clock,
      {
        socket: network.connect(address),
        timeoutMs: settings.mirror.timeoutMs,
        startTls: network.tlsTowards?.(address),
      },
      (opened, flags) => askForOption(opened, Option.logCopies, payload, flags).then(() => opened),
    );
    const onSend = (bytes: number): void => void (this.sentBytes += bytes);
    const hasEnded = (): boolean => network.isGone(host) || network.find(host)?.run !== run;
    const limits = { timeoutMs: settings.ioTimeoutMs, lateMs: settings.mirror.timeoutMs };
    this.current = new PeerConnection(clock, inbox, { host, ...limits, onSend, hasEnded });
    if (this.isClosed) this.close();
    return this.current;
  }

  /**
   * A host that is known to be down is not tried, since a takeover would then wait for it. An agent that has just started
   * does not know the others yet, and must not give up their replicas for that.
   */
  private async findHost(): Promise<{ address: Address; run: string }> {
    const { clock, network, settings } = this;
    const host = this.greeting.to;
    for (let waitedMs = 0; ; waitedMs += LOOK_FOR_HOST_EVERY_MS) {
      if (this.isClosed) throw new ForebayError('this agent is stopping');
      if (network.isGone(host)) throw new ForebayError('it is down');
      const found = network.find(host);
      if (found?.address) return { address: parseAddress(found.address), run: found.run };
      if (waitedMs >= settings.mirror.timeoutMs) throw new ForebayError('its address is not known');
      await sleep(clock, LOOK_FOR_HOST_EVERY_MS);
    }
  }
}
