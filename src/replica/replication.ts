import type { ClusterEntry } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import { LogReplicas } from './log-replicas.js';
import type { ReplicationNeeds } from './needs.js';
import { Retirement } from './retirement.js';
import { SparePools } from './spares.js';

/** What all the replicated logs of one host share. */
export interface Replication extends ReplicationNeeds {
  readonly spares: SparePools;
  readonly retirement: Retirement;
}

export function newReplication(needs: ReplicationNeeds): Replication {
  return { ...needs, retirement: new Retirement(needs.env.clock, needs.placement), spares: new SparePools(needs) };
}

/**
 * Finds the replicas of a replicated log, or pools for new ones if nothing is staged. It stores nothing. Once the disk
 * is claimed they go to a `ReplicatedLog`, and once it is open `DiskReplicas` looks after that.
 * @param preloaded the replicas that were read ahead of a handover, which are used if they still fit the record
 */
export async function findReplicas(
  host: Replication,
  entry: ClusterEntry,
  preloaded?: LogReplicas,
): Promise<LogReplicas> {
  if (!mayHaveStagedWrites(entry.record)) return host.spares.forEmptyLog(entry);
  return preloaded?.take(entry) ? preloaded : LogReplicas.find(host, entry, 'own');
}
