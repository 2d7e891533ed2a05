/** The background work on a mirrored log while its disk is open. */
import type { StaleReplica } from '../catalog/record.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { backoffMs, sleep } from '../util/clock.js';
import { errorMessage, ignore, isOutOfSpace } from '../util/errors.js';
import { Backfill } from '../log/backfill.js';
import type { ReplicationNeeds as Host } from './needs.js';
import type { PoolReplica } from './log-replicas.js';
import type { ReplicatedLog } from './replicated-log.js';
import { findSpare, stalePools } from './spares.js';
import { markStale } from './stale.js';

const LOOK_EVERY_MS = 1000;
/** With their pauses these take about five seconds, in which the pool's caches may make room. */
const TRIES_WHILE_FULL = 9;

export class ReplicaMaintenance {
  /** While one is under way. */
  backfill: Backfill | undefined;
  /** Why a copy that is no longer wanted is being kept. */
  retirementRefusal: string | undefined;
  private readonly marking = new Set<string>();

  constructor(
    private readonly host: Host,
    private readonly replicated: ReplicatedLog,
    private readonly disk: StagedDisk,
  ) {
    const partial = replicated.mirror.members.find((copy) => copy.fromEpoch > 0);
    if (partial) void this.fill(partial);
    void this.watch();
  }

  get copies(): readonly PoolReplica[] {
    return this.replicated.mirror.members;
  }

  private get isOver(): boolean {
    return this.replicated.isOver || this.disk.isClosed;
  }

  /** Writes go on succeeding in the open files of a pool that was wiped, so only looking shows that. */
  private async watch(): Promise<void> {
    const { mirror } = this.replicated;
    for (let failures = 0; !this.isOver;) {
      for (const stale of this.replicated.entry.record.shared.stale ?? []) this.mark(stale).catch(ignore);
      try {
        if (mirror.members.length > 1)
          await mirror.each(mirror.members, (copy) => mirror.call(copy, () => copy.check()));
        failures = 0;
      } catch {
        failures++;
      }
      await sleep(this.host.env.clock, failures > 0 ? backoffMs(failures) : LOOK_EVERY_MS);
    }
  }

  private async mark(stale: StaleReplica): Promise<void> {
    // The sentinel also fences, so this owner must have stopped reading its lease there.
    if (this.marking.has(stale.logId) || this.replicated.mirror.members.some((it) => it.stored.logId === stale.logId))
      return;
    this.marking.add(stale.logId);
    try {
      if (await markStale(this.host, stale)) await this.replicated.forget(stale);
    } finally {
      this.marking.delete(stale.logId);
    }
  }

  private async fill(copy: PoolReplica): Promise<void> {
    const { env } = this.host;
    const { entry, mirror } = this.replicated;
    const fields = { disk: entry.name, pool: copy.pool };
    this.backfill = new Backfill(env, this.disk.log, mirror, copy);
    for (let failures = 0; !this.isOver && mirror.has(copy); failures++) {
      try {
        await this.backfill.run();
        await this.replicated.markWhole(copy);
        env.logger.info(fields, 'the log has two whole copies again');
        break;
      } catch (error) {
        if (failures % 30 === 0 && !this.isOver && mirror.has(copy))
          env.logger.warn({ ...fields, cause: errorMessage(error) }, 'cannot backfill a copy of the log; retrying');
        if (isOutOfSpace(error) && failures >= TRIES_WHILE_FULL && (await this.hasOtherPool(copy)))
          await mirror.abandon(copy, `it has no room for the backfill: ${errorMessage(error)}`);
        await sleep(env.clock, backoffMs(failures));
      }
    }
    this.backfill = undefined;
  }

  /** Whether the log could do without a new copy's pool: it is only moving there, or another one has room. */
  private async hasOtherPool({ pool }: PoolReplica): Promise<boolean> {
    const { shared } = this.replicated.entry.record;
    const beside = shared.pools.filter((it) => it !== pool);
    if (beside.length >= shared.copies) return true;
    const wanted = { beside, excluded: [pool, ...stalePools(shared)], bytes: this.disk.log.heldBytes, isTrial: true };
    return (await findSpare(this.host, wanted)) !== undefined;
  }
}
