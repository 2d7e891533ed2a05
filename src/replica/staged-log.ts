import { findLog } from '../staging/claim.js';
import type { Environment } from '../io/environment.js';
import { UsageError } from '../util/errors.js';
import type { StoredLog } from '../log/layout.js';
import { isReplicated, LogReplicas } from './log-replicas.js';
import type { Purpose, StorageAccess } from './log-replicas.js';
import type { ClusterEntry } from '../storage/storage.js';

export interface StagedLog {
  /** Its files stand for all of the log's copies. */
  readonly env: Environment;
  readonly log: StoredLog;
  readonly copies?: LogReplicas;
}

/**
 * The log of a cluster's disk that has staged writes, in however many pools it is.
 * @param only the one pool to look in
 */
export async function findStagedLog(
  reach: StorageAccess,
  entry: ClusterEntry,
  purpose: Purpose,
  only?: string,
): Promise<StagedLog> {
  const { pools } = entry.record.shared;
  if (only !== undefined && !pools.includes(only))
    throw new UsageError(`the log of disk ${entry.name} is not in pool ${only}. It is in: ${pools.join(', ')}.`);
  if (isReplicated(entry.record)) {
    const copies = await LogReplicas.find(reach, entry, purpose, only);
    return { env: copies.env, log: copies.log, copies };
  }
  const { env, path } = reach.storage.pool(pools[0]!);
  return { env, log: await findLog(env, reach.storage.place(entry.name), entry, path) };
}
