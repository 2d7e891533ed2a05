import { isDeepStrictEqual } from 'node:util';
import { CatalogConflictError, type ClusterEntry } from '../catalog/catalog.js';
import { isOnHosts } from '../catalog/host-pools.js';
import type { RecordWriter } from '../catalog/record-writer.js';
import type { DiskRecord, ReplicaFailure, SharedState, StaleReplica } from '../catalog/record.js';
import type { Environment } from '../io/environment.js';
import { START_OF_LOG } from '../log/layout.js';
import type { RecoveredLog } from '../log/recovery.js';
import type { ReplicaSet } from '../log/replica-set.js';
import { sum } from '../rate/share.js';
import type { LogLocation } from '../staging/open.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { finishesWithin } from '../util/clock.js';
import { assert, errorMessage, ForebayError, ignore, isBug } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import { isWorthLogging, retry } from '../util/retry.js';
import { reportBug } from '../util/task.js';
import { nearestFirst, type LogReplicas, type PoolReplica } from './log-replicas.js';
import type { Replication } from './replication.js';
import { stalePools } from './spares.js';

/** An owner that seemed dead has been out of touch with the catalog for much longer than this. */
const LOOK_EVERY_MS = 1000;

/**
 * Keeps the catalog's list of a log's replicas true for one epoch. Replicas are added and retired only while the disk
 * is being opened. After that the list can only shrink, when a replica fails.
 */
export class ReplicatedLog implements LogLocation {
  readonly set: ReplicaSet<PoolReplica>;
  readonly directory: string;
  /** The entry as this class last stored it. */
  entry: ClusterEntry;
  /** Called once the catalog no longer lists a replica that failed while the disk was open. */
  onLoss: ((replica: PoolReplica) => void) | undefined;
  /** Once the epoch has ended, or has failed to begin, nothing more is stored. */
  private isOver = false;
  private readonly changes = new Semaphore();
  /** Every replica that this epoch found listed or has added. One that is no longer in use is stored as stale. */
  private readonly known: Set<PoolReplica>;
  private readonly leaving = new Set<PoolReplica>();
  /** The log ids of the stale replicas that have been given their tombstones. */
  private readonly tombstoned = new Set<string>();
  private failure: ReplicaFailure | undefined;
  /** The move that this epoch began with, until it is over. One that is asked for later is left to the next. */
  private ownMove: readonly string[] | undefined;
  private isMoveCalledOff = false;
  private recoveredEnd = START_OF_LOG;
  private disk: StagedDisk | undefined;
  /** The start of the last read that found this owner in the catalog. A suspended host's monotonic clock stands still. */
  private lookedAt = { nowMs: -Infinity, wallMs: -Infinity };
  private looking: Promise<void> | undefined;

  constructor(
    private readonly env: Environment,
    private readonly parts: Replication,
    private readonly record: Pick<RecordWriter<ClusterEntry>, 'name' | 'first' | 'change' | 'read'>,
    private readonly replicas: LogReplicas,
  ) {
    this.set = replicas.set;
    this.directory = replicas.log.directory;
    this.entry = record.first;
    this.failure = this.entry.record.shared.failure;
    this.ownMove = this.entry.record.shared.wantedPools;
    this.known = new Set([...this.set.members, ...this.set.lost.map(({ replica }) => replica)]);
    replicas.onRepair = () => parts.counts.repairs++;
  }

  get unusable(): LogReplicas['unusable'] {
    return this.replicas.unusable;
  }

