import type { StaleReplica } from '../catalog/record.js';
import { isBug } from '../util/errors.js';
import { detach } from '../util/task.js';
import { findLogPool } from './log-pools.js';
import type { StorageAccess } from './needs.js';

/**
 * Puts a tombstone in each replica that was given up, once its pool answers again. The tombstone keeps the replica from
 * ever being trusted, and frees its space. An open disk has one of these for its own log. A host has another for the
 * logs of removed disks, whose records list their stale replicas for ever, so each host sees to those once after it
 * starts.
 */
export class Tombstones {
  private readonly done = new Set<string>();
  /** Each pool gets one call at a time, because a call on a pool that hangs takes up a thread. */
  private readonly busyPools = new Set<string>();

  /** @param onDone is called for each replica that needs nothing more. If it fails, the replica is tried again. */
  constructor(
    private readonly access: StorageAccess,
    private readonly onDone?: (stale: StaleReplica) => Promise<void>,
  ) {}

  /** Makes one attempt in the background. The caller repeats it for as long as the replicas are listed. */
  mark(replicas: readonly StaleReplica[]): void {
    for (const pool of new Set(replicas.map((it) => it.pool))) {
      if (this.busyPools.has(pool)) continue;
      this.busyPools.add(pool);
      const marking = this.markInTurn(replicas.filter((it) => it.pool === pool));
      void detach(
        this.access.env,
        'leave a tombstone',
        marking.finally(() => this.busyPools.delete(pool)),
      );
    }
  }

  private async markInTurn(replicas: readonly StaleReplica[]): Promise<void> {
    for (const stale of replicas) {
      try {
        if (this.done.has(stale.logId) || !(await findLogPool(this.access, stale.pool).release(stale))) continue;
        await this.onDone?.(stale);
        this.done.add(stale.logId);
      } catch (error) {
        // The pool is known to have failed, so its errors are not worth logging.
        if (isBug(error)) throw error;
      }
    }
  }
}
