import type { ClusterEntry } from '../catalog/catalog.js';
import { hostOf, isOnHosts } from '../catalog/host-pools.js';
import type { SharedState } from '../catalog/record.js';
import type { Environment } from '../io/environment.js';
import type { Grant } from '../rate/share.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, isBug } from '../util/errors.js';
import { refusal } from '../util/refusal.js';
import { retry } from '../util/retry.js';
import type { ReplicaControl, ReplicaReport } from './control.js';
import { asHostPools } from './local-pools.js';
import type { PoolReplica } from './log-replicas.js';
import { ReplicaMaintenance } from './maintenance.js';
import type { ReplicatedLog } from './replicated-log.js';
import type { Replication } from './replication.js';
import { stalePools } from './spares.js';

/** After a loss, writers wait this long at most for a spare pool. Then they go on with the replica that is left. */
const FAILOVER_LIMIT_MS = 1500;
/** Writers wait this long at most for the last records of a log that writes through to be destaged. */
const LAST_DRAIN_LIMIT_MS = 1000;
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

/** Carries out `ReplicaControl` for one open disk, and reacts when its log loses a replica. */
export class DiskReplicas implements ReplicaControl {
  private readonly maintenance: ReplicaMaintenance | undefined;
  private hasLostReplica = false;
  private retirementRefusal: string | undefined;

  constructor(
    private readonly parts: Replication,
    private readonly owner: ReplicaOwner,
  ) {
    const { disk, env, replicated } = owner;
    if (!replicated) return;
    this.maintenance = new ReplicaMaintenance(env, parts, replicated, disk.log, () => owner.settings().priority);
    replicated.onLoss = () => this.failOver();
  }

  report(): ReplicaReport {
    const { pools, shared } = (this.owner.replicated ?? this.owner).entry.record;
    const settings = this.owner.settings();
    const isAway = isOnHosts(shared) && !shared.pools.some((it) => hostOf(it) === this.parts.storage.machine);
    return {
      pools: shared.pools,
      partialPool: shared.pools[pools.findIndex(({ fromEpoch }) => fromEpoch)],
      backfill: this.maintenance?.backfill?.progress,
      stalePools: stalePools(shared),
      lacksZone: this.lacksZone(shared.pools, settings),
      isAwayFromOwner: isAway && !settings.wantedPools,
      leavingHosts: !this.isLeavingHosts ? undefined : this.owner.disk.isWrittenThrough ? 'drained' : 'draining',
      hasLostReplica: this.hasLostReplica || this.isLocalLogGone,
      retirementRefusal: this.retirementRefusal,
    };
  }

  /** The space that each host of a replica has granted the log. It is not set for a log in shared pools. */
  get grants(): Grant[] | undefined {
    const { shared } = (this.owner.replicated ?? this.owner).entry.record;
    return isOnHosts(shared) ? this.members.flatMap(({ grant }) => grant ?? []) : undefined;
  }

  async findSpare(): Promise<string | undefined> {
    const { pools, stalePools } = this.report();
    const beside = asHostPools(this.parts.storage, pools);
    // Only a replicated log strikes a stale replica from its record, so any other would exclude that pool for ever.
    const excluded = this.owner.replicated ? stalePools : [];
    const wanted = { beside, excluded, bytes: this.owner.disk.log.heldBytes, isTrial: true };
    return (await this.parts.spares.find(wanted))?.pool;
  }

  async moveTo(wanted: readonly string[] | undefined): Promise<void> {
    const { name } = this.owner.entry;
    const { pools } = this.report();
    for (const pool of wanted?.filter((it) => !pools.includes(it)) ?? []) {
      if (this.report().stalePools.includes(pool))
        throw refusal(
          `pool ${pool} still holds a replica of this log that was given up, and must remove it first`,
          'Try again once that pool works',
        );
      await this.parts.spares.newReplica(pool, this.owner.disk.log.heldBytes).catch((error: unknown) => {
        const cause = errorMessage(error).replace(/\.?( Nothing was changed\..*)?$/s, '');
        throw refusal(`pool ${pool} cannot take the log of disk ${name}: ${cause}`, 'See forebay pool list');
      });
    }
    const fits = ({ copies }: SharedState): boolean => !wanted || wanted.length === copies;
    const wantedPools = wanted && [...wanted];
    const { record } = await this.owner.changeSettings((shared) => (fits(shared) ? { wantedPools } : {}));
    if (!fits(record.shared)) throw refusal(`the number of copies of disk ${name} was changed meanwhile`, 'Try again');
  }

  prepareBetterPools(): Promise<boolean> {
    return this.report().lacksZone ? this.prepareNewZone() : this.prepareOwnReplica();
  }

  /** A log can leave its host pools only if nothing is staged when it is closed, so writers are held for its last records. */
  async prepareClosing(): Promise<void> {
    const { disk, env } = this.owner;
    if (!this.isLeavingHosts || !disk.isWrittenThrough) return;
    const drainAll = async (): Promise<void> => {
      // Records that were in flight during one drain are left to the next.
      for (let left = 3; left > 0 && (!disk.log.isDrained || disk.log.recordsInFlight > 0); left--) await disk.drain();
    };
    disk.writer.hold(LAST_DRAIN_LIMIT_MS);
    await finishesWithin(env.clock, LAST_DRAIN_LIMIT_MS, drainAll());
  }

