/** Copies of logs that were given up. Each gets its sentinel, which frees its space, once its pool answers again. */
import type { StaleReplica } from '../catalog/record.js';
import { ignore } from '../util/errors.js';
import { logDirectory, readPoolId } from '../log/pool.js';
import { leaveTombstone } from '../log/tombstone.js';
import type { StorageAccess } from './log-replicas.js';

/** Gives false if the pool is not mounted. One that was replaced or has left the configuration needs nothing. */
export async function markStale({ config, storage }: StorageAccess, stale: StaleReplica): Promise<boolean> {
  const pool = storage.pools.get(stale.pool);
  if (!pool || pool.isLocal) return true;
  const id = await readPoolId(pool.env.files, pool.path);
  if (id === stale.id) await leaveTombstone(pool.env.files, logDirectory(pool.path, config.cluster, stale.logId));
  return id !== undefined;
}

/** Those of removed disks. No owner strikes them off the record, so each host sees to them once for each start. */
export class Leftovers {
  private readonly marked = new Set<string>();
  /** One at a time in each, since a call on a pool that hangs keeps its thread. */
  private readonly busyPools = new Set<string>();

  constructor(private readonly reach: StorageAccess) {}

  mark(copies: readonly StaleReplica[]): void {
    for (const pool of new Set(copies.map((it) => it.pool))) {
      if (this.busyPools.has(pool)) continue;
      this.busyPools.add(pool);
      void this.markInTurn(copies.filter((it) => it.pool === pool)).finally(() => this.busyPools.delete(pool));
    }
  }

  private async markInTurn(copies: readonly StaleReplica[]): Promise<void> {
    for (const stale of copies)
      if (!this.marked.has(stale.logId) && (await markStale(this.reach, stale).catch(ignore)))
        this.marked.add(stale.logId);
  }
}
