import { hostname } from 'node:os';
import { dirname } from 'node:path';
import type { Environment } from '../../io/environment.js';
import { ForebayError, UsageError } from '../../io/errors.js';
import { drainDisk } from '../disks/drain.js';
import { loneExports } from '../routing/exports.js';
import { Listeners } from '../listeners.js';
import type { ListenSettings } from '../listeners.js';
import type { LoneDisk } from './lone-disk.js';
import { noCounts } from '../readings.js';
import type { Readings } from '../readings.js';
import { defaultNbdAddress } from '../runtime-directory.js';
import { ServedDisk } from '../served-disk.js';
import type { OpenSettings } from '../served-disk.js';
import { describeBacklog, describeDatastore } from '../status.js';
import type { Status } from '../status.js';

interface LoneSettings extends OpenSettings, ListenSettings {
  /** The TLS identities that may connect. With none, anybody may. */
  readonly allow?: readonly string[];
}

/** The agent of `forebay serve`: one disk, which it holds by a lock for as long as it runs. */
export class LoneAgent {
  private isStopping = false;

  private constructor(
    readonly served: ServedDisk,
    readonly listeners: Listeners,
    private readonly allow: readonly string[],
  ) {}

  static async start(env: Environment, place: LoneDisk, settings: LoneSettings): Promise<LoneAgent> {
    const listeners = await Listeners.prepare(env, settings, () => defaultNbdAddress(place.name, place.source.name));
    const { allow = [] } = settings;
    if (allow.length > 0 && !listeners.tls)
      throw new UsageError(
        '--allow names TLS identities, so nobody could connect. Add --tls-certificates or --tls-psk.',
      );
    const agent = new LoneAgent(await ServedDisk.open(env, place, settings), listeners, allow);
    const only = { name: place.name, sizeBytes: agent.served.disk.sizeBytes, attach: () => agent.served.disk };
    try {
      await listeners.open({
        exports: loneExports(only, allow),
        handlers: {
          identify: () => null,
          status: () => agent.status(),
          drain({ disk }, onProgress) {
            if (disk !== place.name) throw new ForebayError(`this agent serves no disk named ${disk}`);
            return drainDisk(env.clock, agent.served, onProgress);
          },
        },
        read: () => agent.readings(),
      });
      return agent;
    } catch (error) {
      await agent.close();
      throw error;
    }
  }

  get uris(): string[] {
    return this.listeners.urisOf(this.served.place.name, this.allow.length > 0);
  }

  /** Ends every NBD connection. Commands and metrics go on. */
  stopServing(): Promise<void> {
    this.isStopping = true;
    return this.listeners.stopServing();
  }

  async close(): Promise<void> {
    await this.listeners.close();
    await this.served.close();
  }

  private get datastore(): string {
    const { kind, name } = this.served.place.source;
    return kind === 'file' ? dirname(name) : name;
  }

  private readings(): Readings {
    const { datastore } = this;
    const { disk, place, poolPath: pool, settings, cacheBytes } = this.served;
    const { averageBytesPerSecond, targetBytesPerSecond, usedBytes } = disk.status();
    const { capacityBytes, maxAgeMs, mode } = settings;
    const connections = this.listeners.connectionCount;
    return {
      cluster: null,
      host: hostname(),
      problems: this.isStopping ? ['it is stopping'] : [],
      isCoordinator: true,
      hasCoordinator: true,
      term: 1,
      hosts: [{ id: hostname(), state: 'up' }],
      counts: noCounts(),
      failedDisks: [],
      datastores: [{ name: datastore, averageBytesPerSecond, targetBytesPerSecond, maxBytesPerSecond: Infinity }],
      pools: [{ name: pool, isLocal: true, capacityBytes, usedBytes, cacheBytes }],
      maxAgeMs,
      disks: [
        { name: place.name, datastore, pool, priority: 'normal', mode, sizeBytes: disk.sizeBytes, connections, disk },
      ],
    };
  }

  private status(): Status {
    const host = hostname();
    const { disk, place, poolPath, settings } = this.served;
    const { datastore } = this;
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
          image: place.source.name,
          order: settings.order,
          priority: 'normal',
          mode: settings.mode,
          allow: this.allow,
          uris: this.uris,
          tls: this.listeners.tlsKind,
          connections: this.listeners.connectionCount,
          ...describeBacklog(status),
        },
      ],
    };
  }
}
