/** Which copies of a cluster disk's log this host can read and trust. */
import { isDeepStrictEqual } from 'node:util';
import type { ReplicaRecord } from '../catalog/record.js';
import type { DiskLocation } from '../staging/claim.js';
import { finishesWithin } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import { ignoreUnlessNewer } from '../util/format.js';
import type { StoredLog } from '../log/layout.js';
import { ReplicaSet } from '../log/replica-set.js';
import type { Replica } from '../log/replica-set.js';
import { replicatedFiles } from '../log/replicated-files.js';
import { logDirectory, readPoolId } from '../log/pool.js';
import { readRegister } from '../log/register.js';
import { checkTrusted } from '../log/tombstone.js';
import type { StorageAccess } from './needs.js';
import type { ClusterEntry } from '../storage/storage.js';

export interface PoolReplica extends Replica {
  readonly stored: Required<Omit<ReplicaRecord, 'fromEpoch'>>;
}

export type { StorageAccess };

/** `read` writes nothing. `salvage` makes do with a copy that lacks the older records. */
export type Purpose = 'own' | 'read' | 'salvage';

/** A log that had two copies goes on through a mirror until nothing is left of the second. */
export function isReplicated({ shared, epochs }: ClusterEntry['record']): boolean {
  const hasMore = shared.copies > 1 || shared.pools.length > 1 || !!shared.stale?.length || !!shared.wantedPools;
  return hasMore && !epochs.some((epoch) => epoch.isLocal);
}

export function copyIn(
  { config, env, storage }: StorageAccess,
  name: string,
  stored: PoolReplica['stored'],
): PoolReplica {
  const pool = storage.pools.get(name);
  const { files } = pool?.env ?? env;
  const directory = logDirectory(pool?.path ?? stored.path, config.cluster, stored.logId);
  const check = async (): Promise<void> => {
    if (!pool || pool.isLocal) throw new ForebayError(`${config.path} does not list it as a shared pool`);
    const id = await readPoolId(files, pool.path);
    if (id !== stored.id) throw new ForebayError(`${pool.path} holds ${id ? 'a different pool' : 'no pool'}`);
    await checkTrusted(files, directory);
  };
  return { pool: name, files, directory, fromEpoch: 0, check, stored };
}

/** A log's copies, behind files that stand for all of them. */
export class LogReplicas {
  readonly mirror: ReplicaSet<PoolReplica>;
  readonly env: Environment;
  readonly log: StoredLog;
  /** Told of each stretch of one copy that was written again from the other. */
  onRepair: () => void = ignore;
  /** The pools that a log with nothing staged would have been started in, if they could be used. */
  readonly passedOver: { pool: string; cause: string }[] = [];
  private isTaken = false;

  constructor(
    private readonly reach: StorageAccess,
    private readonly entry: ClusterEntry,
    copies: readonly PoolReplica[],
    purpose: Purpose = 'own',
  ) {
    const { config, env } = reach;
    const { directory } = copies[0]!;
    const onRepair = (path: string, bytes: number): void => {
      env.logger.warn({ disk: entry.name, path, bytes }, 'repaired a copy of the log from the other');
      this.onRepair();
    };
    this.mirror = new ReplicaSet(env.clock, config.mirror, copies);
    this.env = { ...env, files: replicatedFiles(this.mirror, directory, purpose === 'own' ? { onRepair } : {}) };
    this.log = { directory, diskId: entry.record.id, epochs: entry.record.epochs };
  }

  /**
   * For a disk with staged writes. It leaves out the copies that cannot be used, and fails unless a whole one is left.
   * @param only the one pool to look in
   */
  static async find(reach: StorageAccess, entry: ClusterEntry, purpose: Purpose, only?: string): Promise<LogReplicas> {
    const { logId, pools, shared } = entry.record;
    const listed = pools.map(({ fromEpoch = 0, ...stored }, at) => ({
      ...copyIn(reach, shared.pools[at]!, { logId, ...stored }),
      fromEpoch,
    }));
    const copies = new LogReplicas(
      reach,
      entry,
      listed.filter(({ pool }) => pool === (only ?? pool)),
      purpose,
    );
    await copies.vet(purpose === 'salvage');
    const { mirror } = copies;
    if (mirror.lost.length === 0) return copies;
    // Messages name files by the first copy, so that must be one that is read.
    const left = new LogReplicas(reach, entry, mirror.members, purpose);
    left.mirror.lost.push(...mirror.lost);
    return left;
  }

