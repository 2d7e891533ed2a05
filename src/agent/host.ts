import { join } from 'node:path';
import { LocalBus } from '../cluster/bus.js';
import type { Bus } from '../cluster/bus.js';
import { Heartbeat } from '../cluster/heartbeat.js';
import { Members } from '../cluster/members.js';
import { Messages } from '../cluster/messages.js';
import type { Card } from '../cluster/messages.js';
import { finishesWithin, sleep } from '../io/clock.js';
import type { Environment } from '../io/environment.js';
import { ForebayError } from '../io/errors.js';
import { makeDurableDirectory } from '../io/files.js';
import type { Lock } from '../io/files.js';
import type { Config } from './config.js';
import { Storage } from './storage.js';

/** A process that was just killed keeps its lock until its last write has ended. */
const LOCK_TRIES = 30;
const LOCK_RETRY_MS = 50;
const LEAVE_LIMIT_MS = 1000;

/** This process as a member of its cluster: its storage, its heartbeats, and what it knows of the others. */
export class Host {
  readonly id: string;
  readonly card: Card;
  readonly messages: Messages;
  readonly members: Members;
  private readonly heartbeats: Heartbeat[];

  private constructor(
    readonly env: Environment,
    readonly config: Config,
    readonly storage: Storage,
    readonly bus: Bus,
    private readonly lock: Lock,
  ) {
    this.id = config.hostId;
    this.card = { id: this.id, address: '', disks: 0, closed: true, left: false };
    this.messages = new Messages(bus);
    this.heartbeats = [...storage.pools.values()].map(
      (pool) =>
        new Heartbeat(
          pool.env,
          pool.path,
          config.cluster,
          () => storage.checkPool(pool),
          () => this.card,
        ),
    );
    this.members = new Members(env.clock, () => this.card, this.messages, this.heartbeats);
  }

  static async join(env: Environment, config: Config): Promise<Host> {
    const storage = new Storage(env, config);
    const lock = await lockHostId(env, join(storage.catalog.path, 'hosts'), config.hostId);
    // Loaded only here: ioredis takes long enough to load that every other command would feel it.
    const bus = config.redis
      ? new (await import('../cluster/redis-bus.js')).RedisBus(env, config.cluster, config.redis)
      : new LocalBus();
    return new Host(env, config, storage, bus, lock);
  }

  /** What the catalog stores for a disk that this host owns. */
  get asOwner(): { host: string; pid: number } {
    return { host: this.id, pid: process.pid };
  }

  /** Tells the others that this is no failure. */
  async leave(): Promise<void> {
    Object.assign(this.card, { closed: true, left: true });
    const report = { datastores: {}, pools: {} };
    const told = this.messages.send({ type: 'report', card: this.card, report, knownTerm: 0 });
    await finishesWithin(
      this.env.clock,
      LEAVE_LIMIT_MS,
      Promise.allSettled([told, ...this.heartbeats.map((it) => it.stop())]),
    );
    this.bus.close();
    await this.lock.release();
  }
}

async function lockHostId(env: Environment, directory: string, id: string): Promise<Lock> {
  await makeDurableDirectory(env.files, directory);
  for (let tries = 0; tries < LOCK_TRIES; tries++) {
    const lock = await env.files.tryLock(join(directory, `${id}.lock`));
    if (lock) return lock;
    await sleep(env.clock, LOCK_RETRY_MS);
  }
  throw new ForebayError(
    `an agent with the host id ${id} is already running in this cluster. Give each its own with --host-id.`,
  );
}
