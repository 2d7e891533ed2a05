/** Finds out which replicas of a disk's log this host can read and trust. */
import { isDeepStrictEqual } from 'node:util';
import type { ClusterEntry } from '../catalog/catalog.js';
import { hostOf, isOnHosts } from '../catalog/host-pools.js';
import type { ReplicaRecord } from '../catalog/record.js';
import type { Environment } from '../io/environment.js';
import type { StoredLog } from '../log/layout.js';
import type { LogUse } from '../log/log-pool.js';
import { readRegister } from '../log/register.js';
import { ReplicaSet, type Replica } from '../log/replica-set.js';
import { replicatedFiles } from '../log/replicated-files.js';
import type { Grant } from '../rate/share.js';
import type { DiskLocation } from '../staging/location.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import { ignoreUnlessNewer } from '../util/format.js';
import { isInOwnersPool } from './local-pools.js';
import { findLogPool } from './log-pools.js';
import type { StorageAccess } from './needs.js';

/** A replica together with what the disk's record stores about it. */
export interface PoolReplica extends Replica {
  readonly stored: Required<Omit<ReplicaRecord, 'fromEpoch'>>;
  /** The space that the host of a host pool has last granted the log. */
  grant?: Grant;
  /** @param use asks for a new `grant` */
  check(use?: LogUse): Promise<void>;
}

/** Only `own` repairs the replicas that it reads. Only `salvage` makes do with one that lacks the older records. */
export type Purpose = 'own' | 'read' | 'salvage';

/**
 * Whether a log needs the code in this folder. Even a log with one replica does while it is moving to another pool, or
 * while a replica that it gave up has no tombstone yet.
 */
export function isReplicated(storage: StorageAccess['storage'], { shared, epochs }: ClusterEntry['record']): boolean {
  if (isOnHosts(shared)) return true;
  if (isInOwnersPool(storage, shared.pools) && shared.copies === 1) return false;
  const hasMore = shared.copies > 1 || shared.pools.length > 1 || !!shared.stale?.length || !!shared.wantedPools;
  return hasMore && !epochs.some((epoch) => epoch.isLocal);
}

/** Describes a replica. It does no I/O: the replica's `check` says whether it is really there. */
export function replicaIn(access: StorageAccess, name: string, stored: PoolReplica['stored']): PoolReplica {
  const pool = findLogPool(access, name);
  const replica: PoolReplica = {
    ...pool.locate(stored),
    pool: name,
    fromEpoch: 0,
    stored,
    async check(use) {
      replica.grant = (await pool.check(stored, use)) ?? replica.grant;
    },
  };
  return replica;
}

/** Reads use the first replica, so one on this host comes before one on another. */
export function nearestFirst(replicas: readonly PoolReplica[], ownHost: string): PoolReplica[] {
  const distance = ({ pool }: PoolReplica): number => Number(hostOf(pool) !== ownHost);
  return replicas.toSorted((a, b) => distance(a) - distance(b));
}

/** The replicas of one log, and the files through which they are read and written as one. */
export class LogReplicas {
  readonly set: ReplicaSet<PoolReplica>;
  /** Its files stand for all of the replicas. */
  readonly env: Environment;
  readonly log: StoredLog;
  /** Called each time that a part of one replica has been repaired from another. */
  onRepair: () => void = ignore;
  /** For a log with nothing staged: the pools that it was in, and that cannot be used now. */
  readonly passedOver: { pool: string; cause: string }[] = [];
  private isTaken = false;

  constructor(
    private readonly access: StorageAccess,
    private readonly entry: ClusterEntry,
    replicas: readonly PoolReplica[],
    purpose: Purpose = 'own',
  ) {
    const { config, env, storage } = access;
    const members = nearestFirst(replicas, storage.machine);
    const { directory } = members[0]!;
    const onRepair = (path: string, bytes: number): void => {
      env.logger.warn({ disk: entry.name, path, bytes }, 'repaired a replica of the log from another');
      this.onRepair();
    };
    this.set = new ReplicaSet(env.clock, config.mirror, members);
    this.env = { ...env, files: replicatedFiles(this.set, directory, purpose === 'own' ? { onRepair } : {}) };
    this.log = { directory, diskId: entry.record.id, epochs: entry.record.epochs };
  }