  /**
   * Chooses the new epoch's replicas. It retires those that are no longer wanted, and adds one if the log has too few
   * or is moving. During a move the log has one replica more than its settings ask for.
   */
  async settle({ segments, checkpoint, end }: RecoveredLog): Promise<void> {
    const { set } = this;
    const { retirement, spares } = this.parts;
    const { epoch, shared } = this.record.first.record;
    const { copies, wantedPools = [] } = shared;
    this.recoveredEnd = end;
    // Such a log is on its way to its owner's pool. Until it has drained, it needs both the replicas that it has.
    if (copies === 1 && isOnHosts(shared)) return;
    const kept = retirement.toKeep(set.members, shared);
    // After a takeover or a restart, this host has not checked the replicas that would stay. So the disk keeps them all
    // for now. It is checked while it is served, and then reopened.
    if (checkpoint.sequence < end.sequence && retirement.needsCheck(set.members, kept)) return;
    retirement.useCheck(kept);
    set.members = kept;
    if (kept.some((replica) => replica.fromEpoch > 0)) return;
    const beside = kept.map(({ pool }) => pool);
    const excluded = [...stalePools(shared), ...this.unusable.map(({ pool }) => pool)];
    const bytes = sum(segments, (segment) => segment.sizeBytes);
    const target = wantedPools.find((pool) => !beside.includes(pool));
    let added = target === undefined ? undefined : await this.startMove(target, excluded, bytes);
    if (beside.length < copies)
      added ??= await spares.find({ beside, excluded, lastFailed: shared.failure?.pool, bytes });
    if (!added) return;
    added.fromEpoch = segments.length > 0 ? epoch : 0;
    this.known.add(added);
    set.members = nearestFirst([...set.members, added], this.parts.storage.machine);
  }

  begin(fields: Partial<DiskRecord>): Promise<ClusterEntry> {
    for (const { pool, cause } of this.unusable) this.noteFailure(pool, cause);
    // Set this before the list is stored. From then on, no listed replica may be dropped without telling the catalog.
    this.set.delist = (replica, cause) => this.delist(replica, cause);
    return this.store(fields, 'if it fails');
  }

  opened(disk: StagedDisk): void {
    this.disk = disk;
  }

  async end(fields: Partial<DiskRecord>, isDrained: boolean): Promise<void> {
    await this.store(fields, 'always');
    if (!isDrained) return;
    const removals = this.set.members.map(({ files, directory }) => files.remove(directory));
    await finishesWithin(this.env.clock, this.parts.config.mirror.timeoutMs, Promise.allSettled(removals));
  }

  /**
   * Ends the lease if the catalog shows that another host has claimed the disk. The fence files do not always show that:
   * `recover --discard-staged` reaches none in the pools of hosts that are away. A catalog that hangs or fails shows nothing,
   * and holds the caller up only once.
   */
  async forfeitIfReplaced(): Promise<void> {
    const { clock } = this.env;
    const { nowMs, wallMs } = this.lookedAt;
    if (clock.nowMs() - nowMs < LOOK_EVERY_MS && Math.abs(clock.wallMs() - wallMs) < LOOK_EVERY_MS) return;
    if (this.looking) return this.looking;
    const startedAt = { nowMs: clock.nowMs(), wallMs: clock.wallMs() };
    const reading = this.record.read().then(
      () => void (this.lookedAt = startedAt),
      (error: unknown) => {
        if (isBug(error)) reportBug(this.env, error, "read the disk's record");
        if (error instanceof CatalogConflictError) this.disk?.log.lease.forfeit();
      },
    );
    this.looking = finishesWithin(clock, this.parts.config.mirror.timeoutMs, reading).then(ignore);
    void reading.then(() => (this.looking = undefined));
    return this.looking;
  }

  /** Stores that a replica has been backfilled. */
  async markWhole(replica: PoolReplica): Promise<void> {
    replica.fromEpoch = 0;
    await this.store({}, 'never');
  }

  /** Takes a stale replica out of the record, now that it has its tombstone. */
  async forget({ logId }: StaleReplica): Promise<void> {
    this.tombstoned.add(logId);
    await this.store({}, 'never');
  }

  /** Returns a new replica in the pool that the log is moving to. If that fails, the move is called off. */
  private async startMove(pool: string, excluded: readonly string[], bytes: number): Promise<PoolReplica | undefined> {
    try {
      if (excluded.includes(pool)) throw new ForebayError('a replica in that pool was given up');
      return await this.parts.spares.newReplica(pool, bytes);
    } catch (error) {
      const fields = { disk: this.record.name, pool, cause: errorMessage(error) };
      this.env.logger.error(fields, 'calling off the move of the log');
      this.isMoveCalledOff = true;
      return undefined;
    }
  }

