import { isOnHosts } from '../catalog/host-pools.js';
import type { Environment } from '../io/environment.js';
import { Backfill } from '../log/backfill.js';
import type { Log } from '../log/log.js';
import type { Priority } from '../rate/priority.js';
import { errorMessage, isOutOfSpace } from '../util/errors.js';
import { backoffMs, isWorthLogging, retry } from '../util/retry.js';
import { TaskGroup } from '../util/task.js';
import type { PoolReplica } from './log-replicas.js';
import type { ReplicatedLog } from './replicated-log.js';
import type { Replication } from './replication.js';
import { stalePools } from './spares.js';
import { Tombstones } from './stale.js';

const CHECK_EVERY_MS = 1000;
/** With their pauses, these tries take about five seconds. That gives the read caches in the pool time to make room. */
const TRIES_WHILE_FULL = 9;

/** The background work on an open disk's replicas: checking those in use, backfilling a new one, and tombstones. */
export class ReplicaMaintenance {
  /** Set while a backfill is under way. */
  backfill: Backfill | undefined;
  private readonly tasks: TaskGroup;
  private readonly tombstones: Tombstones;

  constructor(
    private readonly env: Environment,
    private readonly parts: Pick<Replication, 'config' | 'storage' | 'peerPools' | 'spares'>,
    private readonly replicated: ReplicatedLog,
    private readonly log: Log,
    private readonly priority: () => Priority,
  ) {
    const { config, peerPools, storage } = parts;
    this.tombstones = new Tombstones({ env, config, peerPools, storage }, (stale) => replicated.forget(stale));
    this.tasks = new TaskGroup(env);
    const partial = replicated.set.members.find((replica) => replica.fromEpoch > 0);
    if (partial) this.tasks.add('backfill a replica of the log', (signal) => this.fill(partial, signal));
    // A failed check counts against its replica. Repeating it soon gets a wiped replica given up within moments.
    this.tasks.repeat('check the replicas of the log', CHECK_EVERY_MS, (signal) =>
      retry(env.clock, () => this.check(), { signal, pauseMs: (failures) => backoffMs(failures + 1) }),
    );
    this.tasks.repeat('look for a successor', CHECK_EVERY_MS, () => this.lookForSuccessor());
    this.tasks.start();
  }

  stop(): void {
    void this.tasks.stop();
  }

  /**
   * A successor may have removed the replica that it sealed, while the other has failed. No fence file can then tell this owner
   * that it was replaced, and it would hold its clients for ever. So an owner without a lease asks the catalog.
   */
  private async lookForSuccessor(): Promise<void> {
    if (!this.log.lease.isHeld) await this.replicated.forfeitIfReplaced();
  }

  /** Writes go on succeeding in the open files of a pool that was wiped, so only a check finds that out. */
  private async check(): Promise<void> {
    const { entry, set } = this.replicated;
    const { stale = [] } = entry.record.shared;
    // A tombstone also fences its replica. So it has to wait until this owner no longer reads its lease there.
    this.tombstones.mark(stale.filter(({ logId }) => !set.members.some(({ stored }) => stored.logId === logId)));
    if (set.members.length === 1 && !isOnHosts(entry.record.shared)) return;
    const { supply, usedBytes } = this.log;
    const use = { usedBytes, heldBytes: supply.neededBytes + supply.spentBytes, priority: this.priority() };
    await set.each(set.members, (replica) => set.call(replica, () => replica.check(use)));
  }

  /** Ends when the replica is whole or has been given up. */
  private async fill(replica: PoolReplica, signal: AbortSignal): Promise<undefined> {
    const { env, replicated } = this;
    const { set } = replicated;
    const fields = { disk: replicated.entry.name, pool: replica.pool };
    const backfill = (this.backfill = new Backfill(env, this.log, set, replica));
    const attempt = async (): Promise<void> => {
      if (!set.has(replica)) return;
      await backfill.run();
      await replicated.markWhole(replica);
      env.logger.info(fields, 'the new replica of the log is whole');
    };
    const onFailure = async (error: unknown, failures: number): Promise<void> => {
      const cause = errorMessage(error);
      if (isWorthLogging(failures) && set.has(replica))
        env.logger.warn({ ...fields, cause }, 'cannot backfill a replica of the log; retrying');
      if (isOutOfSpace(error) && failures >= TRIES_WHILE_FULL && (await this.hasOtherPool(replica)))
        await set.abandon(replica, `it has no room for the backfill: ${cause}`);
    };
    await retry(env.clock, attempt, { signal, onFailure }).finally(() => (this.backfill = undefined));
  }

  /** Whether the log can do without a new replica's pool, because it is only moving there or another pool has room. */
  private async hasOtherPool({ pool }: PoolReplica): Promise<boolean> {
    const { shared } = this.replicated.entry.record;
    const beside = shared.pools.filter((it) => it !== pool);
    if (beside.length >= shared.copies) return true;
    const wanted = { beside, excluded: [pool, ...stalePools(shared)], bytes: this.log.heldBytes, isTrial: true };
    return (await this.parts.spares.find(wanted)) !== undefined;
  }
}
