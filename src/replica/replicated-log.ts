/** An owner's side of a mirrored log: it keeps the catalog's list of copies true. */
import { isDeepStrictEqual } from 'node:util';
import { CatalogConflictError } from '../catalog/catalog.js';
import type { ReplicaFailure, DiskRecord, StaleReplica } from '../catalog/record.js';
import { RecordWriter } from '../catalog/record-writer.js';
import type { LogLocation } from '../staging/open.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { backoffMs, finishesWithin, sleep } from '../util/clock.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import type { Mark } from '../log/layout.js';
import { START_OF_LOG } from '../log/layout.js';
import type { ReplicaSet } from '../log/replica-set.js';
import type { RecoveredLog } from '../log/recovery.js';
import { sum } from '../rate/share.js';
import type { ReplicationNeeds as Host } from './needs.js';
import type { ClusterEntry } from '../storage/storage.js';
import type { LogReplicas, PoolReplica } from './log-replicas.js';
import { copiesToKeep, forgetCheck, needsCheck } from './retirement.js';
import { findSpare, newCopy, noteFailedPool, stalePools } from './spares.js';

export class ReplicatedLog implements LogLocation {
  readonly mirror: ReplicaSet<PoolReplica>;
  readonly directory: string;
  /** As this owner last stored it. */
  entry: ClusterEntry;
  /** Once the epoch is closed, or failed to open, nothing is stored any more. */
  isOver = false;
  /** Called when the catalog has given a copy up while the disk is served. */
  onLoss: ((copy: PoolReplica) => void) | undefined;
  private readonly changes = new Semaphore();
  /** Those that were listed or added, and have no sentinel. */
  private readonly known: Set<PoolReplica>;
  private readonly leaving = new Set<PoolReplica>();
  private readonly marked = new Set<string>();
  private failure: ReplicaFailure | undefined;
  /** The move that this epoch began with, until it is over. One that is asked for later is the next epoch's. */
  private ownMove: readonly string[] | undefined;
  private isMoveOff = false;
  private recoveredEnd = START_OF_LOG;
  private disk: StagedDisk | undefined;

  constructor(
    private readonly host: Host,
    private readonly claimed: ClusterEntry,
    private readonly copies: LogReplicas,
    private readonly record = RecordWriter.underLock(host.storage.catalog, claimed),
  ) {
    this.mirror = copies.mirror;
    this.directory = copies.log.directory;
    this.entry = claimed;
    this.failure = claimed.record.shared.failure;
    this.ownMove = claimed.record.shared.wantedPools;
    this.known = new Set([...this.mirror.members, ...this.mirror.lost.map(({ replica }) => replica)]);
    copies.onRepair = () => host.counts.repairs++;
  }

  get unusable(): LogReplicas['unusable'] {
    return this.copies.unusable;
  }

  /** Adds or retires copies until there are as many as are wanted, as far as there are pools. A move has one more. */
  async settle({ segments, checkpoint, end }: RecoveredLog): Promise<void> {
    const { claimed, host, mirror } = this;
    const { epoch, shared } = claimed.record;
    const { copies, wantedPools = [] } = shared;
    const isFilling = (): boolean => mirror.members.some((copy) => copy.fromEpoch > 0);
    this.recoveredEnd = end;
    const kept = copiesToKeep(host, mirror.members, shared);
    // After a takeover or a restart nobody has checked. The disk is then opened as it is, checked, and opened again.
    if (checkpoint.sequence < end.sequence && needsCheck(host, mirror.members, kept)) return;
    forgetCheck(host, kept);
    mirror.members = kept;
    if (isFilling()) return;
    const beside = mirror.members.map(({ pool }) => pool);
    const excluded = [...stalePools(shared), ...this.unusable.map(({ pool }) => pool)];
    const bytes = sum(segments, (segment) => segment.sizeBytes);
    const next = wantedPools.find((pool) => !beside.includes(pool));
    let spare = next === undefined ? undefined : await this.findWanted(next, excluded, bytes);
    if (beside.length < copies)
      spare ??= await findSpare(host, { beside, excluded, doubted: shared.failure?.pool, bytes });
    if (!spare) return;
    spare.fromEpoch = segments.length > 0 ? epoch : 0;
    this.known.add(spare);
    mirror.members = [...mirror.members, spare];
  }

  begin(fields: Partial<DiskRecord>): Promise<ClusterEntry> {
    for (const { pool, cause } of this.unusable) this.noteFailure(pool, cause);
    // Set before the list is taken, so that no copy on it can be left out without the catalog.
    this.mirror.delist = (copy, cause) => this.delist(copy, cause);
    return this.change(fields, 'if it fails');
  }

  opened(disk: StagedDisk): void {
    this.disk = disk;
  }

