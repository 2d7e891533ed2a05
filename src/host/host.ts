import { dirname, join } from 'node:path';
import { PoolCache } from '../cache/pool-cache.js';
import type { Owner } from '../catalog/record.js';
import { UsageBoard } from '../cluster/board.js';
import type { Bus } from '../cluster/bus.js';
import { Heartbeat } from '../cluster/heartbeat.js';
import { Members } from '../cluster/members.js';
import { Messages } from '../cluster/messages.js';
import type { HostInfo } from '../cluster/messages.js';
import { Roster } from '../cluster/roster.js';
import { ClusterScope } from '../cluster/scope.js';
import { finishesWithin } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { ForebayError, ignore } from '../util/errors.js';
import { awaitLock, makeDurableDirectory } from '../io/files.js';
import type { Lock } from '../io/files.js';
import { cacheDirectory } from '../log/pool.js';
import { Traffic } from '../log/io-priority.js';
import type { Config } from '../agent/config/config.js';
import { OpeningQueue } from './opening-queue.js';
import { Placement } from '../scheduler/placement.js';
import type { Platform } from '../agent/platform/platform.js';
import { noCounts } from '../agent/metrics/readings.js';
import { Storage } from '../storage/storage.js';
import type { VmGroups } from '../engine/vm-groups.js';

const LEAVE_LIMIT_MS = 1000;
/** How long a start waits for the comparison of the catalog with its backups. */
const SURVEY_LIMIT_MS = 1000;

/** Added to a host's id while `forebay recover` works there. */
export const RECOVER_SUFFIX = '.recover';

/** This process as a member of its cluster: its storage, its heartbeats, and what it knows of the others. */
export class Host {
  readonly id: string;
  readonly card: HostInfo;
  readonly messages: Messages;
  readonly roster: Roster;
  readonly members: Members;
  readonly board: UsageBoard;
  readonly openings: OpeningQueue;
  readonly placement: Placement;
  readonly counts = noCounts();
  /** What this host's disks in each pool share. */
  readonly commons = new Map<string, { cache: PoolCache; traffic: Traffic }>();
  /** Only an agent has these. `forebay recover` drains one disk at a time. */
  ties: VmGroups | undefined;
  /** By pool. Those for local pools are one, in the catalog, where the others can see it. */
  private readonly heartbeats = new Map<string, Heartbeat>();
  private readonly fencing = new Map<string, Promise<void>>();

  private constructor(
    readonly env: Environment,
    readonly config: Config,
    readonly platform: Platform,
    readonly storage: Storage,
    readonly scope: ClusterScope,
    readonly bus: Bus,
    private readonly lock: Lock,
  ) {
    this.id = config.hostId;
    this.card = { id: this.id, run: env.randomId(), address: '', disks: 0, closed: true, left: false };
    this.messages = new Messages(bus);
    let inCatalog: Heartbeat | undefined;
    for (const pool of storage.pools.values()) {
      // Not the pool's bounded files: behind guests' calls, a busy host would look like a failed one.
      const beatIn = (path: string): Heartbeat =>
        new Heartbeat(
          env,
          path,
          config.cluster,
          () => storage.checkPool(pool),
          () => this.card,
        );
      this.heartbeats.set(pool.name, pool.isLocal ? (inCatalog ??= beatIn(storage.catalog.path)) : beatIn(pool.path));
      const cache = new PoolCache(pool.env, pool, cacheDirectory(pool.path, config.cluster, this.id), config.cache);
      this.commons.set(pool.name, { cache, traffic: new Traffic() });
    }
    this.roster = new Roster(env.clock);
    this.members = new Members(() => this.card, this.roster, [...new Set(this.heartbeats.values())]);
    scope.watch(this.members, this.heartbeats.values());
    this.openings = new OpeningQueue(env.clock);
    this.board = new UsageBoard(env.clock);
    this.placement = new Placement(this);
  }

  static async join(given: Environment, config: Config, platform: Platform): Promise<Host> {
    const storage = new Storage(given, config, platform);
    const env = storage.catalogEnv;
    await storage.guard.refuseIfLost();
    await storage.identity.establish();
    await storage.reserve.refill();
    await storage.guard.survey(SURVEY_LIMIT_MS);
    const lock = await lockHostId(env, storage, config.hostId);
    for (const pool of storage.pools.values()) if (pool.isLocal) storage.clearOnce(pool).catch(ignore);
    const scope = new ClusterScope(storage.identity);
    return new Host(env, config, platform, storage, scope, await platform.openBus(scope), lock);
  }

  /** What the catalog stores for a disk that this host owns. */
  get asOwner(): Owner {
    return { host: this.id, pid: process.pid, run: this.card.run };
  }

  silentPools(): string[] {
    return [...this.heartbeats].flatMap(([pool, heartbeat]) => (heartbeat.isWorking ? [] : pool));
  }

  /** Why this host cannot use a shared pool now, if it knows that. */
  problemOf(pool: string): string | undefined {
    return this.heartbeats.get(pool)?.problem;
  }

  /** Whether an agent with this id holds its lock in the catalog. One that is paused does too. */
  isRunning(id: string): Promise<boolean> {
    return this.env.files.isLocked(hostLockPath(this.storage, id));
  }

  /** Runs `fenceCommand` for a replaced owner, once for the disks that wait at the same time, unless that process is known to be gone. */
  async fence({ host, run }: Owner): Promise<void> {
    if (this.members.up().some((member) => member.id === host && member.run !== run)) return;
    const machine = machineOf(host);
    if (machine === machineOf(this.id)) {
      if (await this.isRunning(host)) throw new ForebayError(`agent ${host} on this host is stuck. Kill it`);
      return;
    }
    const key = `${host}/${run}`;
    if (!this.fencing.has(key)) {
      this.env.logger.warn(
        { failedHost: host },
        this.config.fenceCommand
          ? 'running fenceCommand'
          : "there is no fenceCommand, so a failed host's last writes could still reach an image that has no lock",
      );
      this.fencing.set(
        key,
        this.platform.runHook('fenceCommand', [machine]).finally(() => this.fencing.delete(key)),
      );
    }
    await this.fencing.get(key);
  }

  /** Tells the others that this is no failure. */
  async leave(): Promise<void> {
    Object.assign(this.card, { closed: true, left: true });
    const stops = [...new Set(this.heartbeats.values())].map((heartbeat) => heartbeat.stop());
    const closes = [...this.commons.values()].map(({ cache }) => cache.close());
    await finishesWithin(
      this.env.clock,
      LEAVE_LIMIT_MS,
      Promise.all([...stops, ...closes, this.storage.backups.catchUp()]),
    );
    this.bus.close();
    await this.lock.release();
  }
}

function machineOf(id: string): string {
  return id.endsWith(RECOVER_SUFFIX) ? id.slice(0, -RECOVER_SUFFIX.length) : id;
}

export function hostLockPath(storage: Storage, id: string): string {
  return join(storage.catalog.path, 'hosts', `${id}.lock`);
}

async function lockHostId(env: Environment, storage: Storage, id: string): Promise<Lock> {
  await makeDurableDirectory(env.files, dirname(hostLockPath(storage, id)));
  const lock = await awaitLock(env.clock, () => env.files.tryLock(hostLockPath(storage, id)));
  if (lock) return lock;
  throw new ForebayError(
    `an agent with the host id ${id} is already running in this cluster. Give each its own with --host-id.`,
  );
}
