import type { ClusterEntry } from '../catalog/catalog.js';
import type { RecordWriter } from '../catalog/record-writer.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import type { Environment } from '../io/environment.js';
import { DiskReplicas, type ReplicaOwner } from './disk-replicas.js';
import { LogReplicas } from './log-replicas.js';
import type { ReplicationNeeds } from './needs.js';
import { ReplicatedLog, type ReplicationParts } from './replicated-log.js';
import { Retirement } from './retirement.js';
import { SparePools } from './spares.js';

/** The engine's way into this folder. A host has one, and calls `find`, `own` and `serve` in turn to open a disk. */
export class Replication {
  private readonly parts: ReplicationParts;

  constructor(private readonly needs: ReplicationNeeds) {
    const { env, config, storage, placement, counts } = needs;
    const retirement = new Retirement(env.clock, placement);
    this.parts = { config, storage, placement, counts, retirement, spares: new SparePools(needs) };
  }

  /**
   * Finds the replicas of a replicated log, or pools for new ones if nothing is staged. It stores nothing.
   * @param preloaded the replicas that were read ahead of a handover, which are used if they still fit the record
   */
  async find(entry: ClusterEntry, preloaded?: LogReplicas): Promise<LogReplicas> {
    if (!mayHaveStagedWrites(entry.record)) return this.parts.spares.forEmptyLog(entry);
    return preloaded?.take(entry) ? preloaded : LogReplicas.find(this.needs, entry, 'own');
  }

  /** Once the disk is claimed, returns the location that `openDisk` recovers the log from and begins the epoch in. */
  own(env: Environment, record: RecordWriter<ClusterEntry>, replicas: LogReplicas): ReplicatedLog {
    return new ReplicatedLog(env, this.parts, record, replicas);
  }

  /** Once the disk is open, starts the background work on its replicas. */
  serve(owner: ReplicaOwner): DiskReplicas {
    return new DiskReplicas(this.parts, owner);
  }
}
