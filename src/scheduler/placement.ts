import { hostOf, hostPool, isOnHosts } from '../catalog/host-pools.js';
import { NO_USE } from '../cluster/board.js';
import type { Membership } from '../cluster/membership.js';
import type { Usage } from '../cluster/messages.js';
import type { Environment } from '../io/environment.js';
import { rank, type Candidate, type RankSettings, type Shares } from '../placement/rank.js';
import { sum } from '../rate/share.js';
import type { DatastoreSettings, PoolSettings } from '../storage/settings.js';
import { SpaceMonitor } from '../storage/space-monitor.js';
import type { Storage } from '../storage/storage.js';
import { clamp } from '../util/units.js';
import { keyOf, Streams, type Kind } from './streams.js';

export interface PlacementSettings {
  readonly cluster: string;
  readonly hostId: string;
  readonly pools: Readonly<Record<string, PoolSettings & { readonly zone?: string; readonly speed?: number }>>;
  readonly datastores: Readonly<Record<string, DatastoreSettings>>;
  readonly placement: RankSettings;
  readonly destage: { readonly windowMs: number };
}

interface PlacementNeeds {
  readonly env: Environment;
  readonly config: PlacementSettings;
  readonly storage: Pick<Storage, 'pool' | 'poolRegistry' | 'heldPools'>;
  readonly membership: Pick<Membership, 'board' | 'problemOf' | 'members'>;
}

/** A pool or a datastore, as this host sees it now. */
interface Standing extends Candidate {
  readonly name: string;
  readonly zone: string;
  readonly speedFrom: 'configuration' | 'probe' | 'maxRate' | undefined;
  /** Why this host cannot use it now. */
  readonly problem: string | undefined;
}

/** Ranks the pools and datastores by what this host knows. It never waits for storage or for Redis. */
export class Placement {
  readonly streams: Streams;
  /** One for each pool and each datastore that has a path, by `keyOf`. */
  readonly spaceMonitors = new Map<string, SpaceMonitor>();
  /** The limit on a datastore's rate. An agent replaces this, to allow for schedules and `coordinator set-rate`. */
  ceilingOf = (datastore: string): number => this.needs.config.datastores[datastore]!.maxRate;
  /** The ranking's random numbers. Only a placement redraws them, so `pool list` shows the order that it will use. */
  private readonly draws = new Map<string, number>();

