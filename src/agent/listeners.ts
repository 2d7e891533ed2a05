import { createServer } from 'node:net';
import type { Server, Socket } from 'node:net';
import { formatAddress, resolveHost } from '../io/address.js';
import type { Address, TcpAddress, UnixAddress } from '../io/address.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, UsageError } from '../io/errors.js';
import { listen } from '../io/listen.js';
import type { Exports } from '../nbd/negotiation.js';
import { NbdServer } from '../nbd/server.js';
import { formatNbdUri } from '../nbd/uri.js';
import { answerAdmin } from './admin.js';
import type { Monitor } from './metrics/monitor.js';
import type { Readings } from './readings.js';
import { dispatch } from './requests.js';
import type { Handlers } from './requests.js';
import { defaultAdminAddress } from './runtime-directory.js';

export interface ListenSettings {
  /** With none, a private Unix socket. */
  readonly listen: readonly Address[];
  readonly admin?: UnixAddress;
  readonly metrics?: TcpAddress;
  readonly socketMode?: number;
  /** Allows addresses that other machines can reach. */
  readonly insecure?: boolean;
}

/** What an agent offers on its sockets. */
export interface Service {
  readonly exports: Exports;
  readonly mostConnections?: number;
  readonly handlers: Handlers;
  readonly read: () => Readings;
}

const KEEP_ALIVE_MS = 30_000;

/** An agent's NBD sockets, its admin socket and its metrics. */
export class Listeners {
  /** Those of the NBD sockets, once they are open. */
  readonly addresses: Address[] = [];
  private readonly nbdListeners: Server[] = [];
  private adminListener: Server | undefined;
  private nbd: NbdServer | undefined;
  private monitor: Monitor | undefined;

  private constructor(
    private readonly env: Environment,
    private readonly settings: ListenSettings & { admin: UnixAddress },
  ) {}

  /** Checks the addresses, so that a wrong one is refused before any disk is touched. */
  static async prepare(
    env: Environment,
    settings: ListenSettings,
    byDefault: () => Promise<Address>,
  ): Promise<Listeners> {
    const addresses = await Promise.all(settings.listen.map((address) => checkExposure(address, settings)));
    if (addresses.length === 0) addresses.push(await byDefault());
    return new Listeners(env, {
      ...settings,
      listen: addresses,
      admin: settings.admin ?? (await defaultAdminAddress()),
    });
  }

  get connectionCount(): number {
    return this.nbd?.connectionCount ?? 0;
  }

  async open({ exports, mostConnections, handlers, read }: Service): Promise<void> {
    const { metrics } = this.settings;
    // Loaded only here, so that an agent without metrics does not wait for prom-client.
    this.monitor = metrics && (await (await import('./metrics/monitor.js')).startMonitor(this.env, metrics, read));
    const nbd = (this.nbd = new NbdServer(this.env, this.monitor?.watch(exports) ?? exports, mostConnections));
    this.adminListener = this.create((socket) =>
      answerAdmin(this.env.clock, socket, (request, onProgress) => dispatch(handlers, request, onProgress)),
    );
    // First, so that whoever sees a disk's socket appear can ask for its status.
    await listen(this.adminListener, this.settings.admin);
    for (const address of this.settings.listen) {
      const listener = this.create((socket) => nbd.accept(socket));
      this.nbdListeners.push(listener);
      this.addresses.push(await listen(listener, address, this.settings.socketMode));
    }
  }

  urisOf(exportName: string): string[] {
    return this.addresses.map((address) => formatNbdUri({ address, exportName }));
  }

  /** Ends every NBD connection. The admin socket goes on. */
  async stopServing(): Promise<void> {
    for (const listener of this.nbdListeners.splice(0)) listener.close();
    await this.nbd?.close();
  }

  async close(): Promise<void> {
    await this.stopServing();
    this.adminListener?.close();
    await this.monitor?.close();
  }

  private create(onConnection: (socket: Socket) => void): Server {
    const options = {
      pauseOnConnect: true,
      allowHalfOpen: true,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: KEEP_ALIVE_MS,
    };
    const listener = createServer(options, onConnection);
    return listener.on('error', (error) => {
      if (listener.listening) this.env.logger.error({ cause: errorMessage(error) }, 'cannot accept a connection');
    });
  }
}

async function checkExposure(given: Address, settings: ListenSettings): Promise<Address> {
  if ('path' in given) return given;
  const { address, isLoopback } = await resolveHost(given);
  if (isLoopback || settings.insecure) return address;
  throw new UsageError(
    `anyone who can reach ${formatAddress(given)} could read and overwrite the disk, because NBD here has no TLS. ` +
      'Listen on a Unix socket or on loopback, or add --insecure if you trust that network.',
  );
}
