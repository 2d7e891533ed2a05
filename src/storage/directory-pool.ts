/** The replicas of logs in a directory that this host has mounted. */
import type { Environment } from '../io/environment.js';
import type { Files } from '../io/files.js';
import { chooseSegmentBytes, grantedCapacity, nominalCapacity } from '../log/layout.js';
import type { Application, LogPool, ReplicaId } from '../log/log-pool.js';
import { logDirectory, readPoolId } from '../log/pool.js';
import { checkTrusted, leaveTombstone } from '../log/tombstone.js';
import { finishesWithin } from '../util/clock.js';
import { ForebayError, isOutOfSpace } from '../util/errors.js';
import { formatSize, KiB, MiB } from '../util/units.js';
import type { StorageSettings } from './settings.js';

/** Room for a new epoch's registers and first segments. */
const LEAST_FREE_BYTES = 2 * MiB;
/** A little more than a new epoch's registers take. */
const OPENING_BYTES = 64 * KiB;

export class DirectoryPool implements LogPool {
  constructor(
    private readonly pool: { readonly env: Environment; readonly path: string; readonly capacity: number },
    private readonly config: Pick<StorageSettings, 'cluster' | 'mirror'>,
  ) {}

  locate({ logId }: Pick<ReplicaId, 'logId'>): { files: Files; directory: string } {
    return { files: this.pool.env.files, directory: logDirectory(this.pool.path, this.config.cluster, logId) };
  }

  async check(replica: ReplicaId): Promise<undefined> {
    const { files, directory } = this.locate(replica);
    const { path } = this.pool;
    const id = await readPoolId(files, path);
    if (id === undefined) throw new ForebayError(`${path} holds no pool, so it is not mounted or was wiped`);
    if (id !== replica.id) throw new ForebayError(`${path} holds a different pool`);
    await checkTrusted(files, directory);
  }

  /** A pool that has replaced the replica's own needs no tombstone. */
  async release(replica: ReplicaId): Promise<boolean> {
    const { files, directory } = this.locate(replica);
    const id = await readPoolId(files, this.pool.path);
    if (id === replica.id) await leaveTombstone(files, directory);
    return id !== undefined;
  }

  /**
   * Fails unless there is room for a new replica. It really allocates the room for a small log, because a quota may not show
   * in the free space, and a replica in a full pool would slow its writers without ever being given up.
   * @param checkWritable fails unless a file of that size can be made
   */
  async checkRoom({ bytes, isRenewal }: Application, checkWritable: (bytes: number) => Promise<void>): Promise<void> {
    const { capacity, env, path } = this.pool;
    const freeBytes = await env.files.freeBytes(path);
    if (freeBytes < bytes + LEAST_FREE_BYTES) throw new ForebayError(`it has only ${formatSize(freeBytes)} free`);
    if (!isRenewal) return checkWritable(grantedCapacity(0, chooseSegmentBytes(nominalCapacity(capacity), freeBytes)));
    const trial = checkWritable(OPENING_BYTES).catch((error: unknown) => {
      if (isOutOfSpace(error)) throw error;
    });
    await finishesWithin(env.clock, this.config.mirror.timeoutMs / 4, trial);
  }
}
