import type { Config } from '../agent/config/config.js';
import type { Platform } from '../agent/platform/platform.js';
import type { Peers } from '../api/peers.js';
import { Membership } from '../cluster/membership.js';
import { Engine } from '../engine/engine.js';
import type { Environment } from '../io/environment.js';
import { Placement } from '../scheduler/placement.js';
import { Storage } from '../storage/storage.js';
import { ignore } from '../util/errors.js';
import type { HostDisks } from './host-disks.js';
import { OpeningQueue } from './opening-queue.js';

/** How long a start waits for the comparison of the catalog with its backups. */
const SURVEY_LIMIT_MS = 1000;

/** The parts of a running host. */
export class Host {
  readonly openings: OpeningQueue;
  readonly placement: Placement;
  readonly engine: Engine;
  /** Only an agent has these two. */
  peers!: Peers;
  disks!: HostDisks;

  private constructor(
    readonly env: Environment,
    readonly config: Config,
    readonly platform: Platform,
    readonly storage: Storage,
    readonly membership: Membership,
  ) {
    this.openings = new OpeningQueue(env.clock);
    this.placement = new Placement(this);
    this.engine = new Engine(this);
  }

  static async join(given: Environment, config: Config, platform: Platform): Promise<Host> {
    const storage = new Storage(given, config, platform);
    await storage.guard.refuseIfLost();
    await storage.identity.establish();
    await storage.reserve.refill();
    await storage.guard.survey(SURVEY_LIMIT_MS);
    const membership = await Membership.join(config, platform, storage);
    for (const pool of storage.pools.values()) if (pool.isLocal) storage.clearOnce(pool).catch(ignore);
    return new Host(storage.catalogEnv, config, platform, storage, membership);
  }

  get counts(): Engine['counts'] {
    return this.engine.counts;
  }

  get commons(): Engine['pools'] {
    return this.engine.pools;
  }

  get ties(): Engine['vmGroups'] {
    return this.engine.vmGroups;
  }

  get images(): Platform {
    return this.platform;
  }

  get id(): Membership['id'] {
    return this.membership.id;
  }

  get messages(): Membership['messages'] {
    return this.membership.messages;
  }

  get roster(): Membership['roster'] {
    return this.membership.roster;
  }

  get members(): Membership['members'] {
    return this.membership.members;
  }

  get board(): Membership['board'] {
    return this.membership.board;
  }

  get scope(): Membership['scope'] {
    return this.membership.scope;
  }

  get bus(): Membership['bus'] {
    return this.membership.bus;
  }

  get asOwner(): Membership['asOwner'] {
    return this.membership.asOwner;
  }

  get card(): Membership['info'] {
    return this.membership.info;
  }

  silentPools(...given: Parameters<Membership['silentPools']>): ReturnType<Membership['silentPools']> {
    return this.membership.silentPools(...given);
  }

  problemOf(...given: Parameters<Membership['problemOf']>): ReturnType<Membership['problemOf']> {
    return this.membership.problemOf(...given);
  }

  isRunning(...given: Parameters<Membership['isRunning']>): ReturnType<Membership['isRunning']> {
    return this.membership.isRunning(...given);
  }

  fence(...given: Parameters<Membership['fence']>): ReturnType<Membership['fence']> {
    return this.membership.fence(...given);
  }

  leave(): Promise<void> {
    return this.membership.leave([this.engine.close(), this.storage.backups.catchUp()]);
  }
}
