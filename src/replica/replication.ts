import { mayHaveStagedWrites } from '../catalog/record.js';
import { RecordWriter } from '../catalog/record-writer.js';
import type { Environment } from '../io/environment.js';
import type { ClusterEntry } from '../storage/storage.js';
import { DiskReplicas } from './disk-replicas.js';
import type { ReplicaOwner } from './disk-replicas.js';
import { LogReplicas } from './log-replicas.js';
import type { ReplicationNeeds } from './needs.js';
import { ReplicatedLog } from './replicated-log.js';
import { startCopies } from './spares.js';

/** The engine's way into this folder. A host has one, and calls `find`, `own` and `serve` in turn to open a disk. */
export class Replication {
  constructor(private readonly needs: ReplicationNeeds) {}

  /**
   * Finds the replicas of a replicated log, or pools for new ones if nothing is staged. It stores nothing.
   * @param preloaded the replicas that were read ahead of a handover, which are used if they still fit the record
   */
  find(entry: ClusterEntry, preloaded?: LogReplicas): Promise<LogReplicas> {
    if (!mayHaveStagedWrites(entry.record)) return startCopies(this.needs, entry);
    return preloaded?.take(entry) ? Promise.resolve(preloaded) : LogReplicas.find(this.needs, entry, 'own');
  }

  /** Once the disk is claimed, gives the location that `openDisk` recovers the log from and begins the epoch in. */
  own(env: Environment, writer: RecordWriter<ClusterEntry> | ClusterEntry, replicas: LogReplicas): ReplicatedLog {
    const record = writer instanceof RecordWriter ? writer : RecordWriter.underLock(this.needs.storage.catalog, writer);
    const { config, storage, placement, membership, counts } = this.needs;
    return new ReplicatedLog({ env, config, storage, placement, membership, counts }, record.first, replicas, record);
  }

  /** Once the disk is open, starts the background work on its replicas. */
  serve(owner: ReplicaOwner): DiskReplicas {
    return new DiskReplicas(this.needs, owner);
  }
}
