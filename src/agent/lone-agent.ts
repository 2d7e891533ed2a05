import { hostname } from 'node:os';
import { dirname } from 'node:path';
import type { Environment } from '../io/environment.js';
import { ForebayError } from '../io/errors.js';
import { NbdServer } from '../nbd/server.js';
import { drainDisk } from './drain.js';
import { Listeners } from './listeners.js';
import type { ListenSettings } from './listeners.js';
import type { LoneDisk } from './lone-disk.js';
import { defaultNbdAddress } from './runtime-directory.js';
import { ServedDisk } from './served-disk.js';
import type { OpenSettings } from './served-disk.js';
import { describeBacklog, describeDatastore } from './status.js';
import type { Status } from './status.js';

/** The agent of `forebay serve`: one disk, which it holds by a lock for as long as it runs. */
export class LoneAgent {
  private readonly nbd: NbdServer;

  private constructor(
    env: Environment,
    readonly served: ServedDisk,
    readonly listeners: Listeners,
  ) {
    const only = { name: served.place.name, sizeBytes: served.disk.sizeBytes, attach: () => served.disk };
    this.nbd = new NbdServer(env, {
      names: () => Promise.resolve([only.name]),
      find: (name) => Promise.resolve(name === only.name || name === '' ? only : undefined),
    });
  }

  static async start(env: Environment, place: LoneDisk, settings: OpenSettings & ListenSettings): Promise<LoneAgent> {
    const listeners = await Listeners.prepare(env, settings, () => defaultNbdAddress(place.name, place.source.name));
    const agent = new LoneAgent(env, await ServedDisk.open(env, place, settings), listeners);
    try {
      await listeners.open(agent.nbd, {
        identify: () => null,
        status: () => agent.status(),
        drain({ disk }, onProgress) {
          if (disk !== place.name) throw new ForebayError(`this agent serves no disk named ${disk}`);
          return drainDisk(env.clock, agent.served, onProgress);
        },
      });
      return agent;
    } catch (error) {
      await agent.close();
      throw error;
    }
  }

  get uris(): string[] {
    return this.listeners.urisOf(this.served.place.name);
  }

  async close(): Promise<void> {
    await this.listeners.close();
    await this.served.close();
  }

  private status(): Status {
    const host = hostname();
    const { disk, place, poolPath, settings } = this.served;
    const { kind, name: image } = place.source;
    const datastore = kind === 'file' ? dirname(image) : image;
    const status = disk.status();
    return {
      cluster: null,
      host,
      coordinator: host,
      hosts: [{ id: host }],
      datastores: [describeDatastore(datastore, [{ ...status, id: host }])],
      disks: [
        {
          name: place.name,
          owner: host,
          sizeBytes: disk.sizeBytes,
          datastore,
          pools: [poolPath],
          image,
          order: settings.order,
          uris: this.uris,
          connections: this.nbd.connectionCount,
          ...describeBacklog(status),
        },
      ],
    };
  }
}
