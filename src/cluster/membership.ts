import { dirname, join } from 'node:path';
import type { Owner } from '../catalog/record.js';
import type { Environment } from '../io/environment.js';
import { awaitLock, makeDurableDirectory, type Lock } from '../io/files.js';
import { machineOf } from '../storage/settings.js';
import type { Storage } from '../storage/storage.js';
import { finishesWithin } from '../util/clock.js';
import { ForebayError } from '../util/errors.js';
import { UsageBoard } from './board.js';
import { Messages, type Bus } from './bus.js';
import { Heartbeat } from './heartbeat.js';
import { Members } from './members.js';
import type { HostInfo } from './messages.js';
import { Roster } from './roster.js';
import { ClusterScope } from './scope.js';

const LEAVE_LIMIT_MS = 1000;

interface MembershipSettings {
  readonly cluster: string;
  readonly hostId: string;
  readonly zone?: string;
  readonly fenceCommand?: unknown;
}

/** The ways in which a member reaches outside its process. */
interface ClusterAccess {
  openBus(scope?: ClusterScope): Promise<Bus>;
  runHook(hook: 'fenceCommand', added: readonly string[]): Promise<void>;
}

/** This process as a member of its cluster: its heartbeats, its bus, and what it knows of the other hosts. */
export class Membership {
  readonly id: string;
  /** What this host tells the others about itself. */
  readonly info: HostInfo;
  readonly messages: Messages;
  readonly roster: Roster;
  readonly members: Members;
  readonly board: UsageBoard;
  /** The heartbeat of each pool. Other hosts cannot see a local pool, so all local pools share one in the catalog. */
  private readonly heartbeats = new Map<string, Heartbeat>();
  private readonly fencing = new Map<string, Promise<void>>();

  private constructor(
    private readonly env: Environment,
    private readonly config: MembershipSettings,
    private readonly access: ClusterAccess,
    private readonly storage: Storage,
    readonly scope: ClusterScope,
    readonly bus: Bus,
    private readonly lock: Lock,
  ) {
    this.id = config.hostId;
    this.info = { id: this.id, run: env.randomId(), address: '', disks: 0, closed: true, left: false };
    const localPools = [...storage.heldPools.keys()].map((name) => ({ name, capacity: storage.pool(name).capacity }));
    // `forebay recover` is no host of its own, so it offers no pool for replicas.
    if (localPools.length > 0 && this.id === storage.machine)
      Object.assign(this.info, { localPools }, config.zone && { zone: config.zone });
    this.messages = new Messages(bus);
    let inCatalog: Heartbeat | undefined;
    for (const pool of storage.pools.values()) {
      // A heartbeat uses `env` and not the pool's own environment. There its writes would queue behind the guests', and
      // a busy host would look like a failed one.
      const beatIn = (path: string): Heartbeat =>
        new Heartbeat(
          env,
          path,
          config.cluster,
          () => storage.checkPool(pool),
          () => this.info,
        );
      this.heartbeats.set(pool.name, pool.isLocal ? (inCatalog ??= beatIn(storage.catalog.path)) : beatIn(pool.path));
    }
    this.roster = new Roster(env.clock);
    this.members = new Members(() => this.info, this.roster, [...new Set(this.heartbeats.values())]);
    scope.watch(this.members, this.heartbeats.values());
    this.board = new UsageBoard(env.clock);
  }

  /** Refuses to join if an agent with this host's id is running. */
  static async join(config: MembershipSettings, access: ClusterAccess, storage: Storage): Promise<Membership> {
    const env = storage.catalogEnv;
    const lock = await lockHostId(env, storage, config.hostId);
    const scope = new ClusterScope(storage.identity);
    return new Membership(env, config, access, storage, scope, await access.openBus(scope), lock);
  }

  /** What the catalog stores for a disk that this host owns. */
  get asOwner(): Owner {
    return { host: this.id, pid: process.pid, run: this.info.run };
  }

  /** The pools in which this host's heartbeat does not work now. */
  silentPools(): string[] {
    return [...this.heartbeats].flatMap(([pool, heartbeat]) => (heartbeat.isWorking ? [] : pool));
  }

  /** Why this host cannot use a shared pool now, if it knows that. */
  problemOf(pool: string): string | undefined {
    return this.heartbeats.get(pool)?.problem;
  }

  /** Whether an agent with this id holds its lock in the catalog. A paused agent still holds it. */
  isRunning(id: string): Promise<boolean> {
    return this.env.files.isLocked(hostLockPath(this.storage, id));
  }

  /**
   * Makes sure that a disk's earlier owner can write no more, by running `fenceCommand`. Disks that wait for the same
   * owner share one run. Nothing is run if that host has restarted since, or if it is this machine.
   */
  async runFenceCommand({ host, run }: Owner): Promise<void> {
    if (this.members.up().some((member) => member.id === host && member.run !== run)) return;
    const machine = machineOf(host);
    if (machine === machineOf(this.id)) {
      if (await this.isRunning(host))
        throw new ForebayError(
          `agent ${host} on this machine has lost a disk but still runs, so it may be stuck. Kill it`,
        );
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
        this.access.runHook('fenceCommand', [machine]).finally(() => this.fencing.delete(key)),
      );
    }
    await this.fencing.get(key);
  }

  /**
   * Tells the other hosts that this one stops on purpose.
   * @param closing other work of stopping, which runs meanwhile and shares the time limit
   */
  async leave(closing: readonly Promise<unknown>[] = []): Promise<void> {
    Object.assign(this.info, { closed: true, left: true });
    const stops = [...new Set(this.heartbeats.values())].map((heartbeat) => heartbeat.stop());
    await finishesWithin(this.env.clock, LEAVE_LIMIT_MS, Promise.all([...stops, ...closing]));
    this.bus.close();
    await this.lock.release();
  }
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