  /** Resolves only once the catalog has dropped the replica, or this owner answers nothing any more. */
  private async delist(replica: PoolReplica, cause: string): Promise<void> {
    const { env } = this;
    this.leaving.add(replica);
    this.noteFailure(replica.pool, cause);
    if (this.isOver) return;
    try {
      await retry(env.clock, () => this.storeWithoutLeaving(), {
        giveUp: (error) => this.isOver || error instanceof CatalogConflictError,
        onFailure: (error, failures) => {
          const fields = { disk: this.record.name, cause: errorMessage(error) };
          if (isWorthLogging(failures)) env.logger.error(fields, 'cannot write to the catalog; retrying');
        },
      });
    } catch (error) {
      if (isBug(error)) reportBug(env, error, 'give up a replica of the log');
      if (this.isOver) return;
      if (!(error instanceof CatalogConflictError) || !this.disk) throw error;
      // Another host has claimed the disk and may be recovering from this very replica, so stop answering.
      return this.disk.log.lease.forfeit();
    }
    this.onLoss?.(replica);
  }

  /**
   * Host pools take no backups of the record. If a write were acknowledged before the backup beside the image had dropped the
   * replica too, a rebuilt catalog could take that replica for a whole one.
   */
  private async storeWithoutLeaving(): Promise<void> {
    const entry = await this.store({}, 'never');
    if (isOnHosts(entry.record.shared)) await this.parts.storage.backups.untilSaved(entry);
  }

  private noteFailure(pool: string, cause: string): void {
    const end = this.disk?.log.end ?? this.recoveredEnd;
    // Commit times never fall, so after the clock was put back they lie in the future.
    const timeMs = Math.min(end.timeMs, this.env.clock.wallMs());
    this.failure = { pool, sequence: end.sequence - 1, timeMs, cause };
    this.parts.counts.failovers++;
    this.parts.spares.noteFailure(pool);
    this.env.logger.error(
      { disk: this.record.name, pool, failurePoint: this.failure.sequence, cause },
      'giving up a replica of the log',
    );
  }

  /**
   * Stores the fields together with the replicas as they are now. It stores a new version even if nothing seems to
   * change, because a version from a write that reported a failure may be visible without being durable.
   * @param isLast whether this is the last change of the epoch
   */
  private store(fields: Partial<DiskRecord>, isLast: 'always' | 'if it fails' | 'never'): Promise<ClusterEntry> {
    return this.changes.take(async () => {
      if (this.isOver) throw new ForebayError(`disk ${this.record.name} is closed`);
      let endsHere = isLast !== 'never';
      try {
        this.entry = await this.record.change(({ shared }) => ({
          ...fields,
          ...this.describe(fields.shared ?? shared),
        }));
        endsHere = isLast === 'always';
        if (!this.entry.record.shared.wantedPools) this.ownMove = undefined;
        return this.entry;
      } finally {
        this.isOver = endsHere;
        if (endsHere) this.set.delist = undefined;
      }
    });
  }

  /** The record's fields that say where the log is. */
  private describe(shared: SharedState): Pick<DiskRecord, 'pools' | 'shared'> {
    const kept = this.set.members.filter((replica) => !this.leaving.has(replica));
    const whole = kept.filter((replica) => replica.fromEpoch === 0);
    assert(whole.length > 0, 'a log keeps a whole replica');
    const givenUp = [...this.known].filter((replica) => !kept.includes(replica));
    const stale = [
      ...(this.record.first.record.shared.stale ?? []),
      ...givenUp.map(({ pool, stored: { id, logId } }) => ({ pool, id, logId })),
    ].filter(({ logId }) => !this.tombstoned.has(logId));
    const isComplete = whole.length >= shared.copies;
    const { wantedPools = [] } = shared;
    const isWanted = ({ pool }: PoolReplica): boolean => wantedPools.includes(pool);
    const hasMoved = isComplete && kept.every(isWanted);
    const hasMoveFailed =
      isDeepStrictEqual(wantedPools, this.ownMove) && (this.isMoveCalledOff || givenUp.some(isWanted));
    return {
      pools: kept.map(({ stored, fromEpoch }) => ({ ...stored, ...(fromEpoch > 0 && { fromEpoch }) })),
      shared: {
        ...shared,
        pools: kept.map(({ pool }) => pool),
        wantedPools: hasMoved || hasMoveFailed ? undefined : shared.wantedPools,
        failure: isComplete ? undefined : this.failure,
        stale: stale.length > 0 ? stale : undefined,
      },
    };
  }
}
