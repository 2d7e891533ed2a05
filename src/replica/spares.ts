import type { ClusterEntry } from '../catalog/catalog.js';
import { isOnHosts, parseHostPool } from '../catalog/host-pools.js';
import type { SharedState } from '../catalog/record.js';
import type { Application, PoolIdentity } from '../log/log-pool.js';
import { DirectoryPool } from '../storage/directory-pool.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { formatDuration } from '../util/units.js';
import { findHostPool } from './log-pools.js';
import { LogReplicas, replicaIn, type PoolReplica } from './log-replicas.js';
import type { ReplicationNeeds } from './needs.js';

/** After a replica was given up in a pool, that pool is chosen after the others for this long. */
const DOUBT_LASTS_MS = 600_000;

interface SpareRequest {
  /** The pools that hold a replica already. The spare must be in another zone. */
  readonly beside: readonly string[];
  /** Whether it is to be a host pool. By default it is of the kind of those beside it. */
  readonly onHosts?: boolean;
  readonly excluded: readonly string[];
  /** The pool in which this log last lost a replica. It is chosen only if no other can be. */
  readonly lastFailed?: string;
  /** How much will have to be backfilled. */
  readonly bytes: number;
  /** The caller only wants to know whether there is a spare, so placement does not count it. */
  readonly isTrial?: boolean;
}

/** A pool gets no new replica of a log until the stale one there has its tombstone, which shows that it works. */
export function stalePools({ stale = [] }: SharedState): string[] {
  return stale.map(({ pool }) => pool);
}

/** Finds pools for new replicas, for all of a host's logs. The replicas that it returns have no files yet. */
export class SparePools {
  /** When this host last gave up a replica in each pool. */
  private readonly failedAtMs = new Map<string, number>();

  constructor(private readonly needs: ReplicationNeeds) {}

  /** Returns a replica in the best pool that answers and has the room, if there is one. */
  async find({
    beside,
    onHosts,
    excluded,
    lastFailed,
    bytes,
    isTrial,
  }: SpareRequest): Promise<PoolReplica | undefined> {
    const { env, placement } = this.needs;
    const ranked = placement.rankPools(beside, onHosts).filter((it) => !excluded.includes(it));
    const doubtOf = (name: string): number => {
      const sinceMs = env.clock.nowMs() - (this.failedAtMs.get(name) ?? -Infinity);
      return name === lastFailed ? DOUBT_LASTS_MS : Math.max(DOUBT_LASTS_MS - sinceMs, 0);
    };
    for (const name of ranked.sort((a, b) => doubtOf(a) - doubtOf(b))) {
      // The choice is counted before the trial, so that the many disks of a failed pool spread over the other pools.
      if (!isTrial) placement.placed(name);
      const replica = await this.newReplica(name, bytes).catch(() => undefined);
      if (replica) return replica;
    }
    return undefined;
  }

  /** Without this, two pools that pass the trial and then fail would take turns, and a third would never be tried. */
  noteFailure(name: string): void {
    this.failedAtMs.set(name, this.needs.env.clock.nowMs());
  }

  /**
   * Chooses the replicas of a log that has nothing staged, and so can start anywhere. It prefers the pools that the log
   * is moving to, then those that it was in, and then a spare.
   */
  async forEmptyLog(entry: ClusterEntry): Promise<LogReplicas> {
    const { shared } = entry.record;
    const wanted = await Promise.all((shared.wantedPools ?? []).map((name) => this.newReplica(name, 0))).catch(
      () => [],
    );
    if (wanted.length > 0) return new LogReplicas(this.needs, entry, wanted);
    const named = shared.pools.slice(0, shared.copies);
    const outcomes = await Promise.allSettled(named.map((name) => this.apply(name, { bytes: 0, isRenewal: true })));
    const usable = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? outcome.value : []));
    const unusable = outcomes.flatMap((outcome, at) =>
      outcome.status === 'rejected' ? { pool: named[at]!, cause: errorMessage(outcome.reason) } : [],
    );
    const first = usable[0] ?? (await this.find({ beside: [], onHosts: isOnHosts(shared), excluded: named, bytes: 0 }));
    if (!first) {
      const summary =
        `host ${this.needs.config.hostId} can use no pool for disk ${entry.name}. Nothing was changed. ` +
        'Repair one of these, and try again.';
      throw new ForebayError([summary, ...unusable.map(({ pool, cause }) => `  pool ${pool}: ${cause}`)].join('\n'));
    }
    const replicas = new LogReplicas(this.needs, entry, [first, ...usable.slice(1)]);
    replicas.passedOver.push(...unusable);
    return replicas;
  }

  /** Fails unless the pool can take a replica of that size. */
  newReplica(name: string, bytes: number): Promise<PoolReplica> {
    return this.apply(name, { bytes, isRenewal: false });
  }

  private async apply(name: string, application: Application): Promise<PoolReplica> {
    const { config, env } = this.needs;
    const onHost = parseHostPool(name);
    const admitting = onHost ? findHostPool(this.needs, onHost).admit(application) : this.admit(name, application);
    if (!(await finishesWithin(env.clock, config.mirror.timeoutMs, admitting)))
      throw new ForebayError(`it did not answer within ${formatDuration(config.mirror.timeoutMs)}`);
    return replicaIn(this.needs, name, { ...(await admitting), logId: env.randomId() });
  }

  private async admit(name: string, application: Application): Promise<PoolIdentity> {
    const { config, membership, placement, storage } = this.needs;
    const pool = storage.pool(name);
    const problem = pool.isLocal ? 'it is local' : membership.problemOf(name);
    if (problem) throw new ForebayError(problem);
    const id = await storage.checkPool(pool);
    await new DirectoryPool(pool, config).checkRoom(application, (bytes) => placement.checkWritable(name, bytes));
    return { id: id!, path: pool.path };
  }
}