  /** The pool of the first replica. Messages name the log's files by it, and the disk's read cache goes there. */
  get firstPool(): string {
    return this.mirror.members[0]!.pool;
  }

  get unusable(): { pool: string; cause: string }[] {
    return [...this.passedOver, ...this.mirror.lost.map(({ replica, cause }) => ({ pool: replica.pool, cause }))];
  }

  /** Whether these can serve an owner that has judged this entry. They do so once. */
  take({ record }: ClusterEntry): boolean {
    const fits =
      !this.isTaken && this.mirror.lost.length === 0 && isDeepStrictEqual(record.pools, this.entry.record.pools);
    this.isTaken = true;
    return fits;
  }

  private async vet(mayBePartial: boolean): Promise<void> {
    const { config, env, storage } = this.reach;
    const { mirror } = this;
    const partial = mirror.members.find((copy) => copy.fromEpoch > 0);
    if (partial) await finishesWithin(env.clock, config.mirror.timeoutMs, this.promote(partial)).catch(ignore);
    const problems = new Map<PoolReplica, string | undefined>(
      mirror.members.map((copy) => [copy, 'it does not answer']),
    );
    const checking = mirror.each(mirror.members, (copy) =>
      mirror.call(copy, async () => {
        await copy.check().catch((error: unknown) => {
          problems.set(copy, errorMessage(error));
          throw error;
        });
        problems.set(copy, undefined);
      }),
    );
    const isChecked = await finishesWithin(env.clock, config.ioTimeoutMs, checking).catch(ignoreUnlessNewer);
    if (isChecked && mirror.members.some((copy) => copy.fromEpoch === 0)) return;
    if (!mayBePartial || !partial || problems.get(partial))
      throw new NoWholeReplicaError(storage.place(this.entry.name), problems);
    partial.fromEpoch = 0;
    for (const copy of mirror.members) if (copy !== partial) mirror.drop(copy, problems.get(copy) ?? '');
  }

  /** A copy is whole without its backfill once all that it lacks has been destaged. */
  private async promote(copy: PoolReplica): Promise<void> {
    await copy.check();
    const log = { ...this.log, directory: copy.directory };
    const checkpoint = await readRegister(copy.files, log, log.epochs.at(-1)!, 'checkpoint');
    if (typeof checkpoint !== 'string' && checkpoint.epoch >= copy.fromEpoch) copy.fromEpoch = 0;
  }
}

export class NoWholeReplicaError extends ForebayError {
  readonly problems: readonly string[];

  /** @param found what keeps each copy from being read, if anything does */
  constructor({ name, commandArguments }: DiskLocation, found: ReadonlyMap<PoolReplica, string | undefined>) {
    const problems = [...found].map(
      ([copy, it]) => it ?? (copy.fromEpoch > 0 ? 'its backfill has not ended' : 'it was slow'),
    );
    const fix = [...found].some(([copy, problem]) => copy.fromEpoch > 0 && !problem)
      ? `save the newer writes with: forebay recover --salvage ${commandArguments}`
      : `give those writes up with: forebay recover --discard-staged ${commandArguments}`;
    super(
      [
        `disk ${name} has staged writes, and no whole copy of its log is within reach. Nothing was changed.`,
        ...[...found.keys()].map(({ pool }, at) => `  pool ${pool}: ${problems[at]}`),
        `Mount a pool that has one, and try again. If there is none any more, ${fix}`,
      ].join('\n'),
    );
    this.problems = problems;
  }
}