  constructor(private readonly needs: PlacementNeeds) {
    const { config, env, storage } = needs;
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

  /** The usable pools outside the zones of the given pools, best first: either host pools, or shared ones. */
  rankPools(beside: readonly string[], onHosts = isOnHosts({ pools: beside })): string[] {
    const taken = beside.map((name) => this.zoneOf(name));
    if (onHosts) return this.rankHostPools().filter((name) => !taken.includes(this.zoneOf(name)));
    return this.ranked('pool')
      .filter(({ name, zone }) => !taken.includes(zone) && !this.needs.storage.pool(name).isLocal)
      .map(({ name }) => name);
  }

  /** Counts a new stream before its disk is open, so that the very next ranking allows for it. */
  placed(name: string, kind: Kind = 'pool'): void {
    this.streams.expect(keyOf(kind, name));
    this.draw(kind);
  }

  /** Fails unless a file of that size can be made in the pool or datastore. */
  checkWritable(name: string, bytes: number, kind: Kind = 'pool'): Promise<void> {
    return this.spaceMonitors.get(keyOf(kind, name))!.checkWritable(bytes);
  }

  countZones(pools: readonly string[]): number {
    return new Set(pools.map((name) => this.zoneOf(name))).size;
  }

  /** Two names for one pool count as one zone. A host pool is in the zone of its host. */
  zoneOf(pool: string): string {
    const host = hostOf(pool);
    if (host !== undefined) return this.needs.membership.members.find(host)?.zone ?? host;
    const name = this.needs.storage.poolRegistry.firstNameOf(pool);
    return this.needs.config.pools[name]?.zone ?? name;
  }

  /** What may be chosen: the datastores that have a path, or the shared pools. With no shared pool, the local ones. */
  candidates(kind: Kind): string[] {
    const { pools, datastores } = this.needs.config;
    if (kind === 'datastore') return Object.keys(datastores).filter((name) => datastores[name]!.path);
    const shared = Object.keys(pools).filter((name) => !pools[name]!.isLocal);
    return shared.length > 0 ? shared : Object.keys(pools);
  }

  /** The candidates that this host can use, best first. */
  ranked(kind: Kind): (Standing & Shares)[] {
    const usable = this.standings(kind, this.candidates(kind)).filter(({ problem }) => problem === undefined);
    return rank(usable, ({ name }) => this.draws.get(keyOf(kind, name))!, this.needs.config.placement);
  }

  standings(kind: Kind, names: readonly string[]): Standing[] {
    const { usage } = this.streams;
    return names.map((name) => {
      const own = usage[keyOf(kind, name)] ?? NO_USE;
      return kind === 'pool' ? this.standingOfPool(name, own) : this.standingOfDatastore(name, own);
    });
  }

  /** This host's own pools come first. A host that is starting, stopping or evacuated gets no replica of another's. */
  private rankHostPools(): string[] {
    const { config, env, membership } = this.needs;
    const { usage } = this.streams;
    const hosts = membership.members.up().filter(({ id, closed }) => !closed || id === config.hostId);
    const candidates = hosts.flatMap(({ id, localPools = [] }) =>
      localPools.map(({ name: pool, capacity }) => {
        const name = hostPool(pool, id);
        const uses = [usage[keyOf('pool', name)] ?? NO_USE, membership.board.useByOthers(keyOf('pool', name))];
        const usedPercent = Math.min((100 * sum(uses, (it) => it.logBytes)) / capacity, 100);
        const streams = sum(uses, (it) => it.streams);
        return { name, isOwn: id === config.hostId, bytesPerSecond: undefined, usedPercent, streams };
      }),
    );
    const ranked = rank(candidates, () => drawFrom(env), config.placement);
    return ranked.sort((a, b) => Number(b.isOwn) - Number(a.isOwn)).map(({ name }) => name);
  }

  private standingOfPool(name: string, own: Usage[string]): Standing {
    const { config, membership } = this.needs;
    const { capacity, isLocal, speed } = config.pools[name]!;
    const key = keyOf('pool', name);
    const monitor = this.spaceMonitors.get(key)!;
    const replicas = this.needs.storage.heldPools.get(name)?.space.all ?? [];
    const inReplicas = { ...NO_USE, streams: replicas.length, logBytes: sum(replicas, ([, it]) => it.usedBytes) };
    const others = isLocal ? inReplicas : membership.board.useByOthers(key);
    // A read cache gives up its space when a log needs it, so that space counts as free.
    const physicalBytes = (monitor.space?.freeBytes ?? Infinity) + own.cacheBytes + others.cacheBytes;
    const roomBytes = clamp(capacity - own.logBytes - others.logBytes, 0, physicalBytes);
    return {
      name,
      zone: this.zoneOf(name),
      ...this.speedOf(key, speed, Infinity),
      usedPercent: 100 * (1 - roomBytes / capacity),
      streams: own.streams + others.streams,
      // A local pool has no heartbeat of its own, and no directory before its first disk. So only a hang counts.
      problem: isLocal ? monitor.hang : membership.problemOf(name),
    };
  }

  private standingOfDatastore(name: string, own: Usage[string]): Standing {
    const { config, membership } = this.needs;
    const key = keyOf('datastore', name);
    const { space, problem } = this.spaceMonitors.get(key) ?? {};
    return {
      name,
      zone: name,
      ...this.speedOf(key, config.datastores[name]!.speed, this.ceilingOf(name)),
      usedPercent: space && (100 * space.usedBytes) / Math.max(space.usedBytes + space.freeBytes, 1),
      streams: own.streams + membership.board.useByOthers(key).streams,
      problem,
    };
  }

  private speedOf(
    key: string,
    configured: number | undefined,
    ceiling: number,
  ): Pick<Standing, 'bytesPerSecond' | 'speedFrom'> {
    const bytesPerSecond = configured ?? this.needs.membership.board.speedOf(key)?.bytesPerSecond;
    if (ceiling < (bytesPerSecond ?? Infinity)) return { bytesPerSecond: ceiling, speedFrom: 'maxRate' };
    return { bytesPerSecond, speedFrom: configured ? 'configuration' : bytesPerSecond ? 'probe' : undefined };
  }

  private draw(kind: Kind): void {
    for (const name of this.candidates(kind)) this.draws.set(keyOf(kind, name), drawFrom(this.needs.env));
  }
}

/** A random fraction below 1. */
function drawFrom(env: Environment): number {
  return parseInt(env.randomId().slice(0, 8), 16) / 2 ** 32;
}
