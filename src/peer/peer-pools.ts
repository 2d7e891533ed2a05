/** The local pools of the other hosts, as this host uses them for the replicas of its logs. */
import { hostPool, type HostPoolName } from '../catalog/host-pools.js';
import type { HostPool } from '../log/log-pool.js';
import { logDirectory } from '../log/pool.js';
import type { Clock } from '../util/clock.js';
import { ForebayError } from '../util/errors.js';
import { PROTOCOL_VERSION, resultOf, type Channel } from './messages.js';
import { peerFiles } from './peer-files.js';
import { PeerLink, type LinkSettings, type PeerNetwork } from './peer-link.js';

interface PeerSettings extends LinkSettings {
  readonly cluster: string;
  readonly hostId: string;
}

/** All the logs that have a replica in one pool share two connections, which are made when they are first needed. */
export class PeerPools {
  private readonly links = new Map<string, Record<Channel, PeerLink>>();
  private isClosed = false;

  constructor(
    private readonly clock: Clock,
    readonly network: PeerNetwork,
    private readonly settings: PeerSettings,
    private readonly catalogId: string,
  ) {}

  get(name: HostPoolName): HostPool {
    const { cluster } = this.settings;
    const links = this.linksTo(name);
    const { control } = links;
    return {
      locate({ logId, path }) {
        // Messages name the replica's files by this, so it says which host has them.
        const directory = logDirectory(`${name.host}:${path}`, cluster, logId);
        return { files: peerFiles(links, logId, directory), directory };
      },
      async admit(application) {
        // One more replica would slow the others until one is given up. That one would then come back, and so on for ever.
        if (!application.isRenewal && links.data.isCongested)
          throw new ForebayError(`host ${name.host} is not keeping up with the copies that it has`);
        return resultOf('admit', await control.ask({ op: 'admit', ...application }));
      },
      check: async ({ id, logId }, use) => resultOf('check', await control.ask({ op: 'check', id, logId, use })),
      release: async ({ id, logId }) => resultOf('release', await control.ask({ op: 'release', id, logId })),
    };
  }

  get sentBytes(): number {
    return [...this.links.values()].reduce((sum, { control, data }) => sum + control.sentBytes + data.sentBytes, 0);
  }

  close(): void {
    this.isClosed = true;
    for (const { control, data } of this.links.values()) for (const link of [control, data]) link.close();
  }

  private linksTo({ pool, host }: HostPoolName): Record<Channel, PeerLink> {
    const { catalogId, clock, network, settings } = this;
    const greeting = { version: PROTOCOL_VERSION, catalogId, from: settings.hostId, to: host, pool };
    const link = (channel: Channel): PeerLink => new PeerLink(clock, network, settings, { ...greeting, channel });
    const links = this.links.get(hostPool(pool, host)) ?? { control: link('control'), data: link('data') };
    this.links.set(hostPool(pool, host), links);
    if (this.isClosed) this.close();
    return links;
  }
}