  /**
   * Finds the replicas of a log with staged writes. It leaves out those that cannot be used, and fails unless a whole
   * one is left.
   * @param only the one pool to look in
   */
  static async find(access: StorageAccess, entry: ClusterEntry, purpose: Purpose, only?: string): Promise<LogReplicas> {
    const { logId, pools, shared } = entry.record;
    const listed = pools.map(({ fromEpoch = 0, ...stored }, at) =>
      Object.assign(replicaIn(access, shared.pools[at]!, { logId, ...stored }), { fromEpoch }),
    );
    const found = new LogReplicas(
      access,
      entry,
      listed.filter(({ pool }) => pool === (only ?? pool)),
      purpose,
    );
    await found.vet(purpose === 'salvage');
    const { set } = found;
    if (set.lost.length === 0) return found;
    // Messages name the log's files by the first replica, so start again with only the usable ones.
    const left = new LogReplicas(access, entry, set.members, purpose);
    left.set.lost.push(...set.lost);
    return left;
  }

  /** The pool of the first replica. Messages name the log's files by it, and the disk's read cache goes there. */
  get firstPool(): string {
    return this.set.members[0]!.pool;
  }

  get unusable(): { pool: string; cause: string }[] {
    return [...this.passedOver, ...this.set.lost.map(({ replica, cause }) => ({ pool: replica.pool, cause }))];
  }

  /** Whether replicas that were found ahead of a handover still fit the record. Only the first caller may have them. */
  take({ record }: ClusterEntry): boolean {
    const fits =
      !this.isTaken && this.set.lost.length === 0 && isDeepStrictEqual(record.pools, this.entry.record.pools);
    this.isTaken = true;
    return fits;
  }

  /** Drops each replica that fails its check or does not answer. */
  private async vet(mayBePartial: boolean): Promise<void> {
    const { config, env, storage } = this.access;
    const { set } = this;
    const partial = set.members.find((replica) => replica.fromEpoch > 0);
    if (partial) await finishesWithin(env.clock, config.mirror.timeoutMs, this.promote(partial)).catch(ignore);
    const problems = new Map<PoolReplica, string | undefined>(
      set.members.map((replica) => [replica, 'it does not answer']),
    );
    const checking = set.each(set.members, (replica) =>
      set.call(replica, async () => {
        await replica.check().catch((error: unknown) => {
          problems.set(replica, errorMessage(error));
          throw error;
        });
        problems.set(replica, undefined);
      }),
    );
    const isChecked = await finishesWithin(env.clock, config.ioTimeoutMs, checking).catch(ignoreUnlessNewer);
    if (isChecked && set.members.some((replica) => replica.fromEpoch === 0)) return;
    if (!mayBePartial || !partial || problems.get(partial))
      throw new NoWholeReplicaError(storage.locationOf(this.entry.name), problems);
    partial.fromEpoch = 0;
    for (const replica of set.members) if (replica !== partial) set.drop(replica, problems.get(replica) ?? '');
  }

  /** A replica whose backfill never ended is whole all the same, once all that it lacks has been destaged. */
  private async promote(replica: PoolReplica): Promise<void> {
    await replica.check();
    const log = { ...this.log, directory: replica.directory };
    const checkpoint = await readRegister(replica.files, log, log.epochs.at(-1)!, 'checkpoint');
    if (typeof checkpoint !== 'string' && checkpoint.epoch >= replica.fromEpoch) replica.fromEpoch = 0;
  }
}

export class NoWholeReplicaError extends ForebayError {
  readonly problems: readonly string[];

  /** @param found why each replica cannot be read, or `undefined` if it can */
  constructor({ name, commandArguments }: DiskLocation, found: ReadonlyMap<PoolReplica, string | undefined>) {
    const problems = [...found].map(
      ([replica, it]) => it ?? (replica.fromEpoch > 0 ? 'its backfill has not ended' : 'it answered too slowly'),
    );
    const fix = [...found].some(([replica, problem]) => replica.fromEpoch > 0 && !problem)
      ? `save the newer writes with: forebay recover --salvage ${commandArguments}`
      : `give those writes up with: forebay recover --discard-staged ${commandArguments}`;
    const hosts = [...found.keys()].flatMap(({ pool, fromEpoch }) => (fromEpoch > 0 ? [] : (hostOf(pool) ?? [])));
    const cure =
      hosts.length > 0
        ? `It waits for host ${hosts.join(' or ')}. Start the agent there with its pool mounted, or run forebay recover there. ` +
          'If it has only just started, try again in a moment.'
        : 'Mount a pool that has a whole replica, and try again.';
    super(
      [
        `disk ${name} has staged writes, and no whole replica of its log is within reach. Nothing was changed.`,
        ...[...found.keys()].map(({ pool }, at) => `  pool ${pool}: ${problems[at]}`),
        `${cure} If none is left, ${fix}`,
      ].join('\n'),
    );
    this.problems = problems;
  }
}