  /** Moves one replica to this host, so that reads need no network and a write crosses it only once. */
  private async prepareOwnReplica(): Promise<boolean> {
    const { placement, spares, storage } = this.parts;
    const { pools, stalePools } = this.report();
    const others = placement.rankPools([], true).filter((it) => hostOf(it) !== storage.machine);
    const excluded = [...others, ...stalePools];
    const wanted = { beside: [], onHosts: true, excluded, bytes: this.owner.disk.log.heldBytes, isTrial: true };
    const own = (await spares.find(wanted))?.pool;
    if (own === undefined) return false;
    const apart = pools.filter((it) => placement.zoneOf(it) !== placement.zoneOf(own));
    // A host that placement passes over is being evacuated or stopped, so its replica is the one to go.
    const kept = others.find((it) => apart.includes(it)) ?? apart[0];
    if (kept === undefined) return false;
    await this.owner.changeSettings((now) => (now.copies > 1 && !now.wantedPools ? { wantedPools: [own, kept] } : {}));
    return true;
  }

  /**
   * A log with one replica gets its second at the next opening. Of two replicas in one zone, one is moved. It is never
   * simply given up, because it may hold the only good version of a block.
   */
  private async prepareNewZone(): Promise<boolean> {
    const spare = await this.findSpare();
    const { pools } = this.report();
    if (spare === undefined || pools.length === 1) return spare !== undefined;
    const wantedPools = [pools[0]!, spare];
    await this.owner.changeSettings((shared) => (this.lacksZone(pools, shared) ? { wantedPools } : {}));
    return true;
  }

  async prepareRetirement(): Promise<void> {
    const { disk, entry, env } = this.owner;
    if (this.isLeavingHosts) return;
    // The log moves all the same. Otherwise a few lost blocks would keep all the rest in a pool that may be failing.
    const onLoss = (lostBlocks: number): void =>
      env.logger.error({ disk: entry.name, lostBlocks }, 'staged data is damaged in every replica of the log');
    const check = (): Promise<void> =>
      this.parts.retirement.check(disk.log, this.members, this.owner.settings(), onLoss);
    try {
      await retry(env.clock, check, {
        giveUp: (_, failures) => this.hasLostReplica || disk.isClosed || failures + 1 >= RETIREMENT_CHECK.tries,
        pauseMs: () => RETIREMENT_CHECK.pauseMs,
      });
      this.retirementRefusal = undefined;
    } catch (error) {
      // A disk that has lost a replica must be reopened at once. It keeps the others, and is checked afterwards.
      if (this.hasLostReplica) return;
      if (disk.isClosed || isBug(error)) throw error;
      const message =
        `the log of disk ${entry.name} cannot leave its pool: ${errorMessage(error)}. No replica was given up. ` +
        `See what is affected with: ${this.verifyCommand}`;
      this.retirementRefusal = message;
      if (this.owner.settings().wantedPools) await this.moveTo(undefined);
      throw new ForebayError(message);
    }
  }

  clearRetirementRefusal(): void {
    this.retirementRefusal = undefined;
  }

  async checkBeforeFewer(copies: SharedState['copies']): Promise<void> {
    const { disk, entry } = this.owner;
    // Both replicas in host pools stay until the log has drained.
    if (isOnHosts(this.report())) return;
    const [kept] = this.parts.retirement.toKeep(this.members, { copies });
    try {
      await this.parts.retirement.check(disk.log, this.members, { copies }, () => {
        throw new ForebayError('some staged data is damaged in every replica');
      });
    } catch (error) {
      throw refusal(
        `disk ${entry.name} cannot rely on its replica in pool ${kept!.pool} alone: ${errorMessage(error)}`,
        `See what is affected with ${this.verifyCommand}`,
      );
    }
  }

  /** Ends the background work. It does not wait, because that work may be stuck on a pool that hangs. */
  stop(): void {
    this.maintenance?.stop();
  }

  /** A log with its one copy in a local pool holds nothing that was acknowledged, so a new one can simply take its place. */
  private get isLocalLogGone(): boolean {
    const { disk, entry, replicated } = this.owner;
    return (
      disk.log.supply.isDirectoryGone && !replicated && this.parts.storage.pool(entry.record.shared.pools[0]!).isLocal
    );
  }

  private get isLeavingHosts(): boolean {
    const settings = this.owner.settings();
    return settings.copies === 1 && isOnHosts(settings);
  }

  private get members(): readonly PoolReplica[] {
    return this.owner.replicated?.set.members ?? [];
  }

  private get verifyCommand(): string {
    return `forebay log verify ${this.parts.storage.locationOf(this.owner.entry.name).commandArguments}`;
  }

  /** A log that is moving does not count as lacking a zone, because a move always ends in enough of them. */
  private lacksZone(pools: readonly string[], { copies, wantedPools }: SharedState): boolean {
    return !wantedPools && copies > 1 && this.parts.placement.countZones(pools) < copies;
  }

  /** Holds writers back for a moment, so that the host can reopen the disk with a spare pool before they go on. */
  private failOver(): void {
    const { disk, env } = this.owner;
    const limitMs = Math.min(FAILOVER_LIMIT_MS, this.parts.config.ioTimeoutMs / 2);
    this.hasLostReplica = true;
    // The read cache may be in the pool that has failed.
    disk.caching.drop();
    disk.writer.hold(limitMs);
    env.clock.after(limitMs, () => this.owner.reapplySettings());
  }
}
