import type { SharedState } from '../catalog/record.js';
import type { Log } from '../log/log.js';
import { checkReplicas } from '../log/replica-check.js';
import type { Clock } from '../util/clock.js';
import type { PoolReplica } from './log-replicas.js';
import type { Zones } from './needs.js';

type Wanted = Pick<SharedState, 'copies' | 'wantedPools'>;

/** Long enough for the disk to be closed and opened again. */
const CHECK_LASTS_MS = 30_000;

/**
 * Decides which replicas a log retires when its move has ended, or when fewer are wanted. A whole replica may hold the
 * only good version of a block, so the replicas that stay are checked and repaired first. The check runs while the disk
 * is served, and the next opening retires. A host has one of these, which remembers the check from one to the other.
 */
export class Retirement {
  /** The log ids of the replicas that this host has just checked. */
  private readonly checked = new Set<string>();

  constructor(
    private readonly clock: Clock,
    private readonly zones: Zones,
  ) {}

  /**
   * Prefers whole replicas. Among those it prefers the ones in wanted pools, and then the ones in other zones than
   * these. While a replica in a wanted pool is still being backfilled, all are kept.
   */
  toKeep(all: readonly PoolReplica[], { copies, wantedPools = [] }: Wanted): readonly PoolReplica[] {
    const wanted = all.filter(({ pool }) => wantedPools.includes(pool));
    if (wanted.some((replica) => replica.fromEpoch > 0)) return all;
    const wantedZones = wanted.map(({ pool }) => this.zones.zoneOf(pool));
    const rank = (replica: PoolReplica): number => {
      if (replica.fromEpoch > 0) return 3;
      if (wanted.includes(replica)) return 0;
      return wantedZones.includes(this.zones.zoneOf(replica.pool)) ? 2 : 1;
    };
    const kept = all.toSorted((a, b) => rank(a) - rank(b)).slice(0, copies);
    return all.filter((replica) => kept.includes(replica));
  }

  /** A replica that is still being backfilled can go unchecked, because the others have all that it holds. */
  needsCheck(all: readonly PoolReplica[], kept: readonly PoolReplica[]): boolean {
    const losesWholeReplica = all.some((replica) => replica.fromEpoch === 0 && !kept.includes(replica));
    return losesWholeReplica && !kept.every(({ stored }) => this.checked.has(stored.logId));
  }

  /**
   * Checks and repairs the replicas that would be kept, if need be. It fails if they cannot do without the others.
   * @param onLoss is called if some blocks are lost in every replica, and may throw to fail the check
   */
  async check(log: Log, all: readonly PoolReplica[], wanted: Wanted, onLoss: (blocks: number) => void): Promise<void> {
    const kept = this.toKeep(all, wanted);
    if (!this.needsCheck(all, kept)) return;
    const lostBlocks = await checkReplicas(log, kept);
    if (lostBlocks > 0) onLoss(lostBlocks);
    for (const { stored } of kept) {
      this.checked.add(stored.logId);
      this.clock.after(CHECK_LASTS_MS, () => this.checked.delete(stored.logId));
    }
  }

  /** A check counts for only one retirement. */
  useCheck(kept: readonly PoolReplica[]): void {
    for (const { stored } of kept) this.checked.delete(stored.logId);
  }
}
