import { createServer, type Server } from 'node:net';
import { answerAdmin } from '../../api/admin.js';
import { dispatch, type Handlers } from '../../api/requests.js';
import type { TlsKind } from '../../api/status.js';
import type { Exports } from '../../frontend/negotiation.js';
import { defaultAdminAddress } from '../../frontend/runtime-directory.js';
import { NbdServer } from '../../frontend/server.js';
import { AgentTls } from '../../frontend/tls.js';
import { formatAddress, resolveHost, type Address, type UnixAddress } from '../../io/address.js';
import type { Environment } from '../../io/environment.js';
import { chooseIoEngine } from '../../io/io-engine.js';
import { listen } from '../../io/listen.js';
import { formatNbdUri } from '../../nbd/uri.js';
import { SocketListener } from '../../socket/listener.js';
import { errorMessage, UsageError } from '../../util/errors.js';
import { chooseTls, type ListenSettings } from '../config/listen-settings.js';
import type { Monitor } from '../metrics/monitor.js';
import type { Readings } from '../metrics/readings.js';

/** What an agent offers on its NBD sockets. */
export interface NbdService {
  readonly exports: Exports;
  readonly mostConnections: number;
  /** While this is true, a request that fails gets no reply, so that its client sends it again after the restart. */
  readonly willRestart: () => boolean;
}

/** What an agent offers on all its sockets. */
interface Service extends NbdService {
  readonly handlers: Handlers;
  readonly read: () => Readings;
}

/** An agent's NBD sockets, its admin socket and its metrics. */
export class Listeners {
  /** The addresses of the NBD sockets, once they are open. */
  readonly addresses: Address[] = [];
  private readonly nbdListeners: SocketListener[] = [];
  private adminListener: Server | undefined;
  private nbd: NbdServer | undefined;
  private monitor: Monitor | undefined;

  private constructor(
    private readonly env: Environment,
    private readonly settings: ListenSettings & { admin: UnixAddress },
    readonly tls: AgentTls | undefined,
  ) {}

  /**
   * Chooses the I/O engine and checks the addresses and credentials, so that a wrong one is refused before any disk is touched.
   * @param byDefault gives the NBD address if the settings name none
   * @param forwards whether this agent forwards requests to other agents, and so needs a client's credentials too
   */
  static async prepare(
    env: Environment,
    settings: ListenSettings,
    byDefault: () => Promise<Address>,
    forwards = false,
  ): Promise<Listeners> {
    chooseIoEngine(settings.io);
    const chosen = chooseTls(settings);
    const tls = chosen && (await AgentTls.load(env.logger, chosen, forwards));
    const mayExpose = tls !== undefined || settings.insecure === true;
    const addresses = await Promise.all(settings.listen.map((address) => checkExposure(address, mayExpose)));
    if (addresses.length === 0) addresses.push(await byDefault());
    const admin = settings.admin ?? (await defaultAdminAddress());
    return new Listeners(env, { ...settings, listen: addresses, admin }, tls);
  }

  get connectionCount(): number {
    return this.nbd?.connectionCount ?? 0;
  }

  get tlsKind(): TlsKind | undefined {
    const chosen = chooseTls(this.settings);
    return chosen && (chosen.psk ? 'psk' : 'certificates');
  }

  async open({ exports, mostConnections, handlers, read, willRestart }: Service): Promise<void> {
    const { metrics } = this.settings;
    // Loaded only here, so that an agent without metrics does not wait for prom-client.
    this.monitor = metrics && (await (await import('../metrics/monitor.js')).startMonitor(this.env, metrics, read));
    const watched = this.monitor?.watch(exports) ?? exports;
    const nbd = (this.nbd = new NbdServer(this.env, watched, mostConnections, willRestart));
    this.adminListener = createServer({ pauseOnConnect: true, allowHalfOpen: true }, (socket) =>
      answerAdmin(this.env.clock, socket, (request, onProgress) => dispatch(handlers, request, onProgress)),
    );
    // The admin socket opens first, so that whoever sees a disk's socket appear can ask for its status.
    await listen(this.adminListener, this.settings.admin);
    this.adminListener.on('error', this.logFailedAccept);
    for (const address of this.settings.listen) {
      const offer = this.tls && { accept: this.tls.accept, isRequired: 'host' in address };
      const listener = new SocketListener((socket) => nbd.accept(socket, offer), this.logFailedAccept);
      this.nbdListeners.push(listener);
      this.addresses.push(await listener.listen(address, this.settings.socketMode));
    }
  }

  /** @param isLimited whether the disk admits only named TLS identities. It then needs TLS on a Unix socket too. */
  urisOf(exportName: string, isLimited = false): string[] {
    return this.addresses.map((address) => {
      const needsTls = this.tls !== undefined && (isLimited || 'host' in address);
      return formatNbdUri({ address, exportName, tls: needsTls ? {} : undefined });
    });
  }

  /** Reads the credentials again, for new connections. If they are unusable, this throws and the old ones stay. */
  async reloadTls(): Promise<void> {
    await this.tls?.reload();
  }

  /** Ends every NBD connection. The admin socket and the metrics stay open. */
  async stopServing(): Promise<void> {
    for (const listener of this.nbdListeners.splice(0)) listener.close();
    await this.nbd?.close();
  }

  async close(): Promise<void> {
    await this.stopServing();
    this.adminListener?.close();
    await this.monitor?.close();
  }

  private readonly logFailedAccept = (error: unknown): void =>
    this.env.logger.error({ cause: errorMessage(error) }, 'cannot accept a connection');
}

async function checkExposure(given: Address, mayExpose: boolean): Promise<Address> {
  if ('path' in given) return given;
  const { address, isLoopback } = await resolveHost(given);
  if (isLoopback || mayExpose) return address;
  throw new UsageError(
    `anyone who can reach ${formatAddress(given)} could read and overwrite the disk, because TLS is not set up. ` +
      'Add --tls-certificates or --tls-psk, listen on a Unix socket or on loopback, or add --insecure if you trust ' +
      'that network.',
  );
}
