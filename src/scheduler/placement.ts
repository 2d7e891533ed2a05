import { NO_USE } from '../cluster/board.js';
import type { Usage } from '../cluster/messages.js';
import { clamp } from '../util/units.js';
import { rank } from '../placement/rank.js';
import type { Candidate, Shares } from '../placement/rank.js';
import type { Host } from '../host/host.js';
import { SpaceMonitor } from '../storage/space-monitor.js';
import { keyOf, Streams } from './streams.js';
import type { Kind } from './streams.js';

/** A pool or a datastore, as this host sees it now. */
export interface Standing extends Candidate {
  readonly name: string;
  readonly zone: string;
  readonly speedFrom: 'configuration' | 'probe' | 'maxRate' | undefined;
  /** Why this host cannot use it now. */
  readonly problem: string | undefined;
}

/** Ranks the pools and datastores by what this host knows. It never waits for storage or for Redis. */
export class Placement {
  readonly streams: Streams;
  /** For each pool, and each datastore that has a path. */
  readonly spaceMonitors = new Map<string, SpaceMonitor>();
  /** The limit on a datastore's rate that is in force. */
  ceilingOf = (datastore: string): number => this.host.config.datastores[datastore]!.maxRate;
  /** Drawn anew with each placement and at no other time, so that the order that is shown is the one that is used. */
  private readonly draws = new Map<string, number>();

  constructor(private readonly host: Host) {
    const { config, env, storage } = host;
    this.streams = new Streams(env.clock, config.destage.windowMs);
    const probeName = `.forebay-probe-${config.cluster}-${config.hostId}.tmp`;
    for (const [kind, all] of [
      ['pool', config.pools],
      ['datastore', config.datastores],
    ] as const) {
      for (const [name, { path }] of Object.entries<{ path?: string }>(all)) {
        const ownEnv = kind === 'pool' ? storage.pool(name).env : env;
        if (path) this.spaceMonitors.set(keyOf(kind, name), new SpaceMonitor(ownEnv, path, probeName));
      }
      this.draw(kind);
    }
  }

  /** The shared pools that this host can use and that are in none of the zones of these, best first. */
  rankPools(beside: readonly string[]): string[] {
    const taken = beside.map((name) => this.zoneOf(name));
    return this.ranked('pool')
      .filter(({ name, zone }) => !taken.includes(zone) && !this.host.storage.pool(name).isLocal)
      .map(({ name }) => name);
  }

  /** Counts a new stream at once, until its disk has been opened. */
  placed(name: string, kind: Kind = 'pool'): void {
    this.streams.expect(keyOf(kind, name));
    this.draw(kind);
  }

  checkWritable(pool: string, bytes: number): Promise<void> {
    return this.spaceMonitors.get(keyOf('pool', pool))!.checkWritable(bytes);
  }

  countZones(pools: readonly string[]): number {
    return new Set(pools.map((name) => this.zoneOf(name))).size;
  }

  zoneOf(pool: string): string {
    const name = this.host.storage.poolRegistry.firstNameOf(pool);
    return this.host.config.pools[name]?.zone ?? name;
  }

  /** What may be chosen: datastores with a path, and shared pools or, where there is none, local ones. */
  candidates(kind: Kind): string[] {
    const { pools, datastores } = this.host.config;
    if (kind === 'datastore') return Object.keys(datastores).filter((name) => datastores[name]!.path);
    const shared = Object.keys(pools).filter((name) => !pools[name]!.isLocal);
    return shared.length > 0 ? shared : Object.keys(pools);
  }

  /** The candidates that this host can use, best first. */
  ranked(kind: Kind): (Standing & Shares)[] {
    const usable = this.standings(kind, this.candidates(kind)).filter(({ problem }) => problem === undefined);
    return rank(usable, ({ name }) => this.draws.get(keyOf(kind, name))!, this.host.config.placement);
  }

  standings(kind: Kind, names: readonly string[]): Standing[] {
    const { usage } = this.streams;
    return names.map((name) => {
      const own = usage[keyOf(kind, name)] ?? NO_USE;
      return kind === 'pool' ? this.standingOfPool(name, own) : this.standingOfDatastore(name, own);
    });
  }

  private standingOfPool(name: string, own: Usage[string]): Standing {
    const { board, config } = this.host;
    const { capacity, isLocal, speed } = config.pools[name]!;
    const key = keyOf('pool', name);
    const gauge = this.spaceMonitors.get(key)!;
    const others = isLocal ? NO_USE : board.useByOthers(key);
    // Caches give way to logs, so what they hold is room.
    const physicalBytes = (gauge.space?.freeBytes ?? Infinity) + own.cacheBytes + others.cacheBytes;
    const roomBytes = clamp(capacity - own.logBytes - others.logBytes, 0, physicalBytes);
    return {
      name,
      zone: this.zoneOf(name),
      ...this.speedOf(key, speed, Infinity),
      usedPercent: 100 * (1 - roomBytes / capacity),
      streams: own.streams + others.streams,
      // A local pool has no heartbeat of its own, and its directory is made with its first disk.
      problem: isLocal ? gauge.hang : this.host.problemOf(name),
    };
  }

  private standingOfDatastore(name: string, own: Usage[string]): Standing {
    const { board, config } = this.host;
    const key = keyOf('datastore', name);
    const { space, problem } = this.spaceMonitors.get(key) ?? {};
    return {
      name,
      zone: name,
      ...this.speedOf(key, config.datastores[name]!.speed, this.ceilingOf(name)),
      usedPercent: space && (100 * space.usedBytes) / Math.max(space.usedBytes + space.freeBytes, 1),
      streams: own.streams + board.useByOthers(key).streams,
      problem,
    };
  }

  private speedOf(
    key: string,
    set: number | undefined,
    ceiling: number,
  ): Pick<Standing, 'bytesPerSecond' | 'speedFrom'> {
    const bytesPerSecond = set ?? this.host.board.speedOf(key)?.bytesPerSecond;
    if (ceiling < (bytesPerSecond ?? Infinity)) return { bytesPerSecond: ceiling, speedFrom: 'maxRate' };
    return { bytesPerSecond, speedFrom: set ? 'configuration' : bytesPerSecond ? 'probe' : undefined };
  }

  private draw(kind: Kind): void {
    for (const name of this.candidates(kind))
      this.draws.set(keyOf(kind, name), parseInt(this.host.env.randomId().slice(0, 8), 16) / 2 ** 32);
  }
}
