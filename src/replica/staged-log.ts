/** Finds the log of a cluster's disk, whether it is in one pool or in several. */
import type { ClusterEntry } from '../catalog/catalog.js';
import type { Environment } from '../io/environment.js';
import type { StoredLog } from '../log/layout.js';
import { findLog } from '../staging/location.js';
import { UsageError } from '../util/errors.js';
import { isReplicated, LogReplicas, type Purpose } from './log-replicas.js';
import type { StorageAccess } from './needs.js';

export interface StagedLog {
  /** Its files stand for all of the log's replicas. */
  readonly env: Environment;
  readonly log: StoredLog;
  /** Missing for a log that is simply in one pool. */
  readonly replicas?: LogReplicas;
}

/**
 * The disk must have staged writes. This fails, with advice, if its log is out of reach.
 * @param only the one pool to look in
 */
export async function findStagedLog(
  access: StorageAccess,
  entry: ClusterEntry,
  purpose: Purpose,
  only?: string,
): Promise<StagedLog> {
  const { pools } = entry.record.shared;
  if (only !== undefined && !pools.includes(only))
    throw new UsageError(`the log of disk ${entry.name} is not in pool ${only}. It is in: ${pools.join(', ')}.`);
  if (isReplicated(access.storage, entry.record)) {
    const replicas = await LogReplicas.find(access, entry, purpose, only);
    return { env: replicas.env, log: replicas.log, replicas };
  }
  const { env, path } = access.storage.pool(pools[0]!);
  return { env, log: await findLog(env, access.storage.locationOf(entry.name), entry, path) };
}
