import { createServer } from 'node:net';
import type { Server, Socket } from 'node:net';
import { hostname } from 'node:os';
import { formatAddress, resolveHost } from '../io/address.js';
import type { Address, UnixAddress } from '../io/address.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, ForebayError, UsageError } from '../io/errors.js';
import { listen } from '../io/listen.js';
import { NbdServer } from '../nbd/server.js';
import { formatNbdUri } from '../nbd/uri.js';
import { answerAdmin } from './admin.js';
import type { AdminCommands } from './admin.js';
import { drainDisk } from './drain.js';
import type { DrainProgress } from './drain.js';
import type { LoneDisk } from './lone-disk.js';
import { defaultAdminAddress, defaultNbdAddress } from './runtime-directory.js';
import { ServedDisk } from './served-disk.js';
import type { OpenSettings } from './served-disk.js';
import { describeHost } from './status.js';
import type { Status } from './status.js';

export interface AgentSettings extends OpenSettings {
  /** With none, a private Unix socket. */
  readonly listen: readonly Address[];
  readonly admin?: UnixAddress;
  readonly socketMode?: number;
  /** Allows addresses that other machines can reach. */
  readonly insecure?: boolean;
}

const KEEP_ALIVE_MS = 30_000;

/** A running host: one disk, its NBD listeners and the admin socket. */
export class Agent implements AdminCommands {
  readonly addresses: Address[] = [];
  private readonly nbd: NbdServer;
  private readonly nbdListeners: Server[] = [];
  private readonly adminListener: Server;

  private constructor(
    private readonly env: Environment,
    readonly served: ServedDisk,
  ) {
    const only = { name: served.place.name, device: served.disk };
    this.nbd = new NbdServer(env, {
      names: () => [only.name],
      find: (name) => (name === only.name || name === '' ? only : undefined),
    });
    this.adminListener = this.createListener((socket) => answerAdmin(socket, this));
  }

  static async start(env: Environment, place: LoneDisk, settings: AgentSettings): Promise<Agent> {
    const addresses = await Promise.all(settings.listen.map((address) => checkExposure(address, settings)));
    if (addresses.length === 0) addresses.push(await defaultNbdAddress(place.name, place.source.name));
    const adminAddress = settings.admin ?? (await defaultAdminAddress());
    const agent = new Agent(env, await ServedDisk.open(env, place, settings));
    try {
      // First, so that whoever sees the disk's socket appear can ask for its status.
      await listen(agent.adminListener, adminAddress);
      for (const address of addresses) {
        const listener = agent.createListener((socket) => agent.nbd.accept(socket));
        agent.nbdListeners.push(listener);
        agent.addresses.push(await listen(listener, address, settings.socketMode));
      }
      return agent;
    } catch (error) {
      await agent.close();
      throw error;
    }
  }

  get uris(): string[] {
    return this.addresses.map((address) => formatNbdUri({ address, exportName: this.served.place.name }));
  }

  status(): Promise<Status> {
    return Promise.resolve(describeHost(hostname(), this.served, this.uris, this.nbd.connectionCount));
  }

  async drain(disk: string, onProgress: (progress: DrainProgress) => void): Promise<number> {
    if (disk !== this.served.place.name) throw new ForebayError(`this agent serves no disk named ${disk}`);
    return drainDisk(this.env.clock, this.served, onProgress);
  }

  /** Ends every connection. Destaging and the admin socket go on. */
  async stopServing(): Promise<void> {
    for (const listener of this.nbdListeners.splice(0)) listener.close();
    await this.nbd.close();
  }

  async close(): Promise<void> {
    await this.stopServing();
    this.adminListener.close();
    await this.served.close();
  }

  private createListener(onConnection: (socket: Socket) => void): Server {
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

async function checkExposure(given: Address, settings: AgentSettings): Promise<Address> {
  if ('path' in given) return given;
  const { address, isLoopback } = await resolveHost(given);
  if (isLoopback || settings.insecure) return address;
  throw new UsageError(
    `anyone who can reach ${formatAddress(given)} could read and overwrite the disk, because NBD here has no TLS. ` +
      'Listen on a Unix socket or on loopback, or add --insecure if you trust that network.',
  );
}
