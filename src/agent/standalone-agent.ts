import { hostname } from 'node:os';
import { dirname } from 'node:path';
import { finishesWithin } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { ForebayError, UsageError } from '../util/errors.js';
import type { Connection } from '../frontend/negotiation.js';
import { drainDisk } from './commands/drain.js';
import type { DrainProgress } from './commands/drain.js';
import { loneExports } from '../host/exports.js';
import { Listeners } from './platform/listeners.js';
import type { ListenSettings } from './config/listen-settings.js';
import { MOST_STANDALONE_CONNECTIONS } from '../frontend/connections.js';
import type { StandaloneDisk } from '../standalone/standalone-disk.js';
import { noCounts } from '../engine/counts.js';
import type { Readings } from './metrics/readings.js';
import { defaultNbdAddress } from '../frontend/runtime-directory.js';
import { ServedDisk } from '../engine/served-disk.js';
import type { OpenSettings } from '../engine/served-disk.js';
import { describeBacklog, describeDatastore } from '../api/status.js';
import type { Status } from '../api/status.js';
import { WriteBrake } from '../engine/write-brake.js';

interface LoneSettings extends OpenSettings, ListenSettings {
  /** The TLS identities that may connect. With none, anybody may. */
  readonly allow?: readonly string[];
}

/** Each pass of a stop drains what was written during the one before. After this many, writers wait for the next start. */
const MOST_PASSES_WITH_WRITERS = 6;

/** The agent of `forebay serve`: one disk, which it holds by a lock for as long as it runs. */
export class StandaloneAgent {
  private isStopping = false;
  private readonly brake: WriteBrake;

  private constructor(
    private readonly env: Environment,
    readonly served: ServedDisk,
    readonly listeners: Listeners,
    private readonly allow: readonly string[],
  ) {
    this.brake = new WriteBrake(served.disk);
  }

  static async start(env: Environment, place: StandaloneDisk, settings: LoneSettings): Promise<StandaloneAgent> {
    const listeners = await Listeners.prepare(env, settings, () => defaultNbdAddress(place.name, place.source.name));
    const { allow = [] } = settings;
    if (allow.length > 0 && !listeners.tls)
      throw new UsageError(
        '--allow names TLS identities, so nobody could connect. Add --tls-certificates or --tls-psk.',
      );
    const agent = new StandaloneAgent(env, await ServedDisk.open(env, place, settings), listeners, allow);
    const only = {
      name: place.name,
      sizeBytes: agent.served.disk.sizeBytes,
      attach: (connection: Connection) => agent.brake.attach(connection),
    };
    try {
      await listeners.open({
        exports: loneExports(only, allow),
        mostConnections: MOST_STANDALONE_CONNECTIONS,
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

  /**
   * Drains the disk while its clients are still served, and then ends their connections. So a guest waits only for the
   * next start, however large the backlog was. Commands and metrics go on. Returns the bytes drained.
   */
  async drainAndStopServing(onProgress: (progress: DrainProgress) => void): Promise<number> {
    const { brake, served } = this;
    const { clock } = this.env;
    let drainedBytes = 0;
    const drainOnce = async (): Promise<void> => {
      const before = drainedBytes;
      drainedBytes += await drainDisk(clock, served, ({ doneBytes, totalBytes }) =>
        onProgress({ doneBytes: before + doneBytes, totalBytes: before + totalBytes }),
      );
    };
    this.isStopping = true;
    brake.slow();
    for (let pass = 0; pass < MOST_PASSES_WITH_WRITERS && !served.disk.log.isDrained; pass++) await drainOnce();
    brake.hold();
    await finishesWithin(clock, served.settings.ioTimeoutMs, served.disk.writer.idle());
    await drainOnce();
    await this.stopServing();
    return drainedBytes;
  }

  /** The connections end first, so that no client sees the errors of a closed disk. */
  async close(): Promise<void> {
    await this.stopServing();
    await this.listeners.close();
    await this.served.close();
  }

  private async stopServing(): Promise<void> {
    const stopping = this.listeners.stopServing();
    this.brake.dropHeld();
    await stopping;
  }

  private get datastore(): string {
    const { kind, name } = this.served.place.source;
    return kind === 'file' ? dirname(name) : name;
  }

  private readings(): Readings {
    const { datastore } = this;
    const { disk, place, poolPath: pool, settings, cacheBytes } = this.served;
    const { averageBytesPerSecond, targetBytesPerSecond, usedBytes, dirtyBytes } = disk.status();
    const { capacityBytes, maxAgeMs, mode } = settings;
    const connections = this.listeners.connectionCount;
    return {
      cluster: null,
      host: hostname(),
      problems: this.isStopping ? ['it is stopping'] : [],
      checkCatalog: async () => {
        if (!(await place.catalog.read(place.key)))
          throw new ForebayError(`${place.catalog.path} holds no catalog. Mount it.`);
      },
      isCoordinator: true,
      hasCoordinator: true,
      term: 1,
      hosts: [{ id: hostname(), state: 'up' }],
      counts: noCounts(),
      failedDisks: [],
      datastores: [
        { name: datastore, averageBytesPerSecond, targetBytesPerSecond, maxBytesPerSecond: Infinity, dirtyBytes },
      ],
      pools: [{ name: pool, isLocal: true, capacityBytes, usedBytes, cacheBytes }],
      maxAgeMs,
      disks: [
        {
          name: place.name,
          datastore,
          pools: [pool],
          priority: 'normal',
          mode,
          sizeBytes: disk.sizeBytes,
          connections,
          control: disk,
        },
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