  async end(fields: Partial<DiskRecord>, isDrained: boolean): Promise<void> {
    const { config, env } = this.host;
    await this.change(fields, 'always');
    if (!isDrained) return;
    const removals = this.mirror.members.map(({ files, directory }) => files.remove(directory));
    await finishesWithin(env.clock, config.mirror.timeoutMs, Promise.allSettled(removals));
  }

  /** Stores that a copy has been backfilled. */
  async markWhole(copy: PoolReplica): Promise<void> {
    copy.fromEpoch = 0;
    await this.change({}, 'never');
  }

  /** Stores that a copy which was given up needs no more care. */
  async forget({ logId }: StaleReplica): Promise<void> {
    this.marked.add(logId);
    await this.change({}, 'never');
  }

  private async findWanted(pool: string, excluded: readonly string[], bytes: number): Promise<PoolReplica | undefined> {
    try {
      if (excluded.includes(pool)) throw new ForebayError('a copy there was given up');
      return await newCopy(this.host, pool, bytes);
    } catch (error) {
      const fields = { disk: this.claimed.name, pool, cause: errorMessage(error) };
      this.host.env.logger.error(fields, 'calling off the move of the log');
      this.isMoveOff = true;
      return undefined;
    }
  }

  private async delist(copy: PoolReplica, cause: string): Promise<void> {
    const { clock, logger } = this.host.env;
    this.leaving.add(copy);
    this.noteFailure(copy.pool, cause);
    for (let failures = 0; !this.isOver; failures++) {
      try {
        await this.change({}, 'never');
        return this.onLoss?.(copy);
      } catch (error) {
        if (this.isOver) return;
        // A successor may be reading that very copy, so this owner must never answer without it.
        if (error instanceof CatalogConflictError) return this.disk!.log.lease.forfeit();
        if (failures % 30 === 0)
          logger.error(
            { disk: this.claimed.name, cause: errorMessage(error) },
            'cannot write to the catalog; retrying',
          );
        await sleep(clock, backoffMs(failures));
      }
    }
  }

  private noteFailure(pool: string, cause: string): void {
    const end: Mark = this.disk?.log.end ?? this.recoveredEnd;
    // Commit times stay ahead of a clock that was put back.
    const timeMs = Math.min(end.timeMs, this.host.env.clock.wallMs());
    this.failure = { pool, sequence: end.sequence - 1, timeMs, cause };
    this.host.counts.failovers++;
    noteFailedPool(this.host, pool);
    this.host.env.logger.error(
      { disk: this.claimed.name, pool, failurePoint: this.failure.sequence, cause },
      'giving up a copy of the log',
    );
  }

  /** Always stores a new version: one that is only found there may not be durable yet. */
  private change(fields: Partial<DiskRecord>, isLast: 'always' | 'if it fails' | 'never'): Promise<ClusterEntry> {
    const place = this.host.storage.place(this.claimed.name);
    return this.changes.take(async () => {
      if (this.isOver) throw new ForebayError(`disk ${place.name} is closed`);
      let endsHere = isLast !== 'never';
      try {
        this.entry = await this.record.change((record) =>
          this.withCopies({ ...record, ...fields } as ClusterEntry['record']),
        );
        endsHere = isLast === 'always';
        if (!this.entry.record.shared.wantedPools) this.ownMove = undefined;
        return this.entry;
      } finally {
        this.isOver = endsHere;
        if (endsHere) this.mirror.delist = undefined;
      }
    });
  }

  private withCopies({ shared, ...record }: ClusterEntry['record']): DiskRecord {
    const kept = this.mirror.members.filter((copy) => !this.leaving.has(copy));
    const givenUp = [...this.known].filter((copy) => !kept.includes(copy));
    const stale = [
      ...(this.claimed.record.shared.stale ?? []),
      ...givenUp.map(({ pool, stored: { id, logId } }) => ({ pool, id, logId })),
    ].filter(({ logId }) => !this.marked.has(logId));
    const isComplete = kept.filter((copy) => copy.fromEpoch === 0).length >= shared.copies;
    const { wantedPools = [] } = shared;
    const isWanted = ({ pool }: PoolReplica): boolean => wantedPools.includes(pool);
    const isOwnMove = isDeepStrictEqual(wantedPools, this.ownMove);
    const isMoveOver =
      (isComplete && kept.every(isWanted)) || (isOwnMove && (this.isMoveOff || givenUp.some(isWanted)));
    return {
      ...record,
      pools: kept.map(({ stored, fromEpoch }) => ({ ...stored, ...(fromEpoch > 0 && { fromEpoch }) })),
      shared: {
        ...shared,
        pools: kept.map(({ pool }) => pool),
        wantedPools: isMoveOver ? undefined : shared.wantedPools,
        failure: isComplete ? undefined : this.failure,
        stale: stale.length > 0 ? stale : undefined,
      },
    };
  }
}
