import type { SharedState } from '../catalog/record.js';
import type { Environment } from '../io/environment.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import type { ClusterEntry } from '../storage/storage.js';
import { sleep } from '../util/clock.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { refusal } from '../util/refusal.js';
import type { ReplicaControl, ReplicaReport } from './control.js';
import { ReplicaMaintenance } from './maintenance.js';
import type { ReplicationNeeds } from './needs.js';
import type { ReplicatedLog } from './replicated-log.js';
import { checkBeforeFewerCopies, checkBeforeRetiring } from './retirement.js';
import { findSpare, newCopy, stalePools } from './spares.js';

/** After a replica is lost, writers wait this long at most for a spare pool. Then they go on with the replica that is left. */
const FAILOVER_LIMIT_MS = 1500;
const RETIREMENT_CHECK = { tries: 3, pauseMs: 1000 };

/** The open disk whose replicas these are. */
export interface ReplicaOwner {
  /** The disk's own environment. */
  readonly env: Environment;
  /** The entry with which this owner claimed the disk. */
  readonly entry: ClusterEntry;
  readonly disk: StagedDisk;
  /** Missing if the log is simply in one pool. */
  readonly replicated: ReplicatedLog | undefined;
  /** The settings that the disk follows now. */
  settings(): SharedState;
  /** Stores settings under this owner's epoch, and has the disk follow them. */
  changeSettings(decide: (shared: SharedState) => Partial<SharedState>): Promise<ClusterEntry>;
  /** Has the disk work out its write mode again, from the pools that it is left with. */
  reapplySettings(): void;
}

/** The replicas of one open disk's log. */
export class DiskReplicas implements ReplicaControl {
  private readonly maintenance: ReplicaMaintenance | undefined;
  private hasLostReplica = false;
  private retirementRefusal: string | undefined;

  constructor(
    private readonly host: ReplicationNeeds,
    private readonly owner: ReplicaOwner,
  ) {
    const { disk, replicated } = owner;
    if (!replicated) return;
    this.maintenance = new ReplicaMaintenance(host, replicated, disk);
    replicated.onLoss = () => this.failOver();
  }

  report(): ReplicaReport {
    const { pools, shared } = (this.owner.replicated ?? this.owner).entry.record;
    return {
      pools: shared.pools,
      partialPool: shared.pools[pools.findIndex(({ fromEpoch }) => fromEpoch)],
      backfill: this.maintenance?.backfill?.progress,
      stalePools: stalePools(shared),
      failure: shared.failure,
      hasLostReplica: this.hasLostReplica,
      retirementRefusal: this.retirementRefusal,
    };
  }

  async findSpare(): Promise<string | undefined> {
    const { pools, stalePools } = this.report();
    const wanted = { beside: pools, excluded: stalePools, bytes: this.owner.disk.log.heldBytes, isTrial: true };
    return (await findSpare(this.host, wanted))?.pool;
  }

  async moveTo(wanted: readonly string[] | undefined): Promise<void> {
    const { name } = this.owner.entry;
    const { pools } = this.report();
    for (const pool of wanted?.filter((it) => !pools.includes(it)) ?? []) {
      if (this.report().stalePools.includes(pool))
        throw refusal(`pool ${pool} still has an old copy of this log to remove`, 'Try again once that pool works');
      await newCopy(this.host, pool, this.owner.disk.log.heldBytes).catch((error: unknown) => {
        const cause = errorMessage(error).replace(/\.?( Nothing was changed\..*)?$/s, '');
        throw refusal(`pool ${pool} cannot take the log of disk ${name}: ${cause}`, 'See forebay pool list');
      });
    }
    const fits = ({ copies }: SharedState): boolean => !wanted || wanted.length === copies;
    const wantedPools = wanted && [...wanted];
    const { record } = await this.owner.changeSettings((shared) => (fits(shared) ? { wantedPools } : {}));
    if (!fits(record.shared)) throw refusal(`the number of copies of disk ${name} was changed meanwhile`, 'Try again');
  }

  async prepareNewZone(): Promise<boolean> {
    const spare = await this.findSpare();
    const { pools } = this.report();
    if (spare === undefined || pools.length === 1) return spare !== undefined;
    const wantedPools = [pools[0]!, spare];
    const lacksZone = ({ copies, wantedPools }: SharedState): boolean =>
      !wantedPools && copies > 1 && this.host.placement.countZones(pools) < copies;
    await this.owner.changeSettings((shared) => (lacksZone(shared) ? { wantedPools } : {}));
    return true;
  }

  async prepareRetirement(): Promise<void> {
    const { disk, entry, env } = this.owner;
    if (!this.maintenance) return;
    for (let failures = 1; ; failures++) {
      try {
        await checkBeforeRetiring(this.host, this.checked());
        this.retirementRefusal = undefined;
        return;
      } catch (error) {
        if (this.hasLostReplica) return;
        if (disk.isClosed) throw error;
        if (failures < RETIREMENT_CHECK.tries) {
          await sleep(env.clock, RETIREMENT_CHECK.pauseMs);
          continue;
        }
        this.retirementRefusal =
          `the log of disk ${entry.name} cannot leave its pool: ${errorMessage(error)}. No copy was given up. ` +
          `See what is affected with: forebay log verify ${this.host.storage.place(entry.name).commandArguments}`;
        if (this.owner.settings().wantedPools) await this.moveTo(undefined);
        throw new ForebayError(this.retirementRefusal);
      }
    }
  }

  clearRetirementRefusal(): void {
    this.retirementRefusal = undefined;
  }

  checkBeforeFewer(copies: SharedState['copies']): Promise<void> {
    return checkBeforeFewerCopies(this.host, this.checked(), copies);
  }

  /** Ends the background work. It does not wait, since that work may be stuck on a pool that hangs. */
  stop(): void {}

  private checked(): Parameters<typeof checkBeforeRetiring>[1] {
    const { disk, entry } = this.owner;
    return { disk, entry, maintenance: this.maintenance, shared: this.owner.settings() };
  }

  private failOver(): void {
    const { disk, env } = this.owner;
    const limitMs = Math.min(FAILOVER_LIMIT_MS, this.host.config.ioTimeoutMs / 2);
    this.hasLostReplica = true;
    disk.caching.drop();
    disk.writer.hold(limitMs);
    env.clock.after(limitMs, () => this.owner.reapplySettings());
  }
}
